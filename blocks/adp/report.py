"""What happened while a policy was learned."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from loopwright.compose.support.arrays import Array
from loopwright.compose.support.atomic import saved
from loopwright.compose.support.notebook import html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class LearningReport:
    """How a policy was learned, and how far to trust it. A figure that is not given is NaN.

    Parameters
    ----------
    discounts, critic_weights, actor_weights, residuals : ndarray
        A row for each iteration. Residuals are RMS, over the RMS running cost.
    samples : int
        The recorded intervals.
    condition : float
        The condition number of the scaled regression.
    held_out : float
        The Bellman residual on intervals that were left out of a refit. Direct way only.
    uncertainty : float
        A bound on the feedback's distance from the optimum over its size. Given
        only for a linear plant with a quadratic cost and no bound.
    method : str
        "direct" if no model entered the weights, or else "model".
    solver : str
        The way in words, such as "least squares".
    interval : float
        The length Δt of the intervals in the Bellman equation.
    growth : float
        The closed loop's slowest pole on the checking model, per unit of time, with the input
        held for the period of the data. Negative if the loop is stable.
    notes : tuple of str
        What the check found, short of a reason to refuse.
    """

    discounts: Array
    critic_weights: Array
    actor_weights: Array
    residuals: Array
    samples: int
    condition: float
    held_out: float = np.nan
    uncertainty: float = np.nan
    method: str = "direct"
    solver: str = ""
    interval: float = np.nan
    growth: float = np.nan
    notes: tuple[str, ...] = ()

    @property
    def way(self) -> str:
        """Which way learning went, in words."""
        way = "directly from the data" if self.method == "direct" else "through a model"
        return f"{way} ({self.solver})" if self.solver else way

    def summary(self) -> dict[str, float]:
        """The figures that say how far to trust the policy."""
        return {
            "samples": self.samples,
            "weights": self.critic_weights[-1].size + self.actor_weights[-1].size,
            "iterations": len(self.residuals),
            "discount": float(self.discounts[-1]),
            "residual": float(self.residuals[-1]),
            "held_out": self.held_out,
            "condition": self.condition,
            "uncertainty": self.uncertainty,
            "interval": self.interval,
            "growth": self.growth,
        }

    def __repr__(self) -> str:
        figures = (f"{name} {v:.4g}" for name, v in self.summary().items() if not np.isnan(v))
        return "\n".join(
            [f"{self.way}: {', '.join(figures)}", *(f"note: {note}" for note in self.notes)]
        )

    def _repr_html_(self) -> str:
        return html_table("Learning", ("figure", "value"), report_rows(self))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the weights, the residual and the discount by iteration.

        Parameters
        ----------
        path : path-like, optional
            Where to save the figure.
        """
        import matplotlib.pyplot as plt

        figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharex=True, layout="constrained")
        figure.suptitle(f"Learned {self.way}")
        iterations = np.arange(1, len(self.residuals) + 1)
        histories = {"Critic": self.critic_weights, "Actor": self.actor_weights}
        for axis, (name, history) in zip(axes[0], histories.items(), strict=True):
            weights = history.reshape(len(history), -1)
            # Terms of different degree have weights many orders of magnitude apart.
            peaks = np.abs(weights).max(axis=0)
            axis.plot(iterations, weights / np.where(peaks > 0, peaks, 1), lw=0.7, alpha=0.7)
            axis.set(title=f"{name} weights", ylabel="weight / its peak")
        residual, discount = axes[1]
        residual.semilogy(iterations, self.residuals, marker=".", label="fitted data")
        if np.isfinite(self.held_out):
            residual.semilogy(iterations[-1], self.held_out, "x", ms=9, label="held-out data")
        residual.set(title="Bellman residual", xlabel="iteration", ylabel="share of running cost")
        residual.legend()
        discount.step(iterations, self.discounts, where="mid")
        discount.set(title="Discount", xlabel="iteration", ylabel="per unit of time")
        discount.xaxis.get_major_locator().set_params(integer=True)
        return saved(figure, path)


def report_rows(report: LearningReport) -> list[tuple[str, object]]:
    """The way, the figures that are given, and the notes, each with its name."""
    figures = [(name, value) for name, value in report.summary().items() if not np.isnan(value)]
    return [("learned", report.way), *figures, *(("note", note) for note in report.notes)]
