"""What a controller is built from, and what all designs ask of a scenario."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.blocks.adp import Policy
from loopwright.blocks.checks import as_floats
from loopwright.compose import Block, Diagram, DiagramError
from loopwright.compose.support.arrays import Array
from loopwright.systems.traffic.controllers.actor import TrainedPolicy

if TYPE_CHECKING:
    from loopwright.systems.traffic.scenario import Scenario

Controller = Block | Diagram


class WrongPolicy(DiagramError):
    """A policy was given to a controller that learns another kind."""


@dataclass(eq=False)
class Design:
    """What a controller is built from. Afterwards, `used_policy` is the controller's, if any.

    Parameters
    ----------
    scenario : Scenario
        The study.
    seed : int
        The seed of any learning.
    policy : Policy or TrainedPolicy, optional
        What to use instead of learning.
    progress : callable, optional
        It is told the share of the learning that is done.
    """

    scenario: Scenario
    seed: int = 0
    policy: Policy | TrainedPolicy | None = None
    progress: Callable[[float], object] | None = None
    used_policy: Any = field(default=None, init=False)

    def policy_or(self, learn: Callable[[], Any], kind: type | None = None) -> Any:
        """For a factory: the policy that was given, or else one that is learned now.

        Parameters
        ----------
        learn : callable
            Learns a policy.
        kind : type, optional
            The class that a given policy must have. By default, any but `TrainedPolicy`.
        """
        if self.policy is None:
            self.used_policy = learn()
            return self.used_policy
        is_actor = isinstance(self.policy, TrainedPolicy)
        if is_actor if kind is None else not isinstance(self.policy, kind):
            owner = "trained" if is_actor else "tpc"
            raise WrongPolicy(f"this policy is for a controller like {owner!r}. Choose that one.")
        self.used_policy = self.policy
        return self.policy


def set_point_of(scenario: Scenario) -> Array:
    """The accumulation to hold in each region."""
    size = scenario.network.size
    if scenario.set_point is None:
        return np.array([mfd.critical for mfd in scenario.nominal.mfds])
    target = as_floats(scenario.set_point)
    if target.shape not in ((), (size,)) or not target.min() > 0:
        raise DiagramError(f"set_point must be one positive accumulation, or {size}.")
    return np.ones(size) * target


def gate_options(scenario: Scenario) -> dict[str, Any]:
    """The fields that every `GateController` takes from its scenario."""
    return {"network": scenario.network, "period": scenario.period, "limits": scenario.limits}


def simulate_options(scenario: Scenario, loop: Diagram) -> dict[str, Any]:
    """The arguments of `simulate` that record a loop's own ports at each control instant."""
    return {
        "t_end": scenario.t_end,
        "dt": scenario.dt,
        "every": max(1, round(scenario.period / scenario.dt)) if scenario.dt > 0 else 1,
        "record": [name for name in loop.signals() if name.count(".") == 1],
    }
