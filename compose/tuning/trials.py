"""Running candidates on cases: their costs, gradients and margins."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, NotDifferentiable
from loopwright.compose.results.batch import BatchResult
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.simulation.cases import map_cases
from loopwright.compose.simulation.gradient.adjoint import run_adjoint
from loopwright.compose.simulation.members import Job
from loopwright.compose.support.arrays import Array, Indices
from loopwright.compose.tuning.box import SearchBox
from loopwright.compose.tuning.cost import with_cost
from loopwright.compose.verify.falsification.polling import allows_smaller_dt
from loopwright.compose.verify.spec.formula import Formula, parse
from loopwright.compose.verify.spec.monitor import SpecMonitor

# Far from the seeds that people count through, so that no evaluation meets a training case.
SEEDS = (2**20, 2**31)
# To see between the rows, dt is divided by this.
FINER = 4


@dataclass(frozen=True)
class Cases:
    """What a candidate cannot choose: for each case, a point in `over` and a seed."""

    points: Array
    seeds: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, which: slice | list[int] | Indices) -> Cases:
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
        box: SearchBox,
        over: SearchBox,
        settings: RunSettings,
    ) -> None:
        self.diagram, self.spec, self.box, self.over = diagram, spec, box, over
        self.settings = settings
        self._plain = over.typical(box.typical(diagram))
        self._costed, self._signal = with_cost(self._plain, cost, settings.t_end, settings.dt)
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
        job = self._job(self._costed, self.settings.ends_only(), [self._signal], points, cases)
        found = self._run(job, lambda batch: batch[self._signal][:, -1])
        return np.where(np.isfinite(found), found, np.inf)

    def margins(self, points: Array, cases: Cases, finer: bool = False) -> Array:
        """The robustness by point, case and clause; if `finer`, also between the rows."""

        def judged(batch: BatchResult) -> Array:
            monitor = SpecMonitor(batch, 1)
            return np.column_stack([np.resize(monitor.margins(c), batch.size) for c in clauses])

        clauses = self._clauses
        names = list(dict.fromkeys(name for clause in clauses for name in clause.signals()))
        job = self._job(self._plain, self.settings, names, *_crossed(points, cases))
        if finer and allows_smaller_dt([job]):
            job = replace(job, settings=replace(self.settings, dt=self.settings.dt / FINER))
        found = self._run(job, judged, (len(clauses),))
        return np.where(np.isnan(found), -np.inf, found).reshape(len(points), len(cases), -1)

    def gradients(self, point: Array, cases: Cases) -> tuple[Array, Array]:
        """The cost of one point on each case, and its gradient. Raises `NotDifferentiable`."""
        self.runs += len(cases)
        try:
            with warnings.catch_warnings(action="ignore"):
                values, gradients = run_adjoint(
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
        return np.where(np.isfinite(values), values, np.inf), self.box.joined(
            gradients, (len(cases),)
        )

    def _job(
        self, diagram: Diagram, settings: RunSettings, names: list[str], points: Array, cases: Cases
    ) -> Job:
        params = self.box.named(points) | self.over.named(cases.points)
        return Job(diagram, settings, names, cases.seeds.tolist(), params)

    def _run(
        self, job: Job, measure: Callable[[BatchResult], Array], shape: tuple[int, ...] = ()
    ) -> Array:
        found, failure = map_cases(job, measure, shape)
        self.runs += len(job.seeds)
        self.failure = failure or self.failure
        return found


def _crossed(points: Array, cases: Cases) -> tuple[Array, Cases]:
    return np.repeat(points, len(cases), axis=0), cases[np.tile(range(len(cases)), len(points))]


def _clauses(formula: Formula) -> Iterator[Formula]:
    """The parts of a conjunction. Apart, one with a margin of 0 hides no other's gradient."""
    if formula.kind == "and":
        for part in formula.parts:
            yield from _clauses(part)
    else:
        yield formula
