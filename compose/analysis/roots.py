"""Solving the equations of rest, whatever the sizes of their terms."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from loopwright.compose.support.arrays import Array

EPSILON = np.finfo(float).eps
# At a multiple root Newton's method only gains a fixed share in each step, so it may take many.
MAX_NEWTON_STEPS = 60
# Steps grow by half each time, so this many span any time scales, with room for rejected ones.
MAX_TRANSIENT_STEPS = 300


class RootProblem(Protocol):
    """Equations within `bounds`. In `mass_matrix` @ x' = residuals(x), an output's row is zero."""

    bounds: tuple[Array, Array]

    @property
    def mass_matrix(self) -> Array: ...

    def residuals(self, point: Array) -> Array: ...

    def jacobian(self, point: Array) -> Array: ...


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the largest entry of each near 1.

    This is Ruiz's iteration, which treats rows and columns alike.
    """
    rows, columns = np.ones(len(matrix)), np.ones(matrix.shape[1])
    for _ in range(12):
        scaled = abs(matrix) * rows[:, None] * columns
        for factors, axis in ((rows, 1), (columns, 0)):
            largest = scaled.max(axis=axis, initial=0.0)
            factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return rows, columns


def least_squares(problem: RootProblem, point: Array, scaled: bool) -> Array:
    """A trust-region search from this point. If `scaled`, slow equations count as much as fast."""
    from scipy import optimize

    weights = np.ones(len(problem.mass_matrix))
    if scaled:
        weights = equilibrate(problem.jacobian(point))[0]
        weights /= np.linalg.norm(weights * problem.residuals(point)) or 1.0
    return optimize.least_squares(
        lambda x: weights * problem.residuals(x),
        point,
        lambda x: weights[:, None] * problem.jacobian(x),
        problem.bounds,
        x_scale="jac",
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-15,
        max_nfev=200 if scaled else None,
    ).x


def newton(problem: RootProblem, point: Array) -> tuple[Array, Array]:
    """Newton's method, until only rounding is left. Also gives the last step that it tried."""
    step = np.zeros_like(point)
    for _ in range(MAX_NEWTON_STEPS):
        residuals, jacobian = problem.residuals(point), problem.jacobian(point)
        step, rows = _solve(jacobian, -residuals)
        rounding = 4 * EPSILON * abs(jacobian) @ abs(point)
        before = np.linalg.norm(rows * np.maximum(abs(residuals) - rounding, 0))
        for share in 0.5 ** np.arange(8 if before else 0):
            trial = np.clip(point + share * step, *problem.bounds)
            after = np.linalg.norm(rows * np.maximum(abs(problem.residuals(trial)) - rounding, 0))
            if after < (1 - share / 100) * before:
                point = trial
                break
        else:
            break
    return point, step


def pseudo_transient(problem: RootProblem, point: Array) -> Array:
    """Pseudo-transient continuation: implicit Euler steps that grow while the Jacobian holds."""
    residuals, jacobian = problem.residuals(point), problem.jacobian(point)
    speeds = abs(np.linalg.eigvals(jacobian @ problem.mass_matrix.T))
    length = shortest = 0.1 / (speeds.max(initial=0.0) or 1.0)
    for _ in range(MAX_TRANSIENT_STEPS):
        step, rows = _solve(jacobian - problem.mass_matrix / length, -residuals)
        trial = np.clip(point + step, *problem.bounds)
        found = problem.residuals(trial)
        nonlinearity = np.linalg.norm(rows * (found - residuals - jacobian @ (trial - point)))
        if nonlinearity <= 0.3 * np.linalg.norm(rows * residuals):
            length *= 1.5
        elif length > shortest:
            length /= 3
            continue
        if length > 1e15 * shortest or not np.isfinite(found).all():
            break
        point, residuals, jacobian = trial, found, problem.jacobian(trial)
    return point


def _solve(matrix: Array, wanted: Array) -> tuple[Array, Array]:
    """The shortest least-squares solution, and the factors that scaled the rows."""
    rows, columns = equilibrate(matrix)
    scaled = matrix * rows[:, None] * columns
    return columns * np.linalg.lstsq(scaled, rows * wanted, rcond=1e-14)[0], rows
