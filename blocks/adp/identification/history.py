"""Whether earlier samples help to predict the next: the sign of a missing state or a delay."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from loopwright.blocks.adp.identification.dynamics import FittedModel, Steps
from loopwright.blocks.adp.numerics import column_scales, least_squares, rms, spread_rows
from loopwright.compose.support.arrays import Array, Mask

# The most earlier samples that are tried, and so the longest delay that can be found.
MAX_LAGS = 30
# The most regressors that they may add, which bounds the work.
MAX_COLUMNS = 130
# The most rows of that regression, for the same reason.
MAX_ROWS = 4000
# Draws of its weights. Each costs a large eigenvalue problem.
DRAWS = 20
# What the past must explain, in standard deviations of what chance does.
SIGNIFICANT = 3.5
# Lagged columns are nearly collinear. Singular values under this share count as zero.
RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class History:
    """A linear model on the last few states and inputs, with the draws of its weights.

    `share` is the part of the motion that the past explains and the present does not. `delay`
    is the number of samples by which the input acts late, or 0 if that is not the cause.
    """

    share: float
    delay: int
    state_lags: int
    draws: Array

    def closed_loops(self, gain: Array) -> Array:
        """The transition matrix of each draw under u = -gain z. The first is the estimate."""
        m, n = gain.shape
        states, size = n * (self.state_lags + 1), self.draws.shape[1] - m
        law = np.zeros((m, size))
        law[:, :n] = -gain
        loops = np.zeros((len(self.draws), size, size))
        now = np.s_[states : states + m]
        loops[:, :n] = np.delete(self.draws, now, 1).mT + self.draws[:, now].mT @ law
        loops[:, n:states, : states - n] = np.eye(states - n)
        loops[:, now] = law
        loops[:, states + m :, states : size - m] = np.eye(size - states - m)
        return loops


def find_history(steps: Steps, model: FittedModel) -> History | None:
    """What the past adds to the model's predictions, if it is more than chance."""
    n, m = steps.start.shape[1], steps.u.shape[1]
    motion = column_scales(model.terms(model.states, steps.u, steps.length) @ model.weights)
    motion = np.maximum(motion, 1e-3 * motion.max())
    if (rms(model.innovations, axis=0) < 1e-6 * motion).all():
        return None
    depth = int(min(MAX_LAGS, np.median(steps.position)))
    rows = np.flatnonzero(steps.position >= depth)
    rows = rows[spread_rows(len(rows), MAX_ROWS)]
    room = min(max(MAX_COLUMNS, n + m), (len(rows) - len(model.weights)) // 3)
    state_lags = min(depth, room // (n + m))
    if state_lags < 1:
        return None
    states = [steps.start[rows - lag] for lag in range(state_lags + 1)]
    inputs = [steps.u[rows - lag] for lag in range(min(depth, room // m) + 1)]
    present = model.terms(model.states[rows], steps.u[rows], steps.length[rows])
    errors = model.innovations[rows]
    pairs = [np.hstack(pair) for pair in zip(states[1:], inputs[1:], strict=False)]
    both, late = _Nested(present, pairs, errors), _Nested(present, inputs[1:], errors)
    real = both.significant() | late.significant()
    if not real.any():
        return None

    def share(fit: _Nested) -> float:
        explained = fit.covariances[0] - fit.covariances[fit.order()]
        moved = np.diag(model.correction @ explained @ model.correction.T)
        return float(np.sqrt(np.max(np.maximum(moved, 0.0)[real] / motion[real] ** 2)))

    ends, ones = steps.end[rows], np.ones((len(rows), 1))
    reach = late.order() if share(late) > 0.8 * share(both) else 0
    delay = _delay(inputs[: reach + 1], np.hstack([states[0], ones]), ends / motion)
    lags = _Nested(np.hstack([states[0], inputs[0], ones]), pairs, ends).order(penalty=2.0)
    columns = np.hstack([*states[: lags + 1], *inputs[: max(lags, reach) + 1], ones])
    return History(max(share(both), share(late)), delay, lags, _draws(columns, ends)[:, :-1])


def _delay(inputs: list[Array], others: Array, ends: Array) -> int:
    """The latest lag at which an input has most of its effect. A missing state spreads it out."""
    weights = least_squares(np.hstack([others, *inputs]), ends, RANK_TOLERANCE)[others.shape[1] :]
    effects = np.sum(weights**2, axis=1).reshape(len(inputs), -1)
    peaks = effects.argmax(axis=0)
    sharp = effects.max(axis=0) > 0.35 * effects.sum(axis=0)
    return int(np.max(peaks * sharp))


class _Nested:
    """The residuals' covariances as blocks of regressors are added one after another."""

    def __init__(self, first: Array, blocks: list[Array], targets: Array) -> None:
        self.rows, self.covariances, self.sizes = len(targets), [], []
        basis = np.zeros((self.rows, 0))
        for block in (first, *blocks):
            block = block / column_scales(block)
            for _ in range(2):
                block = block - basis @ (basis.T @ block)
            added, sizes, _ = np.linalg.svd(block, full_matrices=False)
            added = added[:, sizes > RANK_TOLERANCE * np.sqrt(self.rows)]
            basis, targets = np.hstack([basis, added]), targets - added @ (added.T @ targets)
            self.covariances.append(targets.T @ targets / (self.rows - basis.shape[1]))
            self.sizes.append(basis.shape[1])
        self.variances = np.array([np.diag(covariance) for covariance in self.covariances])

    def significant(self) -> Mask:
        """For each target, whether some number of blocks explains more than chance would."""
        sizes = np.array(self.sizes)[1:, None]
        added = sizes - self.sizes[0]
        chance = (SIGNIFICANT * np.sqrt(2 * added) + 3 * SIGNIFICANT) / (self.rows - sizes)
        return (self.variances[1:] * (1 + chance) < self.variances[0]).any(axis=0)

    def order(self, penalty: float | None = None) -> int:
        """How many blocks are worth a `penalty` for each weight: by default the BIC's."""
        penalty = np.log(self.rows) if penalty is None else penalty
        fit = np.log(self.variances + 1e-12 * self.variances[0].max() + 1e-300).mean(axis=1)
        return 1 + int(np.argmin((fit + (penalty - 1) * np.array(self.sizes) / self.rows)[1:]))


def _draws(columns: Array, ends: Array) -> Array:
    basis, sizes, axes = np.linalg.svd(columns, full_matrices=False)
    kept = sizes > RANK_TOLERANCE * sizes[0]
    inverse = axes[kept].T / sizes[kept]
    weights = inverse @ (basis[:, kept].T @ ends)
    errors = ends - columns @ weights
    root = np.linalg.qr(errors, mode="r") / np.sqrt(len(ends) - kept.sum())
    normal = np.random.default_rng(0).normal(size=(DRAWS, kept.sum(), len(root)))
    normal[0] = 0.0
    return weights + inverse @ normal @ root
