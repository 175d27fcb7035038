"""The tracking perimeter controller of Chen et al., for any reference and number of regions."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.blocks import Sum, adp
from loopwright.blocks.control.tracking import IntegralAction, LimitedSum
from loopwright.compose import Block, Diagram, DiagramError, simulate
from loopwright.compose.model.matching import inputs_of
from loopwright.compose.support.arrays import Array
from loopwright.systems.traffic.controllers.design import (
    Design,
    set_point_of,
    simulate_options,
)
from loopwright.systems.traffic.controllers.tracking_training import (
    DISCOUNT,
    learn_policy,
    record_episodes,
)
from loopwright.systems.traffic.plants.equilibria import SetPointSchedule, equilibrium
from loopwright.systems.traffic.plants.network import Network, totals_matrix

if TYPE_CHECKING:
    from loopwright.systems.traffic.scenario import Scenario

# Gate opening per second, for each vehicle by which a region is over its reference.
INTEGRAL_RATE = 3e-7


def tracking_controller(
    reference: Block | Diagram,
    policy: adp.Policy | None,
    *,
    period: float = 60.0,
    limits: tuple[float, float] = (0.0, 1.0),
    integral: ArrayLike | None = None,
) -> Diagram:
    """u = u_s + μ(n - n_d, n_d), limited and held for `period`.

    Parameters
    ----------
    reference : Block or Diagram
        Has the outputs `n_d` and `u_s`. Its inputs become the controller's, beside `n`.
    policy : adp.Policy or None
        The feedback μ. With none, the feedforward acts alone.
    period : float
        The seconds between decisions.
    limits : (float, float)
        The least and the most that a gate may open.
    integral : array_like, optional
        A gain matrix from the error to the gates' rates of change, as `regional_integral_gain`
        gives.
    """
    d = Diagram()
    d.add("reference", reference)
    d.add("error", Sum("+-"))
    d.add("limits", LimitedSum(*limits, period=period))
    d.expose_input("n", "error.u1")
    for name in inputs_of(reference):
        d.expose_input(name, f"reference.{name}")
    d.connect("reference.n_d", "error.u2")
    d.connect("reference.u_s", "limits.feedforward")
    d.expose_output("u", "limits.y")
    d.expose_output("n_d", "reference.n_d")
    d.expose_output("u_s", "reference.u_s")
    if policy is not None:
        for name, kind in (("actor", adp.Actor), ("critic", adp.Critic)):
            d.add(name, kind(policy, period=period))
            d.connect("error.y", f"{name}.e")
            if policy.references:
                d.connect("reference.n_d", f"{name}.reference")
        d.connect("actor.mu", "limits.feedback")
        d.expose_output("mu", "actor.mu")
        d.expose_output("value", "critic.value")
    if integral is not None:
        d.add("integral", IntegralAction(integral, period))
        d.connect("error.y", "integral.e")
        d.connect("limits.excess", "integral.excess")
        d.connect("integral.y", "limits.trim")
    return d


def regional_integral_gain(network: Network, rate: float = INTEGRAL_RATE) -> Array:
    """Open the gates out of a region while its total is over its reference.

    At rest, a region's total depends on those gates alone: the flows into it are the demand's.

    Parameters
    ----------
    network : Network
        The regions and their gates.
    rate : float
        Gate opening per second, for each vehicle over the reference.
    """
    return rate * totals_matrix(network.size)[[origin for origin, _ in network.gates]]


def operating_points(scenario: Scenario, reference: Block | Diagram) -> tuple[Array, Array, Array]:
    """n_d, u_s and the nominal demand at each control instant."""
    d = Diagram()
    d.add("demand", scenario.demand)
    d.add("reference", reference)
    if "q" in inputs_of(reference):
        d.connect("demand.y", "reference.q")
    names = ["reference.n_d", "reference.u_s", "demand.y"]
    options = simulate_options(scenario, d)
    options["record"] = names
    run = simulate(d, **options)
    n_d, u_s, q = (run[name] for name in names)
    return n_d, u_s, q


def tpc(design: Design) -> Diagram:
    """Learned feedback around the scenario's reference."""
    return _learned(design, _reference(design.scenario))


def tpc_integral(design: Design) -> Diagram:
    """`tpc` with integral action on the regional totals."""
    gain = regional_integral_gain(design.scenario.network)
    return _learned(design, _reference(design.scenario), gain)


def spc(design: Design) -> Diagram:
    """Learned feedback around one set point, with the equilibrium of the current demand.

    While the demand has no equilibrium there, as at night, the last one holds.
    """
    scenario = design.scenario
    model, target = scenario.nominal, set_point_of(scenario)
    d = Diagram()
    d.add("demand", scenario.demand)
    run = simulate(d, scenario.t_end, scenario.period, record=["demand.y"])
    demands = run["demand.y"]
    feasible, refusals = [], []
    for row in np.flatnonzero(np.r_[True, np.diff(demands, axis=0).any(axis=1)]):
        try:
            equilibrium(model, target, demands[row], limits=scenario.limits)
            feasible.append(row)
        except DiagramError as error:
            refusals.append(f"from t = {run.t[row]:g} s, {error}")
    if not feasible:
        raise DiagramError(refusals[0])
    if refusals:
        warnings.warn(
            f"spc: {len(refusals)} of {len(refusals) + len(feasible)} demands have no equilibrium, "
            f"so the feedforward of a neighbouring one holds. First, {refusals[0]}",
            stacklevel=2,
        )
    times = np.r_[0.0, run.t[feasible[1:]]]
    schedule = SetPointSchedule(
        model, times, [target] * len(times), demands[feasible], limits=scenario.limits
    )
    return _learned(design, schedule)


def feedforward(design: Design) -> Diagram:
    """The reference's own gates, with no feedback."""
    scenario = design.scenario
    return tracking_controller(
        _reference(scenario), None, period=scenario.period, limits=scenario.limits
    )


def _reference(scenario: Scenario) -> Block | Diagram:
    if scenario.reference is None:
        raise DiagramError(
            f"{scenario.name} has no reference to track. Give it [[set_points]] in a study "
            "file or a SetPointSchedule in Python, or choose another controller."
        )
    return scenario.reference


def _learned(
    design: Design, reference: Block | Diagram, integral: ArrayLike | None = None
) -> Diagram:
    return learned_tracking(design, reference, integral=integral, noise=design.scenario.noise)


def learned_tracking(
    design: Design,
    reference: Block | Diagram,
    *,
    integral: ArrayLike | None = None,
    noise: float = 0.0,
    discount: float = DISCOUNT,
) -> Diagram:
    """`tracking_controller` with the design's policy, or one learned along the reference.

    Parameters
    ----------
    design : Design
        The scenario, the seed, and a policy if there is one already.
    reference : Block or Diagram
        Has the outputs `n_d` and `u_s`.
    integral : array_like, optional
        As for `tracking_controller`.
    noise : float
        The demand's relative standard deviation while learning.
    discount : float
        The rate in 1/s at which later cost counts less.
    """
    scenario = design.scenario
    timing: dict[str, Any] = {"period": scenario.period, "limits": scenario.limits}

    def learn() -> adp.Policy:
        points = operating_points(scenario, reference)
        episodes = record_episodes(
            scenario.nominal, *points, seed=design.seed, noise=noise, **timing
        )
        return learn_policy(episodes, discount=discount, progress=design.progress)

    policy = design.policy_or(learn)
    network = scenario.network
    if (policy.states, policy.inputs) != (network.size**2, len(network.gates)):
        raise DiagramError(
            f"the policy has {policy.states} states and {policy.inputs} inputs, but "
            f"{scenario.name} has {network.size**2} and {len(network.gates)}. "
            "Learn one for it with `loopwright learn`."
        )
    return tracking_controller(reference, policy, integral=integral, **timing)
