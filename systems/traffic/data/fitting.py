"""A robust fit of an MFD, with bootstrap intervals."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.errors import DataError, suggest
from loopwright.compose.files.writing import save_values
from loopwright.compose.support.arrays import Array, Mask
from loopwright.compose.support.atomic import saved
from loopwright.compose.tuning.regression import MAD_TO_STD, cauchy_loss, robust_least_squares
from loopwright.systems.traffic.data.shapes import SHAPES, FitShape
from loopwright.systems.traffic.plants.mfd import MFD

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.optimize import OptimizeResult

# Twice the parameters of the largest shape.
MIN_POINTS = 8
# Of the bootstrap: five lie beyond each end of a 95% interval.
RESAMPLES = 200
# A peak is seen only if this share of the points, and at least three, lie well beyond it.
SHARE_BEYOND = 0.02
# "Well beyond" a point is past this multiple of its accumulation.
WELL_BEYOND = 1.1
# The scatter, as a share of the capacity, above which a fit is warned of.
POOR_FIT = 0.2
# The residuals are tested for a bias in this many bins of accumulation.
BINS = 10
# A bias counts if it is over this share of the capacity,
MISFIT = 0.03
# and over this many standard errors, which chance seldom gives in any of the bins.
SIGNIFICANT = 4.0
# The standard error of a median over that of a mean, √(π/2), for normal noise.
MEDIAN_ERROR = 1.2533
# The range of the capacity and the critical point, in units of the data's 90% quantiles.
PEAK_RANGE = (1e-3, 20.0)


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted MFD.

    Attributes
    ----------
    mfd : MFD
        The curve.
    critical, capacity, jam : float
        Its peak's accumulation (veh) and outflow (veh/s), and its greatest accumulation.
    critical_interval, capacity_interval : (float, float)
        95% bootstrap intervals.
    warnings : tuple of str
        What the data do not show, and where the shape does not fit them.
    accumulation, outflow : ndarray
        The points.
    shape : str
        The shape's name, which "auto" chooses.
    """

    mfd: MFD
    critical: float
    capacity: float
    jam: float
    critical_interval: tuple[float, float]
    capacity_interval: tuple[float, float]
    warnings: tuple[str, ...]
    accumulation: Array
    outflow: Array
    shape: str = "cubic"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the MFD for a study file to name: `mfd = { file = "mfd.toml" }`.

        Parameters
        ----------
        path : path
            The TOML file.
        """
        save_values({"mfd": self.mfd}, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the points and the curve, which is dashed beyond them.

        Parameters
        ----------
        path : path, optional
            A .png, .svg or .pdf file to write.
        """
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4.5), layout="constrained")
        axes = figure.subplots()
        reach = max(2 * self.accumulation.max(), 1.5 * self.critical)
        n = np.linspace(0, min(self.jam, reach), 400)
        flows, seen = np.array([self.mfd(x) for x in n]), n <= self.accumulation.max()
        axes.plot(self.accumulation, self.outflow, ".", color="0.4", alpha=0.5, label="measured")
        axes.plot(n[seen], flows[seen], color="C0", label=f"fitted, {self.shape}")
        if not seen.all():
            axes.plot(n[~seen], flows[~seen], "--", color="C0", label="extrapolated")
        peak = f"peak: {self.capacity:.3g} veh/s at {self.critical:.0f} veh"
        axes.plot(self.critical, self.capacity, "o", color="C3", label=peak)
        axes.axvspan(*self.critical_interval, color="C3", alpha=0.12, label="95% interval")
        axes.set(xlabel="accumulation (veh)", ylabel="outflow (veh/s)")
        axes.grid(alpha=0.3)
        axes.legend()
        return saved(figure, path)


def fit_mfd(
    accumulation: ArrayLike, outflow: ArrayLike, *, shape: str = "cubic", seed: int = 0
) -> Fit:
    """Fit an MFD to measured points. Outliers count for little.

    Parameters
    ----------
    accumulation : array
        The vehicles in the region.
    outflow : array
        The veh/s that leave it: trips that end there, and vehicles that drive on.
    shape : str
        "cubic", "parabolic", "triangular", "trapezoidal" or "exponential", which has a long
        tail. "auto" takes the one that fits best for its number of parameters.
    seed : int
        The seed of the bootstrap.

    Examples
    --------
    >>> n = np.linspace(50, 3000, 60)
    >>> fit = fit_mfd(n, n * np.exp(-n / 800) / 100, shape="auto")
    >>> fit.shape, round(fit.critical)
    ('exponential', 800)
    """
    if shape not in (known := [*SHAPES, "auto"]):
        raise DataError(f"there is no shape {shape!r}. {suggest(shape, known)}")
    n, flow = _checked(accumulation, outflow)
    moving = (n > 0) & (flow > 0)
    units = np.quantile(flow[moving], 0.9), np.quantile(n[moving], 0.9)
    x, y = n / units[1], flow / units[0]
    names = [*SHAPES] if shape == "auto" else [shape]
    solutions = {name: _best(SHAPES[name], x, y, moving) for name in names}
    least = min(spread for _, spread in solutions.values())
    shape = min(names, key=lambda name: _information(solutions[name][0], least))
    form, (best, spread) = SHAPES[shape], solutions[shape]
    draws = np.random.default_rng(seed).integers(len(n), size=(RESAMPLES, len(n)))
    peaks = [_solve(form, x[rows], y[rows], best.x, spread).x[:2] * units for rows in draws]
    capacities, criticals = np.quantile(peaks, [0.025, 0.975], axis=0).T.tolist()
    capacity, critical = (best.x[:2] * units).tolist()
    mfd: Any = form.mfd(capacity, critical, *best.x[2:].tolist())
    warnings = _warnings(n, critical, mfd.jam, spread / best.x[0])
    warnings += _shape_warnings(shape, best, n, moving, chosen=len(names) > 1)
    intervals = tuple(criticals), tuple(capacities)
    return Fit(mfd, critical, capacity, mfd.jam, *intervals, warnings, n, flow, shape)


def _best(form: FitShape, x: Array, y: Array, moving: Mask) -> tuple[OptimizeResult, float]:
    """A shape's best solution, and the spread of the points around it."""
    spread = 0.1
    starts = [
        np.array([1.0, critical, *rest])
        for critical in (0.15, 0.3, 0.6, 1.0, 2.0)
        for rest in form.starts
    ]
    best = min((_solve(form, x, y, start, spread) for start in starts), key=lambda s: s.cost)
    for _ in range(3):
        # Gridlocked and empty periods lie on any curve, so they say nothing about the noise.
        spread = max(MAD_TO_STD * float(np.median(np.abs(best.fun[moving]))), 1e-4)
        best = _solve(form, x, y, best.x, spread)
    return best, spread


def _information(solution: OptimizeResult, spread: float) -> float:
    """Schwarz's criterion, with the loss of the fit in place of the likelihood."""
    loss = cauchy_loss(solution.fun, spread)
    return float(loss + len(solution.x) * np.log(len(solution.fun)))


def _shape_warnings(
    shape: str, best: OptimizeResult, n: Array, moving: Mask, chosen: bool
) -> tuple[str, ...]:
    form, found = SHAPES[shape], []
    remedy = "Look at the plot." if chosen else "Try --shape auto."
    names = ("capacity", "critical point", *form.names)
    for name, value, *ends in zip(names, best.x, *_bounds(form), strict=True):
        if any(abs(value - end) <= 2e-3 * max(abs(end), 0.1) for end in ends):
            found.append(f"The {shape} shape's {name} sits on its bound. {remedy}")
    rows = np.flatnonzero(moving)
    offsets = []
    for part in np.array_split(rows, max(1, min(BINS, len(rows) // 8))):
        residuals = best.fun[part] / best.x[0]
        offset = float(np.median(residuals))
        error = (
            MEDIAN_ERROR * MAD_TO_STD * np.median(np.abs(residuals - offset)) / np.sqrt(len(part))
        )
        if abs(offset) > max(MISFIT, SIGNIFICANT * error):
            offsets.append((abs(offset), "above" if offset > 0 else "below", np.median(n[part])))
    if offsets:
        size, side, where = max(offsets)
        found.append(
            f"The {shape} shape does not fit: near {where:.0f} veh it runs {size:.0%} of the "
            f"capacity {side} the points, so the intervals may miss. {remedy}"
        )
    return tuple(found)


def _checked(accumulation: ArrayLike, outflow: ArrayLike) -> tuple[Array, Array]:
    n, flow = np.asarray(accumulation, dtype=float), np.asarray(outflow, dtype=float)
    if n.ndim != 1 or n.shape != flow.shape:
        raise DataError(f"give two lists of equal length, not the shapes {n.shape}, {flow.shape}.")
    if not (np.isfinite([n, flow]).all() and (n >= 0).all() and (flow >= 0).all()):
        raise DataError("accumulations and outflows must be finite, and 0 or more.")
    if (count := len(np.unique(n[(n > 0) & (flow > 0)]))) < MIN_POINTS:
        raise DataError(
            f"a fit needs moving traffic at {MIN_POINTS} or more different accumulations, "
            f"and there are {count}. Measure for longer, or in shorter periods."
        )
    # Sorted, so that the order of a file's rows does not change the intervals.
    order = np.lexsort((flow, n))
    return n[order], flow[order]


def _bounds(form: FitShape) -> tuple[list[float], list[float]]:
    least, most = PEAK_RANGE
    return [least, least, *form.lower], [most, most, *form.upper]


def _solve(form: FitShape, x: Array, y: Array, start: Array, spread: float) -> OptimizeResult:
    return robust_least_squares(lambda p: form.curve(x, *p) - y, start, _bounds(form), noise=spread)


def _warnings(n: Array, critical: float, jam: float, scatter: float) -> tuple[str, ...]:
    reach = f"the data reach {n.max():.0f} veh"
    checks = {
        f"The critical point is extrapolated: {reach}, with little or no congestion. "
        "It and the capacity are guesses, whatever their intervals say.": (
            (n > WELL_BEYOND * critical).sum() < max(3, SHARE_BEYOND * len(n))
        ),
        f"The jam point is extrapolated: {reach}.": jam > WELL_BEYOND * n.max(),
        "Some points lie far beyond the fitted jam point. Try another shape.": (
            (n > WELL_BEYOND * jam).mean() > SHARE_BEYOND
        ),
        f"The points scatter by {scatter:.0%} of the capacity. Look at the plot.": (
            scatter > POOR_FIT
        ),
    }
    return tuple(text for text, applies in checks.items() if applies)
