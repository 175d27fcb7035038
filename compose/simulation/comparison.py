"""Holding a run's states to those of runs under error control."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from loopwright.compose.runtime.tableaux import IMPLICIT_PAIR, TABLEAUX
from loopwright.compose.simulation.effort import Attempt, Effort
from loopwright.compose.simulation.replay import Replay
from loopwright.compose.support.arrays import Array, Indices, Mask

# The local tolerance of the first reference.
TOLERANCE = 1e-4
# The most references for one run.
MAX_REFERENCES = 6
# Two references confirm an error while they differ by under this share of what counts as one.
CONFIRMING = 0.2
# They must do so for this many times as long as the run stays right. In a chaotic model they part
# soon after the run does, since it magnifies any error.
HORIZON = 6
# A reference may try this many steps for each of the run's.
TRIES_FOR_A_STEP = 30
# A state's range counts as at least this share of the largest, as less is rounding.
FLOOR = 1e-9
# The same for a state that is still rising, whose range so far says little.
RISING_FLOOR = 1e-4
# A state should rest if its range falls to this share of itself from one reference to the next.
AT_REST = 0.1
# The implicit solver steps over a fast transient with an overshoot of under this share, in one row.
OVERSHOOT = 0.21
# The start that may stand for a long run has this share of its steps.
START_SHARE = 0.01
# And at least this many.
MIN_START = 10_000
# The errors of the whole run's steps may be this many times those of the start's.
ALIKE = 3


@dataclass(frozen=True)
class Departure:
    """From `step` on, the run's `state` is off, by `worst` of its range at most.

    `worst` is 0 if it was right until the run failed. It `is_stiff` if explicit steps broke down.
    """

    state: int
    step: int
    worst: float
    grows: bool
    is_stiff: bool
    # Whether the reference ran to the end with no failure.
    is_sound: bool


class UndecidedError(Exception):
    """No run under error control got as far as the run itself."""


def departure(
    replay: Replay, allowed: float, work: float, harmless: float = 0.0
) -> Departure | None:
    """Where a run is first off by `allowed` of a state's range, if it is.

    One reference that agrees clears the run. To blame it takes two that agree with each other.
    Each may try at least `work` steps. None is made if the run's own checks add up to a `harmless`
    share of its ranges, once its rows have shown which states are still rising.
    """
    run, layout = replay.states(Effort(replay.solver)), replay.config.cache.layout
    if harmless and _is_harmless(run, harmless):
        return None
    max_tries = max(work, TRIES_FOR_A_STEP * replay.steps * replay.clock.substeps)
    effort = Effort.controlled(replay.solver, TOLERANCE, max_tries)
    coarse, scale, covered = None, np.zeros(replay.width), False
    for _ in range(MAX_REFERENCES):
        fine, done = replay.states(effort), effort
        effort = effort.after(fine, layout)
        # The next takes this one's place if it is at the same level, by the other pair.
        if effort.parts == done.parts or (fine.broke_down and not fine.out_of_steps):
            continue
        if _fail_alike(run, fine, replay.stride):
            return None
        with np.errstate(all="ignore"):
            earlier, scale = scale, np.maximum(_ranges(fine), scale * fine.out_of_steps)
            errors = _errors(run, fine, scale, replay, allowed)
            errors[:, _only_chatters(run, scale < AT_REST * earlier)] = 0.0
            gaps = coarse and _errors(coarse, fine, scale, replay, allowed)
        covered = covered or not fine.out_of_steps
        if not fine.out_of_steps and not (errors >= allowed).any():
            return None
        if gaps is not None:
            begins, parts = _first(errors >= allowed), _first(gaps >= CONFIRMING * allowed)
            confirmed = (begins < len(errors)) & (
                parts >= np.minimum(HORIZON * begins, len(errors))
            )
            if confirmed.any():
                is_stiff = done.solver == IMPLICIT_PAIR and not done.is_trial
                found = _first_off(errors, begins, np.flatnonzero(confirmed), replay.stride)
                return Departure(*found, is_stiff, is_sound=fine.failure is None)
        if coarse is not None and fine.out_of_steps:
            break
        coarse = fine
    if not covered:
        raise UndecidedError
    return None


def start_vouches(replay: Replay, watch: Array, allowed: float) -> bool:
    """Whether the start of a long run with linear rates shows that all of it is accurate.

    In such a model the errors of the steps add up, or die away, alike at any time. So if the run's
    checks in `watch` are like those of its start, its error goes on growing as it does there.
    """
    steps = max(MIN_START, int(START_SHARE * replay.steps))
    times = replay.steps / steps
    if times < 4 or replay.changes:
        return False
    start = replace(replay, steps=steps)
    run = start.states(Effort(replay.solver))
    reference = start.states(Effort.controlled(replay.solver, TOLERANCE, TRIES_FOR_A_STEP * steps))
    if run.watch is None or min(run.length, reference.length) < len(run.rows):
        return False
    (total, worst), (early_total, early_worst) = (w.reshape(5, -1)[:2] for w in (watch, run.watch))
    scale = _ranges(reference)
    errors = _errors(run, reference, scale, start, allowed)
    # The power of the time by which each error grows, from the second quarter to the last half.
    quarter = len(errors) // 4
    before, after = (part.mean(axis=0) + FLOOR for part in np.split(errors[quarter:], [quarter]))
    at_end = errors.max(axis=0) * times ** np.log2(np.maximum(after / before, 1.0))
    rounding = FLOOR * scale
    alike = (total <= ALIKE * times * early_total + rounding) & (
        worst <= ALIKE * early_worst + rounding
    )
    return bool((alike & (at_end < allowed)).all())


def _is_harmless(run: Attempt, share: float) -> bool:
    if run.failure is not None or run.watch is None:
        return False
    total, _, _, low, high = run.watch.reshape(5, -1)
    with np.errstate(all="ignore"):
        # The rows may hold a blow-up that came after the last check.
        scale = np.minimum(_ranges(run), high - low + RISING_FLOOR * (high - low).max())
    return bool((total <= share * scale).all())


def _fail_alike(run: Attempt, reference: Attempt, stride: int) -> bool:
    """Whether the run's failure is the model's own, as the reference does not get well past it."""
    both = run.failure is not None and reference.failure is not None and not reference.out_of_steps
    return both and reference.length <= 2 * run.length + 10 // stride


def _only_chatters(run: Attempt, vanishes: Mask) -> Mask:
    """The states that should rest on a switch throughout, and so have no range but the step's."""
    rows = run.rows[: max(run.length, 1)]
    early, whole = np.ptp(rows[: len(rows) // 4 + 1], axis=0), np.ptp(rows, axis=0)
    return vanishes & (whole <= 3 * early) & (run.failure is None)


def _ranges(reference: Attempt) -> Array:
    """Each state's range, with a floor for those that hardly count."""
    rows = reference.rows[: max(reference.length, 1)]
    low, high = rows.min(axis=0), rows.max(axis=0)
    rising = (rows[-1] == high) | (rows[-1] == low)
    floor = np.where(rising, RISING_FLOOR, FLOOR) * (high - low).max()
    return high - low + floor + FLOOR * np.maximum(high, -low) + 1e-300


def _errors(
    run: Attempt, reference: Attempt, scale: Array, replay: Replay, allowed: float
) -> Array:
    """By row and state, as shares of `scale`. They are infinite once the run has failed."""
    failed = run.failure is not None and not run.out_of_steps
    rows = reference.length if failed else min(run.length, reference.length)
    errors = abs(run.rows[:rows] - reference.rows[:rows]) / scale
    errors[run.length :] = np.inf
    # An error of a single row is excused if it may be a reset that lies just the other side of
    # that row, or the overshoot for which the implicit solver is chosen.
    layout = replay.config.cache.layout
    excused = np.full(replay.width, OVERSHOOT * TABLEAUX[replay.solver].implicit)
    for bound in layout.equations.of("reset"):
        excused[layout.states_of(bound.call.path)] = np.inf
    if excused.any() and errors.max(initial=0.0) >= CONFIRMING * allowed:
        padded = np.pad(errors, [(1, 1), (0, 0)])
        lasting = np.minimum(errors, np.maximum(padded[:-2], padded[2:]))
        return np.where(errors < excused, lasting, errors)
    return errors


def _first(marks: Mask) -> Indices:
    """For each column, its first marked row, or else the number of rows."""
    return np.vstack([marks, np.ones(marks.shape[1], bool)]).argmax(axis=0)


def _first_off(
    errors: Array, begins: Indices, states: Indices, stride: int
) -> tuple[int, int, float, bool]:
    """The state that is off first, and then the most, with its `step`, `worst` and `grows`."""
    state = int(min(states, key=lambda state: (begins[state], -errors[begins[state], state])))
    first, column = errors[begins[state], state], errors[begins[state] :, state]
    worst = float(column[np.isfinite(column)].max(initial=0.0))
    grows = worst >= max(10, 3 * first) or (worst >= 10 and np.isinf(column[-1]))
    return state, int(begins[state]) * stride, worst, bool(grows)
