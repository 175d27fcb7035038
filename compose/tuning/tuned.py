"""What `tune` gives back."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import LoopwrightError
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.atomic import saved
from loopwright.compose.verify.falsification.falsify import Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Tuned:
    """The best parameters that `tune` found.

    Parameters
    ----------
    params : dict
        Their values, by name.
    cost, start_cost : float
        The mean cost of these and of the diagram's own values, on the same fresh cases, which
        the search never saw. It is infinite if a run failed.
    diagram : Diagram
        The diagram with the tuned fields. An exposed input, or a state that no field starts,
        is in `params` alone.
    verdict : Verdict or None
        What the falsifier found in its last attack, if there is a specification.
    method : str
        How the search went about it, and why.
    runs : int
        How many runs it took.
    history : array
        Rows of the runs so far and the least cost so far, on the search's own cases.
    interrupted : bool
        Whether Ctrl-C cut the search short.
    """

    params: dict[str, Any]
    cost: float
    start_cost: float
    diagram: Diagram
    verdict: Verdict | None
    method: str
    runs: int
    history: Array = field(repr=False)
    interrupted: bool = False

    def summary(self) -> dict[str, Any]:
        """The costs, the work and the method, by name."""
        return {name: getattr(self, name) for name in ("start_cost", "cost", "runs", "method")}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The least cost against the runs spent.

        Parameters
        ----------
        path : path, optional
            A .png, .svg or .pdf file to write.
        """
        import matplotlib.pyplot as plt

        figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
        runs, costs = self.history.T
        axes.step(runs, costs, where="post")
        wide = costs.size and costs.max() > 10 * costs.min() > 0
        axes.set(xlabel="runs", ylabel="least cost so far", yscale="log" if wide else "linear")
        axes.grid(alpha=0.3)
        return saved(figure, path)

    def __str__(self) -> str:
        lines = [f"cost {self.cost:.6g}, from {self.start_cost:.6g} ({self.method})"]
        for name, value in self.params.items():
            text = np.array2string(np.asarray(value), precision=6, threshold=12, edgeitems=2)
            lines.append(f"  {name} = {text}")
        if self.verdict is not None:
            lines.append(str(self.verdict))
        if self.interrupted:
            lines.append("It was interrupted.")
        return "\n".join(lines)


class TuningError(LoopwrightError, RuntimeError):
    """No candidate ran, or none met the specification.

    Parameters
    ----------
    message : str
        The cause and the remedy.
    best : Tuned, optional
        The candidate that came nearest.
    """

    def __init__(self, message: str, best: Tuned | None = None) -> None:
        super().__init__(message)
        self.best = best
