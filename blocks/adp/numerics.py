"""Linear algebra on columns whose units differ by many orders of magnitude."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compose.support.arrays import Array, Indices

# A regression with a larger condition number cannot tell its weights apart.
WORST_CONDITION = 1e10
# Singular values under this share of the largest count as zero.
RANK_TOLERANCE = 1e-10


def rms(values: Array, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(np.square(values), axis=axis))


def column_scales(matrix: Array) -> Array:
    scales = rms(matrix, axis=0)
    return np.where(scales > 0, scales, 1.0)


def condition(matrix: Array) -> float:
    """The condition number, once the columns are scaled alike."""
    return float(np.linalg.cond(np.linalg.qr(matrix / column_scales(matrix), mode="r")))


def least_squares(matrix: Array, right: Array, rcond: float | None = None) -> Array:
    scales = column_scales(matrix)
    return (np.linalg.lstsq(matrix / scales, right, rcond=rcond)[0].T / scales).T


def solve(matrix: Array, right: Array) -> Array:
    """Solve a square system after scaling its rows and columns."""
    rows = column_scales(matrix.T)
    matrix = matrix / rows[:, None]
    columns = column_scales(matrix)
    return (np.linalg.solve(matrix / columns, (right.T / rows).T).T / columns).T


def emphasis(scaled_error: Array) -> Array:
    """Sample weights of about 1 / |e|², so that large errors do not decide the fit near zero."""
    distance = np.mean(scaled_error**2, axis=1)
    return 1 / (distance + np.median(distance) + 1e-6)


def second_differences(function: Callable[[Array], Array], directions: Array) -> Array:
    """The Hessian at zero along the rows of `directions`, by steps of that size."""
    steps = directions / 2
    return np.stack(
        [
            function(h + steps) + function(-h - steps) - function(h - steps) - function(steps - h)
            for h in steps
        ]
    )


def positive_part(matrix: Array) -> Array:
    """A symmetric matrix without its negative eigenvalues."""
    values, vectors = np.linalg.eigh((matrix + matrix.mT) / 2)
    return vectors * np.maximum(values, 0.0)[..., None, :] @ vectors.mT


def spread_rows(count: int, most: int) -> Indices:
    """At most `most` of `count` rows, at random, since a fixed stride may alias with episodes."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))
