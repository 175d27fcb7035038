"""State-space matrices for one transfer function, checked against its frequency response.

A batch builds a block for each member, so low orders take a path with few calls to NumPy.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose import DiagramError
from loopwright.compose.support.arrays import Array

Matrices: TypeAlias = tuple[Array, Array, Array, Array]

# Up to this order rounding seldom harms the companion form. Above twice this, it is checked.
LOW_ORDER = 3
# How much rounding may be magnified to keep y and its derivatives as the states.
MAX_CANCELLATION = 1e6
# The same up to LOW_ORDER, where users most expect those states.
MAX_CANCELLATION_AT_LOW_ORDER = 1e10
# The ratio of the fastest pole to the slowest above which a high order takes the observer form.
MAX_SPREAD = 1e4
# The relative error of a frequency response above which the user is told.
MAX_ERROR = 1e-2
# Test points lie this many radians from the real axis: off the poles of undamped modes.
TEST_ANGLE = 1.47
# In radians a sample. Any double integrator's response is lost in rounding far below it.
MIN_SAMPLED_FREQUENCY = 1e-4


class Ratio:
    """A proper ratio of polynomials in s, or in z if `sampled`, whose denominator is monic.

    `top` is padded to the length of `bottom`.
    """

    def __init__(self, numerator: ArrayLike, denominator: ArrayLike, sampled: bool = False) -> None:
        top, bottom = _coefficients(numerator), _coefficients(denominator)
        if not bottom:
            raise DiagramError("a transfer function's denominator cannot be zero.")
        if len(top) > len(bottom):
            raise DiagramError(
                "a transfer function with more zeros than poles cannot be simulated. "
                "Add a filter pole, as in s / (0.01 s + 1)."
            )
        self.order, self.sampled = len(bottom) - 1, sampled
        self.top = [0.0] * (len(bottom) - len(top)) + [c / bottom[0] for c in top]
        self.bottom = [c / bottom[0] for c in bottom]
        if not math.isfinite(sum(self.top) + sum(self.bottom)):
            raise DiagramError("a transfer function's coefficients must be finite.")

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.polyval(self.top, points) / np.polyval(self.bottom, points)

    def realise(self, x0: Any = None) -> tuple[Matrices, Any]:
        """Matrices whose first state is y − D u, and the state for `x0` = (y, y', ...).

        The states are y and its derivatives, unless poles and zeros far apart would make that
        form lose the response in rounding. Then it is the observer form.
        """
        order, bottom = self.order, self.bottom
        markov: list[float] = []
        sizes: list[float] = []
        for i, coefficient in enumerate(self.top):
            terms = [bottom[i - j] * h for j, h in enumerate(markov)]
            markov.append(coefficient - sum(terms))
            sizes.append(sum(map(abs, terms)))
        if self._cancels(sizes) or self._is_graded():
            matrices, scales = self.observer_form()
            if x0 is not None:
                x0 = np.convolve(bottom, x0)[:order] / scales
        else:
            rows = [[float(j == i + 1) for j in range(order)] for i in range(order - 1)]
            rows.append([-c for c in bottom[:0:-1]])
            matrices = _matrices(rows, markov)
        near_one = self.sampled and abs(sum(bottom)) < 1e-10 * sum(map(abs, bottom))
        if order > 2 * LOW_ORDER or (near_one and order > 2):
            self._check(matrices)
        return matrices, x0

    def observer_form(self) -> tuple[Matrices, list[float]]:
        """Matrices that hold the coefficients themselves, and the scale of each state.

        The scales are powers of two, so they add no rounding and stay put under small changes.
        """
        order, bottom, direct = self.order, self.bottom, self.top[0]
        # The odd factor keeps round coefficients away from the boundary between two exponents.
        scales = [2.0 ** (math.frexp(1.2345 * size)[1] - 1) for size in _envelope(bottom)[:order]]
        rows = [[0.0] * order for _ in range(order)]
        for i, row in enumerate(rows):
            row[0] = -bottom[i + 1] / scales[i]
            if i + 1 < order:
                row[i + 1] = scales[i + 1] / scales[i]
        gains = [(self.top[i + 1] - direct * bottom[i + 1]) / s for i, s in enumerate(scales)]
        return _matrices(rows, [direct, *gains]), scales

    def _is_graded(self) -> bool:
        """Whether y's derivatives differ so much in size that solving with A would fail."""
        corners = _corners(self.bottom) if self.order > 2 * LOW_ORDER and not self.sampled else []
        return bool(corners) and corners[0] > MAX_SPREAD * corners[-1]

    def _cancels(self, sizes: list[float]) -> bool:
        """Whether the Markov parameters, as sums of terms of these sizes, lose too many digits."""
        limit = MAX_CANCELLATION if self.order > LOW_ORDER else MAX_CANCELLATION_AT_LOW_ORDER
        # Any form has to take D times the denominator from the numerator.
        kept = [abs(b) + abs(self.top[0] * a) for a, b in zip(self.bottom, self.top, strict=True)]
        if all(size <= limit * own for size, own in zip(sizes, kept, strict=True)):
            return False
        corners = [1.0] if self.sampled else _corners(self.bottom) + _corners(self.top)
        return not all(_horner(sizes, w) <= limit * _horner(kept, w) for w in corners)

    def _check(self, matrices: Matrices) -> None:
        with np.errstate(all="ignore"):
            points = probe_points(np.roots(self.bottom), self.sampled)
            exact = self(points)
            # A run rounds the denominator's terms at each step, so their condition number counts.
            spread = np.polyval(np.abs(self.bottom), abs(points)) / np.polyval(self.bottom, points)
            error = abs(response(matrices, points)[:, 0, 0] - exact)
            error += np.finfo(float).eps / 2 * abs(spread * exact)
            worst = np.nan_to_num(error / np.maximum(abs(exact), 1e-6 * abs(exact).max())).max()
        if worst > MAX_ERROR:
            warnings.warn(
                f"the coefficients of this transfer function of order {self.order} cannot hold its "
                f"response: rounding may change it by {min(worst, 1):.0%}. Put factors of order 1 "
                "or 2 in series, or give a StateSpace.",
                RuntimeWarning,
                stacklevel=2,
            )


def response(matrices: Matrices, points: np.ndarray) -> np.ndarray:
    """C (s I − A)⁻¹ B + D at each point."""
    A, B, C, D = matrices
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D


def probe_points(roots: np.ndarray, sampled: bool) -> np.ndarray:
    """Values of s or z at the frequency of each root, and beyond the slowest and the fastest."""
    speeds = abs(np.log(roots[roots != 0] + 0j) if sampled else roots)
    speeds = speeds[speeds > 0] if speeds.any() else np.ones(1)
    speeds = np.append(speeds, [speeds.min() / 10, speeds.max() * 10])
    if sampled:
        speeds = np.clip(speeds, MIN_SAMPLED_FREQUENCY, 3.0)
    points = np.unique(speeds) * np.exp(1j * TEST_ANGLE)
    return np.exp(points) if sampled else points


def _matrices(rows: list[list[float]], gains: list[float]) -> Matrices:
    order = len(gains) - 1
    column = np.array(gains)[:, None]
    C = np.zeros((1, order))
    C[:, :1] = 1.0
    return np.array(rows).reshape(order, order), column[1:], C, column[:1]


def _coefficients(polynomial: ArrayLike) -> list[float]:
    listed = np.asarray(polynomial, dtype=float).ravel().tolist()
    return list(itertools.dropwhile(lambda c: c == 0, listed))


def _horner(coefficients: Sequence[float], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


def _corners(coefficients: Sequence[float]) -> list[float]:
    """Roughly the size of each root that is not zero, largest first, from Newton's polygon."""
    terms = [(i, math.log(abs(c))) for i, c in enumerate(coefficients) if c]
    found: list[float] = []
    while len(terms) > 1:
        (start, height), rest = terms[0], terms[1:]
        slope, end = max(((h - height) / (i - start), i) for i, h in rest)
        found += [math.exp(slope)] * (end - start)
        terms = [term for term in rest if term[0] >= end]
    return found


def _envelope(monic: Sequence[float]) -> list[float]:
    """The size that each coefficient would have with no cancellation between the roots."""
    corners = _corners(monic) or [1.0]
    corners += corners[-1:] * (len(monic) - len(corners))
    return list(itertools.accumulate(corners, lambda a, b: a * b, initial=1.0))
