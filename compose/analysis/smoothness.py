"""Whether a linear model can trust a method's Jacobian: kinks, jumps, roundings and limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from loopwright.compose.analysis.methods import DECISIONS, LIMITS, BlockMethod, generic_direction
from loopwright.compose.support.arrays import Array, Indices, Mask
from loopwright.compose.support.differences import default_steps

# A kink this near the point, relative to its size, counts as at it.
RELATIVE_NUDGE = 1e-8
# The same distance for a value of zero, which has no size.
MIN_NUDGE = 1e-11
# Each test looks at two distances of this ratio. What curvature causes shrinks with the distance,
# and what a kink or a jump causes does not.
NEARER = 8

# A method with none of these operations is differentiable everywhere.
NOT_SMOOTH = DECISIONS | LIMITS | {"where", "gather", "absolute", "copysign", "fmod"}
NOT_SMOOTH |= {"sqrt", "cbrt", "hypot", "power"}


@dataclass(frozen=True)
class SlopeWarning:
    """Why a slope may mislead. It is `blocked` if small changes do not pass at all."""

    text: str
    blocked: bool = False


def checked_jacobian(
    method: BlockMethod, point: Array, columns: Indices, used: Mask
) -> tuple[Array, SlopeWarning | None]:
    """The Jacobian for a linear model, and any warning about its rows that are `used`."""
    jacobian = method.jacobian(point, columns)
    if not method.is_traced:
        return jacobian, _warning_by_differences(method, point, columns, jacobian, used)
    if method.operations.isdisjoint(NOT_SMOOTH):
        return jacobian, None
    if method.unrounded is not method:
        smooth = method.unrounded.jacobian(point, columns)
        differs = method.passes_unrounded(point, columns) & ~np.isclose(jacobian, smooth, 1e-9, 0)
        if (differs & (jacobian == 0))[used].any():
            text = "rounds its signal. The model takes the mean slope of the staircase"
            return np.where(differs & (jacobian == 0), smooth, jacobian), SlopeWarning(text)
        if differs[used].any():
            return jacobian, SlopeWarning("rounds a value. The model takes that as constant")
    nudge = np.zeros_like(point)
    nudge[columns] = RELATIVE_NUDGE * abs(point[columns]) + MIN_NUDGE
    nudge[columns] *= generic_direction(columns.size)

    def on_both_sides(offset: Array) -> Array:
        return np.array([method.jacobian(point + side * offset, columns) for side in (1, -1)])

    near, warning = on_both_sides(nudge / NEARER), None
    if not np.allclose(near, jacobian, rtol=1e-5, atol=0):
        jacobian, warning = _at_kink(jacobian, near, on_both_sides(nudge), used)
    smooth_change = abs(near).sum(axis=0) @ abs(nudge[columns])
    warning = _jump(method, point, nudge, smooth_change, used) or warning
    flat = (jacobian == 0) & (near == 0).all(axis=0)
    return jacobian, warning or _blockage(method, columns, flat[used], used)


def _at_kink(
    jacobian: Array, near: Array, far: Array, used: Mask
) -> tuple[Array, SlopeWarning | None]:
    """Judge the Jacobian by the pairs of those `near` it and `far` from it, on its two sides."""
    size = abs(near).max(axis=0)
    noise = 1e-5 * size + 1e-9 * np.nan_to_num(size).max(axis=1, keepdims=True)
    gap, mean, far_mean = abs(near[0] - near[1]), near.mean(axis=0), far.mean(axis=0)
    kinked = (gap > noise) & (gap > abs(far[0] - far[1]) / 2)
    # As with sign(u) · min(|u|, 1) at 0, the sides may agree with each other but not the point.
    off = ~kinked & ~(abs(mean - jacobian) <= noise)
    jacobian = np.where(off & (abs(mean - far_mean) < 0.01 * abs(mean)), mean, jacobian)
    jacobian = np.where(np.isnan(jacobian) & (size <= abs(far).max(axis=0) / 2), 0.0, jacobian)
    if (off & (abs(mean) > 1.5 * abs(far_mean)) & (abs(mean) > 2 * abs(jacobian)))[used].any():
        text = "has a slope here that grows without bound. The model leaves it out"
        return jacobian, SlopeWarning(text)
    for row, column in np.argwhere(kinked & used[:, None]):
        low, high = sorted(near[:, row, column])
        return jacobian, SlopeWarning(
            f"has a kink here, with the slopes {low + 0:.3g} and {high + 0:.3g} on its two sides. "
            f"The model takes {jacobian[row, column] + 0:.3g}"
        )
    return jacobian, None


def _jump(
    method: BlockMethod, point: Array, nudge: Array, smooth_change: Array, used: Mask
) -> SlopeWarning | None:
    far, near = (abs(method(point + n) - method(point - n)) for n in (nudge, nudge / NEARER))
    jumps = (near > far / 2) & (near > 100 * smooth_change + 1e-9 * abs(method(point))) & used
    if jumps.any():
        return SlopeWarning(f"jumps by {near[jumps].max():.3g} here. The model leaves that out")
    return None


def _blockage(method: BlockMethod, columns: Indices, flat: Mask, used: Mask) -> SlopeWarning | None:
    """A row or a column of the Jacobian that is `flat` because of a limit or a decision."""
    gates = [gate for gate, wanted in zip(method.gated, used, strict=True) if wanted]
    limited, decided = (
        np.array([[c in gate[k] for c in columns] for gate in gates], bool).reshape(flat.shape)
        for k in range(2)
    )
    where = "it is at a limit, in a dead zone or switched off"
    if (flat.all(axis=1) & (limited | decided).any(axis=1)).any():
        return SlopeWarning(f"passes no small change here: {where}", blocked=True)
    lost = columns[flat.all(axis=0) & limited.any(axis=0) & method.is_input[columns]]
    if lost.size:
        name = method.names[lost[0]]
        return SlopeWarning(f"passes no small change of {name} here: {where}", blocked=True)
    return None


def _warning_by_differences(
    method: BlockMethod, point: Array, columns: Indices, jacobian: Array, used: Mask
) -> SlopeWarning | None:
    if used.any() and not jacobian[used].any():
        text = "passes no small change here: it may be at a limit, or round"
        return SlopeWarning(text, blocked=True)
    step = np.zeros_like(point)
    step[columns] = default_steps(point[columns]) * generic_direction(columns.size)
    change, middle = abs(jacobian) @ abs(step[columns]), method(point)
    # A second difference is in proportion to the step at a kink, and to its square on a curve.
    far, near = (
        abs(method(point + s) - 2 * middle + method(point - s)) for s in (step, step / NEARER)
    )
    if np.any(((near > far / 20) & (far > 1e-3 * change + 1e-13 * abs(middle)))[used]):
        return SlopeWarning("has a kink or a jump here. The model takes the mean of the two sides")
    return _jump(method, point, step, np.zeros_like(middle), used)
