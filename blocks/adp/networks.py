"""The actor and the critic as blocks."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any

from loopwright.blocks import checks
from loopwright.blocks.adp.policy import Policy
from loopwright.compose import Block, Input, Output, Signal


def vector_input(size: int) -> Input:
    """An input of `size` values. One value may come as a scalar or as a vector."""
    return Input(size if size > 1 else None)


class _PolicyBlock(Block):
    policy: Policy
    _: KW_ONLY
    period: float | None = None
    online: bool = False

    def __post_init__(self) -> None:
        checks.kind(self, "policy", Policy, "a Policy, from adp.learn or Policy.load")
        checks.flags(self, "online")

    def _inputs(self) -> dict[str, Input]:
        ports = {"e": vector_input(self.policy.states)}
        if self.policy.references:
            ports["reference"] = vector_input(self.policy.references)
        if self.online:
            ports["weights"] = Input()
        return ports

    def declare(self) -> dict[str, Any]:
        return self._inputs() | super().declare()

    def _arguments(self, inputs: tuple[Signal, ...]) -> dict[str, Signal]:
        named = dict(zip(self._inputs(), inputs, strict=True))
        return {"x": named.pop("e"), **named}


class Actor(_PolicyBlock):
    """A policy's feedback `mu`, from the error `e` and, if the policy tracks, the `reference`.

    A single input is a scalar.

    Parameters
    ----------
    policy : Policy
        From `learn` or `Policy.load`.
    period : float, optional
        Samples the inputs and holds the output for this long.
    online : bool
        Take the weights from the input `weights`, as an `OnlineLearner` gives them.
    """

    def declare(self) -> dict[str, Any]:
        bound = self.policy.bound
        if bound is not None and self.policy.inputs == 1:
            bound = bound.item()
        return super().declare() | {"mu": Output(bounds=None if bound is None else (-bound, bound))}

    def output(self, *inputs: Signal) -> Signal:
        mu = self.policy(**self._arguments(inputs))
        return mu[0] if self.policy.inputs == 1 else mu


class Critic(_PolicyBlock):
    """A policy's cost to go, `value`. Its inputs are the same as the `Actor`'s.

    Parameters
    ----------
    policy : Policy
        From `learn` or `Policy.load`.
    period : float, optional
        Samples the inputs and holds the output for this long.
    online : bool
        Take the weights from the input `weights`, as an `OnlineLearner` gives them.
    """

    value = Output(())

    def output(self, *inputs: Signal) -> Signal:
        return self.policy.value(**self._arguments(inputs))
