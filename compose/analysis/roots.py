"""Solving the equations of rest, whatever the sizes of their terms."""

from __future__ import annotations

from typing import Protocol

import numpy as np

EPSILON = np.finfo(float).eps
MAX_NEWTON_STEPS = 60
MAX_TRANSIENT_STEPS = 300


class System(Protocol):
    """Equations within `bounds`. `inertia` says whose rate each residual is, if anyone's."""

    bounds: tuple[np.ndarray, np.ndarray]

    @property
    def inertia(self) -> np.ndarray: ...

    def residuals(self, point: np.ndarray) -> np.ndarray: ...

    def jacobian(self, point: np.ndarray) -> np.ndarray: ...


def equilibrate(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and the columns that bring the largest entry of each near 1."""
    rows, columns = np.ones(len(matrix)), np.ones(matrix.shape[1])
    for _ in range(12):
        scaled = abs(matrix) * rows[:, None] * columns
        for factors, axis in ((rows, 1), (columns, 0)):
            largest = scaled.max(axis=axis, initial=0.0)
            factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return rows, columns


def descend(system: System, point: np.ndarray, scaled: bool) -> np.ndarray:
    """A least-squares search from this point. If `scaled`, slow equations count as much as fast."""
    from scipy.optimize import least_squares

    weights = np.ones(len(system.inertia))
    if scaled:
        weights = equilibrate(system.jacobian(point))[0]
        weights /= np.linalg.norm(weights * system.residuals(point)) or 1.0
    return least_squares(
        lambda x: weights * system.residuals(x),
        point,
        lambda x: weights[:, None] * system.jacobian(x),
        system.bounds,
        x_scale="jac",
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-15,
        max_nfev=200 if scaled else None,
    ).x


def polish(system: System, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method, until only rounding is left. Also gives the last step that it tried."""
    step = np.zeros_like(point)
    for _ in range(MAX_NEWTON_STEPS):
        residuals, jacobian = system.residuals(point), system.jacobian(point)
        step, rows = _solve(jacobian, -residuals)
        rounding = 4 * EPSILON * abs(jacobian) @ abs(point)
        before = np.linalg.norm(rows * np.maximum(abs(residuals) - rounding, 0))
        for share in 0.5 ** np.arange(8 if before else 0):
            trial = np.clip(point + share * step, *system.bounds)
            after = np.linalg.norm(rows * np.maximum(abs(system.residuals(trial)) - rounding, 0))
            if after < (1 - share / 100) * before:
                point = trial
                break
        else:
            break
    return point, step


def follow(system: System, point: np.ndarray) -> np.ndarray:
    """Follow the transient by ever longer implicit steps, past where the slopes say nothing."""
    residuals, jacobian = system.residuals(point), system.jacobian(point)
    speeds = abs(np.linalg.eigvals(jacobian @ system.inertia.T))
    length = shortest = 0.1 / (speeds.max(initial=0.0) or 1.0)
    for _ in range(MAX_TRANSIENT_STEPS):
        step, rows = _solve(jacobian - system.inertia / length, -residuals)
        trial = np.clip(point + step, *system.bounds)
        found = system.residuals(trial)
        surprise = np.linalg.norm(rows * (found - residuals - jacobian @ (trial - point)))
        if surprise <= 0.3 * np.linalg.norm(rows * residuals):
            length *= 1.5
        elif length > shortest:
            length /= 3
            continue
        if length > 1e15 * shortest or not np.isfinite(found).all():
            break
        point, residuals, jacobian = trial, found, system.jacobian(trial)
    return point


def _solve(matrix: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest least-squares solution, and the factors that scaled the rows."""
    rows, columns = equilibrate(matrix)
    scaled = matrix * rows[:, None] * columns
    return columns * np.linalg.lstsq(scaled, rows * wanted, rcond=1e-14)[0], rows
