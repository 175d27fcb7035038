"""Swap the plant and the controller of Example 1, and keep every wire."""

import numpy as np

from loopwright.compose import Block, Input, Output, simulate
from loopwright.systems.traffic import CubicMFD, MFDPlant, load_scenario, regional_integral_gain
from loopwright.systems.traffic import tracking_controller as tracking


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
loops = {
    "as published": loop,
    "10% less capacity": weaker,
    "  feedforward alone": weaker.replace("controller", tracking(scenario.reference, None)),
    "  proportional actor": weaker.replace("controller.actor", Proportional()),
    "  integral action": weaker.replace(
        "controller", tracking(scenario.reference, policy, integral=integral)
    ),
}
for name, diagram in loops.items():
    result = simulate(diagram, scenario.t_end, scenario.dt)
    error = result["plant.n"] - result["controller.n_d"]
    print(f"{name:22} RMS error {np.sqrt(np.mean(error**2)):5.0f} veh")
