"""Judging whether a run's step was too long, and finding one that works.

A run's own checks give a bound on each state's error (`runtime/watch.py`). Nearly always that is
small, and nothing more is done. If not, the run is played again beside one with shorter steps, for
as long as it takes to tell. So a warning rests on two runs that really differ, and the `dt` that
it offers has been tried. A run that cannot be played again is judged on its checks alone.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from loopwright.compose.errors import Kind, LoopwrightError, Message, SimulationError
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.faults import BlockFault
from loopwright.compose.runtime.layout import Layout
from loopwright.compose.runtime.recording import Recording
from loopwright.compose.runtime.tableaux import TABLEAUX
from loopwright.compose.simulation.run import Run
from loopwright.compose.support.arrays import Array, Mask

# A bound on the error over this share of a state's range calls for a second run.
SUSPECT = 0.02
# An error over this share of the range is gross, and gets a warning.
GROSS = 0.1
# A step is offered as the remedy if its error is under this share.
WORKS = 0.01
# The error of a single step is gross, with no second run, if it is over this share.
GROSS_AT_ONCE = 0.25
# A state's range counts as at least this share of the largest, as less is rounding.
FLOOR = 1e-9
# The same for a state that is still rising, whose range so far says little.
RISING_FLOOR = 1e-4
# The numbers of parts to try for a remedy, which keep the offered dt round.
PARTS = [digit * 10**power for power in range(6) for digit in (2, 5, 10)]
# The steps that the search for a remedy may take, for a small compiled model.
WORK = 6_000_000
# The values of the states that are compared at a time, which bounds the memory.
STRETCH_VALUES = 2**16
Changes = Sequence[tuple[int, Mapping[str, Any]]]


def suspect(watch: Array) -> Mask:
    """From the checks of a run, or of several along a last axis: whether its error may be large."""
    bound, _, _, low, high = watch.reshape(5, -1, *watch.shape[1:])
    span = high - low
    least = FLOOR * (span.max(axis=0) + np.maximum(high, -low))
    return ~(bound <= SUSPECT * (span + least)).all(axis=0) & (high[0] >= low[0])


def chatter(layout: Layout, memory: Array) -> str | None:
    """What to say of a switch that fired faster than the step could follow, if one did."""
    number, time = memory[layout.chatter].tolist()
    if not number:
        return None
    path = layout.crossings[int(number) - 1].path
    return Message(
        f"{path} switches back at once from t = {time:g}, so it is switched only once a step, and "
        "the error is of the order of dt. Give it hysteresis.",
        Kind.CHATTER,
        subject=path,
    )


# False for a caller that refines the step itself, and so needs no remedy worked out.
REMEDIES = ContextVar("remedies", default=True)


@dataclass
class RemedySearch:
    """What the members of a batch learn from each other: the parts to try first, and at most."""

    first: int = PARTS[0]
    most: int = PARTS[-1]


@dataclass
class Gap:
    """How two runs differ. Each array has a value for each state."""

    size: int
    steps: int = 0
    halfway: Array | float = 0.0
    error: Array = field(init=False)
    edges: Array = field(init=False)

    def __post_init__(self) -> None:
        self.error, self.last = np.zeros(self.size), np.zeros(self.size)
        self.edges = np.array([[np.inf], [-np.inf]] * 2).repeat(self.size, axis=1)

    def add(self, coarse: Array, fine: Array, errors: Array) -> None:
        self.halfway, self.last, self.steps = self.error, fine[-1], self.steps + len(fine)
        self.error = np.maximum(self.error, errors.max(axis=0))
        for (low, high), values in ((self.edges[:2], coarse), (self.edges[2:], fine)):
            np.fmin(low, np.fmin.reduce(values), out=low)
            np.fmax(high, np.fmax.reduce(values), out=high)

    def spans(self) -> tuple[Array, Array]:
        return self.edges[1] - self.edges[0], self.edges[3] - self.edges[2]

    def scale(self) -> Array:
        """The range of each state in the finer run, with a floor for those that hardly count."""
        (low, high), span = self.edges[2:], self.spans()[1]
        rising = (self.last == high) | (self.last == low)
        floor = np.where(rising, RISING_FLOOR, FLOOR) * span.max()
        return span + floor + FLOOR * np.maximum(high, -low) + 1e-300


class Judge:
    """`config` is the run's first, and `changes` what was set at which step since."""

    def __init__(
        self,
        config: RunConfig,
        clock: Clock,
        recording: Recording,
        solver: str,
        seed: int,
        changes: Changes = (),
    ) -> None:
        self._config, self._clock, self._recording = config, clock, recording
        self._solver, self._seed, self._changes = solver, seed, changes
        self._layout, self._tableau = config.cache.layout, TABLEAUX[solver]
        self._size = self._layout.x.stop - self._layout.x.start
        self._work = WORK / max(1, self._layout.size / 40)

    def verdict(
        self, watch: Array, steps: int, failed: bool, search: RemedySearch | None = None
    ) -> str | None:
        """The warning for a run with suspect checks, after so many of the user's steps."""
        self._bound, worst, when, low, high = watch.reshape(5, -1)
        self._span, self._failed = high - low, failed
        # A step that works must get well past a failure.
        self._steps = (
            min(2 * steps + 10, self._clock.steps // self._clock.substeps) if failed else steps
        )
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            shares = np.nan_to_num(worst / (self._span + 1e-300))
            peak, sharp = int(when[shares.argmax()]) // self._clock.substeps, shares.max() > SUSPECT
            trouble = (steps + 1, 2) if failed else self._trouble(peak, sharp)
            if trouble is not None and not failed and not REMEDIES.get():
                return self._too_long(None, ".")
            return (
                None if trouble is None else self._with_remedy(*trouble, search or RemedySearch())
            )

    def _trouble(self, peak: int, sharp: bool) -> tuple[int, int] | None:
        """The step by which the run is far from a finer one, and the parts that show it."""
        found = self._differs(3, self._steps, peak + 2 if sharp else 0)
        if found is None and sharp and self._tableau.implicit:
            # An L-stable method damps what is too fast for it, at half the step too.
            window = min(peak + 8, self._steps)
            parts = min(256, 20_000 // window)
            found = self._differs(parts, window, window) if parts > 4 else None
            return None if found is None else (found, parts // 4)
        return None if found is None else (found, 2)

    def _differs(self, parts: int, steps: int, seen_by: int) -> int | None:
        """The step by which an error is gross. Past `seen_by`, small ones may end the search."""
        gap, run = Gap(self._size), self._replay(1)
        gain = 1 / (1 - parts**-self._tableau.order)
        before = last_peak = np.zeros(self._size)
        for coarse, fine, errors in self._side_by_side(run, self._replay(parts), steps):
            gap.add(coarse, fine, errors)
            scale = np.fmax(gap.scale(), self._span)
            shares = gain * gap.error / scale
            bound = run.memory[self._layout.watch][: self._size].copy()
            if not shares.max() < GROSS:
                spans = np.array(gap.spans()) + 1e-300
                spent, alike = (bound / spans[0]).sum(), (spans.max(0) < 2 * spans.min(0)).all()
                # Small errors that the model itself has magnified, as a chaotic one does.
                sensitive = alike and spent < 1e-4 * gap.steps and 3 * spent < shares.max()
                return None if sensitive else gap.steps
            # What this stretch's share of the bound came to, taken for all the bound that is left.
            # Once an error has levelled off, only its growth counts.
            left, peak = np.maximum(self._bound - bound, 0.0), gain * errors.max(axis=0)
            level = (peak > 0.7 * last_peak) & (bound > 0.005 * self._bound) & (gap.steps > 100)
            growth = np.where(level, np.maximum(peak - last_peak, 0.0), peak)
            coming = np.fmin(left, left * growth / (bound - before))
            settled = (peak + 2 * coming < GROSS * scale) & (gain * gap.error < GROSS * gap.scale())
            if gap.steps > seen_by and settled.all():
                break
            before, last_peak = bound, peak
        return None

    def _with_remedy(self, trouble: int, least: int, search: RemedySearch) -> str | None:
        work, tried = self._work, 1
        for parts in (p for p in PARTS if max(search.first, least) <= p <= search.most):
            window = min(self._steps, max(int(self._work / 6 / parts), trouble))
            if tried > 1 and 3 * parts * window > work:
                break
            gap, tried = Gap(self._size), parts
            run = self._replay(parts)
            for stretch in self._side_by_side(run, self._replay(2 * parts), window):
                gap.add(*stretch)
            work -= 3 * parts * gap.steps
            coarse, fine = gap.spans()
            # A state that only chatters round a switch has no size but the step's.
            worst = run.memory[self._layout.watch].reshape(5, -1)[1]
            steps_own = (fine < 0.7 * coarse) & (abs(np.log(parts * coarse / self._span)) < 1.7)
            steps_own &= (worst > SUSPECT * coarse) & (gap.error < 3 * gap.halfway)
            scale = np.where(steps_own, np.inf, gap.scale())
            growing = np.where(gap.error > 1.5 * gap.halfway, self._steps / window, 1.0)
            # Its own steps must be right too, not only those that end on the grid of this run.
            at_once = worst / scale
            allowed = GROSS_AT_ONCE if self._tableau.implicit else SUSPECT
            if (gap.error * growing / scale).max() < WORKS and at_once.max() < allowed:
                search.first = parts
                return self._message(parts, window, scale)
        search.most = min(search.most, max(20, search.first))
        # A model that overflows by itself does so with short steps too.
        if self._failed and not (tried > 1 and np.isfinite(gap.error).all() and fine.max() < 1e50):
            return None
        state = self._element(int(np.argmax(self._bound / (self._span + 1e-300))))
        return self._too_long(
            state,
            f": by t = {trouble * self._clock.grid:g}, {state} differs grossly "
            f"from a run with shorter steps, and dt = {self._dt(tried)} was not short enough to "
            f"settle it. {self._other_way()}",
        )

    def _message(self, parts: int, window: int, scale: Array) -> str | None:
        passed, first, worst, where = 0, 0.0, 0.0, None
        for _, _, errors in self._side_by_side(self._replay(1), self._replay(2 * parts), window):
            shares = np.where(np.isinf(scale), 0.0, np.nan_to_num(errors / scale, nan=np.inf))
            if where is None and (rows := np.flatnonzero(shares.max(axis=1) >= GROSS)).size:
                where = passed + rows[0], int(shares[rows[0]].argmax())
                first = shares[rows[0]].max()
            worst = max(worst, shares[:, where[1]].max()) if where else 0.0
            passed += len(errors)
        if where is None:
            return None
        grows = worst >= 10 and not worst < 3 * first
        how = "is unstable" if grows else f"is off by up to {worst:.0%} of its range"
        state = self._element(where[1])
        return self._too_long(
            state,
            f": {state} {how}, from t = "
            f"{where[0] * self._clock.grid:g}. dt = {self._dt(parts)} works. {self._other_way()}",
        )

    def from_checks(self, run: Run) -> str | None:
        """The warning for a run that cannot be played again, with a dt from its fastest mode."""
        _, worst, when, low, high = run.memory[self._layout.watch].reshape(5, -1)
        with np.errstate(all="ignore"):
            span = high - low
            shares = np.nan_to_num(
                worst / (span + RISING_FLOOR * span.max() + FLOOR * np.maximum(high, -low))
            )
            if shares.max() < GROSS_AT_ONCE * (1 + self._tableau.implicit):
                return None
            reach = _fastest_rate(run) * self._clock.dt * 4 / self._tableau.order
        index = int(shares.argmax())
        parts = next((parts for parts in PARTS if parts >= max(reach, 5)), 10)
        state = self._element(index)
        return self._too_long(
            state,
            f": at t = {self._clock.time(when[index]):g}, one step and two "
            f"shorter ones differ in {state} by {shares[index]:.0%} of its range. "
            f"Use dt = {self._dt(parts)} or less.",
        )

    def _too_long(self, state: str | None, details: str) -> Message:
        opening = f"dt = {self._dt(1)} is too long for this model with the solver {self._solver}"
        return Message(opening + details, Kind.STEP_TOO_LONG, subject=state)

    def _other_way(self) -> str:
        stiff = "" if self._tableau.implicit else ', or solver="implicit" if the model is stiff'
        return f"You can also pass rtol=1e-4{stiff}."

    def _dt(self, parts: int) -> str:
        step = self._clock.dt / parts
        exact = math.isclose(float(f"{step:.6g}"), step, rel_tol=1e-14)
        return f"{step:.6g}" if exact else repr(step)

    def _element(self, index: int) -> str:
        layout = self._layout
        name = layout.state_at(index)
        kind, place = layout.model.types[name], layout.x.start + index - layout.slots[name][0]
        return f"{name}[{kind.labels[place] if kind.labels else place}]" if kind.shape else name

    def _replay(self, parts: int) -> Run:
        clock = self._clock.cut(parts)
        run = Run(
            self._config, clock, self._recording, self._solver, "auto", self._seed, replay=True
        )
        if run.reason.kind is Kind.CALLED_BACK:
            self._work = min(self._work, WORK / 100)
        return run

    def _side_by_side(self, coarse: Run, fine: Run, steps: int) -> Iterator[tuple[Array, ...]]:
        """The states of both up to this step, in ever longer stretches, and their differences."""
        first, stop = 0, min(steps, self._clock.steps // self._clock.substeps) + 1
        before = np.zeros((1, self._size))
        while first < stop:
            last = min(
                stop, first + min(max(first, 8, stop // 256), max(1, STRETCH_VALUES // self._size))
            )
            if stop - last < (last - first) // 2:
                last = stop
            states = [self._states(run, first, last) for run in (coarse, fine)]
            errors = abs(states[0] - states[1])
            if coarse.stopped or fine.stopped:
                errors[np.isnan(errors)] = 0.0
            if self._tableau.implicit:
                # It is chosen to step over fast transients, so an error of one row counts less.
                lasting = np.minimum(errors, np.vstack([before, errors[:-1]]))
                before, errors = errors[-1:], np.maximum(lasting, errors / 3)
            yield *states, errors
            if coarse.finished or fine.finished:
                return
            first = last

    def _states(self, run: Run, first: int, last: int) -> Array:
        states, substeps = np.full((last - first, self._size), np.nan), run.clock.substeps
        due = [(step, params) for step, params in self._changes if first <= step < last]
        try:
            for step, params in [*due, (last, None)]:
                stop = min(step * substeps, run.clock.steps + 1)
                run.advance(stop, states[run.step // substeps - first :])
                if params is not None:
                    run.set(params)
        except LoopwrightError:
            pass  # the rest stays NaN
        return np.asfortranarray(states)  # which is many times faster to reduce by state


def _fastest_rate(run: Run) -> float:
    """The size of the largest eigenvalue at the initial state, or else 0."""
    x = np.nan_to_num(run.config.memory(run.clock, 0)[run.layout.x])
    run.interpreter.load()
    rates, t = run.interpreter.rates(), run.t
    nudges = 1e-6 * (abs(x) + 1e-3)
    try:
        columns = [rates(t, t, x + row) - rates(t, t, x) for row in np.diag(nudges)]
        return float(abs(np.linalg.eigvals(np.column_stack(columns) / nudges)).max())
    except (BlockFault, np.linalg.LinAlgError):
        return 0.0


def warnings_of(
    run: Run, judge: Callable[[], Judge], search: RemedySearch | None = None, replay: bool = True
) -> list[str]:
    """What is to be said of a run's accuracy so far."""
    if not is_doubtful(run):
        return []
    found = [chatter(run.layout, run.memory)]
    if _is_suspect(run) and replay and can_replay(run.config):
        steps = min(run.step, run.clock.steps) // run.clock.substeps
        found.append(judge().verdict(run.memory[run.layout.watch], steps, run.failed, search))
    elif _is_suspect(run):
        found.append(judge().from_checks(run))
    return [text for text in found if text]


def is_doubtful(run: Run) -> bool:
    """Whether `warnings_of` has anything to look into."""
    return bool(run.memory[run.layout.chatter.start]) or _is_suspect(run)


def _is_suspect(run: Run) -> bool:
    if not run.watches:
        return False
    watch = run.memory[run.layout.watch]
    with np.errstate(all="ignore"):
        if run.failed:
            return bool(suspect(watch) or not (abs(run.memory[run.layout.x]) < 1e100).all())
        # Nearly every run passes this shorter test.
        size = len(watch) // 5
        plain = (watch[:size] / SUSPECT <= watch[4 * size :] - watch[3 * size : 4 * size]).all()
        return not plain and bool(suspect(watch))


def add_warnings(error: SimulationError, texts: list[str]) -> None:
    """Add the warnings of a run that failed to its error and its result."""
    if texts:
        error.args = (Message.of(error).reworded(f"{error} {' '.join(texts)}"),)
    if error.result is not None:
        error.result.warnings = list(texts)


def can_replay(config: RunConfig) -> bool:
    from loopwright.compose.compiler.program import Compilation

    if any(node.opaque for node in config.model.nodes.values()):
        return False
    return not Compilation.of(config).lowering.impure
