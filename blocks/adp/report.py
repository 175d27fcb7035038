"""What happened while a policy was learned."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from loopwright.blocks.adp.bases import Array
from loopwright.compose.support.atomic import saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class LearningReport:
    """The arrays have a row for each iteration. Residuals are RMS, over the RMS running cost.

    `held_out` is the Bellman residual on intervals left out of a refit. `condition` is that of
    the scaled regression matrix. `uncertainty` is the standard error of the feedback over its size.
    Model-based iteration has neither held-out data nor uncertainty, and gives NaN for both.
    """

    discounts: Array
    critic_weights: Array
    actor_weights: Array
    residuals: Array
    samples: int
    condition: float
    held_out: float = np.nan
    uncertainty: float = np.nan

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
        }

    def __repr__(self) -> str:
        return ", ".join(f"{name} {value:.4g}" for name, value in self.summary().items())

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the weights, the residual and the discount by iteration, and save it if asked."""
        import matplotlib.pyplot as plt

        figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharex=True, layout="constrained")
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
