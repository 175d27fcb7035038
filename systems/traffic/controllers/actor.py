"""A neural network as a perimeter controller, and as a policy that can be saved."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.control.neural import NeuralNetwork
from loopwright.compose import DiagramError, Signal
from loopwright.systems.traffic.controllers.gating import GateController

if TYPE_CHECKING:
    from loopwright.compose.tuning.tuned import Tuned
    from loopwright.systems.traffic.scenario import Scenario


class TrainedGating(GateController):
    """Gates from a neural network.

    u = actor(n),   within the limits

    Parameters
    ----------
    actor : NeuralNetwork
        It has an input for each element of `n`, and an output for each gate.
    network : Network
        The regions and their borders.
    period : float
        The seconds between decisions.
    limits : (float, float)
        The least and the most that a gate may open.
    """

    actor: NeuralNetwork

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.kind(self, "actor", NeuralNetwork, "a NeuralNetwork")
        found = self.actor.inputs, self.actor.outputs
        if found != (needed := (self.network.size**2, len(self.network.gates))):
            raise DiagramError(
                f"the actor has {found[0]} inputs and {found[1]} outputs, but these regions need "
                f"{needed[0]} and {needed[1]}. Train one for them with `loopwright learn`."
            )

    def output(self, n: Signal) -> Signal:
        return np.clip(self.actor.output(n), *self.limits)


@dataclass(eq=False)
class TrainedPolicy:
    """What `trained` learns.

    Parameters
    ----------
    actor : NeuralNetwork
        From the accumulations to the gates.
    report : Tuned, optional
        How the training went. It is not saved.
    """

    actor: NeuralNetwork
    report: Tuned | None = None

    def controller(self, scenario: Scenario) -> TrainedGating:
        """The controller that applies this policy.

        Parameters
        ----------
        scenario : Scenario
            Gives the regions, the period and the gates' limits.
        """
        return TrainedGating(
            self.actor, network=scenario.network, period=scenario.period, limits=scenario.limits
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the actor as JSON.

        Parameters
        ----------
        path : path
            The file.
        """
        self.actor.save(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> TrainedPolicy:
        """Read a saved policy.

        Parameters
        ----------
        path : path
            A file that `save` or `loopwright learn --controller trained` wrote.
        """
        return cls(NeuralNetwork.load(path))
