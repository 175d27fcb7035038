"""Several controllers on the same random days."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from loopwright.compose import DiagramError, Result, SimulationError, simulate_batch
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.estimate import Estimate
from loopwright.systems.traffic.controllers.design import Controller, simulate_options
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.studies.outcomes import indices


class Runs(NamedTuple):
    """One controller on several seeds.

    Parameters
    ----------
    seeds : list of int
        The days.
    samples : dict
        For each index, its value on each day.
    gates : array
        The gates by day, control instant and gate.
    first : Result
        The run of the first day.
    seconds_per_decision : float
        The loop's CPU time over its decisions. It includes the plant's, so it is an upper bound.
    """

    seeds: list[int]
    samples: dict[str, Array]
    gates: Array
    first: Result
    seconds_per_decision: float

    def estimates(self) -> dict[str, Estimate]:
        """The mean of each index, with its 95% interval."""
        found = {name: Estimate.of(values) for name, values in self.samples.items()}
        return found | {"seconds_per_decision": Estimate(self.seconds_per_decision, np.nan)}


def run_seeds(
    scenario: Scenario,
    controller: str | Controller,
    seeds: Sequence[int],
    params: Mapping[str, Any] | None = None,
    *,
    rtol: float | None = None,
) -> Runs:
    """Run a controller on several seeds, and keep each one's indices for paired differences.

    Parameters
    ----------
    scenario : Scenario
        The study.
    controller : str, Block or Diagram
        A controller, or its name.
    seeds : list of int
        Each fixes a day: its demand, its capacity and its noise.
    params : dict, optional
        Parameters of the loop, with a value for each seed.
    rtol : float, optional
        As in `simulate`.

    Examples
    --------
    >>> from loopwright.systems.traffic import load_scenario
    >>> days = load_scenario("seven-region-days")
    >>> tts = [run_seeds(days, name, range(8)).samples["tts"] for name in ("greedy", "open")]
    >>> gain = Estimate.difference(*tts)
    >>> gain.mean + gain.margin < 0
    True
    """
    if np.ndim(seeds) != 1:
        raise DiagramError(f"seeds must be a list, such as range(10), not {seeds!r}.")
    d = scenario.diagram(controller)
    settings: dict[str, Any] = simulate_options(scenario, d) | {"rtol": rtol}
    # The first batch only compiles.
    no_steps: dict[str, Any] = settings | {"t_end": 0}
    simulate_batch(d, **no_steps, seed=seeds[:4], threads=1, progress=False)
    began = time.process_time()
    batch = simulate_batch(d, **settings, seed=seeds, params=params, threads=1)
    seconds = (time.process_time() - began) / (len(seeds) * len(batch.t))
    for member, error in batch.failures.items():
        raise SimulationError(f"with seed {seeds[member]}, {error}", error.block, error.time)
    rows = [indices(batch.member(member)) for member in range(batch.size)]
    samples = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return Runs(list(seeds), samples, np.array(batch["plant.u"]), batch.member(0), seconds)


def evaluate(
    scenario: Scenario, controller: str | Controller, seeds: Sequence[int]
) -> tuple[dict[str, Estimate], Result]:
    """The mean of each index over some seeds, and the first seed's run.

    Parameters
    ----------
    scenario : Scenario
        The study.
    controller : str, Block or Diagram
        A controller, or its name.
    seeds : list of int
        Each fixes a day: its demand, its capacity and its noise.
    """
    runs = run_seeds(scenario, controller, seeds)
    return runs.estimates(), runs.first
