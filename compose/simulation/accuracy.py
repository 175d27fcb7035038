"""Saying that a run's step was too long, and finding one that works.

A run's own checks add up the errors of its steps (`runtime/watch.py`). Nearly always that sum is
tiny, and nothing more is done. If not, the run is compared with one under error control. So a
warning rests on runs that really differ, and the `dt` that it offers has passed the same comparison
over the whole run. A run that cannot be played again is judged on its checks alone.
"""

from __future__ import annotations

import math
from contextvars import ContextVar
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from loopwright.compose.errors import Kind, Message, SimulationError
from loopwright.compose.runtime.layout import Layout
from loopwright.compose.runtime.tableaux import TABLEAUX
from loopwright.compose.simulation.comparison import (
    FLOOR,
    RISING_FLOOR,
    Departure,
    UndecidedError,
    departure,
    start_vouches,
)
from loopwright.compose.simulation.effort import Effort
from loopwright.compose.simulation.replay import Replay, why_not_replayable
from loopwright.compose.simulation.run import Run
from loopwright.compose.support.arrays import Array, Mask

if TYPE_CHECKING:
    from loopwright.compose.compiler.lowering import Lowering

# A sum of errors over this share of a state's range calls for the comparison. It is far below
# `GROSS`, as an error in an orbit's energy changes its period, and so grows a thousandfold.
SUSPECT = 5e-5
# The same for a model with linear rates, whose periods are fixed.
SUSPECT_IF_LINEAR = 0.01
# If no single step is off by this share, the error builds up slowly, and some rows can show it.
SLOW = 1e-3
# An error over this share of the range is gross, and gets a warning.
GROSS = 0.1
# A step is offered as the remedy if its error is under this share.
WORKS = 0.02
# The error of a single step is gross, with no comparison, if it is over this share.
GROSS_AT_ONCE = 0.25
# The numbers of parts to try for a remedy, which keep the offered dt round.
PARTS = [digit * 10**power for power in range(6) for digit in (2, 5, 10)]
# The steps that a run of the search may take, for a small compiled model.
WORK = 2_000_000
# A model with more slots than this may take fewer in proportion.
SMALL_MODEL = 60
# A model that calls Python may take this share of them.
PYTHON_SHARE = 0.01
# Up to this many states, Python's floats are quicker to test than NumPy's arrays.
FEW_STATES = 30
# False for a caller that refines the step itself, and so needs no remedy worked out.
REMEDIES = ContextVar("remedies", default=True)


def suspect(watch: Array, share: float = SUSPECT) -> Mask:
    """From the checks of a run, or of several along a last axis: whether its error may be large."""
    bound, _, _, low, high = watch.reshape(5, -1, *watch.shape[1:])
    with np.errstate(all="ignore"):
        span = high - low
        least = FLOOR * (span.max(axis=0) + np.maximum(high, -low))
        return ~(bound <= share * (span + least)).all(axis=0) & (high[0] >= low[0])


def is_suspect(run: Run) -> bool:
    if not run.watches:
        return False
    watch = run.memory[run.layout.watch]
    if run.failed:
        return bool(suspect(watch) or not (abs(run.memory[run.layout.x]) < 1e100).all())
    return not _is_well_within(watch) and bool(suspect(watch))


def _is_well_within(watch: Array) -> bool:
    """A shorter test than `suspect`, which nearly every run passes."""
    rows = watch.reshape(5, -1)
    if len(watch) <= 5 * FEW_STATES:
        states = rows.T.tolist()
        return all(bound <= SUSPECT * (high - low) for bound, _, _, low, high in states)
    with np.errstate(all="ignore"):
        return bool((rows[0] <= SUSPECT * (rows[4] - rows[3])).all())


def chatter(layout: Layout, memory: Array) -> list[str]:
    """What to say of a switch that fired faster than the step could follow, if one did."""
    number, time = memory[layout.chatter].tolist()
    if not number:
        return []
    path = layout.crossings[int(number) - 1].path
    text = (
        f"{path} switches back at once from t = {time:g}, so it is switched only once a step, and "
        "the error is of the order of dt. Give it hysteresis."
    )
    return [Message(text, Kind.CHATTER, subject=path)]


def too_long(replay: Replay, watch: Array, failed: bool, with_remedy: bool = True) -> list[str]:
    """The warning for a run whose checks are suspect, if it is really off."""
    is_linear = not failed and _lowering(replay).has_linear_rates
    # With other rates, a small state may drive a runaway whose range then hides its error.
    harmless = SUSPECT_IF_LINEAR if is_linear else 0.0
    if is_linear and not suspect(watch, harmless):
        return []
    if why := why_not_replayable(replay.config):
        return from_checks(replay, watch, why)
    _, worst, _, low, high = watch.reshape(5, -1)
    if not failed and np.isfinite(high - low).all() and (worst <= SLOW * (high - low)).all():
        replay = replay.sparse()
    if is_linear and start_vouches(replay, watch, GROSS):
        return []
    try:
        found = departure(replay, GROSS, _work(replay), harmless)
    except UndecidedError:
        return from_checks(replay, watch, "no run under error control gets as far")
    if found is None:
        return []
    state = _element(replay.config.cache.layout, found.state)
    text = f"{_opening(replay)}: {_what_happens(state, found, replay.clock.grid)}."
    if with_remedy and REMEDIES.get():
        text += f" {_remedy(replay, found)}"
    return [Message(text, Kind.STEP_TOO_LONG, subject=state)]


def from_checks(replay: Replay, watch: Array, why: str) -> list[str]:
    """The warning for a run that cannot be compared with another, for the reason `why`."""
    _, worst, when, low, high = watch.reshape(5, -1)
    with np.errstate(all="ignore"):
        span = high - low
        scale = span + RISING_FLOOR * span.max() + FLOOR * np.maximum(high, -low)
        shares = np.nan_to_num(worst / scale)
    if shares.max() < GROSS_AT_ONCE * (1 + TABLEAUX[replay.solver].implicit):
        return []
    index = int(shares.argmax())
    state = _element(replay.config.cache.layout, index)
    text = (
        f"{_opening(replay)}: at t = {replay.clock.time(when[index]):g}, one step and two shorter "
        f"ones differ in {state} by {shares[index]:.0%} of its range. Use a smaller dt, or "
        f"substeps=. None was tried, as {why}."
    )
    return [Message(text, Kind.STEP_TOO_LONG, subject=state)]


def add_warnings(error: SimulationError, texts: list[str]) -> None:
    """Add the warnings of a run that failed to its error and its result."""
    if texts:
        error.args = (Message.of(error).reworded(f"{error} {' '.join(texts)}"),)
    if error.result is not None:
        error.result.warnings = list(texts)


def _opening(replay: Replay) -> str:
    dt = _shortest_text(replay.clock.grid)
    if replay.clock.substeps > 1:
        dt += f" with substeps={replay.clock.substeps}"
    return f"dt = {dt} is too long for this model with the solver {replay.solver}"


def _what_happens(state: str, found: Departure, dt: float) -> str:
    if not found.worst:
        return f"under error control, the run goes on past t = {found.step * dt:g}"
    how = "is unstable" if found.grows else f"is off by up to {found.worst:.0%} of its range"
    return f"{state} {how}, from t = {found.step * dt:g}"


def _remedy(replay: Replay, found: Departure) -> str:
    """The longest round step that passes over the whole run, within the work that is allowed."""
    is_stiff = found.is_stiff and not TABLEAUX[replay.solver].implicit
    controlled = f"pass rtol=1e-4{', as the model is stiff' if is_stiff else ''}"
    work, tried = _work(replay), None
    for parts in PARTS:
        dt = _shortest_text(replay.clock.dt / parts)
        finer = replay.with_dt(float(dt))
        if tried and finer.steps > work:
            break
        tried = dt
        # Most steps that fail do so where the run did, which is quicker to see.
        early = replace(finer, steps=2 * (found.step + 5) * replay.clock.substeps * parts)
        try:
            if found.is_sound and finer.states(Effort(finer.solver)).failure:
                continue
            if 4 * early.steps < finer.steps and _fails_early(early, work):
                continue
            if not departure(finer, WORKS, work):
                return f"dt = {dt} works. You can also {controlled}."
        except UndecidedError:
            break
    return f"No dt down to {tried} was found to work, so {controlled}."


def _fails_early(early: Replay, work: float) -> bool:
    """The ranges are not yet known, so only an error as large as them counts."""
    return departure(early, 1.0, work) is not None


def _lowering(replay: Replay) -> Lowering:
    from loopwright.compose.compiler.program import Compilation

    return Compilation.of(replay.config, thorough=False).lowering


def _work(replay: Replay) -> float:
    share = PYTHON_SHARE if _lowering(replay).callbacks else 1.0
    return WORK * share / max(1, replay.config.cache.layout.size / SMALL_MODEL)


def _shortest_text(step: float) -> str:
    exact = math.isclose(float(f"{step:.6g}"), step, rel_tol=1e-14)
    return f"{step:.6g}" if exact else repr(step)


def _element(layout: Layout, index: int) -> str:
    name = layout.state_at(index)
    kind, place = layout.model.types[name], layout.x.start + index - layout.slots[name][0]
    return f"{name}[{kind.labels[place] if kind.labels else place}]" if kind.shape else name
