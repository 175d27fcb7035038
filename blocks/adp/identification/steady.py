"""The steady state that records were taken around, when they do not state it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from loopwright.blocks.adp.data.episodes import Episode, Intervals
from loopwright.blocks.adp.identification.dynamics import Steps
from loopwright.blocks.adp.identification.fitting import identify
from loopwright.blocks.adp.numerics import column_scales
from loopwright.compose.support.arrays import Array

# The model is a polynomial of low degree, and the search starts inside the data.
NEWTON_STEPS = 8


def steady_state(episodes: Sequence[Episode], outputs: Array, target: Array) -> tuple[Array, Array]:
    """The state and input at which a model of the records rests with outputs @ x = target.

    Of several such points, it is the nearest to the records' mean. If there is none, the outputs
    are met and the model moves least.
    """
    data = Intervals.of(episodes)
    x_mean, u_mean = data.error[0].mean(axis=0), data.u.mean(axis=0)
    x_scale, u_scale = column_scales(data.error[0] - x_mean), column_scales(data.u - u_mean)
    start, end = (data.error - x_mean) / x_scale
    length, n, m = data.duration / data.period, len(x_mean), len(u_mean)
    model = identify(Steps(start, end, (data.u - u_mean) / u_scale, length, data.position), False)
    seen = np.hstack([outputs * x_scale, np.zeros((len(outputs), m))])
    point = np.linalg.pinv(seen) @ (target - outputs @ x_mean)
    free = np.linalg.svd(seen)[2][len(outputs) :].T
    for _ in range(NEWTON_STEPS):
        z, u = point[None, :n], point[None, n:]
        f, g = model.terms.jacobians(model.weights, z, u)
        jacobian = np.hstack([f[0] - np.eye(n), g[0]]) @ free
        point = point - free @ np.linalg.pinv(jacobian, 1e-6) @ (model.next(z, u) - z)[0]
    return x_mean + x_scale * point[:n], u_mean + u_scale * point[n:]
