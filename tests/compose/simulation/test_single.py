import contextlib
import math
import signal
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from loopwright.compose import (
    Block,
    DiagramError,
    Input,
    Output,
    Resource,
    Simulation,
    SimulationError,
    State,
    simulate,
)


class Forced(Block):
    """x' = -x² cos t, whose solution from 1 is 1 / (1 + sin t)."""

    y = Output()
    x = State(1.0)

    def output(self, x):
        return x

    def derivative(self, t, x):
        return -x * x * np.cos(t)


@pytest.mark.parametrize("solver, order", [("euler", 1), ("heun", 2), ("rk4", 4), ("implicit", 2)])
def test_each_solver_shows_its_order(kit, engine, solver, order):
    d = kit.series(p=Forced())
    ends = [simulate(d, 2, dt, solver=solver, engine=engine)["p.y"][-1] for dt in (0.02, 0.01)]
    coarse, fine = np.abs(np.array(ends) - 1 / (1 + np.sin(2)))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def robertson(x):
    slow, mixed, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return np.array([mixed - slow, slow - mixed - fast, fast])


def test_the_implicit_solver_matches_radau_on_robertsons_problem(kit, engine):
    class Robertson(Forced):
        x = State([1.0, 0.0, 0.0])

        def derivative(self, x):
            return robertson(x)

    d = kit.series(p=Robertson())
    exact = solve_ivp(lambda t, x: robertson(x), (0, 40), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-12)
    result = simulate(d, 40, 0.1, solver="implicit", engine=engine)
    np.testing.assert_allclose(result["p.y"][-1], exact.y[:, -1], rtol=1e-4)
    with pytest.raises(SimulationError, match="p stopped the run"):
        simulate(d, 40, 0.1, engine=engine)


def test_a_jump_inside_a_step_splits_it(kit, engine):
    d = kit.series(r=kit.Jump(0.123), lag=kit.Lag())
    for when in (0.123, 0.456):
        result = simulate(d, 1, 0.05, engine=engine, params={"r.time": when})
        assert result["lag.y"][-1] == pytest.approx(1 - np.exp(when - 1), abs=1e-7)


@pytest.mark.parametrize(
    "fn, text",
    [
        (lambda u: np.sqrt(0.5 - u), "NaN"),
        (lambda u: 1 / np.maximum(0.5 - u, 0), "infinite"),
        (lambda u: math.sqrt(0.5 - u), "ValueError"),
    ],
)
def test_a_failure_names_block_and_time_and_keeps_the_rows(kit, engine, fn, text):
    d = kit.series(r=kit.Source(), lag=kit.Lag(), bad=kit.Apply(fn), after=kit.Apply(np.tanh))
    with pytest.raises(SimulationError, match=text) as caught:
        simulate(d, 5, 0.1, engine=engine, record=["lag.y"])
    error = caught.value
    assert (error.block, error.time) == ("bad", 0.7)  # the lag passes 0.5 at ln 2
    np.testing.assert_allclose(error.result["lag.y"], 1 - np.exp(-np.arange(7) / 10), atol=1e-6)


def test_a_failure_inside_a_step_names_the_first_block(kit, engine):
    bad = kit.Apply(lambda u: np.log(0.5 - u))
    with pytest.raises(SimulationError) as caught:
        simulate(
            kit.series(r=kit.Source(), a=kit.Lag(), bad=bad, b=kit.Lag()), 5, 0.1, engine=engine
        )
    assert (caught.value.block, caught.value.time) == ("bad", 0.6)


def test_a_resource_is_called_once_a_tick_and_closed_after_a_failure(kit, engine):
    log = []

    class Device(Block):
        period: float = 0.2
        u = Input()
        y = Output(())
        link = Resource()

        @contextlib.contextmanager
        def start(self, seed):
            try:
                yield log
            finally:
                log.append("closed")

        def output(self, t, link):
            link.append(t)
            return 1 / (0.6 - float(t))

    with pytest.raises(SimulationError, match="ZeroDivisionError"):
        simulate(kit.series(r=kit.Source(), device=Device()), 1, 0.1, engine=engine)
    assert log == [0, 0.2, 0.4, 0.6, "closed"]


def test_reading_a_resource_ticks_it_once(kit, engine):
    class Counter(Block):
        period: float = 1.0
        y = Output(())
        ticks = Resource()

        def start(self, seed):
            return contextlib.nullcontext(iter(range(1, 9)))

        def output(self, ticks):
            return next(ticks)

    with Simulation(kit.series(c=Counter()), 3, 1, engine=engine) as run:
        for expected in (1, 2, 3):
            assert run.read("c.y") == run.read("c.y") == expected
            run.advance(1)
        assert run.result()["c.y"].tolist() == [1, 2, 3, 4]


def test_noise_depends_only_on_the_seed_and_the_path(kit, engine):
    alone = simulate(kit.series(w=kit.Hiss(0.3)), 300, 0.3, seed=4)["w.y"]
    d = kit.series(w=kit.Hiss(0.3), lag=kit.Lag())
    d.add("other", kit.Hiss(0.3))
    result = simulate(d, 300, 0.1, seed=4, engine=engine, solver="euler", every=3)
    np.testing.assert_array_equal(result["w.y"], alone)
    assert abs(np.corrcoef(alone, result["other.y"])[0, 1]) < 0.1


def test_thinning_keeps_the_last_row(kit, engine):
    d = kit.series(r=kit.Source(), lag=kit.Lag())
    full, thin = (simulate(d, 1, 0.1, engine=engine, every=n, record=["lag.x"]) for n in (1, 4))
    assert thin.t.tolist() == [0, 0.4, 0.8, 1]
    np.testing.assert_array_equal(thin["lag.x"], full["lag.x"][[0, 4, 8, 10]])


def test_stepping_with_changes_between_steps(kit, engine):
    with Simulation(kit.series(r=kit.Source(), lag=kit.Lag()), 2, 0.01, engine=engine) as run:
        run.advance(100)
        assert (run.t, run.read("lag.y")) == (1, pytest.approx(1 - np.exp(-1)))
        run.set({"r.value": 0.5})
        run.advance()
        assert run.result()["lag.y"][-1] == pytest.approx(0.548604, abs=1e-6)


@pytest.mark.parametrize(
    "options, text",
    [
        ({"t_end": 1e12}, r"record=.*every="),
        ({"dt": 0.3}, "dt = 0.25 would work"),
        ({"dt": float("nan")}, "dt must be"),
        ({"solver": "rk45"}, "Did you mean 'rk4'"),
        ({"record": ["lag.yy"]}, "Did you mean 'lag.y'"),
        ({"params": {"lag.rat": 1}}, "Did you mean 'rate'"),
        ({"params": {"lag.rate": "fast"}}, "takes numbers"),
        ({"params": {"lag.x": [1, 2]}}, "is a scalar"),
        ({"every": 0}, "every must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_settings_are_refused_with_a_remedy(kit, options, text):
    with pytest.raises(DiagramError, match=text):
        simulate(kit.series(r=kit.Source(), lag=kit.Lag()), **({"t_end": 1, "dt": 0.1} | options))


def test_memory_does_not_grow_with_the_steps(kit):
    d = kit.series(w=kit.Hiss(1.0), lag=kit.Lag())
    simulate(d, 1, 1)
    tracemalloc.start()
    simulate(d, 2e7, 1, every=10**6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # the noise of the whole run would take 160 MB


ENDLESS = """
import signal
from loopwright.compose import Block, Diagram, State, simulate
signal.signal(signal.SIGINT, signal.default_int_handler)
class Decay(Block):
    x = State(1.0)
    def derivative(self, x): return 1 - x
d = Diagram(); d.add("p", Decay()); simulate(d, 1, 1, engine="compiled")
print("running", flush=True)
simulate(d, 1e13, 1, every=10**12, engine="compiled")
"""


def test_ctrl_c_stops_a_compiled_run():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", ENDLESS], **pipes) as child:
        try:
            assert child.stdout.readline() == "running\n"
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=20)[1]
        finally:
            child.kill()
