"""CasADi: one RK4 step as an SX function, repeated by `mapaccum` in its virtual machine."""

from collections.abc import Callable

import casadi as ca
import numpy as np
import workloads as w

# Members run one after another, so a few of them show the cost of each.
MEMBERS = 50


def _step(rates: Callable[[ca.SX], ca.SX], size: int, dt: float) -> ca.Function:
    x = ca.SX.sym("x", size)
    k1 = rates(x)
    k2 = rates(x + dt / 2 * k1)
    k3 = rates(x + dt / 2 * k2)
    k4 = rates(x + dt * k3)
    return ca.Function("step", [x], [x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)])


def _mfd_rates(n: ca.SX) -> ca.SX:
    return ca.vertcat(*w.rates(n, w.gates(ca.DM(w.GAIN) @ (n - w.REFERENCE), ca)))


def _trajectory(step: ca.Function, start: np.ndarray, steps: int) -> w.Run:
    repeated = step.mapaccum(steps)
    return lambda: np.vstack([start, repeated(start).full().T])


def mfd(steps: int) -> w.Run:
    return _trajectory(_step(_mfd_rates, 4, w.MFD_DT), w.START, steps)


def chain(steps: int) -> w.Run:
    step = _step(lambda x: w.LAG_RATE * (ca.vertcat(1, x[:-1]) - x), w.LAGS, w.CHAIN_DT)
    return _trajectory(step, np.zeros(w.LAGS), steps)


def batch(steps: int) -> w.Run:
    rows, starts = steps // w.EVERY, w.BATCH_STARTS[:MEMBERS]
    members = _step(_mfd_rates, 4, w.MFD_DT).fold(w.EVERY).mapaccum(rows).map(MEMBERS)
    return lambda: np.hstack(
        [starts[:, None], members(starts.T).full().T.reshape(MEMBERS, rows, 4)]
    )
