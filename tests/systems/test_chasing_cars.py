import numpy as np
import pytest
from scipy.integrate import solve_ivp

from loopwright.blocks import Constant
from loopwright.compose import Diagram, simulate, verify
from loopwright.systems import ChasingCars

# For each mode: the gaps at which it leaves, each with the next mode.
EXITS = {0: {15: 1, 5: 2}, 1: {10: 0}, 2: {20: 1}}
# The leader first closes in, so that the next car brakes.
SPEEDS = [4.0, 0, 0, 0, 0]


def platoon(throttle=0.0, brake=0.0):
    d = Diagram()
    d.add("cars", ChasingCars())
    for name, value in {"throttle": throttle, "brake": brake}.items():
        d.connect(d.add(name, Constant(value)).y, f"cars.{name}")
    return d


def by_scipy(throttle, brake, t_end):
    def flow(t, state):
        v = state[5:]
        laws = [[(x, 0), (-x, 1), (-x, -x)][mode] for x, mode in zip(v[1:], modes, strict=True)]
        return np.transpose([(v[0], -throttle - brake * v[0]), *laws]).ravel()

    def crossing(car, gap):
        def event(t, state):
            return state[car + 1] - state[car] - gap

        event.terminal = True
        return event

    t, state, modes, switches = 0.0, np.r_[0:50:10, SPEEDS], [0] * 4, []
    while t < t_end:
        exits = [(car, gap) for car in range(4) for gap in EXITS[modes[car]]]
        events = [crossing(*each) for each in exits]
        run = solve_ivp(
            flow, (t, t_end), state, events=events, rtol=1e-10, atol=1e-10, max_step=0.2
        )
        t, state = run.t[-1], run.y[:, -1]
        for (car, gap), times in zip(exits, run.t_events, strict=True):
            if times.size:
                modes[car] = EXITS[modes[car]][gap]
                switches.append(t)
    return state[:5], switches


def test_modes_switch_at_the_exact_crossing(engine):
    positions, switches = by_scipy(0.6, 0.1, 30.0)
    run = simulate(platoon(0.6, 0.1), 30.0, 0.1, engine=engine, params={"cars.v": SPEEDS})
    assert len(switches) > 10 and set(run["cars.mode"].ravel()) == {0, 1, 2}
    np.testing.assert_allclose([time for time, _ in run.events], switches, atol=1e-3)
    np.testing.assert_allclose(run["cars.y"][-1], positions, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["always(cars.gap[car5] <= 40)", "always[0,50](cars.gap > 7.5)"])
def test_its_specifications_are_falsified(spec):
    pedals = dict.fromkeys(["throttle", "brake"], verify.Pieces(0, 1, 20))
    found = verify.falsify(platoon(), spec, inputs=pedals, t_end=100.0, dt=0.1)
    assert not verify.check(simulate(found.diagram, 100.0, 0.01, every=10), spec)
