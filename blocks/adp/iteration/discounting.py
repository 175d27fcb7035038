"""Policy iteration, with a discount that is lowered in stages."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from loopwright.blocks.adp.errors import LearningError, refusal
from loopwright.blocks.adp.numerics import rms
from loopwright.blocks.adp.problem import Problem
from loopwright.blocks.adp.report import LearningReport
from loopwright.compose.support.arrays import Array

Progress: TypeAlias = Callable[[float], object]

# For one discount. Policy iteration is Newton's method, and needs few if it converges at all.
MAX_ITERATIONS = 40
# Stages in all, with those that fail and are tried again.
MAX_STAGES = 80
# The relative change of the feedback at which the last stage has converged.
FINAL_TOLERANCE = 1e-5
# The same for an early stage, which only has to give the next a policy that it can evaluate.
STAGE_TOLERANCE = 0.01
# Each stage divides what is left of the extra discount by this.
STAGE_RATIO = 3.0
# If none fails, so many stages come before the last.
PLANNED_STAGES = 5
# A step of the discount under this share of it means that it can go no lower.
MIN_STEP = 0.005
# The share of the value's total size that inexact bases may put below zero.
MAX_NEGATIVE_VALUE = 0.02
# The value's least curvature over its greatest may be negative by this, or by the residual.
MIN_CURVATURE_SLACK = 1e-3
# About so many recorded states test the value's sign and the feedback's change.
PROBES = 2000


class Iterate(NamedTuple):
    """The value of one policy, and the policy that improves on it."""

    critic: Array
    actor: Array
    residual: float
    discount: float


class _StageFailed(Exception):
    """Policy iteration does not work at this discount from this policy."""


class PolicyIteration:
    """Repeats `improve(actor, discount)` from a first policy until it settles.

    Policy iteration needs a first policy of finite cost. Under a heavy discount any policy has
    one, and the optimum for one discount has one at a slightly lower discount. A stage that
    fails is tried again with a smaller step, until the `budget` of iterations is spent.
    """

    def __init__(
        self, problem: Problem, improve: Callable[[Array, float], Iterate], budget: float = np.inf
    ) -> None:
        self.problem, self.improve, self._budget = problem, improve, budget
        rows = slice(None, None, max(1, len(problem.error) // PROBES))
        self._values = problem.critic_terms(problem.error[rows], problem.reference[rows])
        self._values *= problem.emphasis[rows, None]
        self._actions = problem.actor_terms(problem.error[rows], problem.reference[rows])

    def run(
        self,
        discount: float,
        rate: float,
        staged: bool,
        progress: Progress | None = None,
        initial: Array | None = None,
    ) -> list[Iterate]:
        """The iterates that led to the answer. `rate` is how fast the state moves, per time.

        From `initial` weights of the actor, stages are used only if it fails without them.
        """
        check_discount(discount)
        if initial is not None and staged:
            with suppress(_StageFailed):
                return self._stage(initial, discount, final=True)
        zero = np.zeros((self.problem.actor_size, self.problem.inputs))
        actor = zero if initial is None else initial
        history: list[Iterate] = []
        trial = discount + 4 * rate if staged else discount
        close_enough = discount + 8 * rate / STAGE_RATIO**PLANNED_STAGES
        reached = None
        stages = 0
        for _ in range(MAX_STAGES):
            try:
                history += self._stage(actor, trial, final=trial == discount)
            except _StageFailed as failure:
                reason = str(failure)
                if self._budget <= 0:
                    break
                if reached is None and staged and trial < discount + 200 * rate:
                    trial *= STAGE_RATIO
                elif reached is not None and reached - trial > MIN_STEP * max(
                    reached, close_enough
                ):
                    trial = (reached + trial) / 2
                else:
                    break
                continue
            stages += 1
            if progress is not None:
                progress(1.0 if trial == discount else min(0.95, stages / (PLANNED_STAGES + 1)))
            if trial == discount:
                return history
            step = np.inf if reached is None else 2 * (reached - trial)
            actor, reached = history[-1].actor, trial
            planned = discount + (reached - discount) / STAGE_RATIO
            trial = max(planned if planned > close_enough else discount, reached - step)
            reason = "the discount could only be lowered in tiny steps"
        raise _diverged(reason, reached, staged)

    def _stage(self, actor: Array, discount: float, *, final: bool) -> list[Iterate]:
        iterates = []
        for _ in range(MAX_ITERATIONS):
            self._budget -= 1
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    iterate = self.improve(actor, discount)
                    self._check_value(iterate)
                    before = self.problem.feedback(self._actions @ actor)[0]
                    after = self.problem.feedback(self._actions @ iterate.actor)[0]
            except (FloatingPointError, np.linalg.LinAlgError):
                raise _StageFailed("the weights grew without bound") from None
            iterates.append(iterate)
            actor = iterate.actor
            if rms(after - before) <= (FINAL_TOLERANCE if final else STAGE_TOLERANCE) * rms(after):
                return iterates
        raise _StageFailed(f"the policy still changed after {MAX_ITERATIONS} iterations")

    def _check_value(self, iterate: Iterate) -> None:
        """A cost is never negative. Such a value solves the equations for an unstable loop."""
        values = self._values @ iterate.critic
        negative = -values[values < 0].sum() > MAX_NEGATIVE_VALUE * np.abs(values).sum()
        slack = np.clip(iterate.residual, MIN_CURVATURE_SLACK, 0.5)
        if (negative and self.problem.features.anchored) or (
            self.problem.least_curvature(iterate.critic) < -slack
        ):
            raise _StageFailed("the value came out negative, so the policy does not stabilize")

    def report(self, history: list[Iterate], **figures: Any) -> LearningReport:
        return LearningReport(
            discounts=np.array([iterate.discount for iterate in history]),
            critic_weights=np.array([self.problem.unmixed(step.critic) for step in history]),
            actor_weights=np.array([self.problem.unmixed(step.actor) for step in history]),
            residuals=np.array([iterate.residual for iterate in history]),
            samples=len(self.problem.error),
            **figures,
        )


def check_discount(discount: object) -> None:
    if not isinstance(discount, numbers.Real) or not 0 <= float(discount) < np.inf:
        raise LearningError(f"discount must be zero or a positive rate, not {discount!r}.")


def _diverged(reason: str, reached: float | None, staged: bool) -> LearningError:
    if not staged:
        remedy = "Leave staged=True, which lowers a discount step by step, or give `initial`."
    elif reached is None:
        remedy = "Check that u is the input really applied, sample faster, or try other bases."
    else:
        remedy = (
            "Try other bases, record more data, or check that the input can stabilize the plant."
        )
    return LearningError(refusal(f"learning diverged: {reason}", remedy), reached)
