"""Fixed-step solvers."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
# From the time, the middle of the sub-step and the state.
Rates = Callable[[float, float, Vector], Vector]
Field = Callable[[float, Vector], Vector]

# Each stage of these methods uses only the one before: (its share of the step, its weight).
EXPLICIT = {
    "euler": ((0.0, 1.0),),
    "heun": ((0.0, 0.5), (1.0, 0.5)),
    "rk4": ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)),
}
SOLVERS = (*EXPLICIT, "implicit")

GAMMA = 1 - math.sqrt(0.5)
NEWTON_TOLERANCE = 1e-11
NEWTON_ITERATIONS = 50


class NotConvergedError(ArithmeticError):
    """Newton's method found no solution of an implicit stage; `args[0]` is the worst element."""


def step(
    solver: str, rates: Rates, t: float, t_mid: float, x: Vector, h: float, slope: Vector | None
) -> Vector:
    """The state one step of size `h` later. `slope` is the rate at `x`, if that is known."""
    if solver == "implicit":
        return _implicit_step(lambda t, x: rates(t, t_mid, x), t, x, h)
    slope = rates(t, t_mid, x) if slope is None else slope
    stages, weights = _scaled(solver, h)
    slopes = [slope]
    for elapsed, reach in stages:
        slopes.append(slope := rates(t + elapsed, t_mid, x + reach * slope))
    return x + weights.dot(slopes)


@functools.lru_cache(maxsize=64)
def _scaled(solver: str, h: float) -> tuple[list[tuple[float, Vector]], Vector]:
    """A method's coefficients times `h`. NumPy multiplies by an array faster than by a float."""
    shares, weights = zip(*EXPLICIT[solver], strict=True)
    return [(share * h, np.array(share * h)) for share in shares[1:]], h * np.array(weights)


def _implicit_step(rates: Field, t: float, x: Vector, h: float) -> Vector:
    """Alexander's two-stage diagonally implicit method: second order and L-stable."""
    first, inverse = _solve_stage(rates, t + GAMMA * h, x, x, GAMMA * h, None)
    base = x + (1 - GAMMA) / GAMMA * (first - x)
    return _solve_stage(rates, t + h, base, first, GAMMA * h, inverse)[0]


def _solve_stage(
    rates: Field, t: float, base: Vector, x: Vector, weight: float, inverse: Vector | None
) -> tuple[Vector, Vector]:
    """Solve x = base + weight · rates(t, x), keeping a Jacobian while it converges fast."""
    previous = math.inf
    for _ in range(NEWTON_ITERATIONS):
        slope = rates(t, x)
        if inverse is None:
            matrix = np.eye(x.size) - weight * _jacobian(rates, t, x, slope)
            try:
                inverse = np.linalg.inv(matrix).astype(float)
            except np.linalg.LinAlgError:
                raise NotConvergedError(int(np.argmin(np.abs(np.diag(matrix))))) from None
        change = inverse @ (base + weight * slope - x)
        x = x + change
        errors = np.abs(change) / (np.abs(x) + 1e-4 * np.max(np.abs(x)) + 1e-300)
        error = float(errors.max())
        if not error > NEWTON_TOLERANCE:
            return x, inverse
        if error > 0.05 * previous or error > 0.3:
            inverse = None
        previous = error
    raise NotConvergedError(int(np.argmax(errors)))


def _jacobian(rates: Field, t: float, x: Vector, slope: Vector) -> Vector:
    nudges = 1.5e-8 * (np.abs(x) + 1e-3 * (np.max(np.abs(x)) or 1.0))
    return np.column_stack([rates(t, x + row) - slope for row in np.diag(nudges)]) / nudges
