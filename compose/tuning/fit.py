"""Calibrating a model's parameters and initial states to logs."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DataError, DiagramError, SimulationError, by_name
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.settings import RunSettings, check_solver
from loopwright.compose.runtime.targets import only_starts, parameter_of
from loopwright.compose.simulation.cases import map_cases
from loopwright.compose.simulation.members import Job
from loopwright.compose.simulation.single import simulate
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.progress import Progress, Show, showing
from loopwright.compose.tables.log import read_rows
from loopwright.compose.tuning.box import Box
from loopwright.compose.tuning.fitted import Fitted, FittedLog
from loopwright.compose.tuning.logs import Experiment, LogBinding
from loopwright.compose.tuning.regression import OUTLIER, Regression, Uncertainty, uncertainty
from loopwright.compose.tuning.tuned import TuningError

EXPLORED, STARTS, FIRST_LIMIT = 127, 4, 25
MAX_UNKNOWNS = 500
# Over these, a fit is in doubt: the share of values left out, the residuals' correlation from
# row to row, and their share of the signal's own spread.
MANY_OUTLIERS, PATTERN, VISIBLE, POOR = 0.15, 0.8, 0.01, 0.8


def fit(
    diagram: Diagram,
    log: Any,
    *,
    inputs: Mapping[str, Any],
    outputs: Mapping[str, Any],
    params: Mapping[str, Any] | Sequence[str],
    dt: float,
    time: str | None = None,
    start: float | None = None,
    given: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    robust: bool = True,
    solver: str = "rk4",
    decimal: str | None = None,
    progress: Progress = None,
) -> Fitted:
    """Find the parameters with which a model, driven by logged inputs, gives the logged outputs.

    Parameters
    ----------
    diagram : Diagram
        The model. Its own values are one of the starting points.
    log : path, mapping or list of them
        A CSV or xlsx table, or columns by name, such as a DataFrame. Each log is an experiment.
        Its times may be uneven, and an empty cell or NaN is a gap.
    inputs : dict
        The column of each source block or exposed input, held between rows. A vector takes a list.
    outputs : dict
        The column of each measured signal. A vector takes a list, or is named as ``"plant.y[0]"``.
    params : dict or list of str
        The ``(low, high)`` of each parameter or initial state to estimate. `None` leaves a limit,
        or both, open. Each log has initial states of its own.
    dt : float
        The step of the simulation.
    time : str, optional
        The time column, if it has an unusual name.
    start : float, optional
        The time in the log at which the model starts. By default it is the first row's. With no
        inputs it is 0, unless the log begins later than it lasts.
    given : dict or list of dict, optional
        Known values, as `params=` of `simulate`: for all logs, or for each.
    robust : bool
        Whether values over four standard deviations from the fit are left out.
    solver : str
        As in `simulate`.
    decimal : {".", ","}, optional
        The decimal mark, for a file that leaves it open.
    progress : bool or callable, optional
        As in `tune`.

    Returns
    -------
    Fitted
        With `params`, their 95% `intervals`, the `diagram` and a `plot`.

    Examples
    --------
    >>> from loopwright.blocks import Constant, Gain, Integrator
    >>> d = Diagram()
    >>> d.connect(d.add("pump", Constant(0.0)).y, d.add("k", Gain(1.0)).u)
    >>> d.connect("k.y", d.add("tank", Integrator()).u)
    >>> log = {"t": [0, 1, 2.5, 3, 4], "u": [1, 2, 0, 1, 1], "h": [0, 0.51, 1.99, None, 2.5]}
    >>> columns = {"inputs": {"pump": "u"}, "outputs": {"tank.y": "h"}}
    >>> found = fit(d, log, **columns, params={"k.gain": (0, 5)}, dt=0.1)
    >>> round(found.params["k.gain"], 2)
    0.5
    """
    check_solver(solver)
    nodes = model_of(diagram).nodes.items()
    Clock(0, dt, {path: node.period for path, node in nodes if node.period is not None})
    logs = list(log) if isinstance(log, list | tuple) else [log]
    known: list[Any] = list(given) if isinstance(given, list | tuple) else [given] * len(logs)
    if not logs or len(known) != len(logs):
        raise DiagramError(
            "give at least one log, and in given= one dictionary for each or for all."
        )
    binding, box = LogBinding(diagram, inputs, outputs), Box(diagram, params)
    if not box.size:
        raise DiagramError('params needs a range, with low < high, such as {"k.gain": (0, 5)}.')
    known = [by_name("given", values, '{"plant.x0": 1.0}') for values in known]
    for name in box.shapes:
        if any(name == source or name.startswith(f"{source}.") for source in binding.sources):
            raise DiagramError(f"{name} cannot be fitted, as the log takes its place.")
    for name in (name for values in known for name in values):
        if parameter_of(model_of(diagram), name).name in box.full_names:
            raise DiagramError(f"{name} is in both params and given. Keep one.")
    experiments, channels = [], [*binding.outputs, *binding.inputs]
    for number, each in enumerate(logs, 1):
        title = f"log {number}" if len(logs) > 1 else "the log"
        title = os.fspath(each) if isinstance(each, str | os.PathLike) else title
        t, rows, _ = read_rows(
            each,
            [channel.column for channel in channels],
            units=[channel.unit for channel in channels],
            time=time,
            decimal=decimal,
            title=title,
            empty_columns="allow",
            falling_times="sort",
        )
        experiments.append(Experiment(binding, title, t, rows, dt, start))
    with showing(progress) as show:
        found = _Calibration(binding, box, experiments, known, dt, solver).run(robust, show)
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found


class _Calibration:
    """The unknowns are one vector: the box, and the initial states again for each further log."""

    def __init__(
        self,
        binding: LogBinding,
        box: Box,
        experiments: list[Experiment],
        known: list[dict[str, Any]],
        dt: float,
        solver: str,
    ) -> None:
        self._binding, self._box, self._experiments = binding, box, experiments
        self._dt, self._solver = dt, solver
        self._failure: Exception | None = None
        # Inside the ranges, since a gain of 0 may drop a state.
        model = model_of(box.typical(binding.diagram))
        starts = {n: np.full(s, only_starts(model, n)) for n, s in box.shapes.items()}
        own = np.flatnonzero(box.joined(starts))
        self._places = np.tile(np.arange(box.size), (len(experiments), 1))
        self._places[1:, own] = box.size + np.arange((len(experiments) - 1) * len(own)).reshape(
            len(experiments) - 1, len(own)
        )
        self._element = np.concatenate([np.arange(box.size), np.tile(own, len(experiments) - 1)])
        self._labels = [box.labels()[i] for i in self._element]
        for places, experiment in zip(self._places, experiments, strict=True):
            for place in places[own] if len(experiments) > 1 else ():
                self._labels[place] += f" of {experiment.title}"
        self._runs = list(self._prepare(known))
        self._present = [np.isfinite(e.measured.T) for e in experiments]
        channels = np.arange(len(binding.outputs))[:, None]
        self._measured = self._joined([e.measured for e in experiments])
        self._groups = self._joined([channels.T + 0 * p.T for p in self._present])
        self._series = self._joined(
            [channels.T + 0 * p.T + i * len(channels) for i, p in enumerate(self._present)]
        )
        self._check_sizes()

    def _prepare(self, known: list[dict[str, Any]]) -> Iterator[tuple[Diagram, dict[str, Any]]]:
        """Each log's diagram and fixed params. Logs whose tables are alike share a compilation."""
        shared: dict[Any, tuple[Diagram, dict[str, str]]] = {}
        for experiment, values in zip(self._experiments, known, strict=True):
            tables, values = experiment.tables, dict(values)
            key = tuple(len(times) for times, _ in tables.values())
            if key in shared:
                for name, path in shared[key][1].items():
                    values[f"{path}.times"], values[f"{path}.values"] = tables[name]
            else:
                driven, paths = self._binding.driven(tables)
                shared[key] = self._box.typical(driven), paths
            RunConfig(model_of(shared[key][0]), values)
            yield shared[key][0], values

    def _joined(self, tables: Sequence[Array]) -> Array:
        """The entries that were measured, from a table by time and channel for each log."""
        pairs = zip(tables, self._present, strict=True)
        return np.concatenate([np.swapaxes(t, -1, -2)[..., p] for t, p in pairs], axis=-1)

    def _check_sizes(self) -> None:
        for group, channel in enumerate(self._binding.outputs):
            if group not in self._groups:
                title = self._experiments[0].title
                raise DataError(f"{title} has no values under {channel.column}.")
        if (unknowns := len(self._element)) > MAX_UNKNOWNS:
            raise DiagramError(f"fit takes up to {MAX_UNKNOWNS} unknowns, not {unknowns}.")
        if len(self._measured) <= unknowns:
            raise DataError(
                f"{len(self._measured)} measured values cannot fix {unknowns} unknowns. "
                "Log more, or fit fewer."
            )

    def _tables(self, points: Array, seed: int = 0) -> list[Array]:
        tables = []
        for experiment, places, (diagram, fixed) in zip(
            self._experiments, self._places, self._runs, strict=True
        ):
            # Another log's initial state changes nothing here.
            distinct, back = np.unique(
                self._box.inside(points[:, places]), axis=0, return_inverse=True
            )
            settings = RunSettings(experiment.t_end, self._dt, self._solver)
            seeds, record = [seed] * len(distinct), [c.signal for c in self._binding.outputs]
            job = Job(diagram, settings, record, seeds, self._box.named(distinct), fixed)
            measure = partial(experiment.at_logged_times, model_of(diagram))
            table, failure = map_cases(job, measure, experiment.measured.shape)
            self._failure = failure or self._failure
            tables.append(table[back.ravel()])
        return tables

    def _scale(self, point: Array) -> Array:
        scale = np.empty(len(point))
        for places in self._places:
            scale[places] = self._box.scale(point[places])
        return scale

    def run(self, robust: bool, show: Show) -> Fitted:
        box, element = self._box, self._element
        problem = Regression(
            lambda points: self._joined(self._tables(points)),
            self._measured,
            self._groups,
            (box.low[element], box.high[element]),
            self._scale,
        )
        points = np.vstack([box.inside(box.start), box.explore(EXPLORED, np.random.default_rng(0))])
        points = points[:, element]
        ran: Any = np.isfinite(self._joined(self._tables(points))).all(axis=1)
        if not ran.any():
            if isinstance(self._failure, DiagramError):
                raise self._failure
            raise TuningError(
                f"the model failed at every start, the last like this: {self._failure}"
            )
        ranked = points[ran][np.argsort(problem.misfit(points[ran]))]
        ends: list[Array] = []
        for start in [*ranked[:STARTS], *points[:1][ran[:1]]]:
            show(len(ends) / (STARTS + 2), "Fitting")
            noise = problem.noise(problem.residuals(start[None])[0])
            ends.append(problem.solve(start, noise, limit=FIRST_LIMIT)[0])
        point = ends[int(np.argmin(problem.misfit(np.array(ends))))]
        residuals, kept = problem.residuals(point[None])[0], np.ones(len(self._measured), bool)
        for _ in range(5 if robust else 0):
            noise = problem.noise(residuals)
            point = problem.solve(point, noise)[0]
            residuals = problem.residuals(point[None])[0]
            if (problem.noise(residuals) > 0.8 * noise).all():
                break
        for _ in range(2):
            if robust:
                # What the solver itself may be off by is no outlier.
                far = OUTLIER * np.maximum(problem.noise(residuals), 1e-3 * problem.spread)
                kept = abs(residuals) <= far
            point, settled = problem.solve(point, problem.noise(residuals, kept), kept)
            residuals = problem.residuals(point[None])[0]
        noise = problem.noise(residuals, kept)
        jacobian = (problem.jacobian(point) / noise[:, None])[kept]
        known = uncertainty(jacobian, (residuals / noise)[kept], self._series[kept])
        show(1.0, "Fitting")
        doubts = [
            *self._doubts_of_estimates(point, known),
            *self._doubts_of_model(point, noise, kept, known.memory),
            *["the search did not settle. Start nearer, or narrow the ranges."] * (not settled),
        ]
        return self._result(point, known.margins, noise, kept, doubts)

    def _doubts_of_estimates(self, point: Array, known: Uncertainty) -> Iterator[str]:
        box, margins = self._box, known.margins
        low, high = box.low[self._element], box.high[self._element]
        vague = margins > np.minimum(self._scale(point), (high - low) / 2) / 2
        told: set[int] = set()
        for group in known.entangled:
            if vague[group].any():
                told |= set(group)
                *others, last = (self._labels[i] for i in group)
                yield (
                    f"the data cannot tell {', '.join(others)} and {last} apart: a change in one "
                    "makes up for a change in another. Fix one of them, or log another signal."
                )
        for i in sorted(set(range(len(point))) - told):
            if margins[i] > high[i] - low[i] or np.isinf(margins[i]):
                yield (
                    f"the data cannot tell the value of {self._labels[i]}, which hardly changes "
                    "the logged signals. Fix it, or log an experiment that excites it."
                )
            elif min(point[i] - low[i], high[i] - point[i]) < 1e-6 * self._scale(point)[i]:
                yield (
                    f"{self._labels[i]} = {point[i]:.4g} is at the end of its range, so the "
                    "intervals do not hold. Widen the range, or fix it."
                )

    def _doubts_of_model(
        self, point: Array, noise: Array, kept: Any, memory: float
    ) -> Iterator[str]:
        visible = False
        for group, channel in enumerate(self._binding.outputs):
            own = self._groups == group
            size, spread = noise[own][0], np.std(self._measured[own & kept])
            visible |= size > VISIBLE * spread
            if size > POOR * spread > 0:
                yield (
                    f"the fit explains little of {channel.label}: its residuals are {size:.3g}, "
                    f"and the log varies by {spread:.3g}. Check the columns, units and ranges."
                )
            if (share := 1 - kept[own].mean()) > MANY_OUTLIERS:
                yield (
                    f"{share:.0%} of the values of {channel.label} were left out as outliers. "
                    "The model may lack something: look at the plot."
                )
        if memory > PATTERN and visible:
            yield (
                f"the residuals follow a pattern (correlation {memory:.2f} from row to row), so "
                "the model may lack something. The intervals are widened for it: look at the plot."
            )
        diagram, fixed = self._runs[0]
        if any(node.randoms for node in model_of(diagram).nodes.values()):
            first, second = (self._joined(self._tables(point[None], seed)) for seed in (0, 1))
            if not np.array_equal(first, second):
                yield (
                    "the model's own noise reaches the fitted signals, and blurs the fit. "
                    "Set its std to 0."
                )
        # A single run warns if the step is too long for the fitted model.
        params = self._box.named(self._box.inside(point[self._places[0]])) | fixed
        record = [channel.signal for channel in self._binding.outputs]
        with contextlib.suppress(SimulationError):
            t_end = self._experiments[0].t_end
            simulate(diagram, t_end, self._dt, params=params, solver=self._solver, record=record)

    def _result(
        self, point: Array, margins: Array, noise: Array, kept: Any, doubts: list[str]
    ) -> Fitted:
        box, names, logs = self._box, [channel.label for channel in self._binding.outputs], []
        parts = np.split(kept, np.cumsum([present.sum() for present in self._present])[:-1])
        for experiment, places, table, present, own in zip(
            self._experiments,
            self._places,
            self._tables(point[None]),
            self._present,
            parts,
            strict=True,
        ):
            outliers = np.zeros_like(present)
            outliers[present] = ~own
            low, high = (box.named((point + sign * margins)[places]) for sign in (-1, 1))
            columns = (experiment.measured.T, table[0].T, outliers)
            logs.append(
                FittedLog(
                    Path(experiment.title).name,
                    box.named(point[places]),
                    {name: (low[name], high[name]) for name in low},
                    experiment.t,
                    *(dict(zip(names, each, strict=True)) for each in columns),
                )
            )
        return Fitted(
            logs[0].params,
            logs[0].intervals,
            box.applied(self._binding.diagram, point[: box.size]),
            {name: float(noise[self._groups == i][0]) for i, name in enumerate(names)},
            logs,
            doubts,
        )
