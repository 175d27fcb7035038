"""Swap your own plant and controller into the paper's loop, keep every wire, and test the result.

Run it for the tracking errors, or give it to pytest for the tests at its end.
"""

import numpy as np

from loopwright.compose import Block, Input, Output, State, simulate, verify
from loopwright.systems.traffic import CubicMFD, MFDPlant, load_scenario, regional_integral_gain
from loopwright.systems.traffic import tracking_controller as tracking


class City(Block):
    """Two regions whose vehicles slow down exponentially as they fill."""

    x0: np.ndarray
    trip_time: float = 210.0
    critical: float = 3400.0

    u, q = Input(2), Input(4, unit="veh/s")
    n, completed = Output(4, unit="veh"), Output(unit="veh")
    x, trips = State("x0"), State(0.0)

    def output(self, x, trips):
        return x, trips

    def derivative(self, x, u, q):
        n = x.reshape(2, 2)
        speed = np.exp(-n.sum(axis=1, keepdims=True) / self.critical)
        (m11, m12), (m21, m22) = n * speed / self.trip_time
        out, back = u[0] * m12, u[1] * m21
        return q + np.array([back - m11, -out, -back, out - m22]), m11 + m22


class Proportional(Block):
    """Open the gate out of a region when the region is too full."""

    gain: float = 5e-4
    period: float = 60.0

    e = Input(4, unit="veh")
    reference = Input(4, unit="veh")
    mu = Output(2)

    def output(self, e):
        return self.gain * e.reshape(2, 2).sum(axis=1)


scenario = load_scenario("example1")
loop = scenario.diagram("tpc")
policy = loop.blocks["controller"].blocks["actor"].policy

weaker = loop.replace("plant", MFDPlant([CubicMFD(scale=0.9)] * 2, scenario.plant.x0))
integral = regional_integral_gain(scenario.network)
city = loop.replace("plant", City(scenario.plant.x0))
mine = city.replace("controller.actor", Proportional())
loops = {
    "as published": loop,
    "10% less capacity": weaker,
    "  feedforward alone": weaker.replace("controller", tracking(scenario.reference, None)),
    "  integral action": weaker.replace(
        "controller", tracking(scenario.reference, policy, integral=integral)
    ),
    "your plant": city,
    "  and your actor": mine,
}
for name, diagram in loops.items():
    result = simulate(diagram, scenario.t_end, scenario.dt)
    error = result["plant.n"] - result["controller.n_d"]
    print(f"{name:22} RMS error {np.sqrt(np.mean(error**2)):5.0f} veh")

ANY_DAY = {
    "params": {"plant.x0": (0, 4000)},
    "inputs": {"demand": (0.2, 4)},
    "t_end": 3600,
    "dt": scenario.dt,
    "cases": 100,
}


def test_the_gates_saturate_at_their_limits(diagram=mine):
    verify.assert_holds(diagram, verify.within_bounds("controller.u", *scenario.limits), **ANY_DAY)


def test_no_vehicle_is_made_or_lost(diagram=mine):
    spec = verify.conserves(
        "plant.n", "arrivals.y", "plant.completed", cumulative=True, tolerance=1e-9
    )
    verify.assert_holds(diagram, spec, **ANY_DAY)
