"""Searching parameters, initial states and inputs for a case that breaks a specification."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DiagramError, by_name
from loopwright.compose.verify.counterexample import Counterexample
from loopwright.compose.verify.formula import parse
from loopwright.compose.verify.monitor import Array
from loopwright.compose.verify.properties import Agreement
from loopwright.compose.verify.space import Space
from loopwright.compose.verify.strategies import Range, between, parameter_range
from loopwright.compose.verify.trial import Trial, drive
from loopwright.compose.verify.waveform import waveform_ranges

# The budget goes to an even spread, then to closing in on the least margins, then to hypothesis.
SPREAD_SHARE, CLOSING_SHARE = 0.5, 0.05
RADII = (0.3, 0.15, 0.08, 0.04, 0.02, 0.01, 0.005, 0.002)
CASES_AT_ONCE = 128
BEST_KEPT = 2


@dataclass(frozen=True)
class Verdict:
    """How many `cases` ran, their least `robustness`, and the `counterexample` if one was found.

    It is true if the specification `holds` in every case.
    """

    cases: int
    robustness: float
    counterexample: Counterexample | None

    @property
    def holds(self) -> bool:
        return self.counterexample is None

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        if self.counterexample is not None:
            return str(self.counterexample)
        return (
            f"no violation in {self.cases} case{'s' * (self.cases != 1)}; the least margin was "
            f"{self.robustness:.3g}. This is evidence, not a proof."
        )


def search(
    diagram: Diagram,
    spec: str | Agreement,
    *,
    params: Mapping[str, Any] | None = None,
    t_end: float,
    dt: float,
    seed: int = 0,
    inputs: Mapping[str, Range | None] | None = None,
    cases: int = 500,
    solver: str = "rk4",
    engine: str = "auto",
    every: int = 1,
) -> Verdict:
    """Look for a violation among about `cases` runs, with one compilation.

    `params` maps parameters and initial states to `(low, high)`, to `None` for a state's own
    bounds, or to a hypothesis strategy. `inputs` maps exposed inputs, input ports or source blocks
    to the range of the steps, ramps, pulses and noise that drive them. A run that fails, with a
    NaN for example, is a violation. A case that a block's constructor refuses is skipped.
    """
    if not isinstance(cases, int) or cases < 1:
        raise DiagramError(f"cases must be a whole number, 1 or more, not {cases!r}.")
    params = by_name("params", params, '{"k.gain": (1, 10)}')
    inputs = by_name("inputs", inputs, '{"plant.u": (-1, 1)}')
    other, text = (spec.other, spec.spec) if isinstance(spec, Agreement) else (None, spec)
    drawn = {name: given for name, given in params.items() if hasattr(given, "flatmap")}
    ranges: dict[str, Range] = {}
    driven: dict[str, Range] = {}
    for name, within in inputs.items():
        diagram, source, driven[name] = drive(diagram, name, within)
        other = other and drive(other, name, driven[name])[0]
        ranges |= {f"{source}.{n}": r for n, r in waveform_ranges(*driven[name], t_end).items()}
    for name, given in params.items():
        if name not in drawn:
            ranges[name] = parameter_range(diagram, name, given)
    if t_end and not parse(text).looks_past_start:
        warnings.warn(
            f"{text!r} is judged at t = 0 alone. For the whole run, write always({text}).",
            stacklevel=2,
        )
    settings = {"t_end": t_end, "dt": dt, "solver": solver, "engine": engine}
    trial = Trial(diagram, text, settings | {"seed": seed, "every": every}, driven, other)
    return _Search(trial, Space(ranges), drawn).run(cases, seed)


def falsify(
    diagram: Diagram,
    spec: str | Agreement,
    *,
    params: Mapping[str, Any] | None = None,
    t_end: float,
    dt: float,
    seed: int = 0,
    **options: Any,
) -> Counterexample | None:
    """The shrunk counterexample that `search` finds. With none, it says on stderr what it tried."""
    verdict = search(diagram, spec, params=params, t_end=t_end, dt=dt, seed=seed, **options)
    if verdict.counterexample is None:
        print(verdict, file=sys.stderr)
    return verdict.counterexample


def assert_holds(diagram: Diagram, spec: str | Agreement, **options: Any) -> Verdict:
    """For a test: raise `AssertionError` with the counterexample if `search` finds one."""
    __tracebackhide__ = True
    verdict = search(diagram, spec, **options)
    if verdict.counterexample is not None:
        raise AssertionError(str(verdict))
    return verdict


class _Violated(Exception):
    pass


class _Search:
    def __init__(self, trial: Trial, space: Space, drawn: Mapping[str, Any]) -> None:
        self._trial, self._space, self._drawn = trial, space, drawn
        self._points = np.empty((0, len(space.low)))
        self._margins = np.empty(0)
        self._refusal: DiagramError | None = None
        self._found: tuple[Array, dict[str, Any]] | None = None

    def run(self, cases: int, seed: int) -> Verdict:
        space, random = self._space, np.random.default_rng(seed)
        if not self._drawn:
            cases = cases if space.low.size else 1
            self._sweep(space.spread(max(1, int(SPREAD_SHARE * cases)), random))
            for radius in RADII:
                best = self._points[np.argsort(self._margins)[:BEST_KEPT]]
                self._sweep(space.near(best, radius, int(CLOSING_SHARE * cases), random))
        if self._found is None and cases > len(self._margins):
            self._hypothesise(cases - len(self._margins), seed)
        margins = self._margins[~np.isnan(self._margins)]
        if not margins.size:
            raise self._refusal or DiagramError("the blocks refused every case. Check the ranges.")
        if self._found is None:
            return Verdict(len(margins), float(margins.min()), None)
        point, rest = self._found
        point = space.shrink(point, lambda trial: self._margin(trial, rest) < 0)
        found = Counterexample(self._trial, space.params(point) | rest)
        return Verdict(len(margins), float(margins.min()), found)

    def _sweep(self, points: Array) -> None:
        for start in range(0, len(points), CASES_AT_ONCE):
            if self._found is not None:
                return
            part = points[start : start + CASES_AT_ONCE]
            margins = self._trial.margins(self._space.params(part), len(part))
            self._points = np.vstack([self._points, part])
            self._margins = np.append(self._margins, margins)
            for index in np.flatnonzero(margins < 0):
                # Lanes may round differently, and a counterexample must replay alone.
                if self._margin(part[index], {}) < 0:
                    self._found = part[index], {}
                    return

    def _margin(self, point: Array, rest: dict[str, Any]) -> float:
        try:
            return self._trial.judge(self._space.params(point) | rest)[0].robustness
        except DiagramError as error:
            self._refusal = error
            return np.nan

    def _hypothesise(self, cases: int, seed: int) -> None:
        """Hypothesis tries awkward values, climbs toward low margins, and shrinks what it finds."""
        import hypothesis
        from hypothesis import strategies as st

        @hypothesis.seed(seed)
        @_quiet_settings(cases)
        @hypothesis.given(
            between(self._space.low, self._space.high), st.fixed_dictionaries(dict(self._drawn))
        )
        def attempt(point: Array, rest: dict[str, Any]) -> None:
            margin = self._margin(point, rest)
            if self._found is None:
                self._margins = np.append(self._margins, margin)
            if margin < 0:
                self._found = point, rest
                raise _Violated
            if np.isfinite(margin):
                hypothesis.target(-margin)

        # A diagram with hidden state makes hypothesis report its failure as flaky.
        with contextlib.suppress(_Violated, hypothesis.errors.Flaky):
            attempt()


def _quiet_settings(examples: int) -> Any:
    import hypothesis

    phase = hypothesis.Phase
    return hypothesis.settings(
        max_examples=examples,
        database=None,
        deadline=None,
        derandomize=False,
        phases=(phase.generate, phase.target, phase.shrink),
        suppress_health_check=list(hypothesis.HealthCheck),
        report_multiple_bugs=False,
        verbosity=hypothesis.Verbosity.quiet,
    )
