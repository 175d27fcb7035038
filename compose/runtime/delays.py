"""Ring buffers for delayed inputs, written for numbers and traced values alike.

Each step keeps the input at its start and just before its end, so a jump stays a jump.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compose.runtime.layout import DT, T_MID, Layout, T

# Moves a time on a step's edge into its own step.
NUDGE = 1e-6


def buffer_steps(lag: float, dt: float, steps: int) -> int:
    return min(math.ceil(lag / dt), steps) + 2


def delayed(layout: Layout, memory: Any, name: str, at: Callable[[Any], Any]) -> Any:
    """The delayed value now. `at(index)` reads the memory at a computed index."""
    _, _, lag = layout.read(memory, f"{name}:buffer")
    history = layout.read(memory, f"{name}:history")
    t, dt = memory[T], memory[DT]
    step = np.floor((t - lag + NUDGE * (memory[T_MID] - t)) / dt)
    share = (t - lag) / dt - step
    size = np.size(history)
    start = _entry(layout, memory, name, np.maximum(step, 0.0))
    ends = [(at(start + i), at(start + size + i)) for i in range(size)]
    value = np.array([first + share * (last - first) for first, last in ends])
    return np.where(step < 0, history, value.reshape(np.shape(history)))[()]


def entry_now(layout: Layout, memory: Any, name: str, end: bool) -> Any:
    """The index at which this step's start or end value is kept."""
    start = _entry(layout, memory, name, np.floor(memory[T_MID] / memory[DT]))
    return start + end * math.prod(layout.model.types[name].shape)


def _entry(layout: Layout, memory: Any, name: str, step: Any) -> Any:
    base, length, _ = layout.read(memory, f"{name}:buffer")
    size = math.prod(layout.model.types[name].shape)
    return base + 2 * size * (step - length * np.floor((step + 0.5) / length))
