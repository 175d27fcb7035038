"""A mean over seeds, with Student's confidence interval."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopwright.compose.errors import DiagramError
from loopwright.compose.support.arrays import Array


@dataclass(frozen=True)
class Estimate:
    """A mean over seeds, with its confidence interval.

    Parameters
    ----------
    mean : float
        The mean.
    margin : float
        The half-width of its interval, by Student's t. It is NaN from one seed.
    """

    mean: float
    margin: float

    @staticmethod
    def of(values: Sequence[float] | Array, confidence: float = 0.95) -> Estimate:
        """The mean of some values.

        Parameters
        ----------
        values : list of float
            One for each seed.
        confidence : float
            The chance that the interval covers the true mean.
        """
        from scipy.stats import t

        count = len(values)
        spread = np.std(values, ddof=1) / np.sqrt(count) if count > 1 else np.nan
        quantile = t.ppf((1 + confidence) / 2, max(count - 1, 1))
        return Estimate(float(np.mean(values)), float(quantile * spread))

    @staticmethod
    def difference(
        values: Sequence[float] | Array, baseline: Sequence[float] | Array, confidence: float = 0.95
    ) -> Estimate:
        """The mean of `values` less `baseline`, seed by seed, so what they share drops out.

        Parameters
        ----------
        values, baseline : list of float
            Two controllers' results on the same seeds, in the same order.
        confidence : float
            The chance that the interval covers the true difference.

        Examples
        --------
        >>> Estimate.difference([11.0, 21.0, 31.0], [10.0, 20.0, 30.0])
        Estimate(mean=1.0, margin=0.0)
        """
        if len(values) != len(baseline):
            raise DiagramError(
                f"a paired difference needs the same seeds, not {len(values)} and {len(baseline)}."
            )
        return Estimate.of(np.subtract(values, baseline), confidence)
