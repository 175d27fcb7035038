"""Learning inside the loop."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.adp.data.episodes import Intervals
from loopwright.blocks.adp.data.logs import split_log
from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.adp.learning import Method, check_method
from loopwright.blocks.adp.networks import vector_input
from loopwright.blocks.adp.policy import Policy
from loopwright.blocks.adp.problem import Problem, checked_weight
from loopwright.blocks.adp.selection import Options, Selection
from loopwright.compose import (
    Block,
    Input,
    Output,
    Resource,
    SampledState,
    Signal,
    setting,
)
from loopwright.compose.support.arrays import Array

logger = logging.getLogger(__name__)


@dataclass
class _Memory:
    policy: Policy
    rows: deque[tuple[float, Array, Array, Array]]
    random: np.random.Generator
    refits: int = 0
    refusals: int = 0


class OnlineLearner(Block):
    """Explores, keeps the last `window` samples, and learns anew every `refit_every` samples.

    Wire `actor_weights` and `critic_weights` to an `Actor` and a `Critic` made with
    `online=True`, add `exploration` to the feedback, and bring the feedback really applied back
    to `applied`. New weights must pass the check of `learn`. A refit that fails it changes
    nothing: it counts in `refusals`, and its reason is logged at level INFO.

    Parameters
    ----------
    policy : Policy
        The first policy. Its bases and bound are kept.
    q, R, discount, method
        As in `learn`.
    period : float
        The time between samples.
    amplitude : float or array_like
        The exploration is uniform within ± this.
    window : int
        How many of the last samples are learned from.
    refit_every : int
        The samples between refits.
    """

    policy: Policy
    _: KW_ONLY
    q: Callable[[Array], Any]
    R: Any
    period: float = setting()
    amplitude: Any
    window: int = 500
    refit_every: int = 50
    discount: float = 0.0
    method: Method = "auto"

    def __post_init__(self) -> None:
        checks.kind(self, "policy", Policy, "a Policy, from adp.learn or Policy.load")
        checks.functions(self, "q")
        check_method(self.method)
        checks.positive(self, "amplitude", "discount", or_zero=True)
        checked_weight(self.R, self.policy.inputs, diagonal=self.policy.bound is not None)
        weights = self.policy.critic_weights.size + self.policy.actor_weights.size
        checks.count(self, "window", least=2 * (weights + 1) + 1, most=10**7)
        checks.count(self, "refit_every", most=10**9)

    def declare(self) -> dict[str, Any]:
        policy = self.policy
        return {
            "e": vector_input(policy.states),
            "applied": vector_input(policy.inputs),
            "reference": vector_input(policy.states) if policy.references else Input(default=0.0),
            "actor_weights": Output(policy.actor_weights.shape),
            "critic_weights": Output(policy.critic_weights.shape),
            "exploration": Output(self._input_shape),
            "refits": Output(()),
            "refusals": Output(()),
            "memory": Resource(),
            "ticks": SampledState(0.0),
        }

    @property
    def _input_shape(self) -> tuple[int, ...]:
        return () if self.policy.inputs == 1 else (self.policy.inputs,)

    @contextmanager
    def start(self, seed: int) -> Iterator[_Memory]:
        yield _Memory(self.policy, deque(maxlen=self.window), np.random.default_rng(seed))

    def output(self, memory: _Memory) -> tuple[Signal, ...]:
        exploration = self.amplitude * memory.random.uniform(-1, 1, self._input_shape)
        policy = memory.policy
        counts = float(memory.refits), float(memory.refusals)
        return policy.actor_weights, policy.critic_weights, exploration, *counts

    def update(
        self, memory: _Memory, ticks: float, t: float, e: Signal, applied: Signal, reference: Signal
    ) -> float:
        error = np.array(e, ndmin=1)
        target = reference + np.zeros_like(error)
        memory.rows.append((t, error + target, np.array(applied), target))
        if (ticks + 1) % self.refit_every == 0:
            try:
                memory.policy = self._refit(memory)
                memory.refits += 1
            except LearningError as refusal:
                logger.info("at t = %g the policy was kept: %s", t, refusal)
                memory.refusals += 1
        return ticks + 1

    def _refit(self, memory: _Memory) -> Policy:
        policy, data = self.policy, Intervals.of(split_log(*zip(*memory.rows, strict=True)))
        cost = self.q, self.R, policy.bound
        problem = Problem(data.error[0], data.reference[0], policy.inputs, policy.features, *cost)
        return Selection(problem, data, Options(self.discount)).choose(self.method)
