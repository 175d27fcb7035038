"""Reverse mode against central differences and closed forms."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from loopwright import blocks as b
from loopwright.compose import AccuracyWarning, Diagram, NotDifferentiable, simulate, simulate_batch
from loopwright.compose.simulation.gradient import sweep
from loopwright.compose.simulation.gradient.adjoint import run_adjoint


def with_total(diagram, kit):
    """With `total.y`, a number that every block's output has gone into all along."""
    d, previous = diagram.copy(), None
    for name in diagram.blocks:
        d.connect(f"{name}.y", d.add(f"{name}_sum", kit.Apply(lambda u: np.sum(np.sin(u)))).u)
        if previous:
            blend = d.add(f"{name}_blend", kit.Blend(0.7))
            d.connect(f"{name}_sum.y", blend.a), d.connect(previous, blend.b)
        previous = f"{name}_{'blend' if previous else 'sum'}.y"
    d.connect(previous, d.add("total", kit.Lag(0.5)).u)
    return d


def along(d, direction, reach, **options):
    """The differences of the last value on both sides, along a direction in all parameters."""
    values = d.parameters()
    params = {
        n: [values[n] + side * reach * step for side in (-1, 0, 1)] for n, step in direction.items()
    }
    return (
        np.diff(simulate_batch(d, params=params, record=["total.y"], **options)["total.y"][:, -1])
        / reach
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@settings(max_examples=25)
@given(
    data=st.data(),
    solver=st.sampled_from(["rk4", "heun", "euler", "implicit"]),
    members=st.sampled_from([1, 1, 1, 5]),
)
def test_slopes_match_differences_on_random_diagrams(
    kit, random_diagrams, monkeypatch, data, solver, members
):
    monkeypatch.setattr(sweep, "TAPE_VALUES", data.draw(st.sampled_from([2**21, 64])))
    plain = data.draw(random_diagrams(callbacks=False))
    d, random = with_total(plain, kit), np.random.default_rng(0)
    direction = {
        name: random.normal(size=np.shape(v)) * v for name, v in plain.parameters().items()
    }
    direction = {name: step for name, step in direction.items() if not name.endswith(".times")}
    options = {"t_end": 1.0, "dt": 0.05, "solver": solver}
    values, slopes = run_adjoint(d, "total.y", list(direction), seeds=range(members), **options)
    seed = members - 1
    assert values[-1] == pytest.approx(simulate(d, seed=seed, **options)["total.y"][-1], rel=1e-8)
    found = sum(np.sum(slopes[name][-1] * step) for name, step in direction.items())
    left, right = along(d, direction, 1e-6, seed=seed, **options)
    # Where the run has a kink, any slope between its two sides is right.
    slack = 2e-5 * (abs(found) + 0.1)
    assert min(left, right) - slack <= found <= max(left, right) + slack


def test_the_time_of_an_event_has_its_slope(kit):
    # Two falls: v = -sqrt(2 g h), and after the bounce y = e |v| s - g s² / 2 with s = t - |v| / g.
    d, g, t = kit.series(u=kit.Source(0.0), ball=kit.Bouncer(1.0, 0.8)), 2.0, 1.5
    _, slopes = run_adjoint(d, "ball.y", ["ball.height0", "ball.bounce"], t_end=t, dt=0.1)
    speed, since = 2.0, 0.5
    by_speed = 0.8 * since - (0.8 * speed - g * since) / g
    assert slopes["ball.bounce"] == pytest.approx(speed * since, rel=1e-8)
    assert slopes["ball.height0"] == pytest.approx(by_speed * g / speed, rel=1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_steps_that_are_cut_near_a_guard_keep_the_slope_of_the_run(kit):
    """The delayed jump is steep, so the total depends on where the second block cuts its steps."""
    first, late, second = kit.Sawtooth(0.365), b.Delay(0.2576, 0.13), kit.Sawtooth(0.2365)
    d = with_total(kit.series(r=b.Step(0.405), first=first, late=late, second=second), kit)
    options = {"t_end": 1.0, "dt": 0.05}
    _, slopes = run_adjoint(d, "total.y", ["first.top"], **options)
    assert_allclose(along(d, {"first.top": 1.0}, 1e-7, **options), slopes["first.top"][0], 1e-5)


@pytest.mark.parametrize("time", [1.0, 1.03])
def test_the_times_of_jumps_and_delays_have_their_slopes(kit, time):
    d = kit.series(r=b.Step(time), lag=kit.Lag(), late=b.Delay(0.257))
    _, slopes = run_adjoint(d, "late.y", ["r.time", "late.time"], t_end=3, dt=0.01)
    assert_allclose([slopes["r.time"], slopes["late.time"]], -np.exp(time + 0.257 - 3), rtol=5e-3)


def test_slopes_pass_through_constructors_and_from_a_gain_of_zero(kit):
    d = Diagram()
    (
        d.add("r", b.Step(0.0)),
        d.add("pid", b.PID(2.0, 0.0, 0.4)),
        d.add("plant", b.TransferFunction([2], [1, 3, 1])),
    )
    for wire in ("r.y pid.reference", "plant.y pid.measurement", "pid.y plant.u"):
        d.connect(*wire.split())
    values = {"pid.kp": 2.0, "pid.ki": 0.0, "pid.kd": 0.4, "plant.den": np.array([1.0, 3, 1])}
    _, slopes = run_adjoint(d, "plant.y", list(values), t_end=2, dt=0.01)
    for name, value in values.items():
        step = 1e-5 * (1 + np.arange(np.size(value))).reshape(np.shape(value))
        ends = [
            simulate(d, 2, 0.01, params={name: value + s})["plant.y"][-1] for s in (-step, step)
        ]
        assert np.sum(slopes[name] * step) == pytest.approx(np.diff(ends)[0] / 2, rel=1e-6)


def test_members_have_their_own_slopes_and_failures(kit):
    rates = np.array([0.5, 1.0, -1e6, 2.0, 3.0])
    d = kit.series(r=kit.Source(), lag=kit.Lag())
    values, slopes = run_adjoint(
        d,
        "lag.y",
        ["lag.rate", "r.value"],
        t_end=1,
        dt=0.01,
        seeds=[0] * 5,
        params={"lag.rate": rates},
        shared={"r.value": 2.0},
    )
    decay = np.exp(-np.where(rates > 0, rates, np.nan))
    assert_allclose(
        [values, slopes["lag.rate"], slopes["r.value"]],
        [2 - 2 * decay, 2 * decay, 1 - decay],
        rtol=1e-6,
    )


def test_what_has_no_slope_is_named(kit):
    d = kit.series(r=kit.Source(), steps=b.Quantizer(0.1), lag=kit.Lag())
    with pytest.raises(NotDifferentiable, match=r"r\.value reaches the cost only through steps"):
        run_adjoint(d, "lag.y", ["r.value"], t_end=1, dt=0.1)
    assert run_adjoint(d, "r.y", ["lag.rate"], t_end=1, dt=0.1)[1]["lag.rate"] == 0
    with pytest.raises(NotDifferentiable, match="called back in Python: steps"):
        run_adjoint(
            d.replace("steps", kit.Apply(scipy.special.j0)), "lag.y", ["r.value"], t_end=1, dt=0.1
        )


def test_a_step_that_is_too_long_is_told(kit):
    with pytest.warns(AccuracyWarning, match=r"lag\.x"):
        run_adjoint(
            kit.series(r=kit.Source(), lag=kit.Lag(30.0)),
            "lag.y",
            ["lag.rate"],
            t_end=2,
            dt=0.1,
            judged=True,
        )


def test_checkpoints_bound_the_memory(kit):
    d = kit.series(w=kit.Hiss(1.0), f=kit.Apply(np.tanh), lag=kit.Lag(1e-6, 1.0))
    options = {"dt": 1.0, "seeds": [3]}
    run_adjoint(d, "lag.y", ["lag.x0", "lag.rate"], t_end=1, **options)
    tracemalloc.start()
    value, slopes = run_adjoint(d, "lag.y", ["lag.x0", "lag.rate"], t_end=3e6, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6  # a tape of the whole run would take over 300 MB
    assert slopes["lag.x0"] == pytest.approx(np.exp(-3), rel=1e-8)
    assert value == pytest.approx(simulate(d, 3e6, 1.0, seed=3, every=10**6)["lag.y"][-1])


def test_the_slope_of_one_tooth_of_a_saw_is_told():
    def slopes(**options):
        d = Diagram()
        d.add("r", b.Step(0.0)), d.add("pid", b.PID(1.0, 2.0, lower=-1.2, upper=1.2, **options))
        d.add("plant", b.TransferFunction([1], [1, 1]))
        for wire in ("r.y pid.reference", "plant.y pid.measurement", "pid.y plant.u"):
            d.connect(*wire.split())
        run_adjoint(d, "plant.y", ["pid.kp"], t_end=2, dt=0.001, judged=True)

    with pytest.warns(RuntimeWarning, match="switch in pid .* sawtooth"):
        slopes()
    with warnings.catch_warnings(action="error"):
        slopes(tracking_time=0.5)
