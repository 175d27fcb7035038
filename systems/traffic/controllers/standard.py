"""The standard controllers, set up for a scenario."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from loopwright.compose import DiagramError
from loopwright.compose.support.arrays import Array
from loopwright.compose.tracing.traced import jacobian
from loopwright.systems.traffic.controllers.design import Design, gate_options, set_point_of
from loopwright.systems.traffic.controllers.gating import (
    BangBang,
    FixedGates,
    Greedy,
    LQIGating,
    PIGating,
)
from loopwright.systems.traffic.plants.dynamics import accumulations_of
from loopwright.systems.traffic.plants.equilibria import Equilibrium, equilibrium
from loopwright.systems.traffic.plants.network import totals_matrix

if TYPE_CHECKING:
    from loopwright.systems.traffic.scenario import Scenario

# The default PI gains: the change of a gate for a growth, and for an error, of one set point.
PROPORTIONAL = 2.4
INTEGRAL = 0.6
# LQI's weight on the summed error, against that on the state. Both are relative to the set point.
INTEGRAL_WEIGHT = 0.05


def open_gates(design: Design) -> FixedGates:
    return FixedGates(**gate_options(design.scenario))


def fixed(design: Design) -> FixedGates:
    """Halfway between the limits."""
    return FixedGates(sum(design.scenario.limits) / 2, **gate_options(design.scenario))


def greedy(design: Design) -> Greedy:
    model = design.scenario.nominal
    return Greedy([mfd.critical for mfd in model.mfds], model.jams, **gate_options(design.scenario))


def bang_bang(design: Design) -> BangBang:
    return BangBang(set_point_of(design.scenario), **gate_options(design.scenario))


def pi(design: Design) -> PIGating:
    target = set_point_of(design.scenario)
    return PIGating(
        target, PROPORTIONAL / target, INTEGRAL / target, **gate_options(design.scenario)
    )


def lqi(design: Design) -> LQIGating:
    """Discrete LQ gains for the model linearised at the set point, with integrated totals."""
    import control

    scenario = design.scenario
    model, target = scenario.nominal, set_point_of(scenario)
    size = model.network.size
    point, demand = _operating_point(scenario, target)
    rates = accumulations_of(model, steady=True).derivative
    by_state = jacobian(lambda n: rates(n, point.u, demand, 0.0), point.n)
    by_gate = jacobian(lambda u: rates(point.n, u, demand, 0.0), point.u)
    linear = control.ss(by_state, by_gate, np.eye(size**2), 0)
    sampled = control.sample_system(linear, scenario.period)
    totals = totals_matrix(size)
    a = np.block([[sampled.A, np.zeros((size**2, size))], [totals @ sampled.A, np.eye(size)]])
    b = np.vstack([sampled.B, totals @ sampled.B])
    weights = np.concatenate([np.repeat(target**-2, size), INTEGRAL_WEIGHT * target**-2])
    try:
        gain = control.dlqr(a, b, np.diag(weights), np.eye(b.shape[1]))[0]
    except (ValueError, np.linalg.LinAlgError) as error:
        raise DiagramError(f"lqi: the gates cannot steer every region here ({error}).") from error
    return LQIGating(target, gain[:, : size**2], gain[:, size**2 :], **gate_options(scenario))


def _operating_point(scenario: Scenario, target: Array) -> tuple[Equilibrium, Array]:
    """The equilibrium for the largest feasible share of the mean demand, and that demand."""
    demand = scenario.nominal_demand().mean(axis=0)
    refusals = []
    for share in np.linspace(1, 0.1, 19):
        try:
            return equilibrium(scenario.nominal, target, share * demand), share * demand
        except DiagramError as error:
            refusals.append(error)
    raise DiagramError(f"lqi needs an equilibrium to linearise at, but {refusals[0]}")
