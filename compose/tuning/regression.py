"""Least squares that withstands outliers, and what its Jacobian says about the estimates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.support.arrays import Array, Indices, Mask
from loopwright.compose.support.differences import differences

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# As a share of each unknown: well above the error of a run, and small beside any curvature.
DIFFERENCE_STEP = 1e-5
# In standard deviations. Gaussian noise passes it once in 16,000 values.
OUTLIER = 4.0
# In standard deviations, for 95% of the efficiency of least squares under Gaussian noise.
CAUCHY_WIDTH = 2.385
# The standard deviation of Gaussian noise over its median absolute deviation.
MAD_TO_STD = 1.4826
# Stands for a failed run: worse than any fit, and still finite when squared.
FAILED_RESIDUAL = 1e30
# Central differences are good to about 1e-9, so a direction under this is one of no effect.
NO_EFFECT = 1e-6
# An estimate takes part in a unit direction if its component is larger than this.
TAKES_PART = 1e-3
# Estimates trade off if their variance is this many times what it would be, were the others known.
MAX_VARIANCE_INFLATION = 100.0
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
        groups: Indices,
        limits: tuple[Array, Array],
        scale: Callable[[Array], Array],
        step: float = DIFFERENCE_STEP,
    ) -> None:
        self._predict, self._measured, self._groups = predict, measured, groups
        (self._low, self._high), self._scale, self._step = limits, scale, step
        self.spread = self._by_group(measured, _spread)

    def residuals(self, points: Array) -> Array:
        """Predicted less measured, by point. A failed run is far off."""
        found = np.nan_to_num(self._predict(points) - self._measured, nan=FAILED_RESIDUAL)
        return np.clip(found, -FAILED_RESIDUAL, FAILED_RESIDUAL)

    def misfit(self, points: Array) -> Array:
        """A robust measure by which to rank points, whatever the units of the sensors."""
        sizes = np.log1p(abs(self.residuals(points)) / self.spread)
        groups = [sizes[:, self._groups == group] for group in np.unique(self._groups)]
        return np.sum([g.shape[1] * np.log(g.mean(axis=1) + 1e-300) for g in groups], axis=0)

    def jacobian(self, point: Array) -> Array:
        """By central differences in one batch, and one-sided at a limit or beside a failure."""
        steps = self._step * np.maximum(abs(point), self._scale(point) / 100)
        return np.nan_to_num(differences(self._predict, point, steps, (self._low, self._high)))

    def solve(
        self, start: Array, noise: Array, kept: Mask | None = None, limit: int = 100
    ) -> tuple[Array, bool]:
        """A local optimum and whether it converged: robust, or plain on the values in `kept`."""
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

    def noise(self, residuals: Array, kept: Mask | None = None) -> Array:
        """Each value's standard deviation: from the median, or from the values in `kept`."""
        if kept is None:
            # Most rows of a quantised log at rest may be exact, and the others are no outliers.
            sizes = self._by_group(abs(residuals), _robust_size)
        else:
            squares = np.where(kept, residuals**2, np.nan)
            sizes = self._by_group(squares, lambda group: np.sqrt(np.nanmean(group)))
        return np.maximum(sizes, 1e-12 * self.spread)

    def _by_group(self, values: Array, measure: Callable[[Array], float]) -> Array:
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
    """The half-width of each 95% interval, and the sets of estimates that are `collinear`.

    `autocorrelation` is the highest correlation of any series' residuals from row to row.
    """

    half_widths: Array
    collinear: list[list[int]]
    autocorrelation: float


def uncertainty(jacobian: Array, residuals: Array, series: Indices) -> Uncertainty:
    """From a Jacobian and residuals in units of the noise. `series` numbers the runs in time.

    Autocorrelated residuals reduce the effective sample size. So each series is taken as AR(1),
    and the covariance is the sandwich estimate, in the basis of the Jacobian's singular vectors.
    """
    from scipy.signal import lfilter
    from scipy.stats import t

    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths, lengths, 1.0)
    left, singular, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    identifiable = singular > NO_EFFECT
    rank = identifiable.sum()
    # Uᵀ R U, where R is the correlation matrix of the residuals.
    middle = np.zeros((len(singular), len(singular)))
    effective_size, highest = 0.0, 0.0
    for number in np.unique(series):
        rows, errors = left[series == number], residuals[series == number]
        correlation = _autocorrelation(errors)
        lower_half = rows.T @ lfilter([1.0], [1.0, -correlation], rows, axis=0)
        middle += lower_half + lower_half.T - rows.T @ rows
        effective_size += len(errors) * (1 - correlation) / (1 + correlation)
        highest = max(highest, correlation)
    inverse = directions[identifiable].T / singular[identifiable]
    middle = middle[np.ix_(identifiable, identifiable)]
    variance = residuals @ residuals / max(len(residuals) - rank, 1)
    variances = variance * np.einsum("ij,jk,ik->i", inverse, middle, inverse)
    half_widths = t.ppf(0.975, max(effective_size - rank, 2)) * np.sqrt(variances) / lengths
    half_widths[np.linalg.norm(directions[~identifiable], axis=0) > TAKES_PART] = np.inf
    return Uncertainty(half_widths, _collinear_sets(singular, directions), highest)


def _autocorrelation(errors: Array) -> float:
    """At a lag of one row, or 0 if it is within two standard errors of white noise."""
    count = len(errors)
    found = float(errors[1:] @ errors[:-1] / (errors @ errors or 1.0))
    # The sample's correlation is too low by about (1 + 4 r) / n.
    return min(found + (1 + 4 * found) / count, 0.999) if found > 2 / np.sqrt(count) else 0.0


def _collinear_sets(singular: Array, directions: Array) -> list[list[int]]:
    """The sets of estimates that share a direction in which the data say little."""
    from scipy.sparse.csgraph import connected_components

    linked = np.zeros((len(singular), len(singular)), dtype=bool)
    for size, direction in zip(singular, directions, strict=True):
        part = direction**2 > MAX_VARIANCE_INFLATION * max(size, NO_EFFECT / 10) ** 2
        part &= abs(direction) > TAKES_PART
        linked |= np.outer(part, part)
    labels = connected_components(linked, directed=False)[1]
    sets = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    return [each for each in sets if len(each) > 1]
