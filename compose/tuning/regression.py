"""Least squares that withstands outliers, and what its Jacobian says about the estimates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.support.arrays import Array
from loopwright.compose.support.differences import differences

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

DIFFERENCE_STEP = 1e-5
# In standard deviations. Gaussian noise passes it once in 16,000 values.
OUTLIER = 4.0
# In standard deviations, for 95% of the efficiency of least squares under Gaussian noise.
CAUCHY_WIDTH = 2.385
MAD_TO_STD = 1.4826
FAILED_RESIDUAL = 1e30
# Central differences are good to about 1e-9, so a direction under this is one of no effect.
NO_EFFECT = 1e-6
# Estimates whose variance is this many times what it would be if the others were known.
ENTANGLED = 100.0
# Where each loss leaves the parabola of least squares, in standard deviations.
LOSS_WIDTHS = {"linear": 1.0, "soft_l1": 1.0, "cauchy": CAUCHY_WIDTH}


def robust_least_squares(
    residuals: Callable[[Array], Array],
    start: Array,
    limits: tuple[ArrayLike, ArrayLike],
    *,
    loss: str = "cauchy",
    noise: float = 1.0,
    tolerance: float = 1e-6,
    limit: int = 100,
    **options: Any,
) -> OptimizeResult:
    """A local minimum of a `loss` of residuals whose standard deviation is `noise`.

    It ends when the loss falls by less than the share `tolerance`, or after `limit` evaluations.
    The `options` are those of SciPy's `least_squares`.
    """
    from scipy.optimize import least_squares

    return least_squares(
        residuals,
        start,
        bounds=limits,
        loss=loss,
        f_scale=LOSS_WIDTHS[loss] * noise,
        ftol=tolerance,
        max_nfev=limit,
        **options,
    )


def cauchy_loss(residuals: Array, noise: float) -> float:
    """What the loss "cauchy" minimises. For small residuals it is their χ²."""
    return float(CAUCHY_WIDTH**2 * np.log1p((residuals / (CAUCHY_WIDTH * noise)) ** 2).sum())


class Regression:
    """Brings `predict`, from rows of points to rows of values, near to `measured`.

    `groups` numbers the values that share a sensor, and so a size of noise.
    """

    def __init__(
        self,
        predict: Callable[[Array], Array],
        measured: Array,
        groups: Any,
        limits: tuple[Array, Array],
        scale: Callable[[Array], Array],
    ) -> None:
        self._predict, self._measured, self._groups = predict, measured, groups
        (self._low, self._high), self._scale = limits, scale
        self.spread = self._by_group(measured, _spread)

    def residuals(self, points: Array) -> Array:
        """Predicted less measured, by point. A failed run is far off."""
        found = np.nan_to_num(self._predict(points) - self._measured, nan=FAILED_RESIDUAL)
        return np.clip(found, -FAILED_RESIDUAL, FAILED_RESIDUAL)

    def misfit(self, points: Array) -> Array:
        """A robust measure by which to rank points, whatever the units of the sensors."""
        sizes = np.log1p(abs(self.residuals(points)) / self.spread)
        groups = [sizes[:, self._groups == group] for group in np.unique(self._groups)]
        return sum(g.shape[1] * np.log(g.mean(axis=1) + 1e-300) for g in groups)

    def jacobian(self, point: Array) -> Array:
        """By central differences in one batch, and one-sided at a limit or beside a failure."""
        steps = DIFFERENCE_STEP * np.maximum(abs(point), self._scale(point) / 100)
        return np.nan_to_num(differences(self._predict, point, steps, (self._low, self._high)))

    def solve(
        self, start: Array, noise: Array, kept: Any = None, limit: int = 100
    ) -> tuple[Array, bool]:
        """A local optimum and whether it settled: robust, or plain on the values in `kept`."""
        scale, weights = self._scale(start), (1.0 if kept is None else kept) / noise

        def point(z: Array) -> Array:
            # From 1, as the first trust region is as large as the start.
            return np.clip(start + scale * (z - 1), self._low, self._high)

        found = robust_least_squares(
            lambda z: weights * self.residuals(point(z)[None])[0],
            np.ones(len(start)),
            (1 + (self._low - start) / scale, 1 + (self._high - start) / scale),
            loss="cauchy" if kept is None else "linear",
            tolerance=1e-6 if kept is None else 1e-10,
            limit=limit,
            jac=lambda z: weights[:, None] * self.jacobian(point(z)) * scale,
            xtol=1e-9,
            gtol=1e-12,
        )
        return point(found.x), found.status > 0

    def noise(self, residuals: Array, kept: Any = None) -> Array:
        """Each value's standard deviation: from the median, or from the values in `kept`."""
        if kept is None:
            # Most rows of a quantised log at rest may be exact, and the others are no outliers.
            sizes = self._by_group(abs(residuals), _robust_size)
        else:
            squares = np.where(kept, residuals**2, np.nan)
            sizes = self._by_group(squares, lambda group: np.sqrt(np.nanmean(group)))
        return np.maximum(sizes, 1e-12 * self.spread)

    def _by_group(self, values: Array, measure: Callable[[Array], Any]) -> Array:
        found = np.empty(len(values))
        for group in np.unique(self._groups):
            found[self._groups == group] = measure(values[self._groups == group])
        return found


def _spread(values: Array) -> float:
    """Like a standard deviation, but a few values such as -9999 do not move it."""
    middle = np.ptp(np.quantile(values, [0.1, 0.9])) / 2.5
    return float(middle or np.std(values) or abs(values[0]) or 1.0)


def _robust_size(sizes: Array) -> float:
    median, upper = np.quantile(sizes, [0.5, 0.75])
    return max(MAD_TO_STD * median, upper / 2)


@dataclass(frozen=True)
class Uncertainty:
    """The half-width of each 95% interval, and the sets of estimates that trade off."""

    margins: Array
    entangled: list[list[int]]
    memory: float


def uncertainty(jacobian: Array, residuals: Array, series: Any) -> Uncertainty:
    """From a Jacobian and residuals in units of the noise. `series` numbers the runs in time.

    Residuals that follow their neighbours carry less news, so each series is taken as AR(1).
    """
    from scipy.signal import lfilter
    from scipy.sparse.csgraph import connected_components
    from scipy.stats import t

    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths, lengths, 1.0)
    left, sizes, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    seen = sizes > NO_EFFECT
    middle, worth, memory = np.zeros((len(sizes), len(sizes))), 0.0, 0.0
    for number in np.unique(series):
        rows, errors = left[series == number], residuals[series == number]
        count = len(errors)
        lag = errors[1:] @ errors[:-1] / (errors @ errors or 1.0)
        # The sample's correlation is too low by about (1 + 4 r) / n.
        lag = min(lag + (1 + 4 * lag) / count, 0.999) if lag > 2 / np.sqrt(count) else 0.0
        half = rows.T @ lfilter([1.0], [1.0, -lag], rows, axis=0)
        middle += half + half.T - rows.T @ rows
        worth, memory = worth + count * (1 - lag) / (1 + lag), max(memory, lag)
    inverse = directions[seen].T / sizes[seen]
    variance = residuals @ residuals / max(len(residuals) - seen.sum(), 1)
    variances = variance * np.einsum("ij,jk,ik->i", inverse, middle[np.ix_(seen, seen)], inverse)
    margins = t.ppf(0.975, max(worth - seen.sum(), 2)) * np.sqrt(variances) / lengths
    margins[np.linalg.norm(directions[~seen], axis=0) > 1e-3] = np.inf
    linked = np.zeros((len(sizes), len(sizes)), dtype=bool)
    for size, direction in zip(sizes, directions, strict=True):
        part = direction**2 > ENTANGLED * max(size, NO_EFFECT / 10) ** 2
        part &= abs(direction) > 1e-3
        linked |= np.outer(part, part)
    labels = connected_components(linked, directed=False)[1]
    sets = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    return Uncertainty(margins, [each for each in sets if len(each) > 1], memory)
