"""The optimal control problem at a set of sample points, shared by both ways of solving it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.blocks.adp.bases import MAX_WEIGHTS, Array, Features, products
from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.adp.policy import Policy, saturate
from loopwright.blocks.adp.report import LearningReport
from loopwright.blocks.checks import as_floats, symmetric
from loopwright.compose import DiagramError

# A function of the reference is dropped when earlier ones explain all but this share of it.
REDUNDANT = 1e-4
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
        q: Callable[[Array], Any],
        R: Any,
        bound: Any,
    ) -> None:
        self.error, self.reference, self.inputs = error, reference, inputs
        self.features, self._q = features, q
        self.bound = _checked_bound(bound, inputs)
        self.R = checked_weight(R, inputs, diagonal=bound is not None)
        self.scale = column_scales(error)
        # Without this weight, the few samples farthest out would decide the fit near zero too.
        distance = np.mean((error / self.scale) ** 2, axis=1)
        self.emphasis = 1 / (distance + np.median(distance) + 1e-6)
        self._check_bases()
        self._mixing = _orthonormalizer(features.of_reference(reference))
        self.critic_size = self.critic_terms(error[:1], reference[:1]).shape[1]
        self.actor_size = self.actor_terms(error[:1], reference[:1]).shape[1]
        self.size = self.critic_size + inputs * self.actor_size
        if self.size > MAX_WEIGHTS:
            raise LearningError(
                f"the bases have {self.size} weights; the limit is {MAX_WEIGHTS}. "
                "Use smaller bases, or learn on fewer variables."
            )
        typical = self.state_cost(error).mean()
        if features.anchored and self.state_cost(0 * error[:1]) > 1e-9 * typical:
            raise LearningError(
                "q must be zero at the zero state. "
                "Measure the state from its target, or give the episodes a reference."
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
        return products(self.features.of_critic(error), self._schedule(reference))

    def actor_terms(self, error: Array, reference: Array) -> Array:
        return products(self.features.of_actor(error), self._schedule(reference))

    def _schedule(self, reference: Array) -> Array:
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

    def least_curvature(self, critic: Array) -> float:
        """The value's lowest curvature at zero error over its highest, at the worst reference."""
        steps = np.diag(0.5 * self.scale)
        sums, differences = steps[:, None] + steps, steps[:, None] - steps
        terms = self.features.of_critic
        second = terms(sums) + terms(-sums) - terms(differences) - terms(-differences)
        rows = np.linspace(0, len(self.reference) - 1, CURVATURE_PROBES).astype(int)
        weights = critic.reshape(second.shape[-1], -1) @ self._schedule(self.reference[rows]).T
        curvatures = np.linalg.eigvalsh(np.moveaxis(second @ weights, -1, 0))
        return float(np.min(curvatures[:, 0] / (np.abs(curvatures).max(axis=1) + 1e-300)))

    def unmixed(self, weights: Array) -> Array:
        """Weights on the user's own functions of the reference."""
        grouped = weights.reshape(-1, self._mixing.shape[1], *weights.shape[1:])
        return np.einsum("rs,ks...->kr...", self._mixing, grouped).reshape(-1, *weights.shape[1:])

    def policy(self, report: LearningReport) -> Policy:
        """The policy of the report's last iteration."""
        scheduled = self.features.reference is not None
        return Policy(
            self.features,
            self.error.shape[1],
            report.critic_weights[-1],
            report.actor_weights[-1],
            bound=self.bound,
            reference_range=[self.reference.min(0), self.reference.max(0)] if scheduled else None,
            report=report,
        )


def rms(values: Any, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(np.square(values), axis=axis))


def column_scales(matrix: Array) -> Array:
    scales = rms(matrix, axis=0)
    return np.where(scales > 0, scales, 1.0)


def condition(matrix: Array) -> float:
    """The condition number, once the columns are scaled alike."""
    return float(np.linalg.cond(np.linalg.qr(matrix / column_scales(matrix), mode="r")))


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


def _checked_bound(bound: Any, inputs: int) -> Array | None:
    if bound is None:
        return None
    limits = as_floats(bound)
    if limits.shape not in ((), (inputs,)) or not (np.isfinite(limits) & (limits > 0)).all():
        raise LearningError(
            f"bound must be None, a positive number, or one for each of the {inputs} inputs."
        )
    return limits * np.ones(inputs)


def checked_weight(R: Any, inputs: int, *, diagonal: bool) -> Array:
    try:
        weight = symmetric("R", R, inputs, definite=True)
    except DiagramError as error:
        raise LearningError(str(error)) from None
    if diagonal and np.any(weight != np.diag(np.diag(weight))):
        raise LearningError("with a bound, R must be diagonal. Give one weight for each input.")
    return weight
