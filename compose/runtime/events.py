"""The rules of events, which both engines follow.

A crossing is one element of a guard in one direction, signed so that it fires when it falls from
above zero to zero or below. It is then located, its block's `reset` is applied, and the step goes
on. A crossing that a jump, a tick or a reset takes through zero fires at once.

Inside a step
-------------
The end of a step does not tell all. So each crossing is also extended along its tangent at the
start, which takes one more evaluation of the guards. If the crossing ends near its tangent, and
that stays well clear of zero, the step stands. Otherwise two things are looked into:

- No stage may use the rates from beyond a guard, unless they are smooth on the way there. A step
  with such a stage, or one that the implicit solver fails on, is taken again, shorter. So the run
  closes in on the guard from its smooth side. The last sliver is taken straight, by Euler's method,
  whose only stage is its start. If the rates on both sides then push a crossing back to zero, it
  slides: it rests until it moves away. Meanwhile the states are kept on a latch's own side of it.
- A crossing that ends far from its tangent may have passed zero and returned, from above or from
  below. The step is searched, by halving each span that is in doubt, and it ends with the first
  span that passes zero.

Either way a crossing fires only when the end of a step has passed it.

At an instant
-------------
An event that only rounding parts from an instant is due there: it fires after the row and the
ticks. So a timer that ends on a tick does so in every cycle, and does not drift. One that would
come just after it is brought forward only if its reset, tried there, lifts it away from zero.

Contact
-------
A reset may leave its crossing at zero. The crossing then touches, until it rises. One that jumped
through zero does not, unless its reset brings it back, and nor does a latch that stands still.
A crossing is not located while it touches. Instead, if it has sunk by the end of a step, its
reset is tried there:

- If that stops the fall, the crossing is a floor. The step takes just enough of the reset to stop
  the fall, and moves the states back to zero the way that this impulse would have moved them.
  So only what the contact acts on is held, and momentum is kept if the reset keeps it.
- If that puts the crossing back at zero, or above, the reset is applied. This is a floor too, or
  a switch that chatters. But if a guard fires both ways, and its reset snaps it to zero from
  either side, neither side is a floor.
- Otherwise the crossing has simply passed through.

A crossing is taken for a floor only if its reset stopped the fall, or at least its own block's
share in that, or changed nothing else. Its twin in the other direction then rests too.
A floor that is struck, so that a step begins with it falling twice as fast as it sinks, fires anew.
Another crossing that such a correction pushes through zero fires, as if events had piled up.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose.core.protocol import polls
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.flat import Model
from loopwright.compose.runtime.clock import SAME_INSTANT

# An event is located to within this share of a step.
EVENT_TOLERANCE = 1e-12
# Its guard is read again this share of a step after it, and after any events that it sets off.
REARM = 1e-6
# Events closer together than this share of a step are piling up (Zeno behaviour).
PILED = 1e-3
# A guard's rate is a finite difference over this share of a step.
REACH = 1 / 16
# A rate or a depth counts as gone when it is under this share of what it was.
GONE = 1e-3
# More than this in one step is taken for an endless cycle, and stops the run.
MAX_EVENTS_IN_A_STEP = 10_000
# Contacts that lean on each other are corrected in turn, at most this often in a step.
MAX_PASSES = 40
# A tangent is a finite difference over this share of the span that it is extended over.
NUDGE = 1 / 1024
# A crossing is near its tangent within this share of its height. A stage past zero bends it more.
BENT = 0.02
# Rates are smooth if their fourth difference, at five points, is under this share of their change.
SMOOTH = 1e-3
# A fourth difference under this share of the rate, or of the state over `dt`, is rounding.
RATE_ROUNDING = 1e-12
# The weights of that difference.
FOURTH_DIFFERENCE = (1.0, -4.0, 6.0, -4.0, 1.0)
# A step that is taken again goes this share of the way to the first zero of a tangent.
APPROACH = 0.9
# It keeps at least this share of its length, as a guard that jumps has no useful tangent.
MIN_CUT = 0.01
# Its length is rounded down to a whole power of e to this, so that a small change of a parameter
# leaves it as it is. A gradient, which takes the lengths as given, is then that of the run.
CUT_SPACING = 0.02
# A step under this share of `dt` is a sliver. Euler's error there is the square of that.
SLIVER = 1e-7
# After this many cuts with no event, any step is a sliver, as the states have stopped moving.
MAX_CUTS = 60
# A search tries at most this many spans. Each jump of a guard takes about 35.
MAX_SPANS = 200
# An event may miss an instant by this share of the time: the rounding of a sum of 100,000 periods.
TIME_ROUNDING = 1e-11
# But by no more than this share of a step, however long exported code has run.
MAX_MISS = 1e-3
# How a crossing touches: not at all;
FREE = 0.0
# as a switch only;
SWITCH = 1.0
# as a floor too;
FLOOR = 2.0
# after events have piled up, so that a last small rise is ignored;
PILING = 3.0
# at the start of a run, where it touches if it is at zero;
STARTING = -1.0
# while it slides;
SLIDING = -2.0
# or while it is due at the next instant.
DUE = -3.0
# Right after an impact, a floor counts as sinking at this share of its speed.
REBOUND = 0.25
# While impacts pile up, that share grows by this factor each time, so that a rattle comes to rest.
RATTLE = 1.5
# Under error control, a state at 0 starts this long after it has left, as `np.sign` is odd there.
HEAD_START = 1e-100
# A guard that starts this little below zero is there but for rounding.
AT_ZERO = -1e-14


@dataclass(frozen=True)
class Crossing:
    """`element` counts through all guards. `twin` is the crossing of its other direction.

    If it `waits`, it can be due at an instant. If it `may_hurry`, it can be brought forward to one.
    If it `is_latch`, its events are not listed, and each instant renews its state, as in `Compare`.
    """

    path: str
    element: int
    sign: float
    label: str | None
    twin: int | None
    may_touch: bool
    exclusive: bool
    armed_at_start: bool
    touches_at_start: bool
    waits: bool
    may_hurry: bool
    is_latch: bool


def crossings_of(model: Model) -> list[Crossing]:
    found: list[Crossing] = []
    first = 0
    for path, shape in model.guard_shapes.items():
        block, node, size = model.blocks[path], model.nodes[path], math.prod(shape)
        exclusive, armed = bool(block.exclusive_events), bool(block.fires_at_start)
        directions = _each(path, "guard_direction", block.guard_direction, size)
        if not all(direction in (-1, 0, 1) for direction in directions):
            raise DiagramError(
                f"{path}: guard_direction is -1 (falling), 1 (rising) or 0 (both), "
                f"not {block.guard_direction!r}."
            )
        labels = _each(path, "event_labels", block.event_labels, size)
        for element, (direction, label) in enumerate(zip(directions, labels, strict=True), first):
            listed = None if label is None else f"{path}: {label}" if label else path
            touches = "reset" in node.calls and not (exclusive or node.opaque)
            start = touches and bool(node.states and direction) and not armed
            latch = label is None and bool(polls(block))
            waits = not (block.ends_run or latch)
            hurries = waits and "reset" in node.calls and not node.opaque
            flags = touches, exclusive, armed, start, waits, hurries, latch and touches
            pairs = [(-direction, None)] if direction else [(1, len(found) + 1), (-1, len(found))]
            found += [Crossing(path, element, sign, listed, twin, *flags) for sign, twin in pairs]
        first += size
    return found


def _each(path: str, name: str, value: Any, size: int) -> list[Any]:
    items = np.ravel(np.array(value, dtype=object)).tolist()
    if len(items) not in (1, size):
        raise DiagramError(f"{path}: {name} has {len(items)} values, and the guard has {size}.")
    return items * size if len(items) == 1 else items


def instant_width(t: Any, dt: Any) -> Any:
    """How near the instant `t` an event must be to count as at it. For numbers and for terms."""
    rounding, most = TIME_ROUNDING * t, MAX_MISS * dt
    return SAME_INSTANT * dt + (rounding + most - abs(rounding - most)) * 0.5  # the lesser


def is_bent(start: Any, tangent: Any, end: Any) -> Any:
    """Whether a step needs a closer look, from a crossing's two ends and its tangent's end."""
    return abs(end - tangent) > BENT * (2 * tangent - start)


def is_in_doubt(start: Any, tangent: Any, end: Any) -> Any:
    """Whether a crossing may pass zero more often in a span than its two ends show."""
    returned = (end > 0) & ((tangent <= 0) | (tangent > 2 * end))
    return returned | (end <= 0) & (2 * abs(end - tangent) > start - end)


def too_many_events() -> str:
    return (
        f"over {MAX_EVENTS_IN_A_STEP} events in one step. Add hysteresis, or use a smaller dt. "
        "Conditions that undo each other at once do this at any dt"
    )
