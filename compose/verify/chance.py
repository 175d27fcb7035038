"""The chance that a specification is violated, by plain Monte Carlo."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import AccuracyWarning, DiagramError, Kind, Message, by_name
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.verify.cases.ranges import Pieces, parameter_type
from loopwright.compose.verify.cases.space import Space
from loopwright.compose.verify.display import counted, html_table, with_notes
from loopwright.compose.verify.falsification.falsify import checked_trial, space_of
from loopwright.compose.verify.falsification.refinement import refine, step_of
from loopwright.compose.verify.falsification.trial import Case, Score, Trial
from loopwright.compose.verify.spec.coverage import AMBIGUOUS_VECTOR, Coverage
from loopwright.compose.verify.spec.properties import Agreement

# The cases that are drawn at a time, which bounds the memory.
CASES_AT_ONCE = 1024
# So many violations, and as many passes, are run again to see if the solver can be trusted.
AUDITED = 16


@dataclass(frozen=True)
class Probability:
    """The chance of a violation.

    Attributes
    ----------
    estimate : float
        The share of `cases` that were `violations`.
    interval : (float, float)
        The Clopper-Pearson interval, which holds the true chance with at least this `confidence`.
    cases, violations : int
        A case that a block refused is in neither.
    confidence : float
    notes : tuple of str
        What the runs did not see, and where the solver misled.
    """

    estimate: float
    interval: tuple[float, float]
    cases: int
    violations: int
    confidence: float
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        (_, chance), (name, interval), (_, count) = self._rows()
        return with_notes(f"violated in {count}: chance {chance}, {name} {interval}.", self.notes)

    def _repr_html_(self) -> str:
        return html_table("Chance of a violation", self._rows(), self.notes)

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("estimate", f"{self.estimate:.3g}"),
            (f"{100 * self.confidence:g}% interval", "{:.3g} to {:.3g}".format(*self.interval)),
            ("violations", f"{self.violations} of {counted(self.cases)}"),
        ]


def probability(
    diagram: Diagram,
    spec: str | Agreement,
    *,
    t_end: float,
    dt: float,
    cases: int,
    params: Mapping[str, Any] | None = None,
    seed: int = 0,
    inputs: Mapping[str, Pieces] | None = None,
    confidence: float = 0.95,
    solver: str = "rk4",
    engine: str = "auto",
    every: int = 1,
    executor: Any = None,
    rtol: float | None = None,
) -> Probability:
    """Estimate the chance of a violation, from independent cases with noise of their own.

    Memory does not grow with the number of cases. A run that fails is a violation.

    Parameters
    ----------
    diagram : Diagram
    spec : str or the result of `agree`
    t_end, dt : float
        As in `simulate`.
    cases : int
        The number of runs. With no violation in n, the chance is below about 3.7 / n.
    params : mapping, optional
        Parameters and initial states. Each is uniform on `(low, high)`, on a `Simplex` or, with
        `None`, on its declared bounds, or it follows a SciPy distribution such as `norm(1, 0.1)`.
    seed : int
        Seeds the cases and their noise.
    inputs : mapping, optional
        Source blocks, exposed inputs or input ports, each with `Pieces`, which are independent
        and uniform.
    confidence : float
        That of the interval.
    solver, engine, every, executor, rtol
        As in `simulate_batch`. The executor does not change the answer.

    Returns
    -------
    Probability

    Examples
    --------
    >>> from loopwright.blocks import Constant
    >>> from loopwright.compose import Diagram, verify
    >>> d = Diagram()
    >>> _ = d.add("c", Constant(0.0))
    >>> ranges = {"c.value": (0, 1)}
    >>> chance = verify.probability(d, "always(c.y < 0.9)", params=ranges, t_end=1, dt=1, cases=400)
    >>> chance.interval[0] < 0.1 < chance.interval[1]
    True
    """
    if not isinstance(confidence, float) or not 0 < confidence < 1:
        raise DiagramError(f"confidence must lie between 0 and 1, like 0.95, not {confidence!r}.")
    params = by_name("params", params, '{"k.gain": (1, 10)}')
    settings = RunSettings(t_end, dt, solver, engine, every, rtol=rtol)
    trial = replace(checked_trial(diagram, spec, settings, inputs, cases, seed), executor=executor)
    for name in (name for name, each in trial.inputs.items() if each.pieces is None):
        raise DiagramError(f"inputs: {name} needs a distribution. Give Pieces(low, high, count).")
    for name in (name for name, given in params.items() if hasattr(given, "flatmap")):
        raise DiagramError(
            f"params: a strategy gives {name} no distribution. Give (low, high), or one of SciPy's."
        )
    laws = {name: given for name, given in params.items() if hasattr(given, "rvs")}
    space = space_of(trial, {name: given for name, given in params.items() if name not in laws})
    tally = _Tally(trial)
    for part in _cases(trial, space, laws, int(cases), int(seed)):
        tally.add(part)
    if not tally.cases:
        raise tally.coverage.refusal or DiagramError("no case could run. Check the ranges.")
    if tally.coverage.ambiguous:
        warnings.warn(AMBIGUOUS_VECTOR, stacklevel=2)
    notes = tally.notes()
    if not (params or trial.inputs or trial.has("randoms", "resources")):
        notes.append("the diagram has no noise and there are no ranges, so all cases are the same.")
    interval = clopper_pearson(tally.violations, tally.cases, confidence)
    share = tally.violations / tally.cases
    return Probability(share, interval, tally.cases, tally.violations, confidence, tuple(notes))


def clopper_pearson(events: int, trials: int, confidence: float) -> tuple[float, float]:
    """The exact two-sided interval for a binomial share."""
    from scipy.stats import binomtest

    low, high = binomtest(events, trials).proportion_ci(confidence, "exact")
    return float(low), float(high)


def _cases(
    trial: Trial, space: Space, laws: Mapping[str, Any], total: int, seed: int
) -> Iterator[list[Case]]:
    random = np.random.default_rng(seed)
    shapes = {name: parameter_type(trial.diagram, name).shape for name in laws}
    for start in range(0, total, CASES_AT_ONCE):
        count = min(CASES_AT_ONCE, total - start)
        drawn = space.params(space.uniform(count, random))
        for name, law in laws.items():
            # A multivariate law gives the parameter's own axis.
            size = count if hasattr(law, "dim") else (count, *shapes[name])
            drawn[name] = np.reshape(
                law.rvs(size=size, random_state=random), (count, *shapes[name])
            )
        seeds = random.integers(2**62, size=count).tolist()
        yield [Case({name: x[i] for name, x in drawn.items()}, seeds[i]) for i in range(count)]


class _Tally:
    """Counts violations. Once the solver has misjudged a case, all are run at finer steps."""

    def __init__(self, trial: Trial) -> None:
        self._trial, self.coverage = trial, Coverage()
        self.cases = self.violations = self._misjudged = self._unsettled = 0
        self._audits_left = {True: AUDITED, False: AUDITED}
        self._distrusted = False

    def add(self, cases: list[Case]) -> None:
        scores = self._trial.scores(cases, self.coverage)
        ran = [i for i, score in enumerate(scores) if not math.isnan(score.robustness)]
        doubted = {i for i in ran if scores[i].inaccurate}
        self._refine(cases, scores, sorted(doubted))
        audited = []
        for index in ran:
            failed = scores[index].robustness < 0
            if index not in doubted and self._audits_left[failed]:
                self._audits_left[failed] -= 1
                audited.append(index)
        self._distrusted |= self._refine(cases, scores, audited)
        if self._distrusted:
            self._refine(cases, scores, sorted({*ran} - doubted - {*audited}))
        self.cases += len(ran)
        self.violations += sum(scores[index].robustness < 0 for index in ran)

    def notes(self) -> list[str]:
        notes, trial = self.coverage.notes(), self._trial
        if (every := trial.settings.every) > 1:
            notes.append(f"with every={every}, only one row in {every} was judged.")
        if self._misjudged:
            notes.append(
                f"the solver misjudged {counted(self._misjudged)} {step_of(trial)}, which "
                "finer steps judged instead. Use a smaller dt."
            )
        if self._unsettled:
            notes.append(
                f"the margins of {counted(self._unsettled)} do not settle as the step shrinks, so "
                "the solver may have decided them. Use a smaller dt."
            )
            warnings.warn(Message(notes[-1], Kind.VERDICT_IN_DOUBT), AccuracyWarning, stacklevel=3)
        return notes

    def _refine(self, cases: list[Case], scores: list[Score], indices: list[int]) -> bool:
        """Put finer scores in the place of these, and say whether a verdict changed."""
        found = refine(self._trial, [cases[i] for i in indices], [scores[i] for i in indices])
        for index, refined in zip(indices, found, strict=True):
            scores[index] = refined.score
            self._misjudged += refined.misjudged
            self._unsettled += not refined.settled
        return any(refined.misjudged for refined in found)
