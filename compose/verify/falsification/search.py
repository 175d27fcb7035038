"""The course of one search: run cases, check them at finer steps, and shrink a violation."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compose.errors import AccuracyWarning, DiagramError, Kind, Message
from loopwright.compose.simulation.lanes import LANES
from loopwright.compose.support.arrays import Array
from loopwright.compose.verify.cases.space import Space
from loopwright.compose.verify.cases.strategies import between
from loopwright.compose.verify.display import counted
from loopwright.compose.verify.falsification.counterexample import Counterexample
from loopwright.compose.verify.falsification.optimiser import CaseChooser
from loopwright.compose.verify.falsification.polling import allows_smaller_dt
from loopwright.compose.verify.falsification.refinement import (
    FACTOR,
    ROUNDING,
    Refined,
    refine,
    step_of,
)
from loopwright.compose.verify.falsification.trial import Case, Score, Trial
from loopwright.compose.verify.falsification.verdict import Verdict
from loopwright.compose.verify.spec.coverage import Coverage
from loopwright.compose.verify.spec.formula import parse
from loopwright.compose.verify.spec.logic import normal_form

# Finer runs may take this many times the steps of the search itself.
REFINING_SHARE = 30
# Or this many steps, if that is more.
MIN_REFINING_STEPS = 20_000_000
# At the end, one pass in this many is run again, up to one group of lanes.
AUDIT_SPACING = 20
# The most rows of the one run that looks between the rows.
MAX_ROWS_BETWEEN = 1_000_000


class Falsifier:
    """One search of `budget` cases. `drawn` has a hypothesis strategy for some parameters."""

    def __init__(
        self, trial: Trial, space: Space, drawn: Mapping[str, Any], budget: int, seed: int
    ) -> None:
        self._trial, self._space, self._drawn, self._seed = trial, space, drawn, seed
        varied = bool(space.size or drawn)
        # An outside simulator may use its seed too, but is too slow to run for that alone.
        self._noisy = trial.has("randoms") or (varied and trial.has("resources"))
        self._budget = budget if varied or self._noisy else 1
        self.coverage = Coverage()
        self._points: list[Array] = []
        self._cases: list[Case] = []
        self._scores: list[Score] = []
        self._refined: dict[int, Refined] = {}
        self._refining_steps = max(REFINING_SHARE * budget * trial.steps, MIN_REFINING_STEPS)
        self._unchecked = 0
        self._found: int | None = None
        # Whether finer steps agree on the counterexample.
        self.settled = True

    def run(self, expired: Callable[[], bool] = lambda: False) -> Verdict:
        """Search until the budget is spent, or time has `expired`."""
        if self._drawn:
            self._hypothesise()
        else:
            self._optimise(expired)
        ran = [i for i, score in enumerate(self._scores) if not math.isnan(score.robustness)]
        if not ran:
            raise self.coverage.refusal or DiagramError("no case could run. Check the ranges.")
        if self._found is None:
            self._audit(ran)
        closest = min(ran, key=lambda index: self._scores[index].robustness)
        least, notes = self._scores[closest].robustness, self._solver_notes()
        if self._found is not None:
            return Verdict(len(ran), least, self._shrunk(self._found, expired), tuple(notes))
        notes += self.coverage.notes() + self._row_notes(self._cases[closest])
        if self._trial.has("resources") and not self._noisy:
            notes.append(f"only the seed {self._seed} was tried.")
        settled = all(refined.settled for refined in self._refined.values())
        conclusive = settled and not (self._unchecked or self.coverage.idle_premises)
        return Verdict(len(ran), least, None, tuple(notes), conclusive)

    def _optimise(self, expired: Callable[[], bool]) -> None:
        chooser = CaseChooser(self._space, self._budget, self._seed, self._noisy)
        for points, seeds in chooser.batches():
            left = self._budget - len(self._cases)
            scores = self._try(points[:left], seeds[:left], {})
            if len(points) >= left or self._found is not None or self._unchecked or expired():
                return
            chooser.record(points, seeds, scores)

    def _try(self, points: Array, seeds: Iterable[int], rest: Mapping[str, Any]) -> list[Score]:
        """Run cases, and look closer at those that fail or that the solver doubts."""
        first = len(self._cases)
        self._points += list(points)
        self._cases += [
            Case(self._space.params(point) | dict(rest), seed)
            for point, seed in zip(points, seeds, strict=True)
        ]
        self._scores += self._trial.scores(self._cases[first:], self.coverage)
        suspects = [
            index
            for index, score in enumerate(self._scores[first:], first)
            if score.robustness < 0 or score.inaccurate
        ]
        suspects.sort(key=lambda i: (self._scores[i].inaccurate, self._scores[i].robustness))
        # Most often the worst is real, and the others need no second look.
        self._settle(suspects[:1])
        self._settle(suspects[1:])
        return self._scores[first:]

    def _settle(self, indices: Sequence[int]) -> None:
        for start in range(0, len(indices), LANES):
            part = indices[start : start + LANES]
            if self._found is not None:
                return
            if self._refining_steps < 0:
                self._unchecked += len(part)
                for index in part:
                    self._scores[index] = Score(np.array([np.nan]))
                continue
            cases, scores = ([items[i] for i in part] for items in (self._cases, self._scores))
            for index, refined in zip(part, refine(self._trial, cases, scores), strict=True):  # type: ignore[arg-type]
                self._refined[index], self._scores[index] = refined, refined.score
                self._refining_steps -= refined.steps
            violations = [index for index in part if self._refined[index].violates]
            self._found = min(violations, key=lambda i: not self._refined[i].settled, default=None)

    def _audit(self, ran: list[int]) -> None:
        """Run the closest passes again at a finer step, and all of them if one is misjudged."""
        if not self._trial.depends_on_step:
            return
        margins = np.array([self._scores[index].margins for index in ran])
        nearest = margins.argmin(axis=0)[np.argsort(margins.min(axis=0))]
        count = min(LANES, 3 + len(ran) // AUDIT_SPACING)
        # The first cases are the corners of the ranges, where the fastest dynamics often are.
        chosen = [*dict.fromkeys([*list(dict.fromkeys(nearest))[: count // 2], *range(len(ran))])]
        audited = [ran[row] for row in chosen[:count] if ran[row] not in self._refined]
        self._refining_steps = max(self._refining_steps, 0)
        self._settle(audited)
        spread = np.ptp(np.nan_to_num(margins.min(axis=1), posinf=0.0))
        for refined in (self._refined[index] for index in audited):
            error = abs(refined.runs[0][1].robustness - refined.score.robustness)
            if error > max(refined.score.robustness / 2, spread / 10, ROUNDING):
                return self._settle([index for index in ran if index not in self._refined])

    def _shrunk(self, index: int, expired: Callable[[], bool]) -> Counterexample:
        """The simplest case near a real violation that is still a real one."""
        case, refined, space = self._cases[index], self._refined[index], self._space
        shown = refined.trial

        def moved(point: Array) -> Case:
            return Case({**case.params, **space.params(point)}, case.seed)

        def looked_at(other: Case) -> Refined:
            return refine(self._trial, [other], self._trial.scores([other]))[0]

        def fails(point: Array) -> bool:
            return not expired() and shown.scores([moved(point)])[0].robustness < 0

        def is_real(again: Refined) -> bool:
            return again.violates and (again.settled or not refined.settled)

        for test in (fails, lambda point: fails(point) and is_real(looked_at(moved(point)))):
            simple = moved(space.shrink(self._points[index], test))
            if is_real(again := looked_at(simple)):
                case, refined = simple, again
                break
        notes, self.settled = [], refined.settled
        if not refined.settled:
            notes.append(
                f"its margin does not settle as the step shrinks ({refined.history()}), so this "
                "may be a fault of the solver. Try a smaller dt."
            )
        elif refined.trial is not refined.runs[0][0]:
            notes.append(
                f"the solver misjudges this case {step_of(self._trial)}, so it is "
                f"shown {step_of(refined.trial)}. Its margin is {refined.history()}."
            )
        return Counterexample(refined.trial, case, notes)

    def _solver_notes(self) -> list[str]:
        passes = [refined for refined in self._refined.values() if not refined.violates]
        notes, step = [], step_of(self._trial)
        if false := [refined for refined in passes if refined.misjudged]:
            notes.append(
                f"{counted(len(false))} failed {step} but not at finer steps (one margin: "
                f"{false[0].history()}). That is a fault of the solver, not of the loop. "
                "Use a smaller dt."
            )
        elif off := [each for each in passes if each.runs[0][1].inaccurate]:
            notes.append(
                f"the solver was inaccurate {step} in {counted(len(off))}, which finer steps "
                "judged instead. A smaller dt would be quicker."
            )
        doubts = []
        if unsettled := [refined for refined in passes if not refined.settled]:
            doubts.append(
                f"the margins of {counted(len(unsettled))} do not settle as the step shrinks "
                f"({unsettled[0].history()}), so the solver may hide a violation. Use a smaller dt."
            )
        if self._unchecked:
            doubts.append(
                f"the solver is too often wrong {step}: the search ended with "
                f"{counted(self._unchecked)} in doubt, and not counted. Use a smaller dt."
            )
        for doubt in doubts if self._found is None else ():
            warnings.warn(Message(doubt, Kind.VERDICT_IN_DOUBT), AccuracyWarning, stacklevel=4)
        return notes + doubts

    def _row_notes(self, closest: Case) -> list[str]:
        """Notes on what happens between the rows that were judged."""
        trial, every = self._trial, self._trial.settings.every
        notes = [f"with every={every}, only one row in {every} was judged."] if every > 1 else []
        # More rows can only reveal more to a formula that is made of these.
        kinds = {node.kind for node in normal_form(parse(trial.spec)).walk()}
        plain = kinds.isdisjoint(["eventually", "until", "release", "change", "rate", "integral"])
        cheap = trial.steps * FACTOR <= MAX_ROWS_BETWEEN and not trial.has("resources")
        if plain and cheap and "always" in kinds:
            parts = FACTOR if every == 1 and allows_smaller_dt(trial.jobs([closest])) else 1
            dt = trial.settings.dt / parts
            finer = trial.with_settings(dt=dt, every=1)
            if finer.settings.rtol:
                finer = finer.behind(finer.scores([closest])[0])
            outcome = finer.judge(closest)[0]
            if outcome.robustness < -ROUNDING:
                remedy = "every=1 or a smaller dt" if every > 1 else "a smaller dt"
                notes.append(
                    f"between the rows, {outcome.signal} breaks it at t = {outcome.time:g} in the "
                    f"closest case. Use {remedy} to see that."
                )
        return notes

    def _hypothesise(self) -> None:
        """Hypothesis draws the cases, climbs toward low margins, and shrinks what it finds."""
        import hypothesis
        from hypothesis import strategies as st

        space, found, counted_cases = self._space, None, None
        keys = st.integers(0, 2**31)
        shaped = keys.map(lambda key: space.draw(1, np.random.default_rng(key))[0])
        points = between(space.low, space.high).map(space.legal)

        @hypothesis.seed(self._seed)
        @_quiet_settings(self._budget)
        @hypothesis.given(
            points | shaped if space.size else points,
            st.fixed_dictionaries(dict(self._drawn)),
            keys if self._noisy else st.just(0),
        )
        def attempt(point: Array, rest: dict[str, Any], offset: int) -> None:
            nonlocal found, counted_cases
            self._found = None
            margin = self._try(point[None], [self._seed + offset], rest)[0].robustness
            if self._found is not None:
                found, counted_cases = self._found, counted_cases or len(self._cases)
                raise _Violated
            if np.isfinite(margin):
                hypothesis.target(-margin)

        # A diagram with hidden state makes hypothesis report its failure as flaky.
        with contextlib.suppress(_Violated, hypothesis.errors.Flaky):
            attempt()
        self._found = found
        # The runs that shrank a violation are not cases of the search.
        del self._scores[counted_cases or len(self._scores) :]


class _Violated(Exception):
    pass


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
