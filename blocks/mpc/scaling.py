"""The sizes of a problem's inputs, states and cost, taken from the problem itself.

IPOPT's tolerances are absolute. Each size here changes with its unit, so the plan does not.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from loopwright.compose.support.arrays import Array, Mask

Bounds: TypeAlias = tuple[Array, Array]

# IPOPT takes a bound beyond this for none.
NO_BOUND = 1e19
# An input that moves no state by this share of its size is only rounding error.
IDLE = 1e-7
# The step, in scaled variables, of the differences that give the cost's curvature.
CURVATURE_STEP = 1e-3
# At an optimum there is nothing to gain, so the cost's size is this share of its curvature.
MIN_GAIN = 1e-7


class Scales:
    """From the Jacobians A and B of one period, and rows of `states` that are known to matter."""

    def __init__(self, A: Array, B: Array, horizon: int, states: Array) -> None:
        A, B = (np.where(np.isfinite(matrix), matrix, 0.0) for matrix in (A, B))
        self._states = _largest(states)
        # The plan will hold an unstable mode back, so its growth does not count.
        A = A / max(abs(np.linalg.eigvals(A)).max(), 1.0)
        # How far a unit step of each input moves each state.
        moved, self._reach = B, abs(B)
        for _ in range(min(horizon, len(A) + 2) - 1):
            moved = A @ moved + B
            self._reach = np.maximum(self._reach, abs(moved))

    def of_inputs(self, bounds: Bounds, guess: Array) -> Array:
        """Half the range of a bounded input, or else what would move the states by their size."""
        lower, upper = bounds
        with np.errstate(all="ignore"):
            needed = np.where(self._reach > 0, self._states[:, None] / self._reach, 0.0)
        free = np.maximum(needed.max(axis=0), abs(guess).max(axis=0))
        sizes = np.where(is_bounded(lower, upper), upper / 2 - lower / 2, free)
        return np.where(sizes > 0, sizes, np.where(free > 0, free, 1.0))

    def with_states(self, inputs: Array, planned: Array | None = None) -> Array:
        """The inputs' sizes, and then the states': their largest value, or what the inputs add."""
        sizes = np.maximum(self._states, self._reach @ inputs)
        if planned is not None:
            sizes = np.maximum(sizes, _largest(planned))
        return np.append(inputs, np.where(sizes > 0, sizes, 1.0))

    def are_idle(self, inputs: Array) -> bool:
        """Whether inputs of these sizes do nothing, as at rest. They then say nothing of scale."""
        return bool(np.all(self._reach @ inputs <= IDLE * self._states))


def is_bounded(lower: Array, upper: Array) -> Mask:
    return np.maximum(-lower, upper) < NO_BOUND


class QuadraticEstimate(NamedTuple):
    """About how much the cost can fall, and how far away its minimum is, or 0 if not known."""

    gain: float
    distance: float


@np.errstate(all="ignore")
def quadratic_estimate(gradients: Callable[[Array], Array], point: Array) -> QuadraticEstimate:
    """From the cost's gradients at five points on a line through this one."""
    step = CURVATURE_STEP * (1 + 0.5 * np.sin(np.arange(point.size) ** 2))
    before, behind, here, ahead, further = gradients(point + np.outer([-2, -1, 0, 1, 2], step))
    slope = np.nansum(abs(here))
    # A kink is often at the point itself. Its jump in the gradient must not pass for curvature.
    bends = np.minimum(abs(further - ahead), abs(behind - before))
    kinks = np.nansum(np.maximum(abs(further - before) - 5 * bends, 0))
    curvature = np.nansum(bends) / CURVATURE_STEP
    smooth = slope if slope >= curvature else max(slope**2 / curvature, MIN_GAIN * curvature)
    gain = float(max(kinks, smooth))
    return QuadraticEstimate(
        gain if 0 < gain < np.inf else 1.0, float(slope / curvature) if curvature else 0.0
    )


def _largest(states: Array) -> Array:
    return np.max(np.abs(states), axis=0, initial=0.0, where=np.isfinite(states))
