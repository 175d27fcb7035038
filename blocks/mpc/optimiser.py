"""Finding a plan: the first guess, the scaling, and what is tried when IPOPT fails."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from loopwright.blocks.mpc.descent import descend
from loopwright.blocks.mpc.prediction import Prediction
from loopwright.blocks.mpc.scaling import (
    Bounds,
    QuadraticEstimate,
    Scales,
    is_bounded,
    quadratic_estimate,
)
from loopwright.blocks.mpc.shooting import Given, Shooting
from loopwright.blocks.mpc.symbolic import interruptible
from loopwright.compose.errors import Kind, LoopwrightError, Message
from loopwright.compose.support.arrays import Array

# If the inputs or the cost end this many times off their assumed sizes, the solve is repeated.
MAX_MISJUDGED = 1e3
# Each repeat mends a factor of about 1e6, so this many cover any bound that IPOPT takes for one.
MAX_RESCALINGS = 5
# A bound this many sizes away slows IPOPT so much that it seems to have converged.
FAR_AWAY = 1e4
# Factors on a free input's size, at which the cost's curvature is looked for. States that are
# only rounding error give sizes so small that the curvature is lost in rounding too.
WIDENINGS = (1.0, 1e9, 1e18)
OUT_OF_ITERATIONS = "Maximum_Iterations_Exceeded"
REMEDIES = {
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

    t: Array
    x: Array
    u: Array
    cost: float
    iterations: int


class Planner:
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
        self._prediction, self._horizon = prediction, horizon
        self._inputs, self._states = inputs, states
        self._max_iterations = max_iterations
        self._shooting = Shooting(prediction, horizon, max_iterations)
        self._previous: Array | None = None

    def solve(self, t: float, x0: Array, known: Array) -> Plan:
        """The best plan from this state, by the first of these ways that finds one:

        1. Newton's method.
        2. A quasi-Newton method, which is less exact but copes with kinks in the cost.
        3. Descent, if both ran out of iterations, as they do round a kink in the model.

        They start from the last plan, and if all fail, once more from rest.
        """
        if not (np.isfinite(x0).all() and np.isfinite(known).all()):
            raise PlanningError("the state or a measured input is not finite")
        previous, self._previous = self._previous, None
        with interruptible():
            given = self._shooting.given(t, x0, known)
            guesses = self._guesses(given, previous)
        failures: list[PlanningError] = []
        for u, x in guesses:
            for hessian in ("exact", "limited-memory"):
                try:
                    return self._by_ipopt(hessian, given, u, x)
                except PlanningError as error:
                    failures.append(error)
            statuses = {Message.of(error).fields["status"] for error in failures[-2:]}
            if statuses == {OUT_OF_ITERATIONS} and (plan := self._by_descent(given, u)):
                return plan
        raise failures[0]

    def _guesses(self, given: Given, previous: Array | None) -> list[tuple[Array, Array]]:
        """Inputs and states to start from: the last plan shifted by a period, and rest."""
        lower, upper = self._inputs
        middle, bounded = np.clip(0.0, lower, upper), is_bounded(lower, upper)
        middle[bounded] = (lower[bounded] + upper[bounded]) / 2
        # The states stay put, since an unstable plant would run away under a constant input.
        rest = np.tile(middle, (self._horizon, 1)), np.tile(given.x0, (self._horizon, 1))
        if previous is None:
            return [rest]
        shifted = np.vstack([previous[1:], previous[-1:]])
        return [(shifted, self._shooting.rollout(given, shifted)), rest]

    @interruptible()
    def _by_descent(self, given: Given, guess: Array) -> Plan | None:
        """Descent needs bounded inputs, and its plan counts only if it keeps the states' bounds."""
        if not is_bounded(*self._inputs).all():
            return None
        cost_of = partial(self._shooting.cost, given)
        if (found := descend(cost_of, guess, self._inputs, self._max_iterations)) is None:
            return None
        u, cost, iterations = found
        x = self._shooting.rollout(given, u)
        if not ((self._states[0] <= x) & (x <= self._states[1])).all():
            return None
        return self._accepted(given, u, x, cost, iterations)

    @interruptible()
    @np.errstate(over="ignore", invalid="ignore")  # the guess may have diverged
    def _by_ipopt(self, hessian: str, given: Given, u: Array, x: Array) -> Plan:
        """Solve in scaled variables, and again if the solution shows that the scales were off."""
        after, A, B = self._shooting.linearized(given, u[0])
        goals = self._prediction.reference(given.known), np.clip(given.x0, *self._states)
        scales = Scales(A, B, self._horizon, np.array([given.x0, after, *goals]))
        sizes = self._input_sizes(given, u, x, scales)
        scale = scales.with_states(sizes)
        gain = self._estimate(given, u, x, scale).gain
        u, x, cost, iterations = self._solve_scaled(hessian, given, u, x, scale, gain)
        for _ in range(MAX_RESCALINGS):
            shares = abs(u).max(axis=0) / sizes
            idle = scales.are_idle(shares * sizes)
            inputs_fit = idle or 1 / MAX_MISJUDGED < shares.max() < MAX_MISJUDGED
            if inputs_fit and self._estimate(given, u, x, scale).gain > gain / MAX_MISJUDGED:
                break
            if not idle:
                sizes = sizes * np.maximum(shares, 1e-6 * shares.max())
                scale = scales.with_states(sizes, x)
            gain = self._estimate(given, u, x, scale).gain
            try:
                u, x, cost, iterations = self._solve_scaled(hessian, given, u, x, scale, gain)
            except PlanningError:
                break
        return self._accepted(given, u, x, cost, iterations)

    def _input_sizes(self, given: Given, u: Array, x: Array, scales: Scales) -> Array:
        """The cost may have a goal far beyond the states. A free input is sized to reach it."""
        sizes, free = scales.of_inputs(self._inputs, u), ~is_bounded(*self._inputs)
        for factor in WIDENINGS if free.any() else ():
            wider = np.where(free, factor * sizes, sizes)
            if distance := self._estimate(given, u, x, scales.with_states(wider)).distance:
                return np.where(free, np.maximum(distance * wider, sizes), sizes)
        return sizes

    def _estimate(self, given: Given, u: Array, x: Array, scale: Array) -> QuadraticEstimate:
        gradients = partial(self._shooting.gradients, given, scale)
        return quadratic_estimate(gradients, (np.hstack([u, x]) / scale).ravel())

    @interruptible()
    def _solve_scaled(
        self, hessian: str, given: Given, u: Array, x: Array, scale: Array, gain: float
    ) -> tuple[Array, Array, float, int]:
        """The inputs, states, cost and iterations, solved for in units of `scale` and `gain`."""
        lower, upper = (
            np.tile(np.concatenate(ends) / scale, self._horizon)
            for ends in zip(self._inputs, self._states, strict=True)
        )
        guess = (np.hstack([u, x]) / scale).ravel()
        solve = partial(self._shooting.solve, hessian, given, scale, 1 / gain, guess)
        far_below, far_above = lower < guess - FAR_AWAY, upper > guess + FAR_AWAY
        found = solve((np.where(far_below, -np.inf, lower), np.where(far_above, np.inf, upper)))
        if not np.all(abs(found.point - guess) < FAR_AWAY):  # it may have passed a far bound
            found = solve((lower, upper))
        if not found.success:
            text = f"IPOPT stopped with {found.status}{REMEDIES.get(found.status, '')}"
            raise PlanningError(Message(text, Kind.NO_PLAN, status=found.status))
        u, x = np.hsplit(found.point.reshape(self._horizon, -1) * scale, [u.shape[1]])
        return np.clip(u, *self._inputs), x, found.objective * gain, found.iterations

    def _accepted(self, given: Given, u: Array, x: Array, cost: float, iterations: int) -> Plan:
        """The plan in the shapes of the plant's signals. The next solve will start from it."""
        self._previous = u
        return Plan(
            self._shooting.times(given.t),
            np.vstack([given.x0, x]).reshape(-1, *self._prediction.state.shape),
            u.reshape(-1, *self._prediction.control.shape),
            cost,
            iterations,
        )
