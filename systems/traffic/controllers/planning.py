"""Perimeter control by optimisation: MPC, and tracking of a reference that is planned once."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from loopwright.blocks import Table
from loopwright.blocks.mpc import MPC, Plan
from loopwright.compose import Diagram, Signal
from loopwright.systems.traffic.controllers.design import Design
from loopwright.systems.traffic.controllers.tracking import (
    learned_tracking,
)
from loopwright.systems.traffic.plants.accumulation import THROTTLE_BAND
from loopwright.systems.traffic.plants.dynamics import accumulations_of
from loopwright.systems.traffic.plants.network import regional

if TYPE_CHECKING:
    from loopwright.systems.traffic.scenario import Scenario

# In periods. A shorter horizon does not foresee a jam in time to prevent it.
HORIZON = 40
# In seconds, and well under the time that a trip takes.
MAX_STEP = 60.0
# Per second. Along a plan the gates saturate and some errors cannot be corrected, so the value
# function is finite only under a strong discount.
DISCOUNT = 0.01


def least_time_spent(scenario: Scenario, horizon: int) -> MPC:
    """The MPC that minimises the time spent, with the nominal demand as its forecast.

    If a solve fails, it holds the last gates.
    """
    plant = scenario.nominal
    model = Diagram()
    model.add("demand", scenario.demand)
    model.add("regions", accumulations_of(plant, traced=True))
    model.connect("demand.y", "regions.q")
    model.expose_input("u", "regions.u")
    jams = plant.jams

    def vehicles(x: Signal) -> Signal:
        totals = regional(x)
        # The model holds only below the band where entries are throttled, so keep out of it.
        beyond = np.maximum(totals - (1 - THROTTLE_BAND) * jams, 0.0)
        return (totals + beyond**2 / (THROTTLE_BAND * jams)) / (jams.sum() * scenario.period)

    lower, upper = scenario.limits
    substeps = math.ceil(scenario.period / MAX_STEP)
    return MPC(
        model, vehicles, horizon, scenario.period, lower=lower, upper=upper, substeps=substeps
    )


def mpc(design: Design, horizon: int = HORIZON) -> Diagram:
    """`least_time_spent` with a perimeter controller's ports, and the output `failures`."""
    d = Diagram()
    d.add("mpc", least_time_spent(design.scenario, horizon))
    d.expose_input("n", "mpc.x")
    d.expose_output("u", "mpc.u")
    d.expose_output("failures", "mpc.failures")
    return d


def best_plan(scenario: Scenario) -> Plan:
    """The gates that give the least time spent over the whole run, under the nominal demand.

    Parameters
    ----------
    scenario : Scenario
        It needs an MFD model.

    Returns
    -------
    Plan
    """
    periods = math.ceil(scenario.t_end / scenario.period)
    return least_time_spent(scenario, periods).plan()


def planned_reference(plan: Plan) -> Diagram:
    """A plan as a reference, with the outputs `n_d` and `u_s`.

    Parameters
    ----------
    plan : Plan
        From `best_plan`.

    Returns
    -------
    Diagram
    """
    d = Diagram()
    d.add("accumulations", Table(plan.t, plan.x, "linear", unit="veh"))
    d.add("gates", Table(plan.t[:-1], plan.u))
    d.expose_output("n_d", "accumulations.y")
    d.expose_output("u_s", "gates.y")
    return d


def planned_tpc(design: Design) -> Diagram:
    """The tracking controller on the best plan, with its feedback learned along that plan.

    Parameters
    ----------
    design : Design
        The scenario to control, and how to learn for it.

    Returns
    -------
    Diagram
    """
    reference = planned_reference(best_plan(design.scenario))
    return learned_tracking(design, reference, discount=DISCOUNT)
