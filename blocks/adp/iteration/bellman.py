"""The regression of Algorithm 1, on recorded data alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from loopwright.blocks.adp.bases import products
from loopwright.blocks.adp.data.episodes import Intervals, held_out_rows
from loopwright.blocks.adp.errors import LearningError, refusal
from loopwright.blocks.adp.iteration.discounting import Iterate
from loopwright.blocks.adp.numerics import (
    WORST_CONDITION,
    column_scales,
    condition,
    least_squares,
    positive_part,
    rms,
    solve,
)
from loopwright.blocks.adp.problem import Problem
from loopwright.compose.support.arrays import Array

# Normal equations square the condition number. Above this they give way to an orthogonal solve.
MAX_NORMAL_CONDITION = 1e4


@dataclass(frozen=True)
class Estimator:
    """How the equations are set up.

    Each spans `window` samples. Its instruments come from `lag` samples before its start, or
    with None it is solved by least squares. `held` learns the best input to hold for a sample.
    """

    lag: int | None
    window: int = 1
    held: bool = False

    def __str__(self) -> str:
        kinds = {None: "least squares", 0: "instruments", 1: "instruments from the sample before"}
        parts = [kinds[self.lag]]
        if self.window > 1:
            parts.append(f"intervals of {self.window} samples")
        if self.held:
            parts.append("Q-learning for a held input")
        return ", ".join(parts)


class BellmanEquations:
    """One equation for each interval, linear in the next critic's and actor's weights:

        ΔV / Δt - discount V + 2 aᵀR (u - μ) + q + U(μ) = c

    Here μ is the current policy, a is the next one before its tanh, and the terms are averaged
    by the trapezoid rule. The constant c takes up the cost that noise or a steady load adds.

    A disturbance during an interval enters ΔV, and would bias plain least squares. Instruments
    make the residual orthogonal to the terms at the interval's start alone. Sensor noise is in
    those terms too, but not in the sample before.

    For a held input, a and μ are taken at the start of each sample, and the right side gains
    uᵀHu - μᵀHμ with an unknown H. The next policy is then (R + H)⁻¹ R a.
    """

    def __init__(self, problem: Problem, data: Intervals, estimator: Estimator) -> None:
        self.problem, self.estimator, self.data = problem, estimator, data
        lag, window = estimator.lag or 0, estimator.window
        self._first = np.flatnonzero(data.position >= lag + window - 1) - (window - 1)
        self._known = self._first - lag
        self._pairs = np.triu_indices(problem.inputs if estimator.held else 0)
        size = problem.size + len(self._pairs[0]) * problem.schedule_size
        if len(self._first) < 2 * (size + 1):
            cause = f"too little data: {len(self._first)} intervals for {size} weights"
            raise LearningError(
                refusal(cause, f"Record at least {2 * (size + 1)}, or use smaller bases.")
            )
        start, end = problem.critic_terms(data.error, data.reference)
        self._value_known = start[self._known]
        self._value_rate = self._mean((end - start) / data.duration[:, None])
        self._value_mean = self._mean((end + start) / 2)
        at_both_ends = problem.actor_terms(data.error, data.reference)
        self._actor_terms = at_both_ends[:1] if estimator.held else at_both_ends
        cost = problem.state_cost(data.error).mean(axis=0)
        if estimator.held:  # Simpson's rule, as the sampling may be coarse
            cost = (cost + 2 * problem.state_cost(data.error.mean(axis=0))) / 3
        self._state_cost = cost
        self._schedule = problem.schedule(data.reference[0])
        self._u, self._squares = self._mean(data.u), self._mean(self._square(data.u))
        zero = np.zeros((problem.actor_size, problem.inputs))
        self.condition = condition(self._system(zero, 1 / data.duration.sum())[0])
        if not self.condition < WORST_CONDITION:
            raise LearningError(
                refusal(
                    f"too little excitation: the data cannot tell the {size} weights apart "
                    f"(condition {self.condition:.1e})",
                    "Start episodes from more varied states, explore each input on its own, or "
                    "use smaller bases with no redundant terms.",
                )
            )

    def _mean(self, values: Array) -> Array:
        """The mean over time in each equation's interval."""
        if self.estimator.window == 1:
            return values[self._first] if self.estimator.lag else values
        duration = self.data.duration.reshape(-1, *[1] * (values.ndim - 1))
        weighted = values * duration
        shifts = range(self.estimator.window)
        total = np.asarray(sum(weighted[self._first + k] for k in shifts))
        return total / sum(duration[self._first + k] for k in shifts)

    def _square(self, u: Array) -> Array:
        return products(u[:, self._pairs[0]] * u[:, self._pairs[1]], self._schedule)

    def _system(self, actor: Array, discount: float) -> tuple[Array, Array, Array]:
        """The instruments, the regressors and the running cost."""
        problem, known = self.problem, self._known
        mu, effort = problem.feedback(self._actor_terms @ actor)
        sides = zip(self._actor_terms, (self.data.u - mu) @ problem.R, strict=True)
        explored = self._mean(reduce(np.add, (products(a, 2 / len(mu) * off) for a, off in sides)))
        squares = self._square(mu[0])
        instrumented = self.estimator.lag is not None
        ones = np.ones((len(known), int(instrumented or not problem.features.anchored)))
        value = self._value_rate - discount * self._value_mean
        regressors = np.hstack([value, explored, self._mean(squares) - self._squares, ones])
        del explored
        if instrumented:
            explored = products(self._actor_terms[0][known], (self._u - mu[0][known]) @ problem.R)
            instruments = np.hstack(
                [self._value_known, explored, squares[known] - self._squares, ones]
            )
        else:
            instruments = regressors.copy()
        instruments *= problem.emphasis[known, None]
        return instruments, regressors, self._mean(self._state_cost + effort.mean(axis=0))

    def _solve(self, instruments: Array, regressors: Array, cost: Array) -> Array:
        if self.condition > MAX_NORMAL_CONDITION:
            instruments = np.linalg.qr(instruments / column_scales(instruments))[0]
        return solve(instruments.T @ regressors, -cost @ instruments)

    def improve(self, actor: Array, discount: float) -> Iterate:
        problem = self.problem
        instruments, regressors, cost = self._system(actor, discount)
        weights = self._solve(instruments, regressors, cost)
        residual = rms(regressors @ weights + cost) / rms(cost)
        improved = weights[problem.critic_size : problem.size].reshape(actor.shape)
        if self.estimator.held:
            improved = self._for_held_input(improved, weights[problem.size :])
        return Iterate(weights[: problem.critic_size], improved, residual, discount)

    def _for_held_input(self, actor: Array, weights: Array) -> Array:
        problem, pairs = self.problem, len(self._pairs[0])
        rows = slice(None, None, max(1, len(self._schedule) // (10 * len(actor))))
        weights = weights[: pairs * problem.schedule_size].reshape(pairs, -1)
        h = np.zeros((len(self._schedule[rows]), problem.inputs, problem.inputs))
        h[:, *self._pairs] = self._schedule[rows] @ weights.T
        hessian = problem.R + positive_part(h)
        if problem.schedule_size == 1:
            return np.linalg.solve(hessian[0], problem.R @ actor.T).T
        terms = self._actor_terms[0][rows]
        demanded = np.linalg.solve(hessian, (terms @ actor @ problem.R)[..., None])
        return least_squares(terms, demanded[..., 0])

    def held_out(self, last: Iterate) -> float:
        """The residual on intervals that are left out of a refit."""
        instruments, regressors, cost = self._system(last.actor, last.discount)
        held = held_out_rows(len(cost))
        instruments[held] = 0.0
        try:
            refit = self._solve(instruments, regressors, cost)
        except np.linalg.LinAlgError:
            return np.inf
        return float(rms(regressors[held] @ refit + cost[held]) / rms(cost))
