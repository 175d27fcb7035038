"""Telling the loop's faults from the solver's, by running a case again at finer steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopwright.compose.verify.falsification.polling import needs_smaller_dt
from loopwright.compose.verify.falsification.trial import Case, Score, Trial

# Each refinement divides the step by this.
FACTOR = 4
# A violation needs three runs that agree, so this many refinements are made at any cost.
MIN_CUTS = 2
# The most refinements.
MAX_CUTS = 4
# Beyond `MIN_CUTS`, a run may have at most this many steps.
MAX_STEPS = 2_000_000
# Two margins agree if they differ by at most this share.
AGREEMENT = 0.5
# A margin under this may be rounding.
ROUNDING = 1e-9


@dataclass
class Refined:
    """One case at ever finer steps. It is `settled` once the last runs agree.

    Its violation is `vanishing` if it shrinks toward 0 with the step, and so is the solver's.
    """

    runs: list[tuple[Trial, Score]]
    settled: bool = False
    vanishing: bool = False

    @property
    def score(self) -> Score:
        """The margins that can be trusted most."""
        first, last = self.runs[0][1], self.runs[-1][1]
        if self.vanishing or (first.robustness >= 0 > last.robustness > -ROUNDING):
            return last._replace(margins=np.maximum(last.margins, 0.0))
        return first if math.isnan(last.robustness) else last

    @property
    def violates(self) -> bool:
        return self.score.robustness < 0

    @property
    def misjudged(self) -> bool:
        """Whether the user's own step gave the other verdict."""
        return self.violates != (self.runs[0][1].robustness < 0)

    @property
    def trial(self) -> Trial:
        """The coarsest settings that show what the finest do."""
        return next((t for t, score in self.runs if agree(score, self.score)), self.runs[-1][0])

    @property
    def steps(self) -> int:
        """The work of the further runs."""
        return sum(trial.steps for trial, _ in self.runs[1:])

    def history(self) -> str:
        return ", ".join(f"{s.robustness:.3g} {step_of(t, self.runs[0][0])}" for t, s in self.runs)

    def add(self, trial: Trial, score: Score, needed: int = 3) -> None:
        self.runs.append((trial, score))
        # Two unstable runs can look alike, as when both hit a limit, so a violation needs three.
        passes = score.robustness >= 0
        needed = 2 if passes and not score.inaccurate else needed
        last = [earlier for _, earlier in self.runs[-needed:]]
        steady = len(last) == needed and all(map(agree, last, last[1:]))
        self.settled = steady and (passes or not score.inaccurate)


def refine(trial: Trial, cases: Sequence[Case], scores: Sequence[Score]) -> list[Refined]:
    """Run these cases, which have these scores, at finer steps until each one's margin settles."""
    found = [Refined([(trial, score)], not trial.depends_on_step) for score in scores]
    if not found or not trial.depends_on_step:
        return found
    smaller_dt = needs_smaller_dt(trial.jobs(cases))
    for cuts in range(1, MAX_CUTS + 1):
        finer = trial.finer(FACTOR**cuts, smaller_dt)
        if cuts <= MIN_CUTS or finer.steps <= MAX_STEPS:
            _extend(finer, cases, found, 3)
    for case, each in zip(cases, found, strict=True):
        if each.settled:
            continue
        *_, a, b, c = (score for _, score in each.runs)
        ratios = [y.robustness / x.robustness for x, y in ((a, b), (b, c)) if x.robustness < 0]
        each.vanishing = len(ratios) == 2 and all(FACTOR**-5 < r < 1 - AGREEMENT for r in ratios)
        each.settled = each.vanishing or (agree(b, c) and not c.inaccurate)
        if not each.settled and each.violates and trial.settings.solver != "implicit":
            _ask_implicit(trial, case, each, smaller_dt)
        # At a jump in the equations, no step is ever accurate.
        each.settled = each.settled or (agree(a, b) and agree(b, c))
    return found


def agree(coarse: Score, fine: Score) -> bool:
    """Whether two runs of a case have the same verdict, and a like margin or time of failure."""
    if coarse.failed_at is not None and fine.failed_at is not None:
        # An unstable solver overflows after so many steps, and a fault comes at its own time.
        return 0.8 * coarse.failed_at <= fine.failed_at <= 1.25 * coarse.failed_at
    a, b = coarse.robustness, fine.robustness
    if coarse.failed_at != fine.failed_at or (a < 0) != (b < 0):
        return False
    return a == b or abs(a - b) <= AGREEMENT * min(abs(a), abs(b)) + ROUNDING * (a >= 0)


def step_of(trial: Trial, base: Trial) -> str:
    """How a trial steps, in words, beside the one that it was made from."""
    solver = trial.settings.solver
    other = f' with solver="{solver}"' if solver != base.settings.solver else ""
    return f"at dt = {trial.step:g}{other}"


def _extend(trial: Trial, cases: Sequence[Case], found: Sequence[Refined], needed: int) -> None:
    open_ = [index for index, each in enumerate(found) if not each.settled]
    for index, score in zip(open_, trial.scores([cases[i] for i in open_]), strict=True):
        found[index].add(trial, score, needed)


def _ask_implicit(trial: Trial, case: Case, refined: Refined, smaller_dt: bool) -> None:
    """A loop may be too stiff for any step that was tried."""
    implicit = Refined([])
    for cuts in range(MIN_CUTS + 1):
        finer = trial.finer(FACTOR**cuts, smaller_dt)
        _extend(finer.with_settings(solver="implicit"), [case], [implicit], 2)
    if implicit.settled:
        refined.runs, refined.settled = [refined.runs[0], *implicit.runs], True
