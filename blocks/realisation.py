"""State-space matrices for transfer functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from loopwright.compose import DiagramError

Matrices: TypeAlias = tuple[Any, Any, Any, Any]

# A direction smaller than this share of the matrix that made it is rounding error.
RANK_TOLERANCE = 1e-11


def realise(numerator: Any, denominator: Any) -> Matrices:
    """The observability form: with no input, the state is y and its derivatives or next samples."""
    top, bottom = (np.trim_zeros(np.ravel(p).astype(float), "f") for p in (numerator, denominator))
    if not bottom.size:
        raise DiagramError("a transfer function's denominator cannot be zero.")
    if top.size > bottom.size:
        raise DiagramError(
            "a transfer function with more zeros than poles cannot be simulated. "
            "Add a filter pole, as in s / (0.01 s + 1)."
        )
    order = bottom.size - 1
    top, bottom = np.pad(top, (bottom.size - top.size, 0)) / bottom[0], bottom / bottom[0]
    markov = np.zeros(order + 1)
    for i in range(order + 1):
        markov[i] = top[i] - bottom[i:0:-1] @ markov[:i]
    A = np.eye(order, k=1)
    A[order - 1 :] = -bottom[:0:-1]
    return A, markov[1:, None], np.eye(1, order), markov[:1, None]


def realise_matrix(numerators: Sequence[Any], denominators: Sequence[Any]) -> Matrices:
    """A minimal form, since a spare copy of an unstable pole is one that no loop can stabilise."""
    from scipy.linalg import block_diag, matrix_balance

    outputs, inputs = len(numerators), len(numerators[0])
    places = list(np.ndindex(outputs, inputs))
    parts = [realise(numerators[i][j], denominators[i][j]) for i, j in places]
    A = block_diag(*(part[0] for part in parts))
    B = np.vstack([p[1] * np.eye(inputs)[j] for p, (_, j) in zip(parts, places, strict=True)])
    C = np.hstack([p[2] * np.eye(outputs)[:, [i]] for p, (i, _) in zip(parts, places, strict=True)])
    D = np.reshape([part[3] for part in parts], (outputs, inputs))
    if not A.size:
        return A, B, C, D
    A, (scale, _) = matrix_balance(A, permute=False, separate=True)
    A, B, C = _reachable(A, B / scale[:, None], C * scale)
    A, C, B = (matrix.T for matrix in _reachable(A.T, C.T, B.T))
    return A, B, C, D


def _reachable(A: Any, B: Any, C: Any) -> tuple[Any, Any, Any]:
    """The part of a system that its inputs can move, by the staircase method."""
    basis = np.zeros((len(A), 0))
    lengths = np.linalg.norm(B, axis=0)
    fresh, size = B / np.where(lengths > 0, lengths, 1.0), 1.0
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):  # once leaves rounding error along the basis
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, strengths, _ = np.linalg.svd(fresh, full_matrices=False)
        found = directions[:, strengths > RANK_TOLERANCE * size]
        basis, fresh, size = np.hstack([basis, found]), A @ found, float(np.linalg.norm(A))
    return basis.T @ A @ basis, basis.T @ B, C @ basis
