"""Linear-quadratic control with a held input, for a whole stack of models at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loopwright.compose.support.arrays import Array

# Each doubles the horizon, so this many sum a billion steps.
DOUBLINGS = 30
# The cost of an unstable loop. It is finite, so that ratios of costs stay numbers.
HUGE = 1e30
# A step that is this many times shorter stands for continuous time.
SUBSTEPS = 200


def spectral_radius(transitions: Array) -> Array:
    return np.abs(np.linalg.eigvals(transitions)).max(axis=-1)


@dataclass(frozen=True, eq=False)
class Regulators:
    """Plants z⁺ = f z + g u, whose steps cost uᵀru and the mean of zᵀqz along the way.

    Each step's cost is `discount_factor` times that of the step before.
    """

    f: Array
    g: Array
    q: Array
    r: Array
    discount_factor: float

    def cost(self, gain: Array) -> Array:
        """The matrix of the cost to go under u = -gain z. It is HUGE for an unstable loop."""
        loop = self.f - self.g @ gain
        along = self.q @ loop
        total = (self.q + (along + along.mT) / 2 + loop.mT @ along) / 3 + gain.mT @ self.r @ gain
        loop = np.sqrt(self.discount_factor) * loop
        with np.errstate(all="ignore"):
            for _ in range(DOUBLINGS):
                total, loop = total + loop.mT @ total @ loop, loop @ loop
                if not (np.abs(loop) > 1e-6).any():
                    break
        finite = (np.abs(total) < HUGE).all(axis=(-2, -1), keepdims=True)
        return np.where(finite, total, HUGE * np.eye(len(self.q)))

    @cached_property
    def best(self) -> Array:
        """The optimal gains, by the doubling algorithm for the Riccati equation."""
        f, g, q = self.f, self.g, self.q
        r = self.r + g.mT @ q @ g / 3
        cross = g.mT @ q @ (np.eye(len(q)) / 6 + f / 3)
        offset = np.linalg.solve(r, cross)
        plain = (q + (q @ f + f.mT @ q) / 2 + f.mT @ q @ f) / 3 - cross.mT @ offset
        f, g = np.sqrt(self.discount_factor) * (f - g @ offset), np.sqrt(self.discount_factor) * g
        value = _riccati(f, g @ np.linalg.solve(r, g.mT), plain)
        return (offset + np.linalg.solve(r + g.mT @ value @ g, g.mT @ value @ f)).astype(float)

    @cached_property
    def best_unheld(self) -> Array:
        """The optimal gains for an input that is not held: those for a far shorter step."""
        eye = np.eye(len(self.q))
        # The bilinear map to continuous time, and back at the shorter step.
        inverse = 2 * np.linalg.pinv(eye + self.f) / SUBSTEPS
        a, b = inverse @ (self.f - eye), inverse @ self.g
        back = np.linalg.pinv(eye - a / 2)
        discount_factor = self.discount_factor ** (1 / SUBSTEPS)
        return Regulators(back @ (eye + a / 2), back @ b, self.q, self.r, discount_factor).best


def _riccati(f: Array, reach: Array, value: Array) -> Array:
    """A model that cannot be stabilized stops at a horizon where its value is still finite."""
    eye = np.eye(f.shape[-1])
    # A tiny cost on every state makes each mode detectable, so the solution is the stabilizing one.
    value = value + 1e-12 * eye * np.abs(value).max()
    limit = 1e12 * np.abs(value).max()
    for _ in range(DOUBLINGS):
        inverse = np.linalg.inv(eye + reach @ value)
        grown = value + f.mT @ value @ inverse @ f
        going = (np.abs(grown) < limit).all(axis=(-2, -1), keepdims=True)
        going &= (np.abs(f) < 1e8).all(axis=(-2, -1), keepdims=True)
        f = np.where(going, f, 0.0)
        value = np.where(going, grown, value)
        f, reach = f @ inverse @ f, reach + f @ inverse @ reach @ f.mT
        if np.abs(f).max() < 1e-6:
            break
    return value
