"""Several controllers on the same random demand."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopwright.compose import DiagramError, Result, SimulationError, simulate_batch
from loopwright.systems.traffic.controllers.design import Controller, run_settings
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.studies.outcomes import indices


@dataclass(frozen=True)
class Estimate:
    """A mean over seeds, and the half-width of its 95% confidence interval (NaN from one seed)."""

    mean: float
    margin: float

    @staticmethod
    def of(values: Sequence[float]) -> Estimate:
        from scipy.stats import t

        count = len(values)
        spread = np.std(values, ddof=1) / np.sqrt(count) if count > 1 else np.nan
        return Estimate(float(np.mean(values)), float(t.ppf(0.975, max(count - 1, 1)) * spread))


def evaluate(
    scenario: Scenario, controller: str | Controller, seeds: Sequence[int]
) -> tuple[dict[str, Estimate], Result]:
    """Each index over these seeds, and the first seed's run. A seed fixes the demand.

    `seconds_per_decision` is the CPU time of the loop over its decisions, so it includes the
    plant's own time and is an upper bound.
    """
    if np.ndim(seeds) != 1:
        raise DiagramError(f"seeds must be a list, such as range(10), not {seeds!r}.")
    d = scenario.diagram(controller)
    settings = run_settings(scenario, d)
    # The first batch only compiles.
    simulate_batch(d, **settings | {"t_end": 0}, seed=seeds[:4], threads=1, progress=False)
    began = time.process_time()
    batch = simulate_batch(d, **settings, seed=seeds, threads=1)
    seconds = (time.process_time() - began) / (len(seeds) * len(batch.t))
    for member, error in batch.failures.items():
        raise SimulationError(f"with seed {seeds[member]}, {error}", error.block, error.time)
    rows = [indices(batch.member(member)) for member in range(batch.size)]
    estimates = {name: Estimate.of([row[name] for row in rows]) for name in rows[0]}
    return estimates | {"seconds_per_decision": Estimate(seconds, np.nan)}, batch.member(0)
