"""Newton's method for x = g(x), on numbers. `compiler/step/newton.py` writes the same as IR.

A Newton step that leaves the domain of g, or that the next one mostly takes back, is bisected until
the method points inside the bracket again. If the bracket closes instead, g jumps there and
the equation has no solution. For a solver's stage that is a sliding mode, as when anti-windup
holds a PID at its limit, and the point on the jump is the right answer (Filippov's).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from loopwright.compose.runtime.faults import BlockFault
from loopwright.compose.support.arrays import Array

# It has converged when each element changes by less than this share of itself.
TOLERANCE = 1e-11
# A change under this share that no longer shrinks is rounding, which also ends it.
ROUNDING = 1e-8
# An element near zero has the rounding of the others. So a step is measured a second way, in which
# each element counts as at least this share of the largest.
FLOOR = 1e-4
# `TOLERANCE` for that second measure.
FLOOR_TOLERANCE = 1e-13
# `ROUNDING` for that second measure.
FLOOR_ROUNDING = 1e-10
# A Jacobian is kept while each change is under this share of the one before.
FAST = 0.05
# A bracket narrower than this share of the Newton step has closed.
CLOSED = 1e-12
# From a point exactly on a jump, differences give a step under this share. So a bracket of such a
# step holds no pole, however long the next step is.
ON_JUMP = 1e-9
# Enough for several bisections to close, at 40 halvings each.
MAX_ITERATIONS = 200
# A forward difference moves an element by this share of its size: the root of machine precision.
NUDGE = 1.5e-8
# For that, an element counts as at least this share of the largest.
NUDGE_FLOOR = 1e-6


class NotConvergedError(ArithmeticError):
    """Newton's method found no solution; `args[0]` is the worst element."""


def fixed_point(
    g: Callable[[Array], Array], x: Array, size: float = 0.0, slides: bool = False
) -> Array:
    """The solution of x = g(x) from a guess. `size` is that of the numbers it is made from."""
    size = max(size, np.abs(x).max())
    value, inverse, previous = g(x), np.empty(0), math.inf
    origin = step = direction = x
    bisecting = left_domain = False
    low = high = share = 0.0

    def change_at() -> tuple[Array, Array, float]:
        change = inverse @ (value - x)
        scale = np.maximum(abs(x), abs(x + change))
        scale += FLOOR * max(scale.max(), size) + 1e-300
        return change, scale, float((abs(change) / scale).max())

    for iteration in range(MAX_ITERATIONS):
        if not iteration or bisecting or not change_at()[2] <= FAST * previous:
            inverse = _inverse(g, x, value, size, both_sides=iteration > 0)
        change, scale, error = change_at()
        own = (abs(change) / (np.maximum(abs(x), abs(x + change)) + 1e-300)).max()
        rounding = own <= ROUNDING or error <= FLOOR_ROUNDING
        if (
            own <= TOLERANCE
            or error <= FLOOR_TOLERANCE
            or (rounding and previous <= error and not bisecting)
        ):
            return x + change
        undefined, along = not math.isfinite(error), float(change @ direction)
        if bisecting:
            low, high = (low, share) if undefined or along < 0 else (share, high)
            margin = FAST * (high - low)
            inside = share + along > low + margin if along < 0 else share + along < high - margin
            bisecting = undefined or not (left_domain or inside)
            if bisecting and high - low < CLOSED:
                if slides and (abs(along) <= 2 or previous <= ON_JUMP):
                    return x
                break
        elif undefined and not iteration:
            break
        elif undefined or (iteration >= 2 and along < -0.5 and not rounding):
            bisecting, left_domain, low, high = True, undefined, 0.0, 1.0
        if bisecting:
            share = (low + high) / 2
            x = origin + share * step
        else:
            origin, step, previous = x, change, error
            direction = change / scale / scale / ((change / scale) ** 2).sum()
            x = x + change
        value = _or_nan(g, x)
    raise NotConvergedError(int(np.argmax(abs(change) / scale)))


def repels(g: Callable[[Array], Array], x: Array) -> bool:
    """Whether I - g' has a negative determinant at x."""
    return bool(np.linalg.slogdet(_inverse(g, x, g(x), 0.0, both_sides=True)).sign < 0)


def _or_nan(g: Callable[[Array], Array], x: Array) -> Array:
    try:
        return g(x)
    except BlockFault:  # only a trial point is outside the block's domain
        return np.full(x.size, np.nan)


def _inverse(
    g: Callable[[Array], Array], x: Array, value: Array, size: float, both_sides: bool
) -> Array:
    """The inverse of I - g', by differences. Of two sides, the smaller crosses no jump."""
    nudges = NUDGE * (abs(x) + NUDGE_FLOOR * (max(abs(x).max(), size) or 1e3))

    def one_sided(side: float) -> Array:
        columns = [_or_nan(g, x + side * row) - value for row in np.diag(nudges)]
        return np.column_stack(columns) / (side * nudges)

    jacobian = one_sided(1.0)
    if both_sides:
        other = one_sided(-1.0)
        jacobian = np.where(np.isnan(jacobian) | (abs(other) < abs(jacobian)), other, jacobian)
    try:
        return np.linalg.inv(
            np.eye(x.size) - np.where(np.isfinite(jacobian), jacobian, 0.0)
        ).astype(float)
    except np.linalg.LinAlgError:
        return np.full((x.size, x.size), np.nan)
