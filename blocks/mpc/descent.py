"""The last resort for a plan: descent on the inputs alone, by single shooting.

At a kink in the model, IPOPT can circle for ever without closing the gaps between periods. Here
there are no gaps, and each step lowers the cost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compose.errors import import_extra

SETTLED = 1e-7


def descend(
    cost_of: Callable[[Any], Any],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    max_iterations: int,
) -> tuple[np.ndarray, float, int] | None:
    """The inputs where the cost stops falling, the cost and the iterations, or None.

    `cost_of` takes a CasADi matrix with a column for each period. Every input has both bounds.
    """
    from scipy.optimize import Bounds, minimize

    ca = import_extra("casadi", "mpc")
    lower, upper = (np.tile(end, len(start)) for end in bounds)
    span = np.where(upper > lower, upper - lower, 1.0)
    shares = ca.MX.sym("shares", start.size)
    cost = cost_of(ca.reshape(lower + span * shares, *start.shape[::-1]))
    with_slope = ca.Function("with_slope", [shares], [cost, ca.gradient(cost, shares)])
    guess = (start.ravel() - lower) / span
    first, slope = (value.full() for value in with_slope(guess))
    gain = float(abs(slope).sum())
    if not 0 < gain < np.inf:
        return None

    def scaled(at: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = (value.full() for value in with_slope(at))
        return (value - first).item() / gain, slope.ravel() / gain

    found = minimize(
        scaled,
        guess,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0.0, (upper - lower) / span),
        options={"maxiter": max_iterations, "ftol": SETTLED, "gtol": SETTLED},
    )
    # A line search that finds nothing lower has status 2, which is how a kink ends it.
    if found.status == 1 or not np.isfinite([found.fun, *found.jac]).all():
        return None
    inputs = np.clip(lower + span * found.x, lower, upper).reshape(start.shape)
    return inputs, float(with_slope(found.x)[0]), found.nit
