"""A run's watch on its own error, against exact linear responses and SciPy."""

import contextlib
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from loopwright import blocks as b
from loopwright.compose import (
    AccuracyWarning,
    Block,
    Diagram,
    Input,
    Output,
    Resource,
    Simulation,
    SimulationError,
    State,
    simulate,
    simulate_batch,
)

SOLVERS = ["euler", "heun", "rk4", "implicit"]


class Linear(Block):
    A: np.ndarray
    u = Input()
    y = Output()
    x = State(np.zeros(3))

    def output(self, x):
        return x

    def derivative(self, x, u):
        return self.A @ (x - u)


LINEAR = Diagram()
LINEAR.add("r", b.Step(0.0)), LINEAR.add("p", Linear(np.eye(3))), LINEAR.connect("r.y", "p.u")


@st.composite
def linear_cases(draw, fastest):
    """A resonance and a lag, from a step at some time, with the exact response."""
    turning, lag = (10 ** draw(st.floats(-0.5, fastest)) for _ in range(2))
    damping = 10 ** draw(st.floats(-2, 0))
    a = np.array(
        [[-damping * turning, turning, 0], [-turning, -damping * turning, 0], [0, 0, -lag]]
    )
    start, steps = draw(st.sampled_from([0, 13, 150])), draw(st.sampled_from([40, 400, 1500]))
    exact, step = np.zeros((start + steps + 1, 3)), expm(0.01 * a)
    for k in range(start, start + steps):
        exact[k + 1] = 1 + step @ (exact[k] - 1)
    return {"t_end": (start + steps) / 100, "params": {"p.A": a, "r.time": start / 100}}, exact


def error_of(result, exact):
    return (abs(result["p.y"] - exact[: len(result.t)]) / np.ptp(exact, axis=0)).max()


@contextlib.contextmanager
def told():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


@settings(max_examples=150)
@given(case=linear_cases(fastest=3.5), solver=st.sampled_from(SOLVERS))
def test_every_grossly_wrong_run_warns_and_no_accurate_one_does(case, solver):
    options, exact = case
    with told() as caught:
        try:
            result = simulate(LINEAR, dt=0.01, solver=solver, **options)
        except SimulationError as error:
            text, error_share = str(error), np.inf
        else:
            text, error_share = " ".join(result.warnings), error_of(result, exact)
            assert [str(w.message) for w in caught] == result.warnings
    if error_share < 0.05:
        assert not text
    elif error_share > 0.35:
        assert "too long" in text and "p.x[" in text
    if working := re.search(r"dt = (\S+) works", text):
        dt = float(working[1])
        finer = simulate(LINEAR, dt=dt, every=round(0.01 / dt), solver=solver, **options)
        assert error_of(finer, exact) < 0.07 and not finer.warnings


def filtered_pid(kd=0.05):
    d = Diagram()
    d.add("goal", b.Step(1.0)), d.add("pid", b.PID(2.0, 1.0, kd, lower=-1.5, upper=1.5))
    d.add("plant", b.TransferFunction([1], [1, 2, 1]))
    for wire in ("goal.y pid.reference", "plant.y pid.measurement", "pid.y plant.u"):
        d.connect(*wire.split())
    return d


def test_a_blow_up_that_limits_hide_is_told_once(engine):
    with pytest.warns(
        AccuracyWarning, match=r"pid\.filtered.* t = 1\.01.* dt = 0\.002 works"
    ) as caught:
        result = simulate(filtered_pid(), 5, 0.01, engine=engine, record=["plant.y"])
    assert [str(w.message) for w in caught] == result.warnings
    assert caught[0].filename == __file__
    assert simulate(filtered_pid(), 5, 0.01, rtol=1e-5)["plant.y"][-1] == pytest.approx(
        0.9174, abs=1e-4
    )


def test_a_batch_names_its_members():
    with pytest.warns(AccuracyWarning, match="2 of 6 members") as caught:
        batch = simulate_batch(filtered_pid(), 2, 0.01, params={"pid.kd": [1, 0.05, 1, 2, 0.04, 3]})
    assert len(caught) == 1 and list(batch.warnings) == [1, 4]


def test_a_stepped_run_is_judged_with_its_changes(kit, engine):
    d = kit.series(r=kit.Source(0.0), lag=kit.Lag())
    with (
        pytest.warns(AccuracyWarning, match=r"lag\.x .* t = 2\.[12]"),
        Simulation(d, 9, 0.1, engine=engine) as run,
    ):
        run.advance(20)
        run.set({"lag.rate": 29.0, "r.value": 1.0})
        run.advance(30)


def test_an_overflow_blames_the_step_only_if_it_is_the_cause(kit, engine):
    with pytest.raises(SimulationError, match=r"too long .* lag\.x is unstable.* works") as failure:
        simulate(kit.series(r=kit.Source(), lag=kit.Lag(1e4)), 10, 0.1, engine=engine)
    assert failure.value.result.warnings
    with pytest.raises(SimulationError) as failure:
        simulate(kit.series(p=b.ODE(lambda x: x * x, 1.0)), 2, 0.01, engine=engine)
    assert "too long" not in str(failure.value)


class Meter(Block):
    period: float = 0.1
    u = Input()
    y = Output(())
    device = Resource()

    @contextlib.contextmanager
    def start(self, seed):
        yield CALLS

    def output(self, device, u):
        device.append(u)
        return u


CALLS = []


def test_a_resource_is_not_called_again(kit, engine):
    CALLS.clear()
    d = kit.series(r=kit.Source(), meter=Meter(), lag=kit.Lag(35.0))
    with pytest.warns(AccuracyWarning, match=r"lag\.x.*None was tried, as meter holds a resource"):
        simulate(d, 2, 0.1, engine=engine)
    assert len(CALLS) == 21


def lorenz(x):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


QUIET = {
    "unstable plant": lambda k: k.series(p=b.ODE(lambda x: 2 * x, 1.0)),
    "chaos": lambda k: k.series(p=b.ODE(lorenz, [1.0, 1.0, 1.0])),
    "sliding": lambda k: k.series(p=b.ODE(lambda x, t: 0.5 * np.sin(t) - np.sign(x), 1.0)),
    "sliding from rest": lambda k: k.series(p=b.ODE(lambda x: 0.3 - np.sign(x), 0.0)),
    "noise": lambda k: k.series(w=k.Hiss(0.01), lag=k.Lag(40.0), i=b.Integrator(0, -0.01, 0.01)),
    "a chain that has hardly begun": lambda k: k.series(
        r=k.Source(), **{f"l{i}": k.Lag(0.1) for i in range(30)}
    ),
    "rest": lambda k: k.series(r=k.Source(0.3), lag=k.Lag(1.0, 0.1 + 0.2)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", QUIET)
def test_it_does_not_cry_wolf(kit, name):
    assert not simulate(QUIET[name](kit), 60, 0.01).warnings


@pytest.mark.filterwarnings("error")
def test_the_implicit_solver_may_step_over_a_fast_transient(kit):
    for rate in (30.0, 80.0, 1e3, 1e7):
        d = kit.series(r=b.Step(1.0), fast=kit.Lag(rate), slow=kit.Lag())
        assert not simulate(d, 5, 0.1, solver="implicit").warnings


def test_substeps_keep_rows_ticks_and_noise(kit, engine):
    d = kit.series(
        w=kit.Hiss(0.2), z=kit.Memory(0.1), late=b.Delay(0.3), m=kit.Memory(None), lag=kit.Lag()
    )
    whole, cut = (simulate(d, 2, 0.1, engine=engine, substeps=n, every=3) for n in (1, 7))
    np.testing.assert_array_equal(whole.t, cut.t)
    for name in ("w.y", "z.y", "late.y", "m.y", "lag.y"):
        np.testing.assert_allclose(cut[name], whole[name], atol=1e-6)


@pytest.mark.parametrize(
    ("rate", "start"),
    [
        (lambda x: [x[1], -9.81 - (1e5 * x[0] + 50 * x[1]) * (x[0] < 0)], [1.0, 0.0]),
        (lambda t, x: (1 + 400 * np.exp(-(((t - 2.5) / 0.1) ** 2))) * (np.sin(t) - x), 0.0),
    ],
    ids=["a stiff floor", "a fast mode that comes and goes"],
)
def test_trouble_between_the_regular_checks_is_seen(kit, engine, rate, start):
    with pytest.warns(AccuracyWarning, match="too long"):
        simulate(kit.series(p=b.ODE(rate, start)), 3, 0.01, engine=engine)


def test_a_sine_at_a_multiple_of_the_rate_is_seen(kit):
    d = kit.series(p=b.ODE(lambda t, x: np.sin(100 * np.pi * t) ** 2 - x, 0.0))
    with pytest.warns(AccuracyWarning):
        simulate(d, 8, 0.04, solver="heun")
    assert simulate(d, 8, 0.04, rtol=1e-4)["p.y"][-1] == pytest.approx(0.5, abs=1e-3)


def test_a_step_is_offered_only_if_it_works_to_the_end(kit):
    """The lag is too fast for dt from the start, and thirty times faster still at the end."""
    d = kit.series(p=b.ODE(lambda t, x: np.where(t > 9, 900, 30) * (np.sin(t) - x), 0.0))
    with pytest.warns(AccuracyWarning) as caught:
        simulate(d, 10, 0.1)
    offered = float(re.search(r"dt = (\S+) works", str(caught[0].message))[1])
    run = simulate(d, 10, offered)
    assert not run.warnings and run["p.y"][-1] == pytest.approx(np.sin(10), abs=2e-3)


@pytest.mark.parametrize(("damping", "warns"), [(0.0, True), (0.5, False)])
def test_the_start_of_a_long_run_tells_whether_its_error_grows(kit, no_remedies, damping, warns):
    """Euler's method adds a share dt / 2 to a swing in each second, unless damping takes it out."""
    swing = b.ODE(lambda t, x: [x[1], np.sin(3 * t) - x[0] - damping * x[1]], [1.0, 0.0])
    with told():
        run = simulate(kit.series(p=swing), 2000, 0.0005, solver="euler", every=10**6)
    assert bool(run.warnings) == warns


def test_a_blow_up_that_recurs_is_not_taken_for_chatter(kit, no_remedies):
    def rectifier(t, x):
        return 1e-8 * np.exp(np.minimum((10 * np.sin(314 * t) - x) / 0.026, 80)) - 10 * x

    with pytest.warns(AccuracyWarning, match="too long"):
        simulate(kit.series(p=b.ODE(rectifier, 0.0)), 0.1, 2.5e-4)


def test_a_smooth_runaway_from_one_bad_step_warns(kit, no_remedies):
    """Robertson's concentrations stay between 0 and 1. Here one ends at -19,173."""

    def robertson(x):
        slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-slow, slow - fast, fast]

    with pytest.warns(AccuracyWarning, match="too long"):
        simulate(kit.series(p=b.ODE(robertson, [1.0, 0, 0])), 4e7, 2e4, solver="implicit")


def test_trouble_late_in_a_long_run_is_seen(kit, no_remedies):
    d = kit.series(p=b.ODE(lambda t, x: np.where(t > 990, 200.1, 5) * (np.sin(t) - x), 0.0))
    with pytest.warns(AccuracyWarning, match=r"from t = 99\d"):
        simulate(d, 1050, 0.01, solver="euler", every=10**6)
