"""Telling the loop's faults from the solver's, by running a case again under error control.

Signals that chatter meet no tolerance. For them the steps are cut evenly, as `Trial.finer` says.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopwright.compose.runtime.settings import MIN_RTOL
from loopwright.compose.verify.falsification.polling import needs_smaller_dt
from loopwright.compose.verify.falsification.trial import Case, Score, Trial

# Each refinement divides `rtol` by this.
TIGHTENING = 100
# A run in fixed steps counts as having this `rtol`.
START_RTOL = 1e-2
# Or else each refinement divides the step by this.
FACTOR = 4
# A violation in fixed steps needs three runs that agree, so this many are made at any cost.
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
        return ", ".join(f"{s.robustness:.3g} {step_of(t)}" for t, s in self.runs)

    def add(self, trial: Trial, score: Score, polls: bool) -> None:
        self.runs.append((trial := trial.behind(score), score))
        passes, is_bounded = score.robustness >= 0, trial.settings.rtol is not None and not polls
        # Two unstable runs can look alike, as when both hit a limit, so a violation needs three.
        needed = 2 if is_bounded or (passes and not score.inaccurate) else 3
        last = [earlier for _, earlier in self.runs[-needed:]]
        steady = len(last) == needed and all(map(agree, last, last[1:]))
        self.settled = steady and (passes or not score.inaccurate)

    def conclude(self) -> None:
        """Judge by the trend of the last three runs, as no more will be made."""
        *_, a, b, c = (score for _, score in self.runs)
        ratios = [y.robustness / x.robustness for x, y in ((a, b), (b, c)) if x.robustness < 0]
        # In fixed steps, a fall that is faster than any solver's order is an instability that ends.
        least = 0.0 if self.runs[-1][0].settings.rtol else FACTOR**-5
        self.vanishing = len(ratios) == 2 and all(least < r < 1 - AGREEMENT for r in ratios)
        # At a jump in the equations, no step is ever accurate.
        self.settled = self.vanishing or (agree(b, c) and (not c.inaccurate or agree(a, b)))


def refine(trial: Trial, cases: Sequence[Case], scores: Sequence[Score]) -> list[Refined]:
    """Run these cases, which have these scores, ever finer until each one's margin settles."""
    found = [Refined([(trial.behind(s), s)], not trial.depends_on_step) for s in scores]
    if not found or not trial.depends_on_step:
        return found
    polls = needs_smaller_dt(trial.jobs(cases))
    for cuts in range(1, MAX_CUTS + 1):
        if cuts > MIN_CUTS and trial.steps * FACTOR**cuts > MAX_STEPS:
            break
        rtol = min(trial.settings.rtol or 1.0, START_RTOL) / TIGHTENING**cuts
        finer = trial.finer(max(rtol, MIN_RTOL), FACTOR**cuts, polls)
        open_ = [index for index, each in enumerate(found) if not each.settled]
        for index, score in zip(open_, finer.scores([cases[i] for i in open_]), strict=True):
            found[index].add(finer, score, polls)
    for each in found:
        if not each.settled:
            each.conclude()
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


def step_of(trial: Trial) -> str:
    """How a trial steps, in words."""
    rtol = trial.settings.rtol
    return f"at dt = {trial.step:g}" + (f" with rtol = {rtol:g}" if rtol else "")
