"""The constants and equations of the workloads, which every peer shares."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

# Runs a workload that is already built, and gives the recorded states.
Run = Callable[[], np.ndarray]

MFD_DT, MFD_STEPS = 1.0, 18000
START = np.array([450.0, 1050.0, 1750.0, 750.0])
REFERENCE = np.array([1538.9, 1461.1, 1461.1, 1538.9])
GAIN = 0.001 * np.array([[1.0, 1.0, -1.0, -1.0], [-1.0, -1.0, 1.0, 1.0]])
DEMAND = 1.6
# A layer before the gain, for a gradient by many parameters.
HIDDEN = np.random.default_rng(1).normal(size=(167, 4))

CHAIN_DT, CHAIN_STEPS, LAGS, LAG_RATE = 0.01, 2000, 100, 5.0

MEMBERS, EVERY = 1000, 60
BATCH_STARTS = START * np.random.default_rng(0).uniform(0.8, 1.2, (MEMBERS, 4))


def gates(drive: Any, library: ModuleType = np) -> Any:
    """The gates for `drive` = GAIN (n - REFERENCE)."""
    return 0.5267 + 0.4 * library.tanh(drive)


def rates(n: Any, u: Any) -> list[Any]:
    """The rates of n11, n12, n21 and n22 in the two-region plant."""
    first, second = _leaving(n[0] + n[1]), _leaving(n[2] + n[3])
    inward, outward = u[0] * first * n[1], u[1] * second * n[2]
    return [
        DEMAND + outward - first * n[0],
        DEMAND - inward,
        DEMAND - outward,
        DEMAND + inward - second * n[3],
    ]


def _leaving(n: Any) -> Any:
    return ((1.4877e-7 * n - 2.9815e-3) * n + 15.0912) / 3600
