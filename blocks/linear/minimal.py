"""State-space matrices for a matrix of transfer functions, with each shared pole once.

A spare copy of an unstable pole is one that no loop can stabilise. Copies are looked for only
among poles that lie near each other, since no one tolerance suits poles decades apart.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from loopwright.blocks.linear.realisation import Matrices, Ratio, probe_points, response
from loopwright.compose.support.arrays import Array, Mask

# Poles nearer than this share of their size are reduced together. The second tries all at once.
NEIGHBOURHOODS = (0.3, np.inf)
# A singular value below this may be rounding error. Each is tried in turn.
RANK_TOLERANCES = (1e-7, 1e-9, 1e-11)
# A reduced form must keep each channel's response to this.
MAX_ERROR = 1e-7

# (output, input)
Channel = tuple[int, int]


def realise_matrix(
    numerators: Sequence[Any], denominators: Sequence[Any], sampled: bool
) -> Matrices:
    """The smallest form found that keeps the frequency response of every channel."""
    entries = _Entries(numerators, denominators, sampled)
    parts = {place: ratio.realise()[0] for place, ratio in entries.ratios.items()}
    full = (*_joined(parts, entries.D.shape), entries.D)
    if len(parts) < 2:
        return full
    with np.errstate(all="ignore"):
        for reach, tolerance in itertools.product(NEIGHBOURHOODS, RANK_TOLERANCES):
            try:
                reduced = entries.reduced(reach, tolerance)
                if entries.kept_by(reduced):
                    return reduced if len(reduced[0]) < len(full[0]) else full
            except np.linalg.LinAlgError:
                continue
    if entries.share_unstable_pole():
        warnings.warn(
            "the channels of this transfer matrix share a pole that is not stable, and its copies "
            "could not be merged, so a loop round it may diverge. Give a control.StateSpace.",
            RuntimeWarning,
            stacklevel=2,
        )
    return full


class _Entries:
    """The channels that have poles. A sampled system's poles are measured from z = 1."""

    def __init__(
        self, numerators: Sequence[Any], denominators: Sequence[Any], sampled: bool
    ) -> None:
        self.sampled, self.origin = sampled, float(sampled)
        self.D = np.zeros((len(numerators), len(numerators[0])))
        self.ratios: dict[Channel, Ratio] = {}
        for i, j in np.ndindex(self.D.shape):
            ratio = Ratio(numerators[i][j], denominators[i][j], sampled)
            self.D[i, j] = ratio.top[0]
            if ratio.order and any(ratio.top):
                self.ratios[i, j] = ratio
        self.poles = {p: np.roots(r.bottom) - self.origin + 0j for p, r in self.ratios.items()}
        self.everywhere = np.concatenate([np.zeros(0), *self.poles.values()])
        sizes = np.abs(self.everywhere)
        # Rounding scatters the poles of a repeated integrator this far.
        self.zero = 3e-5 if sampled else 1e-14 * sizes.max(initial=0.0)
        self.slowest = min(sizes[sizes > self.zero], default=1e-3 if sampled else 1.0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = np.tile(self.D + 0j, (len(points), 1, 1))
        for (i, j), ratio in self.ratios.items():
            values[:, i, j] = ratio(points)
        return values

    def reduced(self, reach: float, tolerance: float) -> Matrices:
        from scipy.linalg import block_diag

        A, B, C = zip(*(self._part(c, tolerance) for c in self._clusters(reach)), strict=True)
        return block_diag(*A), np.vstack(B), np.hstack(C), self.D

    def kept_by(self, matrices: Matrices) -> bool:
        zeros = np.concatenate([np.roots(ratio.top) for ratio in self.ratios.values()])
        roots = np.append(self.everywhere, zeros - self.origin)
        # Zeros far beyond these are the rounding of coefficients that should be 0.
        fastest = max(np.abs(self.everywhere).max(), self.slowest)
        roots = roots[(abs(roots) > 1e-8 * self.slowest) & (abs(roots) < 1e4 * fastest)]
        points = probe_points(np.append(roots, -self.slowest) + self.origin, self.sampled)
        exact = self(points)
        peaks = abs(exact[abs(points - self.origin) > self.slowest / 2]).max(axis=0)
        rows, columns = _equilibrated(peaks)
        allowed = MAX_ERROR * (abs(exact) + 1e-5 * np.where(peaks, peaks, np.outer(rows, columns)))
        if self.sampled:  # a polynomial in z is itself this unsure near z = 1
            for (i, j), ratio in self.ratios.items():
                spread = np.abs(ratio.bottom).sum() / abs(np.polyval(ratio.bottom, points))
                allowed[:, i, j] += np.minimum(1e-14 * spread, 1e-3) * abs(exact[:, i, j])
        return bool(np.all(abs(response(matrices, points) - exact) <= allowed))

    def share_unstable_pole(self) -> bool:
        unstable = [
            poles[(abs(poles + 1) - 1 if self.sampled else poles.real) >= -self.zero]
            for poles in self.poles.values()
        ]
        return any(
            np.isclose(first[:, None], second, rtol=1e-3, atol=self.zero).any()
            for first, second in itertools.combinations(unstable, 2)
        )

    def _clusters(self, reach: float) -> Iterator[dict[Channel, Mask]]:
        """For each group of neighbouring poles, which of each channel's poles are in it."""
        from scipy.sparse.csgraph import connected_components

        upper = self.everywhere.real + 1j * abs(self.everywhere.imag)
        upper[abs(upper) <= self.zero] = 0
        near = ~(abs(upper[:, None] - upper) > reach * abs(upper))
        count, labels = connected_components(near, directed=False)
        ends = np.cumsum([len(poles) for poles in self.poles.values()])[:-1]
        for label in range(count):
            masks = zip(self.poles, np.split(labels == label, ends), strict=True)
            yield {place: mask for place, mask in masks if mask.any()}

    def _part(self, cluster: dict[Channel, Mask], tolerance: float) -> tuple[Array, Array, Array]:
        """A minimal form of the partial fractions that have these poles."""
        poles = np.concatenate([self.poles[place][mask] for place, mask in cluster.items()])
        centre, speed = poles.real.mean(), max(abs(poles).max(), self.slowest)
        parts = {p: self._fraction(p, mask, centre, speed) for p, mask in cluster.items()}
        A, B, C = _joined(parts, self.D.shape)
        # Each channel counts by its own gain at this frequency, whatever its units.
        points = self.origin + speed * np.exp([0.7j, 1.3j])
        rows, columns = _equilibrated(abs(self(points)).max(axis=0))
        weights = np.concatenate([np.full(len(part[0]), rows[i]) for (i, _), part in parts.items()])
        A, B, C = _reachable(A, B / weights[:, None] / columns, C, tolerance)
        A, C, B = (matrix.T for matrix in _reachable(A.T, C.T, B.T, tolerance))
        A = speed * A + (centre + self.origin) * np.eye(len(A))
        return A, speed * B * columns, rows[:, None] * C

    def _fraction(self, place: Channel, mask: Mask, centre: float, speed: float) -> Matrices:
        """The part of one channel that has these poles, in the variable (s − centre) / speed."""
        poles = self.poles[place]
        size = int(mask.sum())
        A = np.eye(size, k=1)
        A[-1] = -np.poly((poles[mask] - centre) / speed).real[:0:-1]
        identity = np.eye(size)
        s = speed * A + centre * identity
        B = np.zeros((size, 1), dtype=complex)
        for coefficient in self.ratios[place].top:
            B = (s + self.origin * identity) @ B + coefficient * identity[:, -1:]
        for pole in poles[~mask]:
            B = np.linalg.solve(s - pole * identity, B)
        return A, B.real / speed**size, identity[:1], np.zeros((1, 1))


def _joined(parts: dict[Channel, Matrices], shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """A, B and C of channels side by side."""
    size = sum(len(part[0]) for part in parts.values())
    A, B, C = np.zeros((size, size)), np.zeros((size, shape[1])), np.zeros((shape[0], size))
    start = 0
    for (i, j), (a, b, c, _) in parts.items():
        own = slice(start, start + len(a))
        A[own, own], B[own, j], C[i, own], start = a, b[:, 0], c[0], own.stop
    return A, B, C


def _equilibrated(sizes: Array) -> tuple[Array, Array]:
    """Scales of the rows and columns that make the largest entry of each about 1."""
    logs = np.log(np.where(sizes > 0, sizes, 1.0))
    rows, columns = np.nonzero(sizes > 0)
    design = np.hstack([np.eye(len(sizes))[rows], np.eye(sizes.shape[1])[columns]])
    fitted = np.exp(np.linalg.lstsq(design, logs[rows, columns])[0][len(sizes) :])
    by_row = (sizes / fitted).max(axis=1)
    by_row[by_row == 0] = 1.0
    by_column = (sizes / by_row[:, None]).max(axis=0)
    return by_row, np.where(by_column > 0, by_column, 1.0)


def _reachable(A: Array, B: Array, C: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """The part of a well scaled system that its inputs can move, by the staircase method."""
    basis, fresh = np.zeros((len(A), 0)), B
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, strengths, _ = np.linalg.svd(fresh, full_matrices=False)
        found = directions[:, strengths > tolerance]
        basis, fresh = np.hstack([basis, found]), A @ found
    return basis.T @ A @ basis, basis.T @ B, C @ basis
