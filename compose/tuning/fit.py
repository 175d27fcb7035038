"""Calibrating a model's parameters and initial states to logs."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, by_name
from loopwright.compose.model.effects import warn_of_runs
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.settings import check_rtol, check_solver
from loopwright.compose.runtime.targets import parameter_of
from loopwright.compose.support.progress import Progress, Show, showing
from loopwright.compose.tables.log import read_rows
from loopwright.compose.tuning.box import SearchBox
from loopwright.compose.tuning.calibration import Calibration
from loopwright.compose.tuning.diagnostics import diagnose
from loopwright.compose.tuning.fitted import Fitted, FittedLog
from loopwright.compose.tuning.logs import Experiment, LogBinding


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
    rtol: float | None = None,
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
    rtol : float, optional
        As in `simulate`, for a model that is stiff or fast at some of the values that are tried.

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
    check_rtol(rtol)
    nodes = model_of(diagram).nodes.items()
    Clock(0, dt, {path: node.period for path, node in nodes if node.period is not None})
    logs = list(log) if isinstance(log, list | tuple) else [log]
    known: list[Any] = list(given) if isinstance(given, list | tuple) else [given] * len(logs)
    if not logs or len(known) != len(logs):
        raise DiagramError(
            "give at least one log, and in given= one dictionary for each or for all."
        )
    binding, box = LogBinding(diagram, inputs, outputs), SearchBox(diagram, params)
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
        problem = Calibration(binding, box, experiments, known, dt, solver, rtol)
        found = _fitted(problem, robust, show)
    warn_of_runs(model_of(diagram), "a fit")
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found


def _fitted(problem: Calibration, robust: bool, show: Show) -> Fitted:
    solution = problem.solve(robust, show)
    box, point, half_widths = problem.box, solution.point, solution.uncertainty.half_widths
    names, logs = [channel.label for channel in problem.binding.outputs], []
    for experiment, places, predicted, outliers in zip(
        problem.experiments,
        problem.places,
        problem.predictions(point[None]),
        problem.by_log(~solution.kept),
        strict=True,
    ):
        low, high = (box.named((point + sign * half_widths)[places]) for sign in (-1, 1))
        columns = (experiment.measured.T, predicted[0].T, outliers)
        logs.append(
            FittedLog(
                Path(experiment.title).name,
                box.named(point[places]),
                {name: (low[name], high[name]) for name in low},
                experiment.t,
                *(dict(zip(names, each, strict=True)) for each in columns),
            )
        )
    found = list(diagnose(problem, solution))
    return Fitted(
        logs[0].params,
        logs[0].intervals,
        box.applied(problem.binding.diagram, point[: box.size]),
        {name: float(solution.noise[problem.channels == i][0]) for i, name in enumerate(names)},
        logs,
        found,
    )
