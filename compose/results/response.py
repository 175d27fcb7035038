"""The figures of a step response."""

from __future__ import annotations

import warnings

import numpy as np

from loopwright.compose.errors import DiagramError
from loopwright.compose.results.origin import Timing
from loopwright.compose.support.arrays import Array

# The share of the window, at its end, in which a settled response must stay in its band.
TAIL = 0.1


def step_time(t: Array, y: Array, timing: Timing) -> float:
    """The last jump of a source before the response moves, or else the start of the run."""
    if timing.jumps is None:
        raise DiagramError("the time of the step varies in this batch. Give it as start=.")
    moved = np.abs(y - y[0]) > 1e-9 * np.ptp(y)
    first = t[np.argmax(moved)]
    if any(jump > first for jump in timing.jumps) and not any(j <= first for j in timing.jumps):
        raise DiagramError(
            f"the signal already moves at t = {first:g}, before any source steps. "
            "Give the time of the step as start=."
        )
    return float(max([t[0], *(jump for jump in timing.jumps if jump <= first)]))


def step_figures(
    name: str,
    t: Array,
    y: Array,
    initial: float,
    final: float | None,
    settling: float,
    rise: tuple[float, float],
) -> dict[str, float]:
    """python-control's figures for a response that leaves `initial` at t = 0."""
    import control

    if not (0 < settling < 1 and np.shape(rise) == (2,) and 0 <= rise[0] < rise[1] <= 1):
        raise DiagramError("settling and rise are shares of the step, such as 0.02 and (0.1, 0.9).")
    moved = y - initial
    size = moved[-1] if final is None else final - initial
    if abs(size) <= 1e-9 * np.abs(moved).max():
        raise DiagramError(f"{name} ends where it started, so it has no step to measure.")
    if not (moved / size >= rise[1]).any():
        raise DiagramError(f"{name} never comes near {final:g}. Run it longer, or leave out final.")
    if final is None and np.ptp(moved[t >= (1 - TAIL) * t[-1]]) > settling * abs(size) / 2:
        warnings.warn(
            f"{name} still moves at the end, so its last value is not its steady state. "
            "Run it longer, or give final=.",
            RuntimeWarning,
            stacklevel=3,
        )
    info = control.step_info(
        moved, t, yfinal=size, SettlingTimeThreshold=settling, RiseTimeLimits=rise
    )
    for key in ("SettlingMin", "SettlingMax", "SteadyStateValue"):
        info[key] += initial
    info["Peak"] = abs(y[np.abs(moved).argmax()])
    return {key: float(value) for key, value in info.items()}
