"""Compiled code is held to the user's Python: false traces, and code that changes."""

import collections
import functools
import os
import types
from array import array
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from loopwright import blocks as b
from loopwright.compose import (
    Block,
    Diagram,
    DiagramError,
    NotDifferentiable,
    Output,
    Simulation,
    SimulationError,
    State,
    export_c,
    gradient,
    linearize,
    simulate,
    simulate_batch,
)
from loopwright.compose.verify import prove


def chain(solve_loops=False, **parts):
    d = Diagram(solve_loops=solve_loops)
    d.series(parts)
    return d


def is_number(u):
    """Tells a number from a symbol, in a way that the tracer cannot hide."""
    return u.__class__.__module__ == "numpy"


def bump(u):
    """Its trace leaves out the bump, which lies away from both ends of a run from 0 to 100."""
    return u + (is_number(u) and 40 < u < 50)


def bumped(t):
    return t + ((t > 40) & (t < 50))


@pytest.mark.parametrize("rtol", [None, 1e-6])
def test_a_trace_that_is_false_in_mid_run_is_called_back(rtol):
    result = simulate(chain(t=b.Clock(), f=b.Function(bump)), 100, 0.5, rtol=rtol)
    assert result["f.y"] == pytest.approx(bumped(result.t))
    assert "f (`output` gives other results on numbers" in result.engine_reason


def test_a_stepped_run_goes_on_with_its_noise_and_its_delays():
    d = chain(t=b.Clock(), f=b.Function(bump), n=b.AdditiveNoise(1.0, period=1.0), d=b.Delay(7.0))
    with Simulation(d, 100, 0.5) as run:
        for _ in range(10):
            run.advance(20)
    assert run.result()["d.y"] == pytest.approx(simulate(d, 100, 0.5, engine="python")["d.y"])


def test_a_batch_is_right_if_only_its_last_members_meet_the_false_part():
    d = chain(u=b.Constant(0.0), f=b.Function(bump))
    values = np.linspace(0, 45, 100)
    batch = simulate_batch(d, 3, 1, params={"u.value": values})
    assert batch["f.y"][:, -1] == pytest.approx(bumped(values))


class Ball(Block):
    y = Output()
    h, v = State(1.0), State(0.0)

    def output(self, h):
        return h

    def derivative(self, v):
        return v, -10.0

    def guard(self, h):
        return h

    def reset(self, h, v):
        return h, -0.5 * v


class FalseReset(Ball):
    def reset(self, h, v):
        return h, -(0.9 if is_number(h) and abs(h) < 1e-6 else 0.5) * v


class FalseGuard(Ball):
    def guard(self, h):
        return h - 0.2 * is_number(h)


class FalseLimit(Ball):
    def constrain(self, h, v):
        return h, max(v, -2.0) if is_number(v) else v


class FalseCondition(Ball):
    def require(self, h):
        return is_number(h) or h > 0.5


@pytest.mark.parametrize("kind", [FalseReset, FalseGuard, FalseLimit, FalseCondition])
def test_every_kind_of_method_is_checked(kind):
    result = simulate(chain(ball=kind()), 0.7, 0.01)
    right = simulate(chain(ball=kind()), 0.7, 0.01, engine="python")
    assert result["ball.y"] == pytest.approx(right["ball.y"], abs=1e-9)
    assert len(result.events) == len(right.events) == 1


def test_a_false_trace_that_hides_feedthrough_does_not_hide_the_loop():
    plant = b.ODE(lambda x, u: u - x, 0.0, lambda x, u: x + 0.5 * is_number(u) * u)
    d = chain(True, r=b.Constant(1.0), e=b.Sum("+-"), plant=plant)
    d.connect("plant", "e.u2")
    assert simulate(d, 1, 0.1)["plant.y"][0] == pytest.approx(1 / 3)


def test_a_false_trace_reaches_no_gradient_model_or_export(tmp_path):
    def plant():
        return b.ODE(lambda x, u, k=1.0: u - k * x * (1 + is_number(x)), 0.0)

    def loop():
        return chain(u=b.Constant(1.0), plant=plant())

    with pytest.raises(NotDifferentiable, match="other results"):
        gradient(loop(), "integral(plant.y)", ["plant.k"], t_end=1, dt=0.1)
    assert linearize(loop(), "plant.u", "plant.y").A.item() == pytest.approx(-2)
    with pytest.raises(DiagramError, match="other results"):
        export_c(plant(), tmp_path, dt=0.1)


def test_a_false_trace_proves_nothing():
    d = chain(u=b.Constant(0.0), f=b.Function(bump))
    options = {"params": {"u.value": (0, 45)}, "t_end": 1, "dt": 1}
    assert prove(d, "always(f.y < 45.5)", **options).status == "refuted"


def behind_wrappers():
    class Settings:
        rate = 1.0

    class Slotted:
        __slots__ = ()
        rate = property(lambda self: Settings.rate)

    class Table(dict):
        rate = 1.0

    @functools.cache
    def cached():
        return Settings.rate

    def set_class(rate):
        Settings.rate = Table.rate = rate
        cached.cache_clear()

    numbers, ordered = array("d", [1.0]), collections.OrderedDict(rate=1.0)
    module = types.ModuleType("tuning")
    module.rate = 1.0
    return {
        "class": (lambda: Settings().rate, set_class),
        "property": (lambda: Slotted().rate, set_class),
        "subclass": (lambda: Table.rate, set_class),
        "cache": (cached, set_class),
        "array": (functools.partial(numbers.__getitem__, 0), lambda r: numbers.__setitem__(0, r)),
        "method": (functools.partial(ordered.get, "rate"), lambda r: ordered.update(rate=r)),
        "module": (lambda: module.rate, lambda r: setattr(module, "rate", r)),
        "environment": (
            lambda: float(os.environ.get("DECAY_RATE", 1)),
            lambda r: os.environ.update(DECAY_RATE=str(r)),
        ),
    }


@pytest.mark.parametrize("name", behind_wrappers())
def test_a_change_behind_a_wrapper_takes_effect_and_still_compiles(name, monkeypatch):
    monkeypatch.setenv("DECAY_RATE", "1")
    read, change = behind_wrappers()[name]
    d = chain(plant=b.ODE(lambda x: -read() * x, 1.0))
    simulate(d, 1, 0.01)
    change(3.0)
    with Simulation(d, 2, 0.01) as run:
        run.advance(100)
        assert run.read("plant.y") == pytest.approx(np.exp(-3))
        change(1.0)
        run.advance(1)
        run.advance()
    assert run.result()["plant.y"][-1] == pytest.approx(np.exp(-4))
    assert run.result().engine_reason.startswith("every block was traced")


def test_a_change_that_no_shadow_sees_is_traced_again_and_named():
    rates = [1.0]

    class Scale(float):
        def rate(self):
            return rates[0]

    scale = Scale()
    d = chain(plant=b.ODE(lambda x: -scale.rate() * x, 1.0))
    for rates[0] in (1.0, 3.0, 2.0):
        result = simulate(d, 1, 0.01)
        assert result["plant.y"][-1] == pytest.approx(np.exp(-rates[0]))
    assert result.engine_reason.startswith("every block was traced; plant had changed")


def test_a_change_can_close_a_loop_and_open_it_again(engine):
    D = np.zeros((1, 1))
    plant = b.ODE(lambda x, u: u - x, [0.0], lambda x, u: x + D @ u)
    solved, plain = (chain(s, r=b.Constant([1.0]), e=b.Sum("+-"), p=plant) for s in (True, False))
    for d in (solved, plain):
        d.connect("p", "e.u2")
        simulate(d, 0, 0.1, engine=engine)
    D[0, 0] = 0.5
    assert simulate(solved, 0, 0.1, engine=engine)["p.y"].item() == pytest.approx(1 / 3)
    with pytest.raises(DiagramError, match="algebraic loop"):
        simulate(plain, 0, 0.1, engine=engine)
    D[0, 0] = 0.0
    assert simulate(plain, 0, 0.1, engine=engine)["p.y"].item() == 0


def test_a_change_of_shape_takes_effect(engine):
    gains = [1.0, 2.0]
    d = chain(u=b.Constant(2.0), f=b.Function(lambda u: np.multiply(gains, u)))
    simulate(d, 1, 1, engine=engine)
    gains.append(3.0)
    assert simulate(d, 1, 1, engine=engine)["f.y"][-1].tolist() == [2, 4, 6]


def test_a_system_that_comes_to_read_its_input_is_not_given_zero():
    import control

    flags = {"direct": False}
    system = control.nlsys(
        lambda t, x, u, p: -x,
        lambda t, x, u, p: x + u if flags["direct"] else x,
        inputs=1,
        outputs=1,
        states=1,
    )
    d = chain(u=b.Constant(1.0), s=b.NonlinearSystem(system))
    assert simulate(d, 1, 0.5)["s.y"][-1] == 0
    flags["direct"] = True
    with pytest.raises(SimulationError, match="s stopped the run"):
        simulate(d, 1, 0.5)


def test_an_executor_says_why_it_called_back():
    d = chain(u=b.Constant(0.0), f=b.Function(bump))
    with ThreadPoolExecutor(1) as pool:
        batch = simulate_batch(d, 1, 1, params={"u.value": [0.0, 45.0]}, executor=pool)
    assert batch["f.y"][:, -1].tolist() == [0, 46]
    assert "gives other results" in batch.engine_reason


def test_rounding_is_no_reason_to_call_back():
    hilbert = 1 / (1 + np.add.outer(np.arange(8), np.arange(8)))

    def delicate(t):
        x = np.sin(t + np.arange(8))
        return np.linalg.solve(hilbert + 1e-12 * t, x)[0], np.sum(x * 1e9) - x @ np.full(8, 1e9)

    result = simulate(chain(t=b.Clock(), f=b.Function(delicate)), 10, 0.1)
    assert result.engine_reason == "every block was traced"
