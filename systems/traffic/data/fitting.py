"""A robust fit of an MFD, with bootstrap intervals."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.errors import DataError, suggest
from loopwright.compose.files.writing import save_values
from loopwright.compose.support.atomic import saved
from loopwright.systems.traffic.data.shapes import SHAPES, Shape
from loopwright.systems.traffic.plants.mfd import MFD

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MIN_POINTS = 8
RESAMPLES = 200
# A peak is seen only if this share of the points, and at least three, lie well beyond it.
SHARE_BEYOND = 0.02
WELL_BEYOND = 1.1
# Cauchy's loss at this many deviations is 95% efficient on normal noise.
LOSS_SCALE = 2.385
POOR_FIT = 0.2


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted `mfd`. The intervals are 95%, and `warnings` says what the data do not show."""

    mfd: MFD
    critical: float
    capacity: float
    jam: float
    critical_interval: tuple[float, float]
    capacity_interval: tuple[float, float]
    warnings: tuple[str, ...]
    accumulation: Any
    outflow: Any

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the MFD for a study file to name: `mfd = { file = "mfd.toml" }`."""
        save_values({"mfd": self.mfd}, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the points and the curve, which is dashed beyond them."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4.5), layout="constrained")
        axes = figure.subplots()
        n = np.linspace(0, self.jam, 400)
        flows, seen = np.array([self.mfd(x) for x in n]), n <= self.accumulation.max()
        axes.plot(self.accumulation, self.outflow, ".", color="0.4", alpha=0.5, label="measured")
        axes.plot(n[seen], flows[seen], color="C0", label="fitted")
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
    """Fit a "cubic", "parabolic", "triangular" or "trapezoidal" MFD. Outliers count for little."""
    if shape not in SHAPES:
        raise DataError(f"there is no shape {shape!r}. {suggest(shape, SHAPES)}")
    n, flow = _checked(accumulation, outflow)
    moving = (n > 0) & (flow > 0)
    units = np.quantile(flow[moving], 0.9), np.quantile(n[moving], 0.9)
    form, x, y = SHAPES[shape], n / units[1], flow / units[0]
    # Gridlocked and empty periods lie on any curve, so they say nothing about the noise.
    spread = 0.1
    starts = [
        np.array([1.0, critical, *rest])
        for critical in (0.15, 0.3, 0.6, 1.0, 2.0)
        for rest in form.starts
    ]
    best = min((_solve(form, x, y, start, spread) for start in starts), key=lambda s: s.cost)
    for _ in range(3):
        spread = max(1.4826 * float(np.median(np.abs(best.fun[moving]))), 1e-4)
        best = _solve(form, x, y, best.x, spread)
    draws = np.random.default_rng(seed).integers(len(n), size=(RESAMPLES, len(n)))
    peaks = [_solve(form, x[rows], y[rows], best.x, spread).x[:2] * units for rows in draws]
    capacities, criticals = np.quantile(peaks, [0.025, 0.975], axis=0).T.tolist()
    capacity, critical = (best.x[:2] * units).tolist()
    mfd: Any = form.mfd(capacity, critical, *best.x[2:].tolist())
    warnings = _warnings(n, critical, mfd.jam, spread / best.x[0])
    return Fit(
        mfd, critical, capacity, mfd.jam, tuple(criticals), tuple(capacities), warnings, n, flow
    )


def _checked(accumulation: ArrayLike, outflow: ArrayLike) -> tuple[Any, Any]:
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


def _solve(form: Shape, x: Any, y: Any, start: Any, spread: float) -> Any:
    from scipy.optimize import least_squares

    return least_squares(
        lambda parameters: form.curve(x, *parameters) - y,
        start,
        bounds=([1e-3, 1e-3, *form.lower], [20.0, 20.0, *form.upper]),
        loss="cauchy",
        f_scale=LOSS_SCALE * spread,
        ftol=1e-6,
        max_nfev=100,
    )


def _warnings(n: Any, critical: float, jam: float, scatter: float) -> tuple[str, ...]:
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
