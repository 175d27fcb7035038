"""A plotted line, made small enough to travel inside a page."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAX_POINTS = 4000


def kept_rows(y: NDArray[np.float64]) -> NDArray[np.intp]:
    """Every row of a short series. Of a long one, the ends and each stretch's two extremes."""
    if len(y) <= MAX_POINTS:
        return np.arange(len(y))
    width = -(-len(y) // (MAX_POINTS // 2 - 1))
    stretches = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    starts = np.arange(len(stretches)) * width
    missing = np.isnan(stretches)
    lows = starts + np.where(missing, np.inf, stretches).argmin(axis=1)
    highs = starts + np.where(missing, -np.inf, stretches).argmax(axis=1)
    return np.unique(np.minimum(np.r_[0, lows, highs, len(y) - 1], len(y) - 1))


def points(x: ArrayLike, y: ArrayLike) -> dict[str, list[float | None]]:
    """The points as JSON holds them. A value that is not finite is a gap."""
    xs, ys = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
    rows = kept_rows(ys)
    return {"x": _rounded(xs[rows], 10), "y": _rounded(ys[rows], 7)}


def _rounded(values: NDArray[np.float64], digits: int) -> list[float | None]:
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in values]
