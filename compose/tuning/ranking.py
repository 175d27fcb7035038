"""Ranking candidates: first by the specification, and then by their mean cost."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from loopwright.compose.support.arrays import Array
from loopwright.compose.tuning.trials import Cases, Trials

# The least merit of a candidate that breaks the specification. Costs are compressed by asinh, so
# none reaches it.
VIOLATES = 1e3
# The merit of a candidate whose run fails. No compressed violation reaches it.
FAILS = 1e4
# The candidates that are kept, to start later searches from.
MAX_KEPT = 64


class Ranking:
    """The best candidates so far, on fixed cases. A lower merit is better.

    The cost is the mean over `cases`. The specification must hold on `constraint_cases`, with at
    least the margin `safety` in each clause.
    """

    def __init__(
        self,
        trials: Trials,
        cases: Cases,
        constraint_cases: Cases | None,
        on_rated: Callable[[], None],
    ) -> None:
        self.trials, self.cases, self.constraint_cases, self._on_rated = (
            trials,
            cases,
            constraint_cases,
            on_rated,
        )
        self.safety: Array = np.zeros(1)
        self.history: list[tuple[int, float]] = []
        self._unit = 0.0
        self._kept = np.empty((0, trials.box.size + 2))

    @property
    def points(self) -> Array:
        """The candidates that are kept, best first."""
        return self._kept[:, 2:]

    @property
    def merits(self) -> Array:
        return self._kept[:, 0]

    @property
    def cost(self) -> float:
        return float(self._kept[0, 1])

    def compressed(self, costs: Array) -> Array:
        """Like a logarithm, so that steps are relative, but for costs of any sign."""
        sizes = abs(costs[np.isfinite(costs) & (costs != 0)])
        if not self._unit and sizes.size:
            self._unit = 1e-9 * sizes.min()
        with np.errstate(over="ignore"):
            return np.arcsinh(costs / (self._unit or 1.0))

    def compression(self, cost: float) -> float:
        """The derivative of `compressed`."""
        return 1 / float(np.hypot(cost, self._unit or 1.0))

    def shortfall(self, points: Array) -> Array:
        """By how much each point misses the specification."""
        if self.constraint_cases is None:
            return np.zeros(len(points))
        least = self.trials.margins(points, self.constraint_cases).min(axis=1)
        return np.maximum(self.safety - least, 0.0).sum(axis=1)

    def rate(self, points: Array, costs: Array | None = None) -> Array:
        """The merit of each point, which is kept if it is among the best."""
        shortfall = self.shortfall(points)
        if costs is None:
            costs, passing = np.full(len(points), np.inf), shortfall == 0
            if passing.any():
                with np.errstate(over="ignore"):
                    costs[passing] = self.trials.costs(points[passing], self.cases).mean(axis=1)
        merits = np.where(shortfall > 0, VIOLATES + np.arcsinh(shortfall), self.compressed(costs))
        merits = np.minimum(merits, FAILS)
        kept = np.vstack([self._kept, np.column_stack([merits, costs, points])])
        self._kept = kept[np.argsort(kept[:, 0], kind="stable")[:MAX_KEPT]]
        if self.merits[0] < VIOLATES:
            self.history.append((self.trials.runs, self.cost))
        self._on_rated()
        return merits

    def add_constraint_cases(self, cases: Cases) -> None:
        """Add counterexamples, and rank the kept candidates again."""
        assert self.constraint_cases is not None
        self.constraint_cases += cases
        kept = self._kept
        try:
            self._kept = kept[:0]
            self.rate(kept[:, 2:], kept[:, 1] if np.isfinite(kept[:, 1]).all() else None)
        finally:
            # An interruption must leave a best candidate.
            self._kept = self._kept if len(self._kept) else kept
