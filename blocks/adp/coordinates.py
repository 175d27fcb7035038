"""The variables in which a plant is modelled and checked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from loopwright.blocks.adp.bases import Features, Polynomial
from loopwright.blocks.adp.numerics import column_scales, least_squares, spread_rows
from loopwright.compose.support.arrays import Array, Indices

# Up to this many states are modelled whole, even if the bases see only a projection of them.
MAX_WHOLE = 16
# More states than this are modelled by so many of their principal components.
MAX_VARIABLES = 90
# A column is independent if earlier ones leave this share of it unexplained.
INDEPENDENT = 1e-9


@dataclass(frozen=True, eq=False)
class Coordinates:
    """z = error @ reduce has unit RMS in each column, and z @ lift is a typical error for z."""

    reduce: Array
    lift: Array

    @classmethod
    def of(cls, error: Array, features: Features) -> Coordinates:
        scale, states = column_scales(error), error.shape[1]
        sample = error[spread_rows(len(error), max(2000, 4 * states))] / scale
        bases = features.critic, features.actor
        seen = [b.projection for b in bases if isinstance(b, Polynomial)]
        projected = len(seen) == 2 and all(matrix is not None for matrix in seen)
        if states <= (MAX_WHOLE if projected else MAX_VARIABLES) and (
            not projected or _independent(sample).size == states
        ):
            return cls(np.diag(1 / scale), np.diag(scale))
        if projected:
            reduce = np.vstack(seen).T
        else:
            reduce = (
                np.linalg.svd(sample, full_matrices=False)[2][:MAX_VARIABLES].T / scale[:, None]
            )
        sample = sample * scale
        reduce = reduce[:, _independent(sample @ reduce)]
        reduce = reduce / column_scales(error @ reduce)
        return cls(reduce, least_squares(sample @ reduce, sample))


def _independent(columns: Array) -> Indices:
    """The numbers of the columns that earlier ones do not explain."""
    basis, kept = np.zeros((len(columns), 0)), []
    for number, column in enumerate(columns.T):
        rest = column - basis @ (column @ basis)
        rest = rest - basis @ (rest @ basis)
        if np.linalg.norm(rest) > INDEPENDENT * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(number)
    return np.array(kept or [0])
