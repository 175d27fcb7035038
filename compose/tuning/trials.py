"""Running candidates on cases: their costs, the slopes of those, and their margins."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, NotDifferentiable
from loopwright.compose.results.batch import BatchResult
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.simulation.batch import simulate_batch
from loopwright.compose.simulation.gradient.adjoint import run_adjoint
from loopwright.compose.support.arrays import Array
from loopwright.compose.tuning.box import Box
from loopwright.compose.tuning.cost import with_cost
from loopwright.compose.verify.falsification.polling import allows_smaller_dt
from loopwright.compose.verify.spec.formula import Formula, parse
from loopwright.compose.verify.spec.monitor import Monitor

# Far from the seeds that people count through, so that no evaluation meets a training case.
SEEDS = (2**20, 2**31)
# How many recorded values a batch may hold.
BATCH_VALUES = 4_000_000
MAX_BATCH = 1024
FINER = 4


@dataclass(frozen=True)
class Cases:
    """What a candidate cannot choose: for each case, a point in `over` and a seed."""

    points: Array
    seeds: Any

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, which: Any) -> Cases:
        return Cases(self.points[which], self.seeds[which])

    def __add__(self, other: Cases) -> Cases:
        return Cases(np.vstack([self.points, other.points]), np.append(self.seeds, other.seeds))


class Trials:
    """One diagram with its cost and its specification. A run that fails costs infinity."""

    def __init__(
        self,
        diagram: Diagram,
        cost: str,
        spec: str | None,
        box: Box,
        over: Box,
        settings: RunSettings,
    ) -> None:
        self.diagram, self.spec, self.box, self.over = diagram, spec, box, over
        self.settings = settings
        self._plain = over.typical(box.typical(diagram))
        self._costed, self._signal = with_cost(self._plain, cost, settings.t_end, settings.dt)
        self._steps = max(1, settings.steps)
        self._clauses = [] if spec is None else list(_clauses(parse(spec)))
        self.runs = 0
        self.failure: Exception | None = None
        nodes = model_of(self._costed).nodes.values()
        self.noisy = any(node.randoms for node in nodes)
        if not self.noisy and any(node.resources for node in nodes):
            twice = Cases(np.tile(over.at(np.full(over.size, 0.5)), (2, 1)), np.arange(2))
            self.noisy = len(set(self.costs(box.inside(box.start)[None], twice)[0])) > 1
        self.uncertain = self.noisy or bool(over.size)

    def cases(self, count: int, random: np.random.Generator) -> Cases:
        """New cases, or the only one if nothing is uncertain."""
        count = count if self.uncertain else 1
        return Cases(self.over.sample(count, random), random.integers(*SEEDS, count))

    def costs(self, points: Array, cases: Cases) -> Array:
        """The cost by point and case."""
        return self.paired_costs(*_crossed(points, cases)).reshape(len(points), -1)

    def paired_costs(self, points: Array, cases: Cases) -> Array:
        """The cost of each point on its own case."""
        options = {"record": [self._signal], "every": self._steps}
        found = self._run(self._costed, points, cases, lambda b: b[self._signal][:, -1:], **options)
        return np.where(np.isfinite(found), found, np.inf)[:, 0]

    def margins(self, points: Array, cases: Cases, finer: bool = False) -> Array:
        """The robustness by point, case and clause; if `finer`, also between the rows."""

        def judged(batch: BatchResult) -> Array:
            monitor = Monitor(batch, 1)
            return np.column_stack([np.resize(monitor.margins(c), batch.size) for c in clauses])

        clauses = self._clauses
        names = list(dict.fromkeys(name for clause in clauses for name in clause.signals()))
        parts = FINER if finer and allows_smaller_dt([model_of(self._plain)]) else 1
        options: dict[str, Any] = {"record": names, "dt": self.settings.dt / parts}
        found = self._run(self._plain, *_crossed(points, cases), judged, len(clauses), **options)
        return np.where(np.isnan(found), -np.inf, found).reshape(len(points), len(cases), -1)

    def slopes(self, point: Array, cases: Cases) -> tuple[Array, Array]:
        """The cost of one point on each case, and its slopes. Raises `NotDifferentiable`."""
        self.runs += len(cases)
        try:
            with warnings.catch_warnings(action="ignore"):
                values, slopes = run_adjoint(
                    self._costed,
                    self._signal,
                    list(self.box.shapes),
                    seeds=cases.seeds.tolist(),
                    params=self.over.named(cases.points),
                    shared=self.box.named(point),
                    t_end=self.settings.t_end,
                    dt=self.settings.dt,
                    solver=self.settings.solver,
                )
        except NotDifferentiable:
            raise
        except DiagramError as error:
            self.failure = error
            return np.full(len(cases), np.inf), np.zeros((len(cases), len(point)))
        return np.where(np.isfinite(values), values, np.inf), self.box.joined(slopes, (len(cases),))

    def _run(
        self,
        diagram: Diagram,
        points: Array,
        cases: Cases,
        measure: Callable[[BatchResult], Array],
        width: int = 1,
        **options: Any,
    ) -> Array:
        """`measure` for each member, and NaN for one that failed or that a block refused."""
        found = np.full((len(points), width), np.nan)
        rows = self._steps // options.get("every", 1) + 1
        at_once = int(np.clip(BATCH_VALUES // rows // 16 * 16, 16, MAX_BATCH))
        for first in range(0, len(points), at_once):
            part = slice(first, first + at_once)
            params = self.box.named(points[part]) | self.over.named(cases.points[part])
            seeds = cases.seeds[part].tolist()
            self.runs += len(seeds)
            try:
                # Wild candidates are expected. The winner is run again, with its warnings.
                with warnings.catch_warnings(action="ignore"):
                    batch = simulate_batch(
                        diagram,
                        seed=seeds,
                        params=params,
                        progress=False,
                        **self.settings.arguments() | options,
                    )
            except DiagramError as error:
                self.failure = error
                continue
            found[part] = measure(batch)
            for member, failure in batch.failures.items():
                found[first + member], self.failure = np.nan, failure
        return found


def _crossed(points: Array, cases: Cases) -> tuple[Array, Cases]:
    return np.repeat(points, len(cases), axis=0), cases[np.tile(range(len(cases)), len(points))]


def _clauses(formula: Formula) -> Iterator[Formula]:
    """The parts of a conjunction. Apart, one with a margin of 0 hides no other's slope."""
    if formula.kind == "and":
        for part in formula.parts:
            yield from _clauses(part)
    else:
        yield formula
