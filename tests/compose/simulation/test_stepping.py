"""Runs that are read and changed on the way, and blocks that hand out arrays of their own."""

import contextlib

import numpy as np
import pytest

from loopwright.blocks import Clock, Constant, Delay, Function, Gain, Integrator
from loopwright.compose import (
    Block,
    DiagramError,
    Input,
    Output,
    Resource,
    SampledState,
    Simulation,
    SimulationError,
    State,
    simulate,
    simulate_batch,
)


class Counter(Block):
    period: float = 0.5
    y = Output(2)
    counts = Resource()
    unused = SampledState()

    def start(self, seed):
        return contextlib.nullcontext(np.zeros(2))

    def output(self, counts):
        return counts

    def update(self, counts):
        counts += 1
        return 0.0


class Device(Block):
    level: float = 1.0
    period: float = 0.2
    traceable = False
    y = Output(())

    def output(self):
        return self.level


class Falling(Block):
    y = Output()
    x = State(1.0)

    def output(self, x):
        return x

    def derivative(self):
        return -1.0


class BadConstraint(Falling):
    def constrain(self, x):
        return x + 0 * np.sqrt(x - 0.05)


class BadGuard(Falling):
    def guard(self, x):
        return np.sqrt(x - 0.05) + 1


def test_a_held_output_does_not_follow_the_resource_that_it_came_from(kit, engine):
    result = simulate(kit.series(count=Counter(), total=Integrator()), 1, 0.25, engine=engine)
    assert result["count.y"][:, 0].tolist() == [0, 0, 1, 1, 2]
    assert result["total.y"][-1] == pytest.approx([0.5, 0.5])


def test_a_function_may_reuse_its_buffer(kit, engine):
    buffer = np.zeros(2)

    def doubled(u):
        buffer[:] = 2 * u
        return buffer

    d = kit.series(x=Constant([1, 2]), first=Function(doubled), second=Function(doubled))
    result = simulate(d, 1, 1, engine=engine)
    assert (result["first.y"][0].tolist(), result["second.y"][0].tolist()) == ([2, 4], [4, 8])


def test_a_read_does_not_delay_the_set_that_follows_it(kit, engine):
    with Simulation(kit.series(device=Device()), 0.4, 0.1, engine=engine) as run:
        run.advance(2)
        assert run.read("device.y") == 1
        run.set({"device.level": 5})
        run.advance()
        assert run.result()["device.y"].tolist() == [1, 1, 5, 5, 5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"late.time": 0.2}, "cannot change during a run"),
        ({"late.history": 7}, "cannot change during a run"),
        ({"total.x0": 5}, "Set the state: total.x"),
        ({"total.x": [1, 2, 3]}, "cannot be"),
    ],
)
def test_a_refused_set_changes_nothing(kit, engine, change, message):
    d = kit.series(t=Clock(), late=Delay(0.5), k=Gain(1.0), total=Integrator())
    with Simulation(d, 1, 0.1, engine=engine) as run:
        with pytest.raises(DiagramError, match=message):
            run.set({"k.gain": 5} | change)
        run.advance()
        assert run.result()["total.y"][-1] == pytest.approx(0.5**2 / 2)


@pytest.mark.parametrize(("block", "method"), [(BadConstraint, "constrain"), (BadGuard, "guard")])
def test_a_nan_in_the_last_step_is_reported(kit, engine, block, method):
    d = kit.series(b=block())
    with pytest.raises(SimulationError, match=f"b stopped the run at t = 0.9: `{method}` gave NaN"):
        simulate(d, 1, 0.1, engine=engine)
    batch = simulate_batch(d, 1, 0.1, engine=engine, params={"b.x0": [2, 1, 3, 4]})
    assert list(batch.failures) == [1]


class Spring(Block):
    """`x0` is a rest length, `first` a start, and `push` the default of an input."""

    x0: float = 0.0
    first: float = 0.0
    push: float = 0.0

    def declare(self):
        return {"u": Input(default=self.push), "y": Output(), "p": State("first")}

    def output(self, p):
        return p

    def derivative(self, p, u):
        return self.x0 + u - p


@pytest.mark.parametrize("name", ["it.x0", "it.push"])
def test_a_start_cannot_be_set_whatever_it_is_called_and_other_fields_can(kit, engine, name):
    with Simulation(kit.series(it=Spring()), 2.0, 0.01, engine=engine) as run:
        run.advance(100)
        with pytest.raises(DiagramError, match=r"it\.first is only where a run starts.*it\.p"):
            run.set({"it.first": 2.0})
        run.set({name: 2.0})
        run.advance()
        assert run.read("it.y") == pytest.approx(2 * (1 - np.exp(-1)))
