"""Running a policy on the fitted models, with its input held for the period of the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from loopwright.blocks.adp.check import diagnosis
from loopwright.blocks.adp.identification.regulator import spectral_radius
from loopwright.blocks.adp.identification.surrogate import SLIGHT_HISTORY, LocalPlant
from loopwright.blocks.adp.numerics import rms
from loopwright.blocks.adp.policy import Policy
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.differences import differences

# What a policy is refused for.
# The share of the drawn models on which the loop may be unstable: one of a hundred.
MAX_UNSTABLE = 0.01
# The cost over the optimum that the data's noise alone may be expected to add.
MAX_REGRET = 0.15
# The share of the simulated runs that may leave the data. A model is least sure at its edges.
MAX_ESCAPED = 0.1
# The steady error that a load may leave, over the state's size in the data.
MAX_OFFSET = 0.3

# What is only noted.
# The same steady error, from which it is worth a warning.
NOTED_OFFSET = 0.05
# The share of the state's motion that only the past explains, from which that is worth one.
NOTED_HISTORY = 0.1

# How fast a loop may grow under a discount, as a share of the discount rate.
# Beyond the plant's own growth: a little, since the feedback need not fight what it cannot stop.
EXTRA_GROWTH = 0.05
# The same on the model with earlier samples, whose poles are less certain.
EXTRA_GROWTH_WITH_HISTORY = 0.25
# In any case. At half the discount rate, a quadratic cost is no longer finite.
MAX_GROWTH = 0.5
# A discount excuses no growth if one gain stabilizes this share of the drawn models.
STABILIZABLE = 0.95
# A pole this near the unit circle is on it, as far as a fitted model can tell.
MARGINAL = 1e-6
# The rounding error of a computed pole.
ROUNDING = 1e-9
# An input has no effect at zero error if its gain there is under this share of that elsewhere.
NO_AUTHORITY = 0.05
# A pole that it cannot move may then lie outside the circle by this share of a step's motion.
UNMOVED_POLE_TOLERANCE = 0.02

# The simulated runs, for a loop whose cost has no closed form.
# How many there are: enough to count a share of MAX_ESCAPED.
RUNS = 60
# A step's length over the fastest time constant, short enough for Euler's method.
STEP_LENGTH = 0.15
# The steps of a run, some twenty of those time constants. The linear model's value adds the rest.
STEPS = 150
# A run has escaped if it ends this many times beyond the data's range, and still grows.
ESCAPED = 2
# States are clipped at this many times the range, and costs at this many times their median, so
# that a run which escapes neither overflows nor decides the mean.
CLIP = 30

# The step for the policy's gain at zero, over each state's size.
GAIN_STEP = 1e-3
# The states over which a quadratic value is averaged.
AVERAGED_STATES = 500
# The factor on the uncertainty. A hundred draws miss the tails, which are not quite normal.
WIDENING = 1.3


@dataclass(frozen=True)
class Assessment:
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
        self._local = [_LocalCheck(plant, regulating) for plant in plants]

    def __call__(self, policy: Policy) -> Assessment:
        assessments = [local.assess(policy) for local in self._local]
        log_costs = [np.log(assessment.cost + 1e-300) for assessment in assessments]
        return Assessment(
            float(np.exp(np.mean(log_costs))),
            max(assessment.growth for assessment in assessments),
            next((assessment.fault for assessment in assessments if assessment.fault), None),
            max((assessment.notes for assessment in assessments), key=len),
        )

    @property
    def model_error(self) -> float:
        """The share of a cost that may be the models' own error, from noise or from misfit."""
        return float(np.mean([local.model_error for local in self._local]))

    def uncertainty(self, policy: Policy) -> float:
        """A bound on the feedback's relative distance from the optimum, or NaN if none is sure."""
        return float(np.max([local.uncertainty(policy) for local in self._local]))


class _LocalCheck:
    """The check on one of the models."""

    def __init__(self, plant: LocalPlant, regulating: bool) -> None:
        self.plant, self.problem, self.regulating = plant, plant.problem, regulating
        self.starts = plant.points(RUNS)
        wide = plant.points(AVERAGED_STATES)
        self.moments = wide.T @ wide / len(wide)

    def _law(self, policy: Policy) -> Callable[[Array], Array]:
        return lambda z: policy(z @ self.problem.coordinates.lift, self.plant.reference)

    def _gain(self, policy: Policy) -> Array:
        spread = self.plant.spread
        return -differences(self._law(policy), np.zeros_like(spread), GAIN_STEP * spread)

    def _is_linear(self, policy: Policy, gain: Array) -> bool:
        mu = self._law(policy)(self.starts)
        return self.plant.linear_quadratic and rms(mu + self.starts @ gain.T) <= 1e-6 * rms(mu)

    def _mean(self, values: Array) -> Array:
        return np.sum(values * self.moments, axis=(-2, -1))

    def assess(self, policy: Policy) -> Assessment:
        plant, gain = self.plant, self._gain(policy)
        loop = (plant.nominal.f - plant.nominal.g @ gain)[0]
        largest = float(spectral_radius(loop))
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
        return Assessment(cost, growth, fault, tuple(notes))

    @cached_property
    def _must_settle(self) -> bool:
        """A discount excuses growth only where no feedback could be sure to stop it."""
        plant = self.plant
        if plant.discount_factor == 1 or not self.regulating:
            return plant.discount_factor == 1
        undiscounted = replace(plant.nominal, discount_factor=1.0).best
        radii = spectral_radius(plant.drawn.f - plant.drawn.g @ undiscounted)
        return bool(np.mean(radii < 1 - MARGINAL) > STABILIZABLE)

    def _limit(self, open_loop: Array) -> Array:
        """The largest spectral radius that passes, beside that of the plant left alone."""
        discount_factor = self.plant.discount_factor
        if self._must_settle:
            return np.ones_like(open_loop) + self._pole_tolerance
        allowed = np.maximum(open_loop, 1.0) * discount_factor**-EXTRA_GROWTH
        return np.minimum(allowed, discount_factor**-MAX_GROWTH) + self._pole_tolerance

    @cached_property
    def _pole_tolerance(self) -> float:
        """How far a pole may lie beyond its limit."""
        if not self._no_authority:
            return ROUNDING
        return UNMOVED_POLE_TOLERANCE * rms(self.plant.steps.end - self.plant.steps.start)

    @cached_property
    def _no_authority(self) -> bool:
        """Whether the input has no effect at zero, as in x' = x u - x³."""
        gains = self.plant.jacobians(self.starts, np.zeros((RUNS, self.problem.inputs)))[1]
        return bool(rms(self.plant.nominal.g) < NO_AUTHORITY * rms(gains))

    def _fault_of_stability(
        self, gain: Array, largest: float, growth: float, notes: list[str]
    ) -> str | None:
        plant, drawn = self.plant, self.plant.drawn
        if largest > self._limit(spectral_radius(plant.nominal.f))[0]:
            if largest * np.sqrt(plant.discount_factor) < 1:
                return diagnosis.heavy_discount(growth)
            return diagnosis.unstable(plant, growth)
        unstable = np.mean(
            spectral_radius(drawn.f - drawn.g @ gain) > self._limit(spectral_radius(drawn.f))
        )
        if unstable > MAX_UNSTABLE:
            return diagnosis.unsure(plant, f"it is unstable on {unstable:.0%} of them")
        if self._regret > MAX_REGRET:
            return diagnosis.unsure(plant, f"it costs {self._regret:.0%} over their optimum")
        if self.regulating and largest > 1 + self._pole_tolerance + MARGINAL:
            notes.append(diagnosis.unsettled(growth))
        return None

    @cached_property
    def _regret(self) -> float:
        """The median cost of the estimate's optimal gain on the drawn models, over their best."""
        drawn = self.plant.drawn
        if self._no_authority:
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
        closed = spectral_radius(history.closed_loops(scaled))
        limit = np.full_like(closed, plant.discount_factor**-MAX_GROWTH)
        # Along a moving reference the plant varies with time, which the lags also absorb. So
        # only under a constant one are the poles compared with those of the open loop.
        if self.regulating and plant.discount_factor < 1:
            # A load that drifts looks like a pole near 1, which feedback leaves where it is.
            alone = spectral_radius(history.closed_loops(0 * scaled))
            steady = spectral_radius(plant.nominal.f)[0] * np.sqrt(plant.discount_factor) < 1
            if steady:
                limit = np.maximum(alone, 1.0) * plant.discount_factor**-EXTRA_GROWTH_WITH_HISTORY
            else:
                limit = self._limit(alone)
        if (closed > limit + self._pole_tolerance).any():
            return diagnosis.history(plant, history)
        if self.regulating and history.share > NOTED_HISTORY:
            notes.append(diagnosis.history_note(plant, history))
        return None

    def _fault_of_escape(self, escaped: float) -> str | None:
        if escaped <= MAX_ESCAPED:
            return None
        # A bounded input cannot hold every start of an unstable plant, nor need a discounted one.
        if self.problem.bound is not None or not self._must_settle:
            idle = np.zeros((RUNS, self.problem.inputs))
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
        if offset < NOTED_OFFSET or not plant.loaded:
            return None
        if offset > MAX_OFFSET:
            return diagnosis.load(offset)
        notes.append(diagnosis.load_note(offset))
        return None

    @cached_property
    def _periods_a_step(self) -> int:
        """How many periods make a step of a run, where sampling is much faster than the loop."""
        plant = self.plant
        f, g = plant.jacobians(self.starts, np.zeros((RUNS, self.problem.inputs)))
        loops = np.concatenate([f, f - g @ plant.nominal.best])
        fastest = spectral_radius(loops - np.eye(plant.size)).max()
        return int(np.clip(STEP_LENGTH / (fastest + 1e-12), 1, 1000))

    def _run(self, law: Callable[[Array], Array], value: Array) -> tuple[float, float]:
        """The mean cost from the starts, and the share of them that end outside the data."""
        plant, problem, periods = self.plant, self.problem, self._periods_a_step
        edge = np.maximum(plant.model.terms.high, -plant.model.terms.low)
        states, inputs = [self.starts], []
        for _ in range(STEPS):
            z = states[-1]
            inputs.append(law(z))
            states.append(
                np.clip(z + periods * (plant.next(z, inputs[-1]) - z), -CLIP * edge, CLIP * edge)
            )
        error, end = np.array(states) @ problem.coordinates.lift, states[-1]
        # Simpson's rule over each step.
        ends = problem.state_cost(error)
        rate = (ends[1:] + ends[:-1] + 4 * problem.state_cost((error[1:] + error[:-1]) / 2)) / 6
        rate += problem.effort(np.array(inputs))
        discount_factors = plant.discount_factor ** (periods * np.arange(STEPS + 1))
        cost = periods * discount_factors[:-1] @ rate
        if problem.features.anchored and not self._no_authority:
            cost += discount_factors[-1] * np.sum(end @ value * end, axis=1)
        size = np.max(np.abs(states) / edge, axis=2)
        escaped = (size[-1] > ESCAPED) & (size[-1] >= 0.99 * size[-STEPS // 3 :].max(axis=0))
        typical = np.minimum(cost, CLIP * np.median(cost))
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
