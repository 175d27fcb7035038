"""Off-policy integral reinforcement learning: Algorithm 1 of Chen et al., from data alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from loopwright.blocks.adp.bases import Array, Basis, Features, products
from loopwright.blocks.adp.episodes import Intervals
from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.adp.iteration import Iterate, PolicyIteration, Progress
from loopwright.blocks.adp.policy import Policy
from loopwright.blocks.adp.problem import Problem, column_scales, condition, rms
from loopwright.blocks.adp.report import LearningReport

WORST_CONDITION = 1e7
MIN_EXPLORATION = 1e-3
MAX_UNCERTAINTY = 0.5
QUIET_RESIDUAL = 0.03
MAX_PLAIN_RESIDUAL = 0.3
HELD_OUT_SHARE = 5
HELD_OUT_RUNS = 40


def learn(
    episodes: Iterable[Sequence[Any]],
    *,
    q: Callable[[Array], Any],
    R: Any,
    critic: Basis,
    actor: Basis,
    bound: Any = None,
    reference: Basis | None = None,
    discount: float = 0.0,
    staged: bool = True,
    anchored: bool = True,
    progress: Progress | None = None,
) -> Policy:
    """Learn the feedback that minimizes ∫ exp(-discount t) (q(x) + U(u)) dt.

    The plant is any x' = f(x) + s(x) u, and only its `episodes` are seen: each is (t, x, u), or
    (t, x, u, reference) for tracking, where `q`, `critic` and `actor` take the error. A
    `reference` basis lets the weights vary with the reference. U(u) is uᵀRu, or with a `bound`
    the penalty that keeps |u| below it.

    `staged=False` starts at the final discount, as the paper does. `anchored=False` frees the
    value and the feedback at zero error, for a plant with an unknown constant load. `progress`
    is called with the share of the work done. Raises `LearningError` in place of a bad policy.
    """
    data = Intervals.of(episodes)
    features = Features(critic, actor, reference, anchored)
    problem = Problem(data.error[0], data.reference[0], data.u.shape[1], features, q, R, bound)
    equations = _BellmanEquations(problem, data)
    conditioning = equations.check_excitation()
    speed = (data.error[1] - data.error[0]) / data.duration[:, None]
    rate = min(np.max(rms(speed, axis=0) / problem.scale), 0.25 / np.median(data.duration))

    def solve(instrumented: bool, progress: Progress | None) -> LearningReport:
        iteration = PolicyIteration(problem, partial(equations.improve, instrumented))
        history = iteration.run(discount, rate, staged, progress)
        held_out, uncertainty = equations.validate(instrumented, history[-1])
        figures = {"condition": conditioning, "held_out": held_out, "uncertainty": uncertainty}
        return iteration.report(history, **figures)

    # Instruments cope better with noise, and least squares with bases that are not exact.
    # A small residual shows that there is too little noise to bias least squares.
    outcome: LearningReport | LearningError
    try:
        outcome = solve(True, progress)
        residual = outcome.residuals[-1]
    except LearningError as error:
        outcome, residual = error, np.inf
    if residual < MAX_PLAIN_RESIDUAL or isinstance(outcome, LearningError):
        with suppress(LearningError):
            plain = solve(False, None)
            if plain.residuals[-1] < np.clip(residual / 2, QUIET_RESIDUAL, MAX_PLAIN_RESIDUAL):
                outcome = plain
    if isinstance(outcome, LearningError):
        raise outcome
    return problem.policy(outcome)


class _BellmanEquations:
    """One equation for each interval, linear in the next critic's and actor's weights:

        ΔV / Δt - discount V + 2 aᵀR (u - μ) + q + U(μ) = c

    Here μ is the current policy, a is the next one before its tanh, and the terms are averaged
    by the trapezoid rule. The constant c takes up the cost that noise or a steady load adds.

    A disturbance during an interval enters ΔV, and would bias plain least squares. When
    `instrumented`, the residual is made orthogonal to the terms at the interval's start alone.
    """

    def __init__(self, problem: Problem, data: Intervals) -> None:
        self.problem, self.u = problem, data.u
        self.needed = 2 * (problem.size + 1)
        if len(data.u) < self.needed:
            raise LearningError(
                f"too little data: {len(data.u)} intervals for {problem.size} weights. "
                f"Record at least {self.needed}, or use smaller bases."
            )
        start, end = problem.critic_terms(data.error, data.reference)
        self.value_at_start = start
        self.value_rate = (end - start) / data.duration[:, None]
        self.value_mean = (end + start) / 2
        self.actor_terms = problem.actor_terms(data.error, data.reference)
        self.state_cost = (
            problem.state_cost(data.error[0]) + problem.state_cost(data.error[1])
        ) / 2
        self._actor_part = slice(problem.critic_size, problem.size)

    def _system(
        self, instrumented: bool, actor: Array, discount: float
    ) -> tuple[Array, Array, Array]:
        """The instruments, the regressors and the running cost."""
        mu, effort = self.problem.feedback(self.actor_terms @ actor)
        start, end = products(self.actor_terms, (self.u - mu) @ self.problem.R)
        ones = np.ones((len(self.u), int(instrumented or not self.problem.features.anchored)))
        regressors = np.hstack([self.value_rate - discount * self.value_mean, start + end, ones])
        instruments = np.hstack([self.value_at_start, start, ones]) if instrumented else regressors
        return (
            instruments * self.problem.emphasis[:, None],
            regressors,
            self.state_cost + effort.mean(axis=0),
        )

    def improve(self, instrumented: bool, actor: Array, discount: float) -> Iterate:
        instruments, regressors, cost = self._system(instrumented, actor, discount)
        weights = _solve(instruments.T @ regressors, -cost @ instruments)
        residual = rms(regressors @ weights + cost) / rms(cost)
        critic, improved = weights[: self._actor_part.start], weights[self._actor_part]
        return Iterate(critic, improved.reshape(actor.shape), residual, discount)

    def check_excitation(self) -> float:
        """Refuse data that cannot determine the weights. Gives the condition number."""
        known = np.column_stack([self.actor_terms[0], np.ones(len(self.u))])
        known /= column_scales(known)
        unexplained = self.u - known @ np.linalg.lstsq(known, self.u, rcond=None)[0]
        exploration = rms(unexplained, axis=0) / column_scales(self.u)
        if exploration.min() < MIN_EXPLORATION:
            raise LearningError(
                f"too little excitation: input {int(exploration.argmin())} is constant or a "
                "function of the state, so its effect cannot be told from the plant's own motion. "
                "Add exploration noise to it while recording."
            )
        zero = np.zeros((self.problem.actor_size, self.problem.inputs))
        number = condition(self._system(True, zero, 0.0)[0])
        if not number < WORST_CONDITION:
            idle = np.flatnonzero(~self.problem.error.any(axis=0))
            cause = f"state {idle[0]} is always zero" if idle.size else f"condition {number:.1e}"
            raise LearningError(
                f"too little excitation: the data cannot tell the {self.problem.size} weights "
                f"apart ({cause}). Start episodes from more varied states, "
                "explore each input on its own, or use smaller bases with no redundant terms."
            )
        return number

    def validate(self, instrumented: bool, last: Iterate) -> tuple[float, float]:
        """The held-out residual and the feedback's relative standard error, if both are sound."""
        instruments, regressors, cost = self._system(instrumented, last.actor, last.discount)
        moments = instruments.T @ regressors
        residuals = regressors @ _solve(moments, -cost @ instruments) + cost

        # Whole runs of rows are held out, because neighbouring rows are nearly copies.
        held = np.arange(len(cost)) * HELD_OUT_RUNS // len(cost) % HELD_OUT_SHARE == 2
        kept = instruments[~held]
        try:
            refit = _solve(kept.T @ regressors[~held], -cost[~held] @ kept)
            held_out = float(rms(regressors[held] @ refit + cost[held]) / rms(cost))
        except np.linalg.LinAlgError:
            held_out = np.inf
        # Noise is new in each interval. What neighbours share is a misfit of the bases.
        if np.mean(residuals[1:] * residuals[:-1]) > np.mean(cost**2):
            raise LearningError(
                "the bases cannot represent this plant's value and policy: their misfit exceeds "
                "the running cost. Use richer bases, a discount, or data from a smaller region."
            )

        influence = _solve(moments, instruments.T * residuals)[self._actor_part]
        by_input = influence.reshape(*last.actor.shape, -1).swapaxes(0, 1)
        terms = self.actor_terms[0]
        gram = terms.T @ terms
        variance = sum(np.sum(gram * (rows @ rows.T)) for rows in by_input)
        uncertainty = float(np.sqrt(variance / (np.sum((terms @ last.actor) ** 2) + 1e-300)))
        if uncertainty > MAX_UNCERTAINTY or held_out > max(0.5, 5 * last.residual):
            raise LearningError(
                f"the data do not support the policy: its standard error is {uncertainty:.0%} of "
                f"its size, and the Bellman residual is {last.residual:.2g} on fitted data and "
                f"{held_out:.2g} on held-out data. Record more, explore more strongly, use "
                "smaller bases or a discount, and check that u is the input really applied."
            )
        return held_out, uncertainty


def _solve(matrix: Array, right: Array) -> Array:
    """Solve after scaling rows and columns, whose units differ by many orders of magnitude."""
    rows = column_scales(matrix.T)
    matrix = matrix / rows[:, None]
    columns = column_scales(matrix)
    return (np.linalg.solve(matrix / columns, (right.T / rows).T).T / columns).T
