"""The controller `trained`: an actor that minimises the time spent on the study's model."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.blocks.control.neural import NeuralNetwork
from loopwright.compose import DiagramError, simulate_batch
from loopwright.compose.support.arrays import Array
from loopwright.compose.tuning.tune import tune
from loopwright.systems.traffic.controllers.actor import TrainedGating, TrainedPolicy
from loopwright.systems.traffic.controllers.design import Design, gate_options, set_point_of
from loopwright.systems.traffic.controllers.gating import FixedGates
from loopwright.systems.traffic.plants.network import Network
from loopwright.systems.traffic.plants.parts import (
    is_simulator,
    mfds_of,
)

if TYPE_CHECKING:
    from loopwright.systems.traffic.scenario import Scenario

COST = "plant.time_spent"
WEIGHTS = "controller.actor.weights"
# The first weight on how much fuller the region behind a gate is than the one ahead.
PRESSURE = 2.0
# The first bias: between equally full regions a gate starts at 88% of its range.
OPENING = 1.0
# The share by which a longer step may change the time spent,
STEP_TOLERANCE = 2e-3
# on any of these days, which no comparison meets.
STEP_SEEDS = range(2**20, 2**20 + 8)


def trained(design: Design) -> TrainedGating:
    """The design's policy, or one that is trained now."""
    scenario = design.scenario
    policy = design.policy_or(
        lambda: train_actor(scenario, seed=design.seed, progress=design.progress), TrainedPolicy
    )
    return policy.controller(scenario)


def train_actor(
    scenario: Scenario,
    *,
    seed: int = 0,
    hidden: int | Sequence[int] | None = None,
    critical: ArrayLike | None = None,
    steps: int = 500,
    cases: int = 32,
    progress: Callable[[float], object] | bool | None = None,
) -> TrainedPolicy:
    """Train gates for the least mean time spent, by gradients through the scenario's model.

    Parameters
    ----------
    scenario : Scenario
        Its `model`, or else its plant, runs under its days, noise, disturbance and sensors.
    seed : int
        The seed of the first weights and of the training days. Those days have seeds from 2²⁰
        up, so a comparison never meets them.
    hidden : int or list of int, optional
        The hidden units: by default 16, or 32 for over three regions. 0 gives a linear policy.
    critical : array, optional
        The accumulation by which each region's inputs are scaled. By default it is the model's
        critical one, or else the scenario's set point.
    steps, cases : int
        The steps of Adam, and the new days in each.
    progress : bool or callable, optional
        As in `tune`.

    Examples
    --------
    >>> from loopwright.systems.traffic import load_scenario
    >>> report = train_actor(load_scenario("twin-peak-days"), hidden=0, steps=30, cases=8).report
    >>> report.cost < report.start_cost
    True
    """
    model = scenario.model or scenario.plant
    if is_simulator(model):
        raise DiagramError(
            f"`trained` learns on a model, and the plant of {scenario.name} is a simulator. "
            "Give the scenario a model=, or let `loopwright advise` fit one."
        )
    believed = replace(scenario, plant=model)
    size, (low, high) = scenario.network.size, scenario.limits
    if critical is None and (mfds := mfds_of(model)):
        critical = [mfd.critical for mfd in mfds]
    scale = np.repeat(
        set_point_of(believed if critical is None else replace(believed, set_point=critical)), size
    )
    actor = NeuralNetwork(
        size**2,
        len(scenario.network.gates),
        (16 if size <= 3 else 32) if hidden is None else hidden,
        lower=low,
        upper=high,
        centre=scale / size,
        scale=scale,
        seed=seed,
    )
    actor = replace(actor, weights=_back_pressure(actor, scenario.network))
    report = tune(
        believed.diagram(TrainedPolicy(actor).controller(scenario)),
        COST,
        {WEIGHTS: None},
        t_end=scenario.t_end,
        dt=longest_step(believed),
        seed=seed,
        method="adam",
        steps=steps,
        cases=cases,
        progress=progress,
    )
    if report.interrupted:
        raise KeyboardInterrupt
    return TrainedPolicy(replace(actor, weights=report.params[WEIGHTS]), report)


def _back_pressure(actor: NeuralNetwork, network: Network) -> Array:
    """First weights that narrow a gate as the region ahead gets fuller than the one behind.

    From half-open gates, training on seven regions mostly ends in a local optimum 25% worse.
    """
    linear = np.zeros((actor.outputs, network.size, network.size))
    for gate, (behind, ahead) in enumerate(network.gates):
        linear[gate, behind], linear[gate, ahead] = PRESSURE, -PRESSURE
    first = np.append(linear, np.full(actor.outputs, OPENING))
    return np.append(first, actor.weights[first.size :])


def longest_step(scenario: Scenario) -> float:
    """The longest step, up to a control period, that gives the time spent under error control."""
    loop = scenario.diagram(FixedGates(**gate_options(scenario)))

    def spent(dt: float, rtol: float | None = None) -> Array:
        """NaN on a day whose run fails, or is too coarse."""
        options: dict[str, Any] = {"seed": STEP_SEEDS, "record": [COST], "progress": False}
        with warnings.catch_warnings(action="ignore"):
            runs = simulate_batch(loop, scenario.t_end, dt, rtol=rtol, **options)
        warned = [day in runs.warnings for day in range(runs.size)]
        return np.where(warned, np.nan, runs[COST][:, -1])

    exact = spent(scenario.dt, rtol=STEP_TOLERANCE / 10)
    per_period = round(scenario.period / scenario.dt)
    for multiple in (k for k in range(per_period, 1, -1) if per_period % k == 0):
        try:
            if np.allclose(spent(multiple * scenario.dt), exact, rtol=STEP_TOLERANCE):
                return multiple * scenario.dt
        except DiagramError:  # it does not divide t_end, or some block's period
            continue
    return scenario.dt
