"""The reasons to doubt a fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from loopwright.compose.tuning.calibration import Calibration, Estimates

# An estimate is on a limit if it is nearer than this share of its scale.
AT_LIMIT = 1e-6
# With a larger share of a signal's values left out, the model is more likely wrong than they are.
MANY_OUTLIERS = 0.15
# A higher correlation of the residuals from row to row is a pattern, not noise.
PATTERN = 0.8
# Residuals under this share of a signal's standard deviation are too small for a pattern to matter.
NEGLIGIBLE = 0.01
# Residuals over this share of it are hardly better than those of a constant.
POOR = 0.8
# An error of interpolation over this share of the residuals biases the fit.
INTERPOLATION = 0.2


def diagnose(problem: Calibration, solution: Estimates) -> Iterator[str]:
    """A warning for each doubt, with its remedy."""
    yield from _of_estimates(problem, solution)
    yield from _of_residuals(problem, solution)
    for number, error in enumerate(problem.check_step(solution.point)):
        if error > INTERPOLATION * solution.noise[problem.channels == number][0]:
            label = problem.binding.outputs[number].label
            yield (
                f"the logged times lie between instants, where {label} "
                f"is interpolated and off by about {error:.2g}. Use a smaller dt."
            )
    if problem.depends_on_seed(solution.point):
        yield (
            "the model's own noise reaches the fitted signals, and blurs the fit. Set its std to 0."
        )
    if not solution.converged:
        yield "the search did not settle. Start nearer, or narrow the ranges."


def _of_estimates(problem: Calibration, solution: Estimates) -> Iterator[str]:
    point, half_widths = solution.point, solution.uncertainty.half_widths
    low, high, scale, labels = problem.low, problem.high, problem.scale(point), problem.labels
    vague = half_widths > np.minimum(scale, (high - low) / 2) / 2
    named: set[int] = set()
    for group in solution.uncertainty.collinear:
        if vague[group].any():
            named |= set(group)
            *others, last = (labels[i] for i in group)
            yield (
                f"the data cannot tell {', '.join(others)} and {last} apart: a change in one "
                "makes up for a change in another. Fix one of them, or log another signal."
            )
    for i in sorted(set(range(len(point))) - named):
        if half_widths[i] > high[i] - low[i] or np.isinf(half_widths[i]):
            yield (
                f"the data cannot tell the value of {labels[i]}, which hardly changes "
                "the logged signals. Fix it, or log an experiment that excites it."
            )
        elif min(point[i] - low[i], high[i] - point[i]) < AT_LIMIT * scale[i]:
            yield (
                f"{labels[i]} = {point[i]:.4g} is at the end of its range, so the "
                "intervals do not hold. Widen the range, or fix it."
            )


def _of_residuals(problem: Calibration, solution: Estimates) -> Iterator[str]:
    visible = False
    for number, channel in enumerate(problem.binding.outputs):
        own = problem.channels == number
        size, spread = solution.noise[own][0], np.std(problem.measured[own & solution.kept])
        visible |= size > NEGLIGIBLE * spread
        if size > POOR * spread > 0:
            yield (
                f"the fit explains little of {channel.label}: its residuals are {size:.3g}, "
                f"and the log varies by {spread:.3g}. Check the columns, units and ranges."
            )
        if (share := 1 - solution.kept[own].mean()) > MANY_OUTLIERS:
            yield (
                f"{share:.0%} of the values of {channel.label} were left out as outliers. "
                "The model may lack something: look at the plot."
            )
    if (correlation := solution.uncertainty.autocorrelation) > PATTERN and visible:
        yield (
            f"the residuals follow a pattern (correlation {correlation:.2f} from row to row), so "
            "the model may lack something. The intervals are widened for it: look at the plot."
        )
