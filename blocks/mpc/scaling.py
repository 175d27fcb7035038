"""The sizes of a problem's inputs, states and cost, taken from the problem itself.

IPOPT's tolerances are absolute. Each size here changes with its unit, so the plan does not.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

# IPOPT's own idea of no bound.
NO_BOUND = 1e19


class Scales:
    """From the slopes A and B of one period. `reach` is how far a unit input moves each state."""

    def __init__(self, A: np.ndarray, B: np.ndarray, horizon: int) -> None:
        A, B = (np.where(np.isfinite(matrix), matrix, 0.0) for matrix in (A, B))
        # The plan will hold an unstable mode back, so its growth does not count.
        A = A / max(abs(np.linalg.eigvals(A)).max(), 1.0)
        moved, self.reach = B, abs(B)
        for _ in range(min(horizon, len(A) + 2) - 1):
            moved = A @ moved + B
            self.reach = np.maximum(self.reach, abs(moved))

    def of_inputs(
        self, bounds: tuple[np.ndarray, np.ndarray], guess: np.ndarray, states: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Half the range of a bounded input, or else what would move the states by their size."""
        lower, upper = bounds
        with np.errstate(all="ignore"):
            needed = np.where(self.reach > 0, _largest(states)[:, None] / self.reach, 0.0)
        free = np.maximum(needed.max(axis=0), abs(guess).max(axis=0))
        sizes = np.where(is_bounded(lower, upper), upper / 2 - lower / 2, free)
        return np.where(sizes > 0, sizes, np.where(free > 0, free, 1.0))

    def of_states(self, inputs: np.ndarray, states: Sequence[np.ndarray]) -> np.ndarray:
        """The largest of these values, or of what inputs of these sizes can add."""
        sizes = np.maximum(_largest(states), self.reach @ inputs)
        return np.where(sizes > 0, sizes, 1.0)


def is_bounded(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.maximum(-lower, upper) < NO_BOUND


def survey(cost: Callable[[np.ndarray], np.ndarray], guess: np.ndarray) -> tuple[float, float]:
    """From the cost's gradient: about what there is to gain, and how far away that is."""
    step = 1e-3 * (1 + 0.5 * np.sin(np.arange(guess.size) ** 2))
    here, ahead, further, behind, before = (cost(guess + k * step) for k in (0, 1, 2, -1, -2))
    slope = float(np.nansum(abs(here)))
    # A kink, which is often at the guess itself, is no curvature, but a slope on each side.
    bends = np.minimum(abs(further - ahead), abs(behind - before))
    kinks = float(np.nansum(np.maximum(abs(further - before) - 5 * bends, 0)))
    curvature = 1e3 * float(np.nansum(bends))
    gain = max(kinks, slope if slope >= curvature else max(slope**2 / curvature, 1e-7 * curvature))
    return gain if 0 < gain < np.inf else 1.0, slope / curvature if curvature else 0.0


def _largest(states: Sequence[np.ndarray]) -> np.ndarray:
    return np.max(np.abs(states), axis=0, initial=0.0, where=np.isfinite(states))
