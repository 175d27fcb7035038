"""A model of one step of the plant, linear in its weights, and the data that it is fitted to."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from loopwright.blocks.adp.bases import Polynomial, products
from loopwright.compose.support.arrays import Array, Indices
from loopwright.compose.support.differences import differences, one_by_one

# Other weights that the data allow: enough to see a risk of one in a hundred.
DRAWS = 100
# For the model's Jacobians, in variables of unit size.
DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Steps:
    """Intervals in scaled variables. `length` is each one's duration over the usual period."""

    start: Array
    end: Array
    u: Array
    length: Array
    position: Indices

    def __len__(self) -> int:
        return len(self.u)

    def part(self, rows: Indices) -> Steps:
        """These rising rows. An episode is cut where one is left out."""
        first = (self.position[rows] == 0) | (np.diff(rows, prepend=-2) != 1)
        index = np.arange(len(rows))
        position = index - np.maximum.accumulate(np.where(first, index, 0))
        return Steps(self.start[rows], self.end[rows], self.u[rows], self.length[rows], position)


@dataclass(frozen=True, eq=False)
class ModelTerms:
    """The terms whose weighted sum is the state's change: z, u, a constant, then nonlinear ones.

    The drift is a polynomial of `degree`, and the input's gain one of `gain_degree`. Outside the
    data's box from `low` to `high` the nonlinear terms stay at their values on its edge.
    With `uneven` sampling, further terms take up what a step's length changes.
    """

    low: Array
    high: Array
    degree: int = 1
    gain_degree: int = 0
    constant: bool = True
    uneven: bool = False

    @property
    def linear(self) -> bool:
        return (self.degree, self.gain_degree) == (1, 0)

    def count(self, inputs: int) -> int:
        n = len(self.low)
        drift = math.comb(n + self.degree, n) - 1
        gain = inputs * math.comb(n + self.gain_degree, n)
        return drift + gain + self.constant + self.uneven * (n + inputs)

    def __call__(self, z: Array, u: Array, length: Array | None = None) -> Array:
        parts = [z, u, np.ones((len(z), int(self.constant)))]
        if not self.linear:
            n = z.shape[1]
            inside = np.minimum(np.maximum(z, self.low), self.high)
            powers = Polynomial(max(self.degree, self.gain_degree))(inside)
            parts.append(powers[:, n : math.comb(n + self.degree, n) - 1])
            parts.append(products(u, powers[:, : math.comb(n + self.gain_degree, n) - 1]))
        if not self.uneven:
            return np.concatenate(parts, axis=1)
        stretch = np.ones((len(z), 1)) if length is None else length[:, None]
        return stretch * np.concatenate([*parts, (stretch - 1) * z, (stretch - 1) * u], axis=1)

    def jacobians(
        self, weights: Array, z: Array, u: Array, length: Array | None = None
    ) -> tuple[Array, Array]:
        """F and G of the next state F z + G u, at each row, or for each of stacked `weights`."""
        n, both = z.shape[1], np.hstack([z, u])

        def change(offset: Array) -> Array:
            at = both + offset
            return (self(at[:, :n], at[:, n:], length) @ weights).reshape(-1, n)

        jacobians = differences(one_by_one(change), np.zeros(both.shape[1]), DIFFERENCE_STEP)
        return np.eye(n) + jacobians[..., :n], jacobians[..., n:]


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A fitted model: the next state is z + terms(z, u) @ weights.

    `draws` are other weights that the data allow, drawn from the estimate's distribution.
    `states` are the starts of the steps with the sensor's noise filtered out, `innovations` the
    errors of predicting their ends, and `sensor` that noise's variances. `correction` is the
    Kalman gain, the share of an innovation that moves the state. `deviance` is twice the negative
    log-likelihood, and `drifts` says that the noise includes a load that drifts.
    """

    terms: ModelTerms
    weights: Array
    draws: Array
    states: Array
    innovations: Array
    sensor: Array
    correction: Array
    deviance: float
    drifts: bool = False

    def next(self, z: Array, u: Array) -> Array:
        return z + self.terms(z, u) @ self.weights
