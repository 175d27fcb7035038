"""Searching parameters, initial states, inputs and noise for a case that breaks a specification."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping
from typing import Any

from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import by_name
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.settings import RunSettings, check_seed, check_whole
from loopwright.compose.verify.cases.ranges import Pieces, Range
from loopwright.compose.verify.cases.space import Space, input_axes, parameter_axes
from loopwright.compose.verify.falsification.counterexample import Counterexample
from loopwright.compose.verify.falsification.search import Falsifier
from loopwright.compose.verify.falsification.trial import Trial
from loopwright.compose.verify.falsification.verdict import Verdict
from loopwright.compose.verify.spec.coverage import AMBIGUOUS_VECTOR
from loopwright.compose.verify.spec.formula import parse
from loopwright.compose.verify.spec.logic import warn_of_parts_at_start
from loopwright.compose.verify.spec.properties import Agreement

Inputs = Mapping[str, Range | Pieces | None]


def search(
    diagram: Diagram,
    spec: str | Agreement,
    *,
    params: Mapping[str, Any] | None = None,
    t_end: float,
    dt: float,
    seed: int = 0,
    inputs: Inputs | None = None,
    cases: int = 500,
    solver: str = "rk4",
    engine: str = "auto",
    every: int = 1,
    rtol: float | None = None,
) -> Verdict:
    """Look for a case that breaks a specification.

    A run that fails, with a NaN for example, is a violation. A violation, and the closest passes,
    are run again under error control, so that the solver's faults are not taken for the loop's.

    Parameters
    ----------
    diagram : Diagram
    spec : str or the result of `agree`
    params : mapping, optional
        Parameters and initial states, each with `(low, high)`, a `Simplex`, `None` for a state's
        declared bounds, or a hypothesis strategy. A case that a block refuses is counted apart.
    t_end, dt : float
        As in `simulate`.
    seed : int
        Seeds the search. If the diagram has noise, its cases get seeds of their own.
    inputs : mapping, optional
        Source blocks, exposed inputs or input ports. Each takes `Pieces`, or the `(low, high)` of
        the steps, ramps, pulses, waves and noise that drive it, or `None` for the port's bounds.
    cases : int
        The most runs to make, apart from those at finer steps and those that shrink a violation.
    solver, engine, every, rtol
        As in `simulate`. A case that cannot meet `rtol` runs in fixed steps, with a note.

    Returns
    -------
    Verdict

    Examples
    --------
    >>> from loopwright.blocks import Constant, Integrator
    >>> from loopwright.compose import Diagram, verify
    >>> d = Diagram()
    >>> d.connect(d.add("flow", Constant(0.0)).y, d.add("tank", Integrator()).u)
    >>> ranges = {"flow.value": (0, 3)}
    >>> print(verify.search(d, "always(tank.y < 9)", params=ranges, t_end=5.0, dt=0.5))
    always(tank.y < 9) is violated: tank.y breaks it at t = 4.5 (robustness -1).
      flow.value = 2.0
    """
    settings = RunSettings(t_end, dt, solver, engine, every, rtol=rtol)
    trial = checked_trial(diagram, spec, settings, inputs, cases, seed)
    searching = search_of(trial, params, cases, seed)
    verdict = searching.run()
    if searching.coverage.ambiguous and not verdict:
        warnings.warn(AMBIGUOUS_VECTOR, stacklevel=2)
    return verdict


def falsify(
    diagram: Diagram,
    spec: str | Agreement,
    *,
    params: Mapping[str, Any] | None = None,
    t_end: float,
    dt: float,
    seed: int = 0,
    inputs: Inputs | None = None,
    cases: int = 500,
    solver: str = "rk4",
    engine: str = "auto",
    every: int = 1,
    rtol: float | None = None,
) -> Counterexample | None:
    """The shrunk counterexample that `search` finds. With none, it prints the verdict on stderr.

    Parameters
    ----------
    diagram, spec, params, t_end, dt, seed, inputs, cases, solver, engine, every, rtol
        As in `search`.

    Returns
    -------
    Counterexample or None

    Examples
    --------
    >>> from loopwright.blocks import Constant
    >>> from loopwright.compose import Diagram, verify
    >>> d = Diagram()
    >>> _ = d.add("c", Constant(0.0))
    >>> runs = {"params": {"c.value": (0, 3)}, "t_end": 1.0, "dt": 1.0, "cases": 20}
    >>> verify.falsify(d, "always(c.y < 2.5)", **runs).params
    {'c.value': 3.0}
    """
    run: dict[str, Any] = {"t_end": t_end, "dt": dt, "solver": solver, "engine": engine}
    run |= {"every": every, "rtol": rtol}
    verdict = search(diagram, spec, params=params, seed=seed, inputs=inputs, cases=cases, **run)
    if verdict.counterexample is None:
        print(verdict, file=sys.stderr)
    return verdict.counterexample


def assert_holds(
    diagram: Diagram,
    spec: str | Agreement,
    *,
    params: Mapping[str, Any] | None = None,
    t_end: float,
    dt: float,
    seed: int = 0,
    inputs: Inputs | None = None,
    cases: int = 500,
    solver: str = "rk4",
    engine: str = "auto",
    every: int = 1,
    rtol: float | None = None,
) -> Verdict:
    """For a test: raise `AssertionError` with the counterexample if `search` finds one.

    A test shows no verdict when it passes, so the verdict's notes are given as warnings.

    Parameters
    ----------
    diagram, spec, params, t_end, dt, seed, inputs, cases, solver, engine, every, rtol
        As in `search`.

    Returns
    -------
    Verdict

    Examples
    --------
    >>> from loopwright.blocks import Constant
    >>> from loopwright.compose import Diagram, verify
    >>> d = Diagram()
    >>> _ = d.add("c", Constant(0.0))
    >>> runs = {"params": {"c.value": (0, 3)}, "t_end": 1.0, "dt": 1.0, "cases": 20}
    >>> verify.assert_holds(d, "always(c.y < 4)", **runs).robustness
    1.0
    """
    __tracebackhide__ = True
    run: dict[str, Any] = {"t_end": t_end, "dt": dt, "solver": solver, "engine": engine}
    run |= {"every": every, "rtol": rtol}
    verdict = search(diagram, spec, params=params, seed=seed, inputs=inputs, cases=cases, **run)
    if verdict.counterexample is not None:
        raise AssertionError(str(verdict))
    for note in verdict.notes:
        warnings.warn(note, stacklevel=2)
    return verdict


def checked_trial(
    diagram: Diagram,
    spec: str | Agreement,
    settings: RunSettings,
    inputs: Inputs | None,
    cases: int,
    seed: int,
) -> Trial:
    """The trial for a user's arguments, once they are known to be sound."""
    check_whole("cases", cases)
    check_seed(seed)
    Clock(settings.t_end, settings.dt, {})
    inputs = by_name("inputs", inputs, '{"plant.u": (-1, 1)}')
    trial = Trial.of(diagram, spec, settings, inputs, float(settings.dt))
    formula = parse(trial.spec)
    if settings.t_end:
        warn_of_parts_at_start(formula, stacklevel=3)
    return trial


def search_of(trial: Trial, params: Mapping[str, Any] | None, cases: int, seed: int) -> Falsifier:
    """A search of the trial's inputs, and of these parameters."""
    params = by_name("params", params, '{"k.gain": (1, 10)}')
    drawn = {name: given for name, given in params.items() if hasattr(given, "flatmap")}
    ranged = {name: given for name, given in params.items() if name not in drawn}
    return Falsifier(trial, space_of(trial, ranged), drawn, int(cases), int(seed))


def space_of(trial: Trial, params: Mapping[str, Any]) -> Space:
    """The space of a trial's inputs, and of parameters with ranges."""
    inputs = input_axes(trial.inputs, trial.settings.t_end, trial.settings.dt)
    return Space([*inputs, *parameter_axes(trial.diagram, params)])
