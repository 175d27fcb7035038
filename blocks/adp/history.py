"""Whether earlier samples help to predict the next: the sign of a missing state or a delay."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from loopwright.blocks.adp.bases import Array
from loopwright.blocks.adp.dynamics import Dynamics, Steps
from loopwright.blocks.adp.numerics import column_scales, least_squares, rms, spread_rows

MAX_STATE_LAGS = 8
MAX_INPUT_LAGS = 30
MAX_COLUMNS = 130
MAX_ROWS = 4000
DRAWS = 20
# In standard deviations of what chance explains.
SIGNIFICANT = 5.0
RANK = 1e-9


@dataclass(frozen=True, eq=False)
class History:
    """A linear model on the last few states and inputs, with the draws of its weights.

    `share` is the part of the motion that the past explains and the present does not. `delay`
    is the number of samples by which the input acts late, or 0 if that is not the cause.
    """

    share: float
    delay: int
    state_lags: int
    input_lags: int
    draws: Array

    def closed_loops(self, gain: Array) -> Array:
        """The transition matrix of each draw under u = -gain z. The first is the estimate."""
        m, n = gain.shape
        states, size = n * (self.state_lags + 1), self.draws.shape[1] - m
        law = np.zeros((m, size))
        law[:, :n] = -gain
        loops = np.zeros((len(self.draws), size, size))
        now, past = (
            self.draws[:, states : states + m],
            np.delete(self.draws, np.s_[states : states + m], 1),
        )
        loops[:, :n] = past.mT + now.mT @ law
        loops[:, n:states, : states - n] = np.eye(states - n)
        loops[:, states : states + m] = law
        loops[:, states + m :, states : size - m] = np.eye(size - states - m)
        return loops


def find_history(steps: Steps, model: Dynamics) -> History | None:
    """What the past adds to the model's predictions, if it is more than chance."""
    n, m = steps.start.shape[1], steps.u.shape[1]
    motion = column_scales(model.terms(model.states, steps.u, steps.length) @ model.weights)
    motion = np.maximum(motion, 1e-3 * motion.max())
    if (rms(model.innovations, axis=0) < 1e-6 * motion).all():
        return None
    input_lags = int(min(MAX_INPUT_LAGS, np.median(steps.position)))
    rows = np.flatnonzero(steps.position >= input_lags)
    rows = rows[spread_rows(len(rows), MAX_ROWS)]
    room = min(MAX_COLUMNS, len(rows) // 3 - len(model.weights))
    state_lags = min(MAX_STATE_LAGS, input_lags, max(room // (n + m), int(len(rows) > 5 * (n + m))))
    input_lags = min(input_lags, max(state_lags, (room - n * state_lags) // m))
    if state_lags < 1 or len(rows) < len(model.weights) + n * state_lags + m * input_lags + 15:
        return None
    states = [steps.start[rows - lag] for lag in range(state_lags + 1)]
    inputs = [steps.u[rows - lag] for lag in range(input_lags + 1)]
    present = model.terms(model.states[rows], steps.u[rows], steps.length[rows])
    errors = model.innovations[rows]

    def left(*past: Array) -> Array:
        columns = np.hstack([present, *past])
        rest = errors - columns @ least_squares(columns, errors, RANK)
        return rest.T @ rest / (len(rows) - columns.shape[1])

    alone, full = left(), left(*states[1:], *inputs[1:])
    added = n * state_lags + m * input_lags
    chance = np.sqrt(2 * added) / (len(rows) - present.shape[1] - added)
    real = np.diag(alone - full) > SIGNIFICANT * chance * np.diag(alone)
    if not real.any():
        return None

    def explained(rest: Array) -> float:
        moved = np.diag(model.correction @ (alone - rest) @ model.correction.T)
        return float(np.sqrt(np.max(np.maximum(moved, 0.0)[real] / motion[real] ** 2)))

    share, delay = explained(full), 0
    columns = np.hstack([*states, *inputs, np.ones((len(rows), 1))])
    if explained(left(*inputs[1:])) > 0.9 * share:
        by_lag = least_squares(np.hstack([present, *inputs[1:]]), errors, RANK)[present.shape[1] :]
        delay = 1 + int(np.argmax(np.sum((by_lag / motion).reshape(input_lags, -1) ** 2, axis=1)))
    return History(share, delay, state_lags, input_lags, _draws(columns, steps.end[rows])[:, :-1])


def _draws(columns: Array, ends: Array) -> Array:
    basis, sizes, axes = np.linalg.svd(columns, full_matrices=False)
    kept = sizes > RANK * sizes[0]
    inverse = axes[kept].T / sizes[kept]
    weights = inverse @ (basis[:, kept].T @ ends)
    errors = ends - columns @ weights
    root = np.linalg.qr(errors, mode="r") / np.sqrt(len(ends) - kept.sum())
    normal = np.random.default_rng(0).normal(size=(DRAWS, kept.sum(), len(root)))
    normal[0] = 0.0
    return weights + inverse @ normal @ root
