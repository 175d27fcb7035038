"""The best gates for each day, chosen by someone who knows that day in advance."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from loopwright.blocks import Table
from loopwright.compose import Diagram, DiagramError
from loopwright.compose.simulation.gradient.adjoint import run_adjoint
from loopwright.compose.support.arrays import Array
from loopwright.compose.tuning.optimisers import Adam
from loopwright.systems.traffic.controllers.training import COST, longest_step
from loopwright.systems.traffic.plants.parts import (
    is_simulator,
)
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.studies.comparison import Runs, run_seeds

GATES = "controller.plan.values"
# Adam's first step, as a share of the gates' range.
RATE = 0.15


def hindsight(
    scenario: Scenario,
    seeds: Sequence[int],
    rivals: Iterable[Runs] = (),
    *,
    steps: int = 300,
    progress: Callable[[float], object] | None = None,
) -> Runs:
    """Run each day under the best gates found for it, knowing its demand, capacity and noise.

    No controller can do better than the true optimum. This is a local one, found by Adam on the
    plant itself, from half-open gates and from the best rival's gates on that day.

    Parameters
    ----------
    scenario : Scenario
        Its plant must be made of equations, not a simulator.
    seeds : list of int
        The days.
    rivals : list of Runs
        Controllers' runs on these seeds, from `run_seeds`. On no day is the result worse than one
        that decides once a period.
    steps : int
        The steps of Adam from each start.
    progress : callable, optional
        It is told the share that is done.
    """
    check_hindsight(scenario)
    (low, high), seeds = scenario.limits, list(seeds)
    periods = math.ceil(scenario.t_end / scenario.period)
    halfway = np.full((len(seeds), periods, len(scenario.network.gates)), (low + high) / 2)
    planner = Diagram()
    planner.add("plan", Table(scenario.period * np.arange(periods), halfway[0]))
    planner.expose_output("u", "plan.y")
    starts = [halfway]
    if rivals := list(rivals):
        if any(runs.seeds != seeds for runs in rivals):
            raise DiagramError("the rivals must have run on the same seeds.")
        gates = [np.clip(runs.gates[:, :periods], low, high) for runs in rivals]
        starts.append(_best(gates, [runs.samples["tts"] for runs in rivals]))
    loop, dt = scenario.diagram(planner), longest_step(scenario)
    plans = starts[1:]
    for number, start in enumerate(starts):
        plan, adam = start, Adam(RATE * (high - low), steps)
        for step in range(steps):
            gradient = run_adjoint(
                loop, COST, [GATES], t_end=scenario.t_end, dt=dt, seeds=seeds, params={GATES: plan}
            )[1][GATES]
            change = adam.step(np.nan_to_num(gradient).reshape(len(seeds), -1))
            plan = np.clip(plan + change.reshape(plan.shape), low, high)
            if progress is not None:
                progress((number + (step + 1) / steps) / len(starts))
        plans.append(plan)
    spent = [run_seeds(scenario, planner, seeds, {GATES: plan}).samples["tts"] for plan in plans]
    found = run_seeds(scenario, planner, seeds, {GATES: _best(plans, spent)})
    return found._replace(seconds_per_decision=np.nan)


def check_hindsight(scenario: Scenario) -> None:
    """Refuse a plant that has no gradient."""
    if is_simulator(scenario.plant):
        raise DiagramError(
            f"hindsight needs the plant's equations, and that of {scenario.name} is a simulator."
        )


def _best(plans: Sequence[Array], costs: Sequence[Array]) -> Array:
    """For each day, the plan that costs least on it."""
    winners = np.argmin(costs, axis=0)
    return np.array(plans)[winners, np.arange(len(winners))]
