import math
import pickle
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright import blocks as b
from loopwright.compose import Block, Diagram, DiagramError, Output, State, simulate, simulate_batch
from loopwright.compose.diagram import model_of
from loopwright.compose.errors import Kind, Message
from loopwright.compose.files import ModelFile, load_model, save_model
from loopwright.systems import ChasingCars

# On from 0.15 to 0.45, and again from 0.75.
WINDOWS = b.Pulse(0.15, 0.3, repeat=0.6)


def run(system, engine, t_end=1.0, params=None, **inputs):
    d = Diagram()
    d.add("s", system)
    for port, source in inputs.items():
        d.series({port: b.Constant(source) if np.isscalar(source) else source}, f"s.{port}")
    result = simulate(d, t_end, 0.1, engine=engine, params=params)
    assert Message.of(result.engine_reason).kind is not Kind.CALLED_BACK, result.engine_reason
    return result


def run_all(systems, engine, t_end=1.0, **inputs):
    """Run subsystems "s.0", "s.1", ... side by side on the same inputs, to compile once."""
    d = Diagram()
    names = [str(number) for number in range(len(systems))]
    for name, system in zip(names, systems, strict=True):
        d.add(name, system)
        d.expose_output(f"y{name}", f"{name}.{next(iter(system.outputs))}")
    for port in inputs:
        d.expose_input(port, *(f"{name}.{port}" for name in names))
    result = run(d, engine, t_end, **inputs)
    return [result[f"s.y{name}"] for name in names], result.events


@pytest.fixture
def counter():
    d = Diagram()
    d.series({"one": b.Constant(1.0), "add": b.Sum(), "last": b.UnitDelay(7.0)}, "add")
    d.expose_output("y", "add")
    return d


HELD_OR_RESET = [
    ({}, [0, 0, 1.05, 1.15, 1.25, 1.3, 1.3, 1.3, 1.35, 1.45, 1.55]),
    ({"states": "reset"}, [0, 0, 1.05, 1.15, 1.25, 1.3, 1.3, 1.3, 1.05, 1.15, 1.25]),
    ({"outputs": "reset", "initial": 9}, [9, 9, 1.05, 1.15, 1.25, 9, 9, 9, 1.35, 1.45, 1.55]),
]


def test_states_and_outputs_are_held_or_reset(engine):
    systems = [b.enabled(b.Integrator(1.0), **options) for options, _ in HELD_OR_RESET]
    found, _ = run_all(systems, engine, u=1, enable=WINDOWS)
    assert_allclose(found, [right for _, right in HELD_OR_RESET], atol=1e-6)


def test_a_crossing_is_located_and_the_output_is_held_from_there(engine):
    falling = b.Ramp(-1.0, offset=0.37)
    result = run(b.enabled(b.Gain(2.0)), engine, u=b.Clock(), enable=falling)
    assert_allclose(result["s.y"], 2 * np.minimum(result.t, 0.37), atol=1e-9)


def test_a_sampled_block_ticks_only_while_it_is_on(engine, counter):
    system = b.enabled(counter.replace("last", b.UnitDelay(0.1)))
    result = run(system, engine, enable=b.Pulse(0.2, 0.3, repeat=0.6))
    assert result["s.y"].tolist() == [0, 0, 1, 2, 3, 3, 3, 3, 4, 5, 6]


def test_what_is_off_cannot_fail(engine):
    inner = Diagram()
    inner.series({"root": b.Function(np.sqrt), "check": b.Monitor(lower=0.1)})
    inner.expose_input("u", "root")
    inner.expose_output("y", "root")
    ramp = b.Ramp(offset=-0.55)
    result = run(b.enabled(inner), engine, u=ramp, enable=ramp)
    assert_allclose(result["s.y"], np.sqrt(np.maximum(result.t - 0.55, 0)))


def test_timers_pause_or_restart(engine):
    machine = b.StateMachine(["a", "b"], [("a", "b", "elapsed >= 0.32")])
    systems = [b.enabled(machine, states=states) for states in ("hold", "reset")]
    _, events = run_all(systems, engine, 2, enable=WINDOWS)
    assert events == [(pytest.approx(0.77, abs=1e-5), "s.0.block: a -> b")]


def test_a_blocks_own_events_are_listed_and_its_restart_is_not(engine):
    relay = b.enabled(b.Relay([-1, -1], [0.22, 0.93]), states="reset")
    result = run(relay, engine, u=b.Ramp([1, 1]), enable=WINDOWS)
    assert_allclose([time for time, _ in result.events], [0.22, 0.75, 0.93], atol=1e-6)


def test_a_trigger_may_depend_on_what_it_sampled(engine):
    d = Diagram()
    sent = d.add("sent", b.triggered(b.Gain(1.0), threshold=0.13))
    d.series({"t": b.Clock(), "change": b.Sum("+-")}, sent.trigger)
    d.series("t", sent, "change")
    assert_allclose(simulate(d, 1, 0.1, engine=engine)["sent.y"][-1], 0.91)


def test_a_rate_limit_gains_nothing_from_a_pause(engine):
    result = run(b.enabled(b.RateLimit(2.0)), engine, u=5, enable=WINDOWS)
    assert result["s.y"][-1] == pytest.approx(1.1, abs=1e-5)


class Tank(Block):
    inflow: float = 0.0

    level = Output()
    h = State(1.0)

    def output_level(self, h):
        return h

    def derivative(self, h):
        return self.inflow - math.sqrt(h) if h > 0 else 0.0


def test_a_users_block_in_plain_python_still_compiles(engine):
    systems = [b.enabled(Tank(), states=states) for states in ("hold", "reset")]
    found, _ = run_all(systems, engine, enable=WINDOWS)
    assert [y[-1] for y in found] == pytest.approx((1 - np.array([0.55, 0.25]) / 2) ** 2, abs=1e-5)


def test_enabled_subsystems_nest(engine):
    inner = b.enabled(b.Integrator())
    outer = Diagram()
    outer.series({"one": b.Constant(1.0), "inner": inner})
    outer.series({"late": b.Step(0.33)}, "inner.enable")
    outer.expose_output("y", "inner")
    assert run(b.enabled(outer), engine, enable=WINDOWS)["s.y"][-1] == pytest.approx(0.37)


def test_a_trigger_counts_edges(engine, counter):
    systems = [b.triggered(counter, edge) for edge in ("rising", "falling", "either")]
    found, events = run_all(systems, engine, trigger=WINDOWS)
    assert [y[-1] for y in found] == [2, 1, 3]
    assert Counter(name for _, name in events) == {
        "s.0.trigger": 2,
        "s.1.trigger": 1,
        "s.2.trigger": 3,
    }


def test_a_trigger_samples_at_the_crossing(engine):
    system = b.triggered(b.Gain(1.0), threshold=0.5, initial=-1)
    result = run(system, engine, 1.5, u=b.Clock(), trigger=b.Sine())
    assert_allclose(result["s.y"][[0, 1, 10, 11]], [-1, 1 / 12, 1 / 12, 13 / 12], atol=1e-9)


def test_they_keep_parameter_names_and_are_saved(counter, engine, tmp_path):
    d = Diagram()
    d.series({"on": WINDOWS, "n": b.triggered(counter), "s": b.enabled(b.PID(1, on_error=True))})
    d.connect("on", "s")
    save_model(ModelFile(d, 1.0, 0.1), tmp_path / "m.toml")
    params = {"s.block.kp": [1, 3], "n.last.x0": [0, 10]}
    assert set(params) < set(d.parameters())
    for twin in (
        load_model(tmp_path / "m.toml").diagram,
        pickle.loads(pickle.dumps(d.flattened())),
    ):
        batch = simulate_batch(twin, 1, 0.1, engine=engine, params=params, record="s.block.y")
        assert batch["s.block.y"][:, -1].tolist() == [2, 36]


def test_what_cannot_be_governed_is_refused(engine):
    with pytest.raises(DiagramError, match="block has a continuous state"):
        b.triggered(b.Integrator()).validate()
    d = Diagram()
    d.series({"on": WINDOWS, "enable": b.Enable()})
    with pytest.raises(DiagramError, match="must come from outside"):
        d.validate()


def test_a_wrapped_block_keeps_its_private_members_and_its_period():
    cars = model_of(b.enabled(ChasingCars())).blocks["block"]
    assert cars._positions.tolist() == [0, 10, 20, 30, 40]
    sums = b.triggered(b.IntegralAction(1.0, period=2.0))
    for period in (2.0, 3.0):
        result = run(sums, "python", params={"s.block.period": period}, e=1, trigger=WINDOWS)
        assert result["s.block.y"][-1] == 2 * period
