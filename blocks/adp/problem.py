"""The optimal control problem at a set of sample points, shared by both ways of solving it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from loopwright.blocks.adp.bases import MAX_WEIGHTS, Features, products
from loopwright.blocks.adp.coordinates import Coordinates
from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.adp.numerics import (
    column_scales,
    emphasis,
    least_squares,
    rms,
    second_differences,
)
from loopwright.blocks.adp.policy import Policy, saturate
from loopwright.blocks.adp.report import LearningReport
from loopwright.blocks.checks import as_floats, symmetric
from loopwright.compose import DiagramError
from loopwright.compose.support.arrays import Array

# A function of the reference is dropped when earlier ones explain all but this share of it.
REDUNDANT = 1e-4
# The references at which the value's curvature is tested.
CURVATURE_PROBES = 8
Q_FORM = (
    "q must map states (..., n) to costs (...) that are finite and not negative, "
    "as in q=lambda x: (x**2).sum(axis=-1)."
)


class Problem:
    """The cost and the bases, on samples of the error and the reference.

    Inside, the functions of the reference are made orthonormal on the samples, so a narrow
    family of references still gives a well-posed regression. `policy` undoes that.
    """

    def __init__(
        self,
        error: Array,
        reference: Array,
        inputs: int,
        features: Features,
        q: Callable[[Array], ArrayLike],
        R: ArrayLike,
        bound: ArrayLike | None,
    ) -> None:
        self.error, self.reference, self.inputs = error, reference, inputs
        self.features, self._q = features, q
        self.bound = _checked_bound(bound, inputs)
        self.R = checked_weight(R, inputs, diagonal=bound is not None)
        self.scale = column_scales(error)
        self.emphasis = emphasis(error / self.scale)
        self._check_bases()
        self._mixing = _orthonormalizer(features.of_reference(reference))
        self.schedule_size = self._mixing.shape[1]
        self.critic_size = self.critic_terms(error[:1], reference[:1]).shape[1]
        self.actor_size = self.actor_terms(error[:1], reference[:1]).shape[1]
        self.size = self.critic_size + inputs * self.actor_size
        if self.size > MAX_WEIGHTS:
            raise LearningError(
                f"the bases have {self.size} weights; the limit is {MAX_WEIGHTS}. "
                "Use smaller bases, or learn on fewer variables."
            )
        typical = self.state_cost(error).mean()
        if typical <= 0 and error.any():
            raise LearningError("q is zero at every recorded state. Give some state a cost.")
        if features.anchored and self.state_cost(0 * error[:1]) > 1e-9 * typical:
            raise LearningError(
                "q must be zero at the zero state. "
                "Measure the state from its target, or give the episodes a reference."
            )

    def unanchored(self) -> Problem:
        features = replace(self.features, anchored=False)
        return Problem(
            self.error, self.reference, self.inputs, features, self._q, self.R, self.bound
        )

    def _check_bases(self) -> None:
        if self.features.reference is not None and not self.reference.size:
            raise LearningError(
                "a reference basis needs references. Give (t, x, u, reference) for each episode."
            )
        for role, points in (
            ("critic", self.error),
            ("actor", self.error),
            ("reference", self.reference),
        ):
            basis = getattr(self.features, role)
            if basis is None and role == "reference":
                continue
            terms = basis(points) if callable(basis) else np.nan
            if np.shape(terms)[:-1] != (len(points),) or not np.isfinite(terms).all():
                raise LearningError(
                    f"the {role} basis must map an array (..., n) to finite terms (..., k). "
                    "Use one such as adp.Polynomial(2)."
                )
        if not self.features.of_critic(self.error[:1]).size:
            raise LearningError("a value is at least quadratic. Use critic=adp.Polynomial(2).")

    def critic_terms(self, error: Array, reference: Array) -> Array:
        return products(self.features.of_critic(error), self.schedule(reference))

    def actor_terms(self, error: Array, reference: Array) -> Array:
        return products(self.features.of_actor(error), self.schedule(reference))

    def value(self, critic: Array, error: Array, reference: Array) -> Array:
        by_term = self.features.of_critic(error) @ critic.reshape(-1, self.schedule_size)
        return np.sum(by_term * self.schedule(reference), axis=-1)

    def schedule(self, reference: Array) -> Array:
        return self.features.of_reference(reference) @ self._mixing

    def state_cost(self, error: Array) -> Array:
        try:
            cost = np.asarray(self._q(error), dtype=float)
        except (ValueError, TypeError, IndexError) as cause:
            raise LearningError(f"q failed on states {error.shape}: {cause}. {Q_FORM}") from cause
        if cost.shape != error.shape[:-1] or not (np.isfinite(cost) & (cost >= -1e-12)).all():
            raise LearningError(Q_FORM)
        return cost

    def feedback(self, demanded: Array) -> tuple[Array, Array]:
        """The input μ and its cost U(μ), from the actor's output before the tanh."""
        mu = saturate(demanded, self.bound)
        if self.bound is None:
            return mu, np.sum(mu @ self.R * mu, axis=-1)
        # ln(1 - tanh² D) = -2 ln cosh D, which stays finite at saturation.
        d = demanded / self.bound
        log_cosh = np.logaddexp(d, -d) - np.log(2)
        return mu, 2 * (mu * demanded - self.bound**2 * log_cosh) @ np.diag(self.R)

    def effort(self, mu: Array) -> Array:
        """U(μ), from the input itself."""
        return self.feedback(self._demanded(mu, 1 - 1e-12))[1]

    def _demanded(self, mu: Array, most: float) -> Array:
        if self.bound is None:
            return mu
        return self.bound * np.arctanh(np.clip(mu / self.bound, -most, most))

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.error, self.features)

    @cached_property
    def _second_differences(self) -> Array:
        return second_differences(self.features.of_critic, self.coordinates.lift)

    def curvature(self, critic: Array, reference: Array) -> Array:
        """The value's Hessian around zero error, in the `coordinates`, for each reference."""
        second = self._second_differences
        by_term = second @ critic.reshape(second.shape[-1], -1)
        return np.moveaxis(by_term @ self.schedule(reference).T, -1, 0)

    def least_curvature(self, critic: Array) -> float:
        """The value's lowest curvature at zero error over its highest, at the worst reference."""
        rows = np.linspace(0, len(self.reference) - 1, CURVATURE_PROBES).astype(int)
        curvatures = np.linalg.eigvalsh(self.curvature(critic, self.reference[rows]))
        return float(np.min(curvatures[:, 0] / (np.abs(curvatures).max(axis=1) + 1e-300)))

    def actor_for(self, mu: Array, error: Array, reference: Array) -> Array:
        """The actor's weights that come closest to the feedback `mu`."""
        return least_squares(self.actor_terms(error, reference), self._demanded(mu, 0.999))

    def unmixed(self, weights: Array) -> Array:
        """Weights on the user's own functions of the reference."""
        grouped = weights.reshape(-1, self._mixing.shape[1], *weights.shape[1:])
        return np.einsum("rs,ks...->kr...", self._mixing, grouped).reshape(-1, *weights.shape[1:])

    def policy(self, report: LearningReport) -> Policy:
        """The policy of the report's last iteration."""
        return self._policy(report.critic_weights[-1], report.actor_weights[-1], report)

    def policy_of(self, critic: Array, actor: Array) -> Policy:
        return self._policy(self.unmixed(critic), self.unmixed(actor), None)

    def _policy(self, critic: Array, actor: Array, report: LearningReport | None) -> Policy:
        scheduled = self.features.reference is not None
        return Policy(
            self.features,
            self.error.shape[1],
            critic,
            actor,
            bound=self.bound,
            reference_range=[self.reference.min(0), self.reference.max(0)] if scheduled else None,
            report=report,
        )


def _orthonormalizer(terms: Array) -> Array:
    """A matrix that mixes the columns into orthonormal ones, leaving out the redundant."""
    mixing = np.zeros((terms.shape[1], 0))
    for column, scale in zip(np.eye(terms.shape[1]), column_scales(terms), strict=True):
        mix = column / scale
        mix = mix - mixing @ ((terms @ mix) @ terms @ mixing) / len(terms)
        remainder = rms(terms @ mix)
        if remainder > REDUNDANT:
            mixing = np.column_stack([mixing, mix / remainder])
    return mixing


def _checked_bound(bound: ArrayLike | None, inputs: int) -> Array | None:
    if bound is None:
        return None
    limits = as_floats(bound)
    if limits.shape not in ((), (inputs,)) or not (np.isfinite(limits) & (limits > 0)).all():
        raise LearningError(
            f"bound must be None, a positive number, or one for each of the {inputs} inputs."
        )
    return limits * np.ones(inputs)


def checked_weight(R: ArrayLike, inputs: int, *, diagonal: bool) -> Array:
    try:
        weight = symmetric("R", R, inputs, definite=True)
    except DiagramError as error:
        raise LearningError(str(error)) from None
    if diagonal and np.any(weight != np.diag(np.diag(weight))):
        raise LearningError("with a bound, R must be diagonal. Give one weight for each input.")
    return weight
