"""A plan by descent on the inputs alone: single shooting with L-BFGS-B.

At a kink in the model, IPOPT can circle for ever without closing the gaps between periods. Here
there are no gaps, and each step lowers the cost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compose.errors import import_extra
from loopwright.compose.support.arrays import Array

# The gain of a step, or the gradient, at which descent ends, as a share of the first gradient.
TOLERANCE = 1e-7


def descend(
    cost_of: Callable[[Any], Any],
    start: Array,
    bounds: tuple[Array, Array],
    max_iterations: int,
) -> tuple[Array, float, int] | None:
    """The inputs where the cost stops falling, the cost and the iterations, or None.

    `cost_of` takes a CasADi matrix with a column for each period. Every input has both bounds.
    """
    from scipy.optimize import Bounds, minimize

    ca = import_extra("casadi", "mpc")
    lower, upper = (np.tile(end, len(start)) for end in bounds)
    span = np.where(upper > lower, upper - lower, 1.0)
    shares = ca.MX.sym("shares", start.size)
    cost = cost_of(ca.reshape(lower + span * shares, *start.shape[::-1]))
    with_gradient = ca.Function("with_gradient", [shares], [cost, ca.gradient(cost, shares)])
    guess = (start.ravel() - lower) / span
    first, gradient = (value.full() for value in with_gradient(guess))
    gain = float(abs(gradient).sum())
    if not 0 < gain < np.inf:
        return None

    def scaled(at: Array) -> tuple[float, Array]:
        value, gradient = (value.full() for value in with_gradient(at))
        return (value - first).item() / gain, gradient.ravel() / gain

    found = minimize(
        scaled,
        guess,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0.0, (upper - lower) / span),
        options={"maxiter": max_iterations, "ftol": TOLERANCE, "gtol": TOLERANCE},
    )
    # A line search that finds nothing lower has status 2, which is how a kink ends it.
    if found.status == 1 or not np.isfinite([found.fun, *found.jac]).all():
        return None
    inputs = np.clip(lower + span * found.x, lower, upper).reshape(start.shape)
    return inputs, float(with_gradient(found.x)[0]), found.nit
