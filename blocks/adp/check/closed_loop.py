"""Running a policy on the fitted models, with its input held for the period of the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from loopwright.blocks.adp.bases import Array
from loopwright.blocks.adp.check import diagnosis
from loopwright.blocks.adp.identification.regulator import radius
from loopwright.blocks.adp.identification.surrogate import SLIGHT_HISTORY, LocalPlant
from loopwright.blocks.adp.numerics import rms
from loopwright.blocks.adp.policy import Policy
from loopwright.compose.support.differences import differences

# The share of the models that the data allow on which the loop may be unstable.
MAX_UNSTABLE = 0.01
# A hundred draws miss the tails, and the estimate's distribution is not quite normal.
WIDENING = 1.3
# Cost over the optimum that the data's noise alone may be expected to add.
MAX_REGRET = 0.15
# A share of the state's motion that only the past explains.
NOTED_HISTORY = 0.1
# The steady error that a load leaves, over the state's size in the data.
SLIGHT_OFFSET = 0.05
MAX_OFFSET = 0.3
STARTS = 60
STEPS = 150
MAX_ESCAPED = 0.1
SLOPE_STEP = 1e-3
ROUNDING = 1e-9


@dataclass(frozen=True)
class Verdict:
    """`cost` compares policies on the same models. `fault` is why the policy is refused."""

    cost: float
    growth: float
    fault: str | None
    notes: tuple[str, ...]


class Check:
    """Judges policies by what they do, and not by the regression that made them.

    `regulating` says that each reference is constant, so that the loop has to come to rest.
    """

    def __init__(self, plants: Sequence[LocalPlant], regulating: bool) -> None:
        self._trials = [_Trial(plant, regulating) for plant in plants]

    def __call__(self, policy: Policy) -> Verdict:
        verdicts = [trial.verdict(policy) for trial in self._trials]
        return Verdict(
            float(np.exp(np.mean([np.log(verdict.cost + 1e-300) for verdict in verdicts]))),
            max(verdict.growth for verdict in verdicts),
            next((verdict.fault for verdict in verdicts if verdict.fault), None),
            max((verdict.notes for verdict in verdicts), key=len),
        )

    @property
    def model_error(self) -> float:
        """The share of a cost that may be the models' own error, from noise or from misfit."""
        return float(np.mean([trial.model_error for trial in self._trials]))

    def uncertainty(self, policy: Policy) -> float:
        """A bound on the feedback's relative distance from the optimum, or NaN if none is sure."""
        return float(np.max([trial.uncertainty(policy) for trial in self._trials]))


class _Trial:
    def __init__(self, plant: LocalPlant, regulating: bool) -> None:
        self.plant, self.problem, self.regulating = plant, plant.problem, regulating
        self.starts = plant.points(STARTS)
        wide = plant.points(500)
        self.moments = wide.T @ wide / len(wide)

    def _law(self, policy: Policy) -> Callable[[Array], Array]:
        return lambda z: policy(z @ self.problem.coordinates.lift, self.plant.reference)

    def _gain(self, policy: Policy) -> Array:
        spread = self.plant.spread
        return -differences(self._law(policy), np.zeros_like(spread), SLOPE_STEP * spread)

    def _is_linear(self, policy: Policy, gain: Array) -> bool:
        mu = self._law(policy)(self.starts)
        return self.plant.linear_quadratic and rms(mu + self.starts @ gain.T) <= 1e-6 * rms(mu)

    def _mean(self, values: Array) -> Array:
        return np.sum(values * self.moments, axis=(-2, -1))

    def verdict(self, policy: Policy) -> Verdict:
        plant, gain = self.plant, self._gain(policy)
        loop = (plant.nominal.f - plant.nominal.g @ gain)[0]
        largest = float(radius(loop))
        growth = float(np.log(max(largest, 1e-300))) / plant.period
        value = plant.nominal.cost(gain)[0]
        if self._is_linear(policy, gain) and self.problem.features.anchored:
            cost, escaped = float(self._mean(value)), 0.0
        else:
            cost, escaped = self._run(self._law(policy), value)
        notes: list[str] = []
        fault = (
            self._fault_of_history(gain, notes)
            or self._fault_of_stability(gain, largest, growth, notes)
            or self._fault_of_escape(escaped)
            or self._fault_of_load(loop, largest, notes)
        )
        return Verdict(cost, growth, fault, tuple(notes))

    @cached_property
    def _must_settle(self) -> bool:
        """A discount excuses growth only where no feedback could be sure to stop it."""
        plant = self.plant
        if plant.fade == 1 or not self.regulating:
            return plant.fade == 1
        firm = replace(plant.nominal, fade=1.0).best
        return bool(np.mean(radius(plant.drawn.f - plant.drawn.g @ firm) < 1 - 1e-6) > 0.95)

    def _limit(self, open_loop: Array) -> Array:
        """The largest spectral radius that passes, beside that of the plant left alone."""
        fade = self.plant.fade
        if self._must_settle:
            return np.ones_like(open_loop) + self._leeway
        return np.minimum(np.maximum(open_loop, 1.0) * fade**-0.05, fade**-0.5) + self._leeway

    @cached_property
    def _leeway(self) -> float:
        """A plant such as x' = x u - x³ has a pole at zero that no feedback moves."""
        plant, motion = self.plant, rms(self.plant.steps.end - self.plant.steps.start)
        gains = plant.slopes(self.starts, np.zeros((STARTS, self.problem.inputs)))[1]
        powerless = rms(plant.nominal.g) < 0.05 * rms(gains)
        return 0.02 * motion if powerless else ROUNDING

    def _fault_of_stability(
        self, gain: Array, largest: float, growth: float, notes: list[str]
    ) -> str | None:
        plant, drawn = self.plant, self.plant.drawn
        if largest > self._limit(radius(plant.nominal.f))[0]:
            if largest * np.sqrt(plant.fade) < 1:
                return diagnosis.heavy_discount(growth)
            return diagnosis.unstable(plant, growth)
        unstable = np.mean(radius(drawn.f - drawn.g @ gain) > self._limit(radius(drawn.f)))
        if unstable > MAX_UNSTABLE:
            return diagnosis.unsure(plant, f"it is unstable on {unstable:.0%} of them")
        if self._regret > MAX_REGRET:
            return diagnosis.unsure(plant, f"it costs {self._regret:.0%} over their optimum")
        if self.regulating and largest > 1 + self._leeway + 1e-6:
            notes.append(diagnosis.unsettled(growth))
        return None

    @cached_property
    def _regret(self) -> float:
        """What the best gain for the estimate loses on a typical other model."""
        drawn = self.plant.drawn
        if self._leeway > ROUNDING:
            return 0.0
        costs = [self._mean(drawn.cost(gain)) for gain in (self.plant.nominal.best, drawn.best)]
        return float(np.median(costs[0] / (costs[1] + 1e-300))) - 1

    @property
    def model_error(self) -> float:
        history = self.plant.history
        return min(self._regret, MAX_REGRET) + (0.0 if history is None else history.share / 2)

    def _fault_of_history(self, gain: Array, notes: list[str]) -> str | None:
        plant, history = self.plant, self.plant.history
        if history is None or history.share < SLIGHT_HISTORY:
            return None
        scaled = gain / plant.u_scale[:, None]
        closed = radius(history.closed_loops(scaled))
        limit = np.full_like(closed, plant.fade**-0.5)
        # Along a moving reference the plant itself changes, and the past stands in for that too.
        if self.regulating and plant.fade < 1:
            # A load that drifts looks like a pole near 1, which feedback leaves where it is.
            alone = radius(history.closed_loops(0 * scaled))
            steady = radius(plant.nominal.f)[0] * np.sqrt(plant.fade) < 1
            limit = np.maximum(alone, 1.0) * plant.fade**-0.25 if steady else self._limit(alone)
        if (closed > limit + self._leeway).any():
            return diagnosis.history(plant, history)
        if self.regulating and history.share > NOTED_HISTORY:
            notes.append(diagnosis.history_note(plant, history))
        return None

    def _fault_of_escape(self, escaped: float) -> str | None:
        if escaped <= MAX_ESCAPED:
            return None
        # A bounded input cannot hold every start of an unstable plant, nor need a discounted one.
        if self.problem.bound is not None or not self._must_settle:
            idle = np.zeros((STARTS, self.problem.inputs))
            if escaped <= MAX_ESCAPED + self._run(lambda z: idle, 0 * self.moments)[1]:
                return None
        return diagnosis.escapes(escaped)

    def _fault_of_load(self, loop: Array, largest: float, notes: list[str]) -> str | None:
        plant = self.plant
        if not (self.problem.features.anchored and self.regulating and largest < 1 - ROUNDING):
            return None
        offset = np.max(
            np.abs(np.linalg.solve(np.eye(len(loop)) - loop, plant.load)) / plant.spread
        )
        if offset < SLIGHT_OFFSET or not plant.loaded:
            return None
        if offset > MAX_OFFSET:
            return diagnosis.load(offset)
        notes.append(diagnosis.load_note(offset))
        return None

    @cached_property
    def _stride(self) -> int:
        """How many periods make a step of a run, where sampling is much faster than the loop."""
        plant = self.plant
        f, g = plant.slopes(self.starts, np.zeros((STARTS, self.problem.inputs)))
        loops = np.concatenate([f, f - g @ plant.nominal.best])
        return int(np.clip(0.15 / (radius(loops - np.eye(plant.size)).max() + 1e-12), 1, 1000))

    def _run(self, law: Callable[[Array], Array], value: Array) -> tuple[float, float]:
        """The mean cost from the starts, and the share of them that end outside the data."""
        plant, problem, stride = self.plant, self.problem, self._stride
        edge = np.maximum(plant.model.terms.high, -plant.model.terms.low)
        states, inputs = [self.starts], []
        for _ in range(STEPS):
            z = states[-1]
            inputs.append(law(z))
            states.append(
                np.clip(z + stride * (plant.next(z, inputs[-1]) - z), -30 * edge, 30 * edge)
            )
        error, end = np.array(states) @ problem.coordinates.lift, states[-1]
        ends = problem.state_cost(error)
        rate = (ends[1:] + ends[:-1] + 4 * problem.state_cost((error[1:] + error[:-1]) / 2)) / 6
        rate += problem.effort(np.array(inputs))
        fades = plant.fade ** (stride * np.arange(STEPS + 1))
        cost = stride * fades[:-1] @ rate
        if problem.features.anchored and self._leeway == ROUNDING:
            cost += fades[-1] * np.sum(end @ value * end, axis=1)
        size = np.max(np.abs(states) / edge, axis=2)
        escaped = (size[-1] > 2) & (size[-1] >= 0.99 * size[-STEPS // 3 :].max(axis=0))
        typical = np.minimum(cost, 30 * np.median(cost))
        return float(typical.mean()), float(escaped.mean())

    def uncertainty(self, policy: Policy) -> float:
        plant, gain = self.plant, self._gain(policy)
        exact = self._is_linear(policy, gain) and self.problem.features.anchored
        whole = plant.size == self.problem.error.shape[1]
        if (
            not (exact and whole)
            or plant.history is not None
            or plant.model.drifts
            or plant.model.terms.constant
        ):
            return np.nan
        best = np.concatenate([plant.drawn.best, plant.drawn.best_unheld])
        # The gain's error on the recorded states, on each state's own size, and in its own units.
        reduce = self.problem.coordinates.reduce
        recorded = plant.model.states.T @ plant.model.states
        distances = [
            np.sum((gain - best) @ moments * (gain - best), axis=(1, 2))
            / (np.sum(best @ moments * best, axis=(1, 2)) + 1e-300)
            for moments in (recorded, np.diag(plant.spread**2), reduce.T @ reduce)
        ]
        return WIDENING * float(np.sqrt(np.max(distances)))
