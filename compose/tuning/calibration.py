"""Fitting a diagram to its logs as one problem of robust least squares."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DataError, DiagramError, LoopwrightError, SimulationError
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.runtime.targets import doubt_about_start, is_initial_state
from loopwright.compose.simulation.cases import map_cases
from loopwright.compose.simulation.members import Job
from loopwright.compose.simulation.single import simulate
from loopwright.compose.support.arrays import Array, Mask
from loopwright.compose.support.progress import Show
from loopwright.compose.tuning.box import SearchBox
from loopwright.compose.tuning.logs import Experiment, LogBinding
from loopwright.compose.tuning.regression import (
    DIFFERENCE_STEP,
    OUTLIER,
    Regression,
    Uncertainty,
    uncertainty,
)
from loopwright.compose.tuning.tuned import TuningError

# Points spread over the ranges. With the diagram's own values they fill whole groups of lanes.
EXPLORED = 127
# A short search starts from each of this many of the best, to avoid a poor local optimum.
STARTS = 4
# The evaluations that a short search may take.
SHORT_SEARCH = 25
# The most rounds of estimating the noise and solving again under Cauchy's loss.
MAX_ROBUST_ROUNDS = 5
# Those rounds end once no signal's noise falls below this share of its last estimate.
NOISE_SETTLED = 0.8
# As a share of a signal's spread, what the solver itself may be off by. That is no outlier.
LEAST_NOISE = 1e-3
# Each Jacobian takes two runs for each unknown.
MAX_UNKNOWNS = 500
# A point that needs more even parts of a step to meet `rtol` counts as failed.
MAX_PARTS = 1024


@dataclass(frozen=True)
class Estimates:
    """The estimates, and for each measured value its `noise` and whether it was `kept`."""

    point: Array
    uncertainty: Uncertainty
    noise: Array
    kept: Mask
    converged: bool


class Calibration:
    """The unknowns are one vector: the box, and the initial states again for each further log.

    `places[i]` picks log i's box out of that vector. The `measured` values are one vector too,
    without the gaps, and `channels` has the output that each belongs to.
    """

    def __init__(
        self,
        binding: LogBinding,
        box: SearchBox,
        experiments: list[Experiment],
        known: list[dict[str, Any]],
        dt: float,
        solver: str,
        rtol: float | None = None,
    ) -> None:
        self.binding, self.box, self.experiments = binding, box, experiments
        self._settings = [RunSettings(each.t_end, dt, solver, rtol=rtol) for each in experiments]
        # Runs under `rtol` differ by a part of it, which a difference must stand well clear of.
        self._difference_step = max(DIFFERENCE_STEP, math.sqrt(rtol or 0.0) / 10)
        self._record = [channel.signal for channel in binding.outputs]
        self._failure: LoopwrightError | None = None
        self._lay_out_unknowns()
        self._runs = list(self._prepare(known))
        self._present = [np.isfinite(each.measured.T) for each in experiments]
        self.measured = self._joined([each.measured for each in experiments])
        width = len(binding.outputs)
        numbers = [np.tile(np.arange(width), (len(each.t), 1)) for each in experiments]
        self.channels = self._joined(numbers)
        # One time series for each output of each log.
        self._series = self._joined([table + log * width for log, table in enumerate(numbers)])
        self._check_sizes()

    def solve(self, robust: bool, show: Show) -> Estimates:
        """If `robust`, Cauchy's loss finds the outliers. Plain least squares then fits the rest."""
        regression = Regression(
            self._predicted,
            self.measured,
            self.channels,
            (self.low, self.high),
            self.scale,
            self._difference_step,
        )
        point = self._best_start(regression, show)
        residuals, kept = regression.residuals(point[None])[0], np.ones(len(self.measured), bool)
        for _ in range(MAX_ROBUST_ROUNDS if robust else 0):
            noise = regression.noise(residuals)
            point = regression.solve(point, noise)[0]
            residuals = regression.residuals(point[None])[0]
            if (regression.noise(residuals) > NOISE_SETTLED * noise).all():
                break
        # Twice, as the first solution moves the weights and the outliers.
        for _ in range(2):
            if robust:
                noise = np.maximum(regression.noise(residuals), LEAST_NOISE * regression.spread)
                kept = abs(residuals) <= OUTLIER * noise
            point, converged = regression.solve(point, regression.noise(residuals, kept), kept)
            residuals = regression.residuals(point[None])[0]
        noise = regression.noise(residuals, kept)
        jacobian = (regression.jacobian(point) / noise[:, None])[kept]
        found = uncertainty(jacobian, (residuals / noise)[kept], self._series[kept])
        show(1.0, "Fitting")
        return Estimates(point, found, noise, kept, converged)

    def predictions(self, points: Array, seed: int = 0) -> list[Array]:
        """For each log, the outputs by point, time and channel. A run that fails gives NaN."""
        tables = []
        for experiment, settings, places, (diagram, fixed) in zip(
            self.experiments, self._settings, self.places, self._runs, strict=True
        ):
            # Points that differ only in another log's initial state need one run.
            distinct, back = np.unique(
                self.box.inside(points[:, places]), axis=0, return_inverse=True
            )
            seeds, params = [seed] * len(distinct), self.box.named(distinct)
            table, failure = map_cases(
                Job(diagram, settings, self._record, seeds, params, fixed, MAX_PARTS),
                partial(experiment.at_logged_times, model_of(diagram)),
                experiment.measured.shape,
            )
            self._failure = failure or self._failure
            tables.append(table[back.ravel()])
        return tables

    def scale(self, point: Array) -> Array:
        """The size of a large change in each unknown."""
        scale = np.empty(len(point))
        for places in self.places:
            scale[places] = self.box.scale(point[places])
        return scale

    def by_log(self, marks: Mask) -> list[Mask]:
        """A mark for each measured value, as a table by channel and time for each log."""
        parts = np.split(marks, np.cumsum([present.sum() for present in self._present])[:-1])
        tables = [np.zeros_like(present) for present in self._present]
        for table, present, part in zip(tables, self._present, parts, strict=True):
            table[present] = part
        return tables

    def depends_on_seed(self, point: Array) -> bool:
        """Whether the model's own noise reaches the fitted signals."""
        if not any(node.randoms for node in model_of(self._runs[0][0]).nodes.values()):
            return False
        return not np.array_equal(self._predicted(point[None], 0), self._predicted(point[None], 1))

    def check_step(self, point: Array) -> Array:
        """Run the first log alone, which warns if the step is too long for the fitted model.

        Gives each output's error from interpolation, which `rtol` leaves as the only sign of that.
        """
        (diagram, fixed), settings = self._runs[0], self._settings[0]
        params = self.box.named(self.box.inside(point[self.places[0]])) | fixed
        with contextlib.suppress(SimulationError):
            run = simulate(diagram, params=params, record=self._record, **settings.arguments())
            if settings.rtol:
                return self.experiments[0].interpolation_errors(model_of(diagram), run)
        return np.zeros(len(self._record))

    def _lay_out_unknowns(self) -> None:
        box, further = self.box, len(self.experiments) - 1
        # Inside the ranges, since a gain of 0 may drop a state.
        model = model_of(box.typical(self.binding.diagram))
        marks = {name: np.full(s, is_initial_state(model, name)) for name, s in box.shapes.items()}
        for name in (name for name, mark in marks.items() if further and not mark.any()):
            if doubt := doubt_about_start(model, name):
                remedy = "The logs share it. For a start in each log, fit the state instead."
                warnings.warn(f"{doubt}. {remedy}", stacklevel=4)
        starts = np.flatnonzero(box.joined(marks))
        self.places = np.tile(np.arange(box.size), (further + 1, 1))
        extra = np.arange(further * len(starts)).reshape(further, len(starts))
        self.places[1:, starts] = box.size + extra
        # For each unknown, its element of the box.
        self._element = np.concatenate([np.arange(box.size), np.tile(starts, further)])
        self.low, self.high = box.low[self._element], box.high[self._element]
        labels = box.labels()
        self.labels = [labels[index] for index in self._element]
        if further:
            for places, experiment in zip(self.places, self.experiments, strict=True):
                for place in places[starts]:
                    self.labels[place] += f" of {experiment.title}"

    def _prepare(self, known: list[dict[str, Any]]) -> Iterator[tuple[Diagram, dict[str, Any]]]:
        """Each log's diagram and fixed params. Logs whose tables are alike share a compilation."""
        shared: dict[tuple[int, ...], tuple[Diagram, dict[str, str]]] = {}
        for experiment, values in zip(self.experiments, known, strict=True):
            tables, values = experiment.tables, dict(values)
            key = tuple(len(times) for times, _ in tables.values())
            if key in shared:
                for name, path in shared[key][1].items():
                    values[f"{path}.times"], values[f"{path}.values"] = tables[name]
            else:
                driven, paths = self.binding.driven(tables)
                shared[key] = self.box.typical(driven), paths
            RunConfig(model_of(shared[key][0]), values)  # which refuses a faulty value in `given`
            yield shared[key][0], values

    def _check_sizes(self) -> None:
        for number, channel in enumerate(self.binding.outputs):
            if number not in self.channels:
                title = self.experiments[0].title
                raise DataError(f"{title} has no values under {channel.column}.")
        if (unknowns := len(self.labels)) > MAX_UNKNOWNS:
            raise DiagramError(f"fit takes up to {MAX_UNKNOWNS} unknowns, not {unknowns}.")
        if len(self.measured) <= unknowns:
            raise DataError(
                f"{len(self.measured)} measured values cannot fix {unknowns} unknowns. "
                "Log more, or fit fewer."
            )

    def _best_start(self, regression: Regression, show: Show) -> Array:
        """The best end of short searches from the diagram's values and the best spread points."""
        box = self.box
        points = np.vstack([box.inside(box.start), box.explore(EXPLORED, np.random.default_rng(0))])
        points = points[:, self._element]
        ran = np.all(np.isfinite(self._predicted(points)), axis=1)
        if not ran.any():
            if isinstance(self._failure, DiagramError):
                raise self._failure
            raise TuningError(
                f"the model failed at every start, the last like this: {self._failure}"
            )
        starts = list(points[ran][np.argsort(regression.misfit(points[ran]))][:STARTS])
        if ran[0]:
            starts.append(points[0])
        ends: list[Array] = []
        for start in starts:
            show(len(ends) / (STARTS + 2), "Fitting")
            noise = regression.noise(regression.residuals(start[None])[0])
            ends.append(regression.solve(start, noise, limit=SHORT_SEARCH)[0])
        return ends[int(np.argmin(regression.misfit(np.array(ends))))]

    def _predicted(self, points: Array, seed: int = 0) -> Array:
        return self._joined(self.predictions(points, seed))

    def _joined(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """The entries that were measured, from a table by time and channel for each log."""
        pairs = zip(tables, self._present, strict=True)
        return np.concatenate([np.swapaxes(t, -1, -2)[..., p] for t, p in pairs], axis=-1)
