"""The optimal control problem over a horizon, by multiple shooting and IPOPT."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.blocks.mpc.descent import descend
from loopwright.blocks.mpc.prediction import Prediction
from loopwright.blocks.mpc.scaling import Scales, is_bounded, survey
from loopwright.blocks.mpc.symbolic import interruptible, to_casadi
from loopwright.compose.errors import LoopwrightError, import_extra

Bounds = tuple[np.ndarray, np.ndarray]

# An optimum on a kink (a limit, a piecewise curve) has no point with zero gradient, and IPOPT
# would circle it for ever. So a feasible point whose cost has stopped changing is a solution too.
SETTLED = {
    "acceptable_iter": 5,
    "acceptable_obj_change_tol": 3e-5,
    "acceptable_constr_viol_tol": 1e-3,
    "acceptable_compl_inf_tol": 1e-3,
    "acceptable_tol": 1.0,
}
# If the inputs or the cost end this far from their assumed sizes, the solve is done again.
MAX_MISJUDGED = 1e3
MAX_PASSES = 6
FAR_AWAY = 1e4
CAUSES = {
    "Invalid_Number_Detected": "; look for an infinite slope, as of sqrt(h) at 0, and write "
    "sqrt(h + 1e-9)",
    "Diverging_Iterates": "; bound the input, or raise substeps",
}


class PlanningError(LoopwrightError, RuntimeError):
    """The optimiser found no plan."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The states `x[k]` at the times `t[k]`, and the inputs `u[k]` held until `t[k + 1]`.

    Attributes
    ----------
    t, x : numpy.ndarray
        The times and the states, with one row more than the horizon.
    u : numpy.ndarray
        The inputs, with a row for each period.
    cost : float
        The integral of the cost, plus the terminal cost.
    iterations : int
        How many the optimiser took.
    """

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    cost: float
    iterations: int


class Optimiser:
    """Solves the same problem from one state after another, each time starting from the last."""

    @interruptible()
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
        t, x0, scale = ca.MX.sym("t"), ca.MX.sym("x0", n), ca.MX.sym("scale", m + n)
        weight = ca.MX.sym("weight")
        known = ca.MX.sym("known", prediction.known.size)
        scales = ca.repmat(scale, 1, horizon)
        u, after = ca.vertsplit(columns * scales, [0, m, m + n])
        before = ca.horzcat(x0, after)[:, :horizon]
        times = t + prediction.period * ca.DM(np.arange(horizon)).T
        steps = self._step.map(horizon)(times, before, u, known)
        end = t + horizon * prediction.period
        self._final = to_casadi("final", prediction.final)
        final = self._final(end, after[:, -1], known)
        self._problem = {
            "x": ca.vec(columns),
            "p": ca.vertcat(t, x0, scale, known, weight),
            "f": weight * (ca.sum2(steps[n, :]) + final),
            "g": ca.vec((steps[:n, :] - after) / scales[m:, :]),
        }
        x, p, f = (self._problem[name] for name in "xpf")
        self._gradient = ca.Function("gradient", [x, p], [ca.gradient(f, x)])
        self._slopes = self._step.factory(
            "slopes", self._step.name_in(), ["jac:o0:i1", "jac:o0:i2"]
        )
        self._max_iterations = max_iterations
        self._solvers: dict[str, Any] = {}

    def solve(self, t: float, x0: np.ndarray, known: np.ndarray) -> Plan:
        """The best plan from this state, by Newton's method or else a quasi-Newton one.

        The second is less exact, but copes with kinks that defeat the first. If both go on
        circling, bounded inputs are found by descent.
        """
        if not (np.isfinite(x0).all() and np.isfinite(known).all()):
            raise PlanningError("the state or a measured input is not finite")
        previous, self._previous = self._previous, None
        lower, upper = self._inputs
        middle = np.clip(0.0, lower, upper)
        bounded = is_bounded(lower, upper)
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
        circles = all("Maximum_Iterations" in str(error) for error in failures)
        if circles and bounded.all() and (plan := self._descend(starts[0][0], t, x0, known)):
            return plan
        raise failures[0]

    @interruptible()
    def _descend(self, u: np.ndarray, t: float, x0: np.ndarray, known: np.ndarray) -> Plan | None:
        """Descent knows nothing of the states' bounds, so its plan counts only if it keeps them."""
        prediction = self._prediction
        times = t + prediction.period * np.arange(self._horizon + 1)

        def cost_of(inputs: Any) -> Any:
            x, cost = x0, 0.0
            for k, now in enumerate(times[:-1]):
                after = self._step(now, x, inputs[:, k], known)
                x, cost = after[:-1], cost + after[-1]
            return cost + self._final(times[-1], x, known)

        if (found := descend(cost_of, u, self._inputs, self._max_iterations)) is None:
            return None
        u, cost, iterations = found
        x = self._rollout(times, x0, u, known)
        if not ((self._states[0] <= x) & (x <= self._states[1])).all():
            return None
        self._previous = u
        states = np.vstack([x0, x]).reshape(-1, *prediction.state.shape)
        return Plan(times, states, u.reshape(-1, *prediction.control.shape), cost, iterations)

    def _solver(self, hessian: str) -> Any:
        if hessian not in self._solvers:
            ipopt = {"hessian_approximation": hessian, "max_iter": self._max_iterations}
            ipopt |= {"mu_strategy": "adaptive", "honor_original_bounds": "yes", **SETTLED}
            quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
            options = {"ipopt": ipopt | {"print_level": 0, "sb": "yes"}, **quiet}
            nlpsol = import_extra("casadi", "mpc").nlpsol
            self._solvers[hessian] = nlpsol("mpc", "ipopt", self._problem, options)
        return self._solvers[hessian]

    @interruptible()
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
        A, B = [matrix.full()[:-1] for matrix in self._slopes(t, x0, u[0], known)]
        scales = Scales(A, B, horizon)
        seen = [x0, self._step(t, x0, u[0], known).full()[:-1, 0], prediction.reference(known)]
        seen.append(np.clip(x0, *self._states))
        sizes = scales.of_inputs(self._inputs, u, seen)
        columns = np.hstack([u, x])

        def scale_for(sizes: np.ndarray, *more: np.ndarray) -> np.ndarray:
            return np.append(sizes, scales.of_states(sizes, [*seen, *more]))

        # The cost may know of a goal that is far beyond the present states.
        free = ~is_bounded(*self._inputs)
        for zoom in (1.0, 1e9, 1e18) if free.any() else ():
            zoomed = np.where(free, zoom * sizes, sizes)
            if distance := self._survey(columns, t, x0, known, scale_for(zoomed))[1]:
                sizes = np.where(free, np.maximum(distance * zoomed, sizes), sizes)
                break
        scale = scale_for(sizes)
        gain = self._survey(columns, t, x0, known, scale)[0]
        plan = self._solve_scaled(hessian, columns, times, x0, known, scale, gain)
        for _ in range(MAX_PASSES - 1):
            u, x = plan.u.reshape(horizon, -1), plan.x[1:].reshape(horizon, -1)
            columns, shares = np.hstack([u, x]), abs(u).max(axis=0) / sizes
            # Inputs that are only rounding, as at rest, are no measure of anything.
            idle = np.all(scales.reach @ (shares * sizes) <= 1e-7 * np.abs(seen).max(axis=0))
            fitting = 1 / MAX_MISJUDGED < shares.max() < MAX_MISJUDGED
            left = self._survey(columns, t, x0, known, scale)[0]
            if (idle or fitting) and left > gain / MAX_MISJUDGED:
                break
            if not idle:
                sizes = sizes * np.maximum(shares, 1e-6 * shares.max())
                scale = scale_for(sizes, *x)
            gain = self._survey(columns, t, x0, known, scale)[0]
            try:
                plan = self._solve_scaled(hessian, columns, times, x0, known, scale, gain)
            except PlanningError:
                break
        self._previous = plan.u.reshape(horizon, -1)
        return plan

    @interruptible()
    def _solve_scaled(
        self,
        hessian: str,
        columns: np.ndarray,
        times: np.ndarray,
        x0: np.ndarray,
        known: np.ndarray,
        scale: np.ndarray,
        gain: float,
    ) -> Plan:
        """Solve from these inputs and states, in units of `scale` and with the cost over `gain`."""
        prediction, horizon = self._prediction, self._horizon
        lower, upper = (
            np.tile(np.concatenate(ends) / scale, horizon)
            for ends in zip(self._inputs, self._states, strict=True)
        )
        guess = (columns / scale).ravel()
        given = np.concatenate([times[:1], x0, scale, known, [1 / gain]])
        solver = self._solver(hessian)
        # A bound that is far away slows IPOPT so much that it seems to have settled.
        near = (
            np.where(lower < guess - FAR_AWAY, -np.inf, lower),
            np.where(upper > guess + FAR_AWAY, np.inf, upper),
        )
        for low, high in (near, (lower, upper)):
            solution = solver(x0=guess, p=given, lbx=low, ubx=high, lbg=0, ubg=0)
            if np.all(abs(solution["x"].full().ravel() - guess) < FAR_AWAY):
                break
        status = solver.stats()
        if not status["success"]:
            why = status["return_status"]
            raise PlanningError(f"IPOPT stopped with {why}{CAUSES.get(why, '')}")
        u, x = np.hsplit(solution["x"].full().reshape(horizon, -1) * scale, [prediction.size])
        return Plan(
            times,
            np.vstack([x0, x]).reshape(-1, *prediction.state.shape),
            np.clip(u, *self._inputs).reshape(-1, *prediction.control.shape),
            float(solution["f"]) * gain,
            status["iter_count"],
        )

    def _survey(
        self, columns: np.ndarray, t: float, x0: np.ndarray, known: np.ndarray, scale: np.ndarray
    ) -> tuple[float, float]:
        given = np.concatenate([[t], x0, scale, known, [1.0]])
        return survey(lambda at: self._gradient(at, given).full(), (columns / scale).ravel())

    def _rollout(
        self, times: np.ndarray, x: np.ndarray, inputs: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        states = []
        for t, u in zip(times, inputs, strict=False):
            x = self._step(t, x, u, known).full()[:-1, 0]
            states.append(x)
        return np.array(states)
