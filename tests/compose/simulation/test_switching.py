"""Rates that jump at a guard, carriers that wrap and timers that end on ticks, by closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

from loopwright.blocks import (
    ODE,
    Clock,
    Compare,
    Constant,
    Function,
    Integrator,
    Pulse,
    Relay,
    ResetIntegrator,
    StateMachine,
    ZeroOrderHold,
)
from loopwright.compose import (
    Block,
    Diagram,
    Input,
    Output,
    SampledState,
    State,
    gradient,
    simulate,
    simulate_batch,
    verify,
)

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow


def times(result):
    return np.array([time for time, _ in result.events])


class Clutches(Block):
    """Each slips until its speeds meet. The drive varies by `ripple`."""

    slip0: np.ndarray = np.array([1.0])
    ripple: float = 0.5
    y = Output()
    engine, load = State("slip0"), State(0.0, like="engine")
    locked = SampledState(0.0, like="engine")

    def output(self, locked):
        return locked

    def derivative(self, engine, load, locked, t):
        drive, rubbing = 1 + self.ripple * np.sin(t), 2 * np.sign(engine - load)
        return np.where(locked, drive / 6, drive - rubbing), np.where(
            locked, drive / 6, rubbing / 5
        )

    def guard(self, engine, load, locked):
        return np.where(locked, 1.0, engine - load)

    def reset(self, engine, load, locked, fired):
        return np.where(fired, load, engine), load, np.maximum(locked, fired)


def locking_time(slip):
    return brentq(lambda t: slip - 1.4 * t + 0.5 * (1 - np.cos(t)), 0, 20, xtol=1e-14)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"solver": "rk4", "dt": 0.1}, 1e-7),
        pytest.param({"solver": "implicit", "dt": 0.1}, 1e-4, marks=slow),
        pytest.param({"solver": "heun", "dt": 0.1}, 1e-3, marks=slow),
        pytest.param({"rtol": 1e-7, "dt": 1.0}, 1e-7, marks=slow),
    ],
)
def test_clutches_lock_as_accurately_as_the_solver_integrates(kit, engine, options, error):
    slips = np.array([0.5, 0.99, 1.0])
    result = simulate(kit.series(c=Clutches(slips)), 1.0, engine=engine, **options)
    assert_allclose(times(result), [*map(locking_time, slips)], rtol=0, atol=error)


def test_each_lane_closes_in_on_its_own_lock(kit):
    slips = np.linspace(0.1, 2, 9)
    batch = simulate_batch(kit.series(c=Clutches()), 2, 0.05, params={"c.slip0": slips[:, None]})
    found = [times(batch.member(member)) for member in range(len(slips))]
    assert_allclose(np.ravel(found), [*map(locking_time, slips)], atol=1e-8)


@pytest.mark.parametrize("slip", [1.0, pytest.param(0.7, marks=slow, id="on a tick")])
def test_the_gradient_follows_the_lock(kit, slip):
    d = kit.series(c=Clutches([slip], 0.0), since=Integrator())
    cost, by = gradient(d, "sum(since.y)", ["c.slip0"], t_end=1, dt=0.1)
    assert_allclose([cost, by["c.slip0"][0]], [1 - slip / 1.4, -1 / 1.4], atol=1e-6)


@slow
def test_verify_sees_the_lock(kit):
    d = kit.series(c=Clutches())
    assert not verify.check(simulate(d, 2, 0.1), "always(c.y[0] < 0.5)")


class Counter(Block):
    u = Input()
    y = Output()
    count = SampledState(0.0)

    def output(self, count):
        return count

    def guard(self, u):
        return u

    def reset(self, count):
        return count + 1


def machine(*conditions):
    return StateMachine(["a", "b"], [*zip("ab", "ba", conditions, strict=False)])


@pytest.mark.parametrize(
    ("watcher", "level"),
    [
        (machine("u <= 0", "u > 0"), 0.0),
        (machine("abs(u) < 1e-4"), 1e-4),
        pytest.param(machine("u < 1e-4"), 1e-4, marks=slow),
        pytest.param(Counter(), 0.0, marks=slow),
    ],
)
def test_another_block_sees_dry_friction_stop_once(kit, engine, watcher, level):
    d = kit.series(body=ODE(lambda x: 0.5 - 2 * np.sign(x), 1.0), watcher=watcher)
    assert_allclose(times(simulate(d, 1.5, 0.05, engine=engine)), [(1 - level) / 1.5], atol=1e-10)


@pytest.mark.parametrize("solver", ["rk4", pytest.param("implicit", marks=slow)])
def test_a_comparison_stays_off_while_the_body_sticks(kit, engine, solver):
    """It stops at t = 2/3, and is pulled away from t = 1.2."""
    body = ODE(lambda x, t: np.where(t > 1.2, 3.0, 0.5) - 2 * np.sign(x), 1.0)
    d = kit.series(body=body, moving=Compare(">", 0.0), time=Integrator())
    result = simulate(d, 1.5, 0.05, solver=solver, engine=engine)
    assert_allclose(result["time.y"][14:25], 2 / 3, atol=1e-9)
    assert result["moving.y"][26:].all()


def test_a_relay_in_the_rate_keeps_its_period(kit, engine):
    """x'' = -sign(x) from rest at 0.5 passes zero at t = 1, 3, 5, ..."""
    body = ODE(lambda x: np.array([x[1], -np.sign(x[0])]), [0.5, 0.0], h=lambda x: x[0])
    d = kit.series(body=body, side=machine("u < 0", "u > 0"))
    assert_allclose(times(simulate(d, 7.7, 0.7, engine=engine)), [1, 3, 5, 7], atol=1e-8)


@pytest.mark.parametrize(("gap", "events"), [(1e-6, []), (-1e-6, [0.999])])
def test_a_guard_that_turns_round_fires_only_if_it_reaches_zero(kit, engine, gap, events):
    body = ODE(lambda t: 2 * (t - 1), 1.0)
    d = kit.series(body=body, plus=Function(lambda u: u + gap), counter=Counter())
    assert_allclose(times(simulate(d, 1.8, 0.3, engine=engine)), events, atol=1e-8)


def modulated(duty, carrier):
    d = Diagram()
    d.series({"duty": Constant(duty), "gate": Compare(">"), "area": Integrator()})
    if carrier == "integrator":
        d.series({"rate": Constant(10.0), "carrier": ResetIntegrator(threshold=1.0)}, "gate")
        d.connect("carrier", "carrier.trigger")
    else:
        d.series({"clock": Clock(), "carrier": Function(carrier)}, "gate")
    return d


@pytest.mark.parametrize(
    "carrier",
    [
        lambda t: (10 * t) % 1.0,
        pytest.param(lambda t: 1 - np.mod(t, 0.1) / 0.1, marks=slow),
        pytest.param(lambda t: 2 * abs((10 * t) % 1.0 - 0.5), marks=slow),
        pytest.param("integrator", marks=slow),
    ],
)
def test_a_carrier_gives_the_duty_though_a_pulse_is_shorter_than_a_step(engine, carrier):
    duties = np.array([1e-4, 0.004, 0.423, 0.5, 0.9, 0.97])
    d = modulated(duties, carrier)
    for dt in (0.01, 0.3 / 7, 0.15):
        assert_allclose(simulate(d, 0.3, dt, engine=engine)["area.y"][-1], 0.3 * duties, atol=1e-7)


class Chopper(Block):
    duty: float
    y = Output()
    on = SampledState(1.0)
    guard_direction = 0

    def output(self, on):
        return on

    def guard(self, t):
        return self.duty - (t % 0.1) / 0.1

    def reset(self, on):
        return 1 - on


@pytest.mark.parametrize("duty", [0.02, 0.423, 0.98])
def test_a_guard_of_both_directions_follows_a_carrier(kit, engine, duty):
    d = kit.series(chopper=Chopper(duty), area=Integrator())
    for dt in (0.01, 0.15):
        assert simulate(d, 0.3, dt, engine=engine)["area.y"][-1] == pytest.approx(0.3 * duty)


def test_a_guard_that_is_only_briefly_above_zero_fires(kit, engine):
    d = kit.series(t=Clock(), tooth=Function(lambda t: 0.02 - (10 * t) % 1.0), counter=Counter())
    assert_allclose(times(simulate(d, 0.35, 0.07, engine=engine)), 0.002 + np.arange(4) / 10)


def test_a_pulse_into_a_comparison_is_no_chatter(kit, engine):
    d = kit.series(p=Pulse(0.013, 0.02, repeat=0.07), gate=Compare(">", 0.5), area=Integrator())
    assert simulate(d, 0.7, 0.1, engine=engine)["area.y"][-1] == pytest.approx(0.2, abs=1e-9)


class Blinker(Block):
    """It integrates its own timer."""

    on: float
    off: float
    y = Output()
    timer, lit = State(0.0), SampledState(1.0)

    def output(self, lit):
        return lit

    def derivative(self):
        return 1.0

    def guard(self, timer, lit):
        return np.where(lit, self.on, self.off) - timer

    def reset(self, lit):
        return 0.0, 1 - lit


def light(on, off):
    changes = [("on", "off", "elapsed >= high"), ("off", "on", "elapsed >= low")]
    constants = {"high": on, "low": off}
    return StateMachine(["on", "off"], changes, {"y": [1.0, 0.0]}, constants=constants)


def assert_cycles_repeat(make, dt, cycles, **options):
    """Two timers side by side, which are on for 3 and 2.5 steps of every 10."""
    d = Diagram()
    for name, on in (("a", 3), ("b", 2.5)):
        d.connect(
            d.add(name, make(on * dt, (10 - on) * dt)).y, d.add(f"{name}2", ZeroOrderHold(dt))
        )
    result = simulate(d, (10 * cycles + 1) * dt, dt, **options)
    for name, lit in (("a.y", 3), ("a2.y", 3), ("b.y", 2), ("b2.y", 2)):
        assert (result[name][1:-1].reshape(-1, 10) == (np.arange(10) < lit)).all()
    assert_allclose(times(result)[-2:], 10 * cycles * dt, rtol=1e-13)


@pytest.mark.parametrize("make", [light, pytest.param(Blinker, marks=slow)])
def test_a_timer_that_ends_on_a_tick_changes_after_it(engine, make):
    for dt in (0.1, 1 / 3, 0.015):
        assert_cycles_repeat(make, dt, 6, engine=engine)


@slow
@pytest.mark.parametrize("make", [light, Blinker])
@pytest.mark.parametrize("options", [{}, {"substeps": 3}, {"rtol": 1e-6}])
def test_timers_do_not_drift(make, options):
    for dt in (0.1, 1 / 3, 0.015):
        assert_cycles_repeat(make, dt, 1000 if options else 100_000, **options)


def test_a_state_that_is_left_at_once_takes_no_time(engine):
    changes = [("a", "b", "elapsed >= 0.25"), ("b", "c", "elapsed >= 0"), ("c", "a", "t > 0")]
    d = Diagram()
    d.add("m", StateMachine(["a", "b", "c"], changes))
    found = times(simulate(d, 2.1, 0.1, engine=engine))
    assert_allclose(found, np.repeat(np.arange(1, 9) / 4, 3), rtol=0, atol=1e-12)


@pytest.mark.parametrize("watcher", [machine("u >= 0.3"), machine("u > 0.3"), Relay(0.0, 0.3)])
def test_a_condition_on_the_time_acts_after_its_row(kit, engine, watcher):
    result = simulate(kit.series(t=Clock(), w=watcher), 0.5, 0.1, engine=engine)
    assert_array_equal(
        result["w.y" if isinstance(watcher, Relay) else "w.state"], [0] * 4 + [1] * 2
    )
    assert times(result).tolist() == [0.3]


def test_the_gradient_follows_a_timer_that_ends_on_a_tick():
    d = Diagram()
    d.connect(d.add("m", light(0.3, 0.7)).y, d.add("lit", Integrator()))
    wrt = ["m.constants.high", "m.constants.low"]
    cost, by = gradient(d, "lit.y", wrt, t_end=5.1, dt=0.1)
    assert_allclose([cost, *by.values()], [1.6, 0, -5], atol=1e-6)
