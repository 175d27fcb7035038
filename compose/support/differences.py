"""Jacobians by finite differences, for functions that cannot be differentiated exactly."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.support.arrays import Array

# The cube root of machine precision balances a central difference's truncation and rounding errors.
RELATIVE_STEP = float(np.finfo(float).eps ** (1 / 3))


def differences(
    function: Callable[[Array], Array],
    point: Array,
    steps: Array | float | None = None,
    bounds: tuple[Array | float, Array | float] | None = None,
) -> Array:
    """The Jacobian at `point` by central differences, from one call on a batch of points.

    `function` maps rows of points to rows of values. The result has the shape of one value, and
    then an axis for the point's elements. `steps` is one step, or one for each element.

    With `bounds`, the function has a domain. A difference is then one-sided at a bound, and also
    beside a point whose value is not finite, as of a failed run. With neither side it is zero.
    """
    moves = np.eye(len(point)) * (default_steps(point) if steps is None else steps)
    points = np.vstack([point + moves, point - moves])
    if bounds is not None:
        points = np.clip(points, *bounds)
    values = np.asarray(function(points), dtype=float)
    if bounds is not None:
        failed = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if failed.any():
            values = values.copy()
            points[failed], values[failed] = point, function(point[None])[0]
    count = len(point)
    spans = np.diag(points[:count] - points[count:])
    rises = np.moveaxis(values[:count] - values[count:], 0, -1)
    return np.divide(rises, spans, out=np.zeros(rises.shape), where=spans != 0)


def default_steps(point: Array) -> Array:
    """Steps for a function that is exact to rounding, of variables whose size is 1 or more."""
    return RELATIVE_STEP * np.maximum(abs(point), 1.0)


def one_by_one(function: Callable[[Array], ArrayLike]) -> Callable[[Array], Array]:
    """A function of one point as a function of a batch of them."""
    return lambda points: np.array([function(point) for point in points], dtype=float)
