"""Example 2 of Chen et al. (2025): a moving reference under noisy demand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from loopwright.blocks import Constant, Table
from loopwright.compose import Diagram
from loopwright.systems.traffic.plants.accumulation import MFDPlant
from loopwright.systems.traffic.plants.mfd import CubicMFD
from loopwright.systems.traffic.scenario import Scenario

# The paper gives its demand only as a figure, so this profile stands in for it.
PEAK_DEMAND = (1.2, 1.5, 1.1, 1.4)
PROFILE = {0.0: 0.4, 900.0: 1.0, 3600.0: 1.0, 4500.0: 0.35, 7200.0: 0.35}


def open_gate_reference(model: MFDPlant) -> Diagram:
    """`n_d` is the model's own course under the demand `q`, from empty, with open gates `u_s`."""
    network = model.network
    d = Diagram()
    d.add("gates", Constant(np.ones(len(network.gates)), labels=network.gate_labels()))
    d.add("model", replace(model, x0=np.zeros(network.size**2)))
    d.connect("gates.y", "model.u")
    d.expose_input("q", "model.q")
    d.expose_output("n_d", "model.n")
    d.expose_output("u_s", "gates.y")
    return d


def example2() -> Scenario:
    """Two hours around a peak, with 10% noise on the demand of each pair each minute."""
    plant = MFDPlant([CubicMFD()] * 2, [120, 280, 385, 165])
    demand = Table(
        list(PROFILE),
        np.outer(list(PROFILE.values()), PEAK_DEMAND),
        interpolation="linear",
        unit="veh/s",
        labels=plant.network.pair_labels("q"),
    )
    return Scenario(
        "example2",
        plant,
        demand,
        7200.0,
        noise=0.1,
        reference=open_gate_reference(plant),
        defaults=("tpc", "feedforward"),
        description=(
            "Example 2 of Chen et al. (2025): track the open-gate course of an empty network "
            "under noisy demand. The demand is a stand-in for the paper's. Feedback can only "
            "close gates, so feedforward alone does about as well."
        ),
    )
