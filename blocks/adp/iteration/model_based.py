"""The paper's model-based policy iteration, on the same bases as `learn`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from loopwright.blocks.adp.bases import Basis, Features
from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.adp.iteration.discounting import Iterate, PolicyIteration
from loopwright.blocks.adp.numerics import column_scales, condition, least_squares, rms
from loopwright.blocks.adp.policy import Policy
from loopwright.blocks.adp.problem import Problem
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.differences import differences, one_by_one

# For the critic's gradient, over each state's size.
DIFFERENCE_STEP = 1e-5
# Those differences are good to about 1e-10, so this leaves the weights three digits.
WORST_CONDITION = 1e7


def policy_iteration(
    drift: Callable[[Array], ArrayLike],
    gain: Callable[[Array], ArrayLike],
    points: ArrayLike,
    *,
    q: Callable[[Array], ArrayLike],
    R: ArrayLike,
    critic: Basis,
    actor: Basis,
    bound: ArrayLike | None = None,
    reference: Basis | None = None,
    discount: float = 0.0,
    staged: bool = True,
) -> Policy:
    """Solve the problem of `learn` for a known model x' = drift(x) + gain(x) u, at `points`.

    Parameters
    ----------
    drift, gain : callable
        `drift` maps one state (n,) to (n,), and `gain` maps it to (n, inputs).
    points : array_like
        The states at which the equations are solved, one a row. With a `reference` basis, a
        state is the augmented one: the error, then the reference.
    q, R, critic, actor, bound, reference, discount, staged
        As in `learn`.

    Examples
    --------
    >>> from loopwright.blocks import adp
    >>> policy = adp.policy_iteration(
    ...     lambda x: x, lambda x: 1.0, np.linspace(-1, 1, 9), q=lambda x: (x**2).sum(-1), R=1.0,
    ...     critic=adp.Polynomial(2), actor=adp.Polynomial(1),
    ... )
    >>> policy(1.0).round(3)
    array([-2.414])
    """
    points, rates, gains = _evaluate(drift, gain, points)
    size = points.shape[1]
    if reference is not None and size % 2:
        raise LearningError("with a reference basis, each point is an error and then a reference.")
    split = size if reference is None else size // 2
    features = Features(critic, actor, reference)
    problem = Problem(points[:, :split], points[:, split:], gains.shape[2], features, q, R, bound)

    def terms(at: Array) -> Array:
        return problem.critic_terms(at[:, :split], at[:, split:])

    values, actions = terms(points), problem.actor_terms(problem.error, problem.reference)
    conditioning = max(condition(values), condition(actions))
    if len(points) < problem.size or not conditioning < WORST_CONDITION:
        raise LearningError(
            f"{len(points)} points cannot tell the {problem.size} weights apart. "
            "Give more points, spread over the states that matter, or use smaller bases."
        )
    steps = DIFFERENCE_STEP * column_scales(points)
    gradients = differences(one_by_one(lambda move: terms(points + move)), np.zeros(size), steps)
    along_drift = np.einsum("pkn,pn->pk", gradients, rates)
    along_inputs = gradients @ gains
    state_cost = problem.state_cost(problem.error)

    def improve(weights: Array, discount: float) -> Iterate:
        mu, effort = problem.feedback(actions @ weights)
        regressors = along_drift + np.einsum("pkm,pm->pk", along_inputs, mu) - discount * values
        cost = state_cost + effort
        value = least_squares(regressors, -cost)
        demanded = -0.5 * np.linalg.solve(problem.R, (value @ along_inputs).T).T
        residual = rms(regressors @ value + cost) / rms(cost)
        return Iterate(value, least_squares(actions, demanded), residual, discount)

    rate = np.max(rms(rates, axis=0)[:split] / problem.scale) or 1.0
    iteration = PolicyIteration(problem, improve)
    history = iteration.run(discount, rate, staged)
    return problem.policy(
        iteration.report(history, condition=conditioning, method="model", solver="the given model")
    )


def _evaluate(
    drift: Callable[[Array], ArrayLike], gain: Callable[[Array], ArrayLike], points: ArrayLike
) -> tuple[Array, Array, Array]:
    states = np.asarray(points, dtype=float)
    if states.ndim not in (1, 2) or not states.size or not np.isfinite(states).all():
        raise LearningError("points must hold finite numbers, one row for each state.")
    states = states.reshape(len(states), -1)
    count, size = states.shape
    rates = np.array([drift(x) for x in states], dtype=float).reshape(count, -1)
    gains = np.array([gain(x) for x in states], dtype=float)
    gains = gains.reshape(count, -1, 1) if gains.ndim < 3 else gains
    if not (
        rates.shape == gains.shape[:2] == states.shape and np.isfinite(rates + gains.sum(2)).all()
    ):
        raise LearningError(
            f"at each point, drift must give {size} finite numbers, and gain a finite matrix of "
            f"{size} rows with a column for each input."
        )
    return states, rates, gains
