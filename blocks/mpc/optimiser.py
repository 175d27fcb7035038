"""The optimal control problem over a horizon, by multiple shooting and IPOPT."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.blocks.mpc.prediction import Prediction
from loopwright.blocks.mpc.symbolic import to_casadi
from loopwright.compose.errors import LoopwrightError, import_extra

Bounds = tuple[np.ndarray, np.ndarray]

# An optimum on a kink (a limit, a piecewise curve) has no point with zero gradient, and IPOPT
# would circle it for ever. So a feasible point whose cost has stopped changing is a solution too.
SETTLED = {
    "acceptable_iter": 5,
    "acceptable_obj_change_tol": 1e-4,
    "acceptable_constr_viol_tol": 1e-3,
    "acceptable_compl_inf_tol": 1e-3,
    "acceptable_tol": 1.0,
}
CAUSES = {
    "Invalid_Number_Detected": "; look for an infinite slope, as of sqrt(h) at 0, and write "
    "sqrt(h + 1e-9)",
    "Diverging_Iterates": "; bound the input, or raise substeps",
}


class PlanningError(LoopwrightError, RuntimeError):
    """The optimiser found no plan."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The states `x[k]` at the times `t[k]`, and the inputs `u[k]` held until `t[k + 1]`."""

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    cost: float
    iterations: int


class Optimiser:
    """Solves the same problem from one state after another, each time starting from the last."""

    def __init__(
        self,
        prediction: Prediction,
        horizon: int,
        inputs: Bounds,
        states: Bounds,
        max_iterations: int,
    ) -> None:
        ca = import_extra("casadi", "mpc")
        self._prediction, self._horizon = prediction, horizon
        self._inputs, self._states = inputs, states
        self._previous: np.ndarray | None = None
        self._step = to_casadi("step", prediction.step)
        n, m = prediction.x0.size, prediction.size
        # A column holds a period's input and the state after it, in units of `scale`.
        columns = ca.MX.sym("columns", m + n, horizon)
        t, x0, scale = ca.MX.sym("t"), ca.MX.sym("x0", n), ca.MX.sym("scale", n)
        known = ca.MX.sym("known", prediction.known.size)
        scales = ca.repmat(scale, 1, horizon)
        after = columns[m:, :] * scales
        before = ca.horzcat(x0, after)[:, :horizon]
        times = t + prediction.period * ca.DM(np.arange(horizon)).T
        steps = self._step.map(horizon)(times, before, columns[:m, :], known)
        end = t + horizon * prediction.period
        final = to_casadi("final", prediction.final)(end, after[:, -1], known)
        self._problem = {
            "x": ca.vec(columns),
            "p": ca.vertcat(t, x0, scale, known),
            "f": ca.sum2(steps[n, :]) + final,
            "g": ca.vec((steps[:n, :] - after) / scales),
        }
        self._max_iterations = max_iterations
        self._solvers: dict[str, Any] = {}

    def solve(self, t: float, x0: np.ndarray, known: np.ndarray) -> Plan:
        """The best plan from this state, by Newton's method or else a quasi-Newton one.

        The second is less exact, but copes with kinks that defeat the first.
        """
        if not (np.isfinite(x0).all() and np.isfinite(known).all()):
            raise PlanningError("the state or a measured input is not finite")
        previous, self._previous = self._previous, None
        lower, upper = self._inputs
        middle = np.clip(0.0, lower, upper)
        bounded = np.isfinite(lower) & np.isfinite(upper)
        middle[bounded] = (lower[bounded] + upper[bounded]) / 2
        constant = np.tile(middle, (self._horizon, 1))
        starts = [(constant, True), (constant, False)]
        if previous is not None:
            starts[0] = np.vstack([previous[1:], previous[-1:]]), False
        failures = []
        for (u, resting), hessian in itertools.product(starts, ("exact", "limited-memory")):
            try:
                return self._solve_from(hessian, u, t, x0, known, resting)
            except PlanningError as error:
                failures.append(error)
        raise failures[0]

    def _solver(self, hessian: str) -> Any:
        if hessian not in self._solvers:
            ipopt = {"hessian_approximation": hessian, "max_iter": self._max_iterations}
            ipopt |= {"mu_strategy": "adaptive", "honor_original_bounds": "yes", **SETTLED}
            quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
            options = {"ipopt": ipopt | {"print_level": 0, "sb": "yes"}, **quiet}
            nlpsol = import_extra("casadi", "mpc").nlpsol
            self._solvers[hessian] = nlpsol("mpc", "ipopt", self._problem, options)
        return self._solvers[hessian]

    def _solve_from(
        self,
        hessian: str,
        u: np.ndarray,
        t: float,
        x0: np.ndarray,
        known: np.ndarray,
        resting: bool,
    ) -> Plan:
        prediction, horizon = self._prediction, self._horizon
        times = t + prediction.period * np.arange(horizon + 1)
        # A resting guess suits an unstable plant, which runs away under a constant input.
        x = np.tile(x0, (horizon, 1)) if resting else self._rollout(times, x0, u, known)
        scale = np.maximum(np.abs(x0), 1.0)
        lower, upper = (
            np.tile(np.concatenate([of_input, of_state / scale]), horizon)
            for of_input, of_state in zip(self._inputs, self._states, strict=True)
        )
        solver = self._solver(hessian)
        solution = solver(
            x0=np.hstack([u, x / scale]).ravel(),
            p=np.concatenate([[t], x0, scale, known]),
            lbx=lower,
            ubx=upper,
            lbg=0,
            ubg=0,
        )
        status = solver.stats()
        if not status["success"]:
            why = status["return_status"]
            raise PlanningError(f"IPOPT stopped with {why}{CAUSES.get(why, '')}")
        u, x = np.hsplit(solution["x"].full().reshape(horizon, -1), [prediction.size])
        self._previous = u
        return Plan(
            times,
            np.vstack([x0, x * scale]).reshape(-1, *prediction.state.shape),
            u.reshape(-1, *prediction.control.shape),
            float(solution["f"]),
            status["iter_count"],
        )

    def _rollout(
        self, times: np.ndarray, x: np.ndarray, inputs: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        states = []
        for t, u in zip(times, inputs, strict=False):
            x = self._step(t, x, u, known).full()[:-1, 0]
            states.append(x)
        return np.array(states)
