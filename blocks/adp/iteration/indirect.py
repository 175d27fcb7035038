"""Policy iteration on models that were fitted to the data, for an input that is held."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from loopwright.blocks.adp.identification.surrogate import LocalPlant
from loopwright.blocks.adp.iteration.discounting import Iterate
from loopwright.blocks.adp.numerics import (
    RANK_TOLERANCE,
    column_scales,
    condition,
    emphasis,
    rms,
    solve,
)
from loopwright.blocks.adp.problem import Problem
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.differences import differences, one_by_one

Projection = Literal["galerkin", "least squares"]

# The points at which the equations are solved: so many for each term of the larger basis.
POINTS_A_TERM = 5
# The fewest points for each model, so that small bases also see the whole region.
MIN_POINTS = 300
# For the value's gradient, in variables of unit size.
DIFFERENCE_STEP = 1e-4


class ModelEquations:
    """The Bellman equation of one period at points drawn around the data, out to `reach` of it.

    The value of a policy is linear in the critic's weights. The next policy is a Newton step
    toward the held input that makes the period's cost and the next state's value least.
    Galerkin's projection makes the residual orthogonal to the critic's terms.
    """

    def __init__(self, problem: Problem, plants: Sequence[LocalPlant], reach: float = 1.0) -> None:
        self.problem, self.plants, self.lift = problem, plants, problem.coordinates.lift
        terms = max(problem.critic_size, problem.actor_size)
        count = max(MIN_POINTS, POINTS_A_TERM * terms // len(plants))
        self.z = reach * np.stack([plant.points(count) for plant in plants])
        self.reference = np.concatenate(
            [
                plant.references[np.arange(count) * len(plant.references) // count]
                for plant in plants
            ]
        )
        self.error = np.concatenate(self.z) @ self.lift
        self.values = problem.critic_terms(self.error, self.reference)
        self.actions = problem.actor_terms(self.error, self.reference)
        self.emphasis = np.concatenate(
            [emphasis(z / plant.spread) for z, plant in zip(self.z, plants, strict=True)]
        )[:, None]
        self.condition = condition(self.values)
        weighted = self.actions * np.sqrt(self.emphasis)
        scales = column_scales(weighted)
        self._fit_actor = np.linalg.pinv(weighted / scales, RANK_TOLERANCE) / scales[:, None]
        self._fit_actor *= np.sqrt(self.emphasis.T)
        self._state_cost = problem.state_cost(self.error)
        self._gains = np.concatenate(
            [
                plant.jacobians(z, np.zeros((count, problem.inputs)))[1]
                for z, plant in zip(self.z, plants, strict=True)
            ]
        )

    def regulator(self) -> Array:
        """The actor's weights that come closest to each model's linear-quadratic regulator."""
        mu = [-z @ plant.nominal.best[0].T for z, plant in zip(self.z, self.plants, strict=True)]
        return self._fit_actor @ np.concatenate(mu)

    def improve(self, projection: Projection, actor: Array, discount: float) -> Iterate:
        problem, period = self.problem, self.plants[0].period
        discount_factor = np.exp(-discount * period)
        demanded = self.actions @ actor
        mu, effort = problem.feedback(demanded)
        held = mu.reshape(len(self.plants), -1, problem.inputs)
        after = np.concatenate(
            [plant.next(z, u) for plant, z, u in zip(self.plants, self.z, held, strict=True)]
        )
        after = after @ self.lift
        cost = self._mean_cost(after) + effort
        # The period's cost counts from its middle, hence the square roots.
        change = np.sqrt(discount_factor) * problem.critic_terms(
            after, self.reference
        ) - self.values / np.sqrt(discount_factor)
        ones = np.ones((len(cost), int(not problem.features.anchored)))
        regressors = np.hstack([change / period, ones])
        tests = np.hstack([self.values, ones]) if projection == "galerkin" else regressors
        instruments = tests * self.emphasis
        weights = solve(instruments.T @ regressors, -cost @ instruments)
        critic = weights[: problem.critic_size]
        share = np.sqrt(discount_factor) / period

        def ahead(offset: Array) -> Array:
            error = after + offset @ self.lift
            return self._mean_cost(error) + share * problem.value(critic, error, self.reference)

        gradient = differences(one_by_one(ahead), np.zeros(len(self.lift)), DIFFERENCE_STEP)
        gradient = (gradient[:, None] @ self._gains)[:, 0] / 2
        curvature = self.plants[0].q / 3 + share / 2 * problem.curvature(critic, self.reference)
        hessian = self._gains.mT @ curvature @ self._gains
        if problem.bound is not None:
            hessian *= 1 - (mu / problem.bound)[:, None, :] ** 2
        step = np.linalg.solve(problem.R + hessian, (demanded @ problem.R + gradient)[..., None])
        residual = rms(regressors @ weights + cost) / rms(cost)
        return Iterate(critic, self._fit_actor @ (demanded - step[..., 0]), residual, discount)

    def _mean_cost(self, after: Array) -> Array:
        """Simpson's rule along the straight line to the next state."""
        cost = self.problem.state_cost
        return (self._state_cost + 4 * cost((self.error + after) / 2) + cost(after)) / 6
