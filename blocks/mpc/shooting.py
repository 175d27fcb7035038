"""The optimal control problem over a horizon, as CasADi functions and as a program for IPOPT."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from loopwright.blocks.mpc.prediction import Prediction
from loopwright.blocks.mpc.symbolic import to_casadi, with_forecast
from loopwright.compose.errors import import_extra
from loopwright.compose.support.arrays import Array

IPOPT_OPTIONS = {
    "mu_strategy": "adaptive",
    "honor_original_bounds": "yes",
    "print_level": 0,
    "sb": "yes",
    # An optimum on a kink (a limit, a piecewise curve) has no point with zero gradient. So a
    # feasible point whose cost has stopped changing for five iterations is a solution too.
    "acceptable_iter": 5,
    "acceptable_obj_change_tol": 3e-5,
    "acceptable_constr_viol_tol": 1e-3,
    "acceptable_compl_inf_tol": 1e-3,
    "acceptable_tol": 1.0,
}


class Given(NamedTuple):
    """What one decision starts from. `forecast` has a column for each period."""

    t: float
    x0: Array
    known: Array
    forecast: Array


class Solution(NamedTuple):
    """Where IPOPT ended, and its name for why."""

    point: Array
    objective: float
    iterations: int
    success: bool
    status: str


class Shooting:
    """Multiple shooting: each period's input and the state after it are unknowns.

    A `point` holds them period after period, in units of `scale`. The constraints close the gap
    between each state and the prediction from the one before.
    """

    def __init__(self, prediction: Prediction, horizon: int, max_iterations: int) -> None:
        self._ca = ca = import_extra("casadi", "mpc")
        self._max_iterations = max_iterations
        self._offsets = prediction.period * np.arange(horizon + 1)
        forecast, self._step = with_forecast(prediction.step)
        self._forecast = forecast.map(horizon)
        self._rollout = self._step.mapaccum(horizon)
        self._final = to_casadi("final", prediction.final)
        self._linearized = self._step.factory(
            "linearized", self._step.name_in(), ["o0", "jac:o0:i0", "jac:o0:i1"]
        )
        n, m = prediction.x0.size, prediction.size
        columns, scale = ca.MX.sym("columns", m + n, horizon), ca.MX.sym("scale", m + n)
        t, x0, weight = ca.MX.sym("t"), ca.MX.sym("x0", n), ca.MX.sym("weight")
        known = ca.MX.sym("known", prediction.known.size)
        ahead = ca.MX.sym("forecast", forecast.numel_out(0), horizon)
        scales = ca.repmat(scale, 1, horizon)
        u, after = ca.vertsplit(columns * scales, [0, m, m + n])
        predicted, costs = self._step.map(horizon)(ca.horzcat(x0, after)[:, :horizon], u, ahead)
        self._program = {
            "x": ca.vec(columns),
            "p": ca.vertcat(t, x0, known, ca.vec(ahead), scale, weight),
            "f": weight
            * (ca.sum2(costs) + self._final(t + self._offsets[-1], after[:, -1], known)),
            "g": ca.vec((predicted - after) / scales[m:, :]),
        }
        x, p, f = (self._program[name] for name in "xpf")
        self._gradient = ca.Function("gradient", [x, p], [ca.gradient(f, x)])
        self._solvers: dict[str, Any] = {}

    def times(self, t: float) -> Array:
        """The start of each period, and the end of the last."""
        return t + self._offsets

    def given(self, t: float, x0: Array, known: Array) -> Given:
        return Given(t, x0, known, self._forecast(self.times(t)[None, :-1], known).full())

    def rollout(self, given: Given, u: Array) -> Array:
        """The state after each period under these inputs."""
        return self._rollout(given.x0, u.T, given.forecast)[0].full().T

    def cost(self, given: Given, u: Any) -> Any:
        """The whole cost of inputs that are a CasADi matrix, with a column for each period."""
        x, costs = self._rollout(given.x0, u, given.forecast)
        return self._ca.sum2(costs) + self._final(self.times(given.t)[-1], x[:, -1], given.known)

    def linearized(self, given: Given, u: Array) -> tuple[Array, Array, Array]:
        """The state after the first period, and its Jacobians by the state and the input."""
        after, A, B = self._linearized(given.x0, u, given.forecast[:, 0])
        return after.full()[:, 0], A.full(), B.full()

    def gradients(self, given: Given, scale: Array, points: Array) -> Array:
        """The cost's gradient at each row of `points`."""
        return self._gradient(points.T, _parameters(given, scale, 1.0)).full().T

    def solve(
        self,
        hessian: str,
        given: Given,
        scale: Array,
        weight: float,
        guess: Array,
        bounds: tuple[Array, Array],
    ) -> Solution:
        """One run of IPOPT on the cost times `weight`. `hessian` is "exact" or "limited-memory"."""
        if hessian not in self._solvers:
            own = {"hessian_approximation": hessian, "max_iter": self._max_iterations}
            quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
            options = {"ipopt": IPOPT_OPTIONS | own, **quiet}
            self._solvers[hessian] = self._ca.nlpsol("mpc", "ipopt", self._program, options)
        solver, p = self._solvers[hessian], _parameters(given, scale, weight)
        found = solver(x0=guess, p=p, lbx=bounds[0], ubx=bounds[1], lbg=0, ubg=0)
        stats = solver.stats()
        return Solution(
            found["x"].full().ravel(),
            float(found["f"]),
            stats["iter_count"],
            stats["success"],
            stats["return_status"],
        )


def _parameters(given: Given, scale: Array, weight: float) -> Array:
    t, x0, known, forecast = given
    return np.concatenate([[t], x0, known, forecast.T.ravel(), scale, [weight]])
