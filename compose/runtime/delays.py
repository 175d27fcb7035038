"""Ring buffers for delayed inputs, written for numbers and for a graph's terms alike.

Each step keeps the input at its start and just before its end, so a jump stays a jump.
`f` has the operations, and `f.load(slot)` and `f.at(slot)` read the memory.
"""

from __future__ import annotations

import math
from types import SimpleNamespace
from typing import Any

from loopwright.compose.runtime.clock import SAME_INSTANT
from loopwright.compose.runtime.layout import DT, Layout
from loopwright.compose.support.arrays import Array

# Moves a time on a step's edge into its own step.
NUDGE = 1e-6


def on_numbers(memory: Array) -> Any:
    return SimpleNamespace(
        load=memory.item,
        at=lambda slot: memory.item(int(slot)),
        floor=math.floor,
        where=lambda condition, a, b: a if condition else b,
    )


def buffer_steps(lag: float, dt: float, steps: int) -> int:
    return math.ceil(min(lag / dt, steps)) + 2


def time_of(f: Any, layout: Layout, name: str) -> Any:
    """The time of a delay, or its longest if that is a signal."""
    return f.load(layout.slots[f"{name}:time"][0])


def allows(f: Any, layout: Layout, name: str, lag: Any) -> Any:
    """Whether a delay can take this time."""
    longest = time_of(f, layout, name) * (1 + SAME_INSTANT)
    return (lag >= f.load(DT) * (1 - SAME_INSTANT)) & (lag <= longest)


def delayed(f: Any, layout: Layout, name: str, t: Any, t_mid: Any, lag: Any) -> list[Any]:
    """Each element of the input as it was `lag` ago."""
    position = (t - lag) * (1 / f.load(DT))
    step = f.floor(position + (t_mid - t) * (NUDGE / f.load(DT)))
    share, begun = position - step, step >= 0
    history = layout.where(f"{name}:history")
    size = history.stop - history.start
    start = entry(f, layout, name, f.where(begun, step, 0.0))
    ends = [(f.at(start + i), f.at(start + (size + i))) for i in range(size)]
    return [
        f.where(begun, first + share * (last - first), f.load(history.start + i))
        for i, (first, last) in enumerate(ends)
    ]


def entry(f: Any, layout: Layout, name: str, step: Any, end: bool = False) -> Any:
    """The slot at which the input is kept for the start or the end of a step."""
    buffer = layout.slots[f"{name}:buffer"][0]
    base, length = f.load(buffer), f.load(buffer + 1)
    size = math.prod(layout.model.types[name].shape)
    turns = f.floor((step + 0.5) * (1 / length))
    return base + end * size + (step - length * turns) * (2 * size)
