"""Choosing among the ways to learn: the most direct one whose policy passes the check.

Policy iteration on the fitted models comes first, by `MODEL_WAYS`, and its cost is the yardstick.
Then the direct ways are tried in this order, and the first that is about as good is the answer:

1. Least squares, and instruments from the interval's start. Both need a quiet sensor.
2. Instruments from the sample before, against sensor noise.
3. The same three as Q-learning for a held input, against coarse sampling.

If none is, the answer is the model's policy, or where that is not allowed, the best direct one.
"""

from __future__ import annotations

import logging
import numbers
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from loopwright.blocks.adp.check import diagnosis
from loopwright.blocks.adp.check.closed_loop import NOTED_HISTORY, Assessment, Check
from loopwright.blocks.adp.check.excitation import check_effect, check_excitation
from loopwright.blocks.adp.data.episodes import Intervals
from loopwright.blocks.adp.errors import LearningError, cause_of, refusal
from loopwright.blocks.adp.identification.surrogate import local_plants
from loopwright.blocks.adp.iteration.bellman import BellmanEquations, Estimator
from loopwright.blocks.adp.iteration.discounting import Iterate, PolicyIteration, Progress
from loopwright.blocks.adp.iteration.indirect import ModelEquations, Projection
from loopwright.blocks.adp.numerics import rms, spread_rows
from loopwright.blocks.adp.policy import Policy
from loopwright.blocks.adp.problem import Problem
from loopwright.blocks.adp.report import LearningReport
from loopwright.blocks.checks import as_floats
from loopwright.compose.support.arrays import Array

logger = logging.getLogger(__name__)

# A policy, a function from errors to inputs, or a gain.
FirstPolicy: TypeAlias = Policy | Callable[[Array], ArrayLike] | ArrayLike

# The share by which a direct policy may cost more than the model's own, on the model.
MARGIN = 0.02
# The same, where the model's policy is not allowed or fails the check.
MARGIN_WITHOUT_MODEL = 0.08
# Iterations after which a way that struggles is given up, if another has given an answer.
BUDGET = 40
# Rows times weights squared. Beyond it an iteration takes seconds, and the model's is far cheaper.
MAX_DIRECT_WORK = 1e10
# The samples in an interval under sensor noise, whose share in the value's change this divides.
NOISY_WINDOW = 8
# Sensor noise over the change in one sample, above which only lagged instruments have a chance.
NOISY = 0.2
# A held-out residual under this shows too little noise to bias least squares.
QUIET_RESIDUAL = 0.03
# Above this held-out residual, instruments go before least squares in any case.
MAX_PLAIN_RESIDUAL = 0.3
# The share of the data's region on which the model's equations are solved, and the methods for
# it. A value may not exist far out, as where a bounded input cannot hold an unstable plant.
# Nearer zero the bases are almost exact, so the two methods agree and one will do.
MODEL_WAYS: tuple[tuple[float, tuple[Projection, ...]], ...] = (
    (1.0, ("galerkin", "least squares")),
    (0.3, ("galerkin",)),
    (0.01, ("galerkin",)),
)


class Options(NamedTuple):
    """The arguments of `learn` that say how to iterate."""

    discount: float
    staged: bool = True
    interval: float | None = None
    initial: FirstPolicy | None = None


class _Learned(NamedTuple):
    report: LearningReport
    assessment: Assessment

    @property
    def passes(self) -> bool:
        return self.assessment.fault is None

    def passes_within(self, cost: float) -> bool:
        return self.passes and self.assessment.cost <= cost


class Selection:
    """One call of `learn`. The policy from the fitted models is the yardstick for direct ones."""

    def __init__(
        self, problem: Problem, data: Intervals, options: Options, progress: Progress | None = None
    ) -> None:
        self.problem, self.data, self.options = problem, data, options
        self.discount, self.staged = options.discount, options.staged
        self.window = _window(options.interval, data)
        self.initial = _initial_weights(options.initial, problem)
        self.growing = False
        self._large = len(data.u) * problem.size**2 > MAX_DIRECT_WORK
        self._progress, self._done = progress, 0.0
        self._budget = np.inf
        self._errors: list[LearningError] = []
        check_excitation(problem, data)
        speed = rms((data.error[1] - data.error[0]) / data.duration[:, None], axis=0)
        # The first discount follows how fast the state moves, which sensor noise overstates.
        self.rate = min(np.max(speed / problem.scale), 0.25 / data.period)
        self.plants = local_plants(problem, data, self.discount)
        check_effect(self.plants)
        self.check = Check(self.plants, data.regulating)

    def choose(self, method: str) -> Policy:
        modelled = self._through_model()
        usable = modelled if modelled and modelled.passes and method != "direct" else None
        self.growing = bool(modelled and modelled.assessment.growth > 0)
        if usable and (method == "model" or self._large):
            return self._policy(usable)
        if modelled and (usable or not modelled.passes):
            self._budget = BUDGET
        yardstick = modelled.assessment.cost if modelled else np.inf
        tried = []
        for direct in () if method == "model" else self._direct():
            if direct.passes_within((1 + MARGIN + self.check.model_error) * yardstick):
                return self._policy(direct)
            tried.append(direct)
        if usable:
            return self._policy(usable)
        if best := _best(tried):
            limit = min((1 + MARGIN) * best.assessment.cost, (1 + MARGIN_WITHOUT_MODEL) * yardstick)
            for direct in tried:
                if direct.passes_within(limit):
                    return self._policy(direct)
        raise self._refusal(modelled, best, yardstick)

    def _policy(self, chosen: _Learned) -> Policy:
        report, assessment = chosen
        uncertainty = self.check.uncertainty(self.problem.policy(report))
        return self.problem.policy(
            replace(
                report, uncertainty=uncertainty, growth=assessment.growth, notes=assessment.notes
            )
        )

    def _judged(self, report: LearningReport) -> _Learned:
        assessment = self.check(self.problem.policy(report))
        logger.debug("learned %s: %s", report.way, assessment)
        return _Learned(report, assessment)

    def _advance(self, share: float) -> None:
        self._done = max(self._done, 0.1 + 0.8 * share)
        if self._progress is not None:
            self._progress(self._done)

    def _through_model(self) -> _Learned | None:
        """The best policy from the models. The region shrinks until one is as good as an LQR."""
        found: list[_Learned] = []
        exact = all(plant.linear_quadratic for plant in self.plants)
        for reach, projections in MODEL_WAYS:
            equations = ModelEquations(self.problem, self.plants, reach)
            if exact or self._large:
                projections = ("least squares",)
            for projection in projections:
                if candidate := self._on_model(equations, projection):
                    found.append(candidate)
            if exact:
                break
            good_enough = (1 + MARGIN) * self._regulator_cost(equations)
            if any(candidate.passes_within(good_enough) for candidate in found):
                break
        return _best(found)

    def _regulator_cost(self, equations: ModelEquations) -> float:
        problem = self.problem
        return self.check(
            problem.policy_of(np.zeros(problem.critic_size), equations.regulator())
        ).cost

    def _on_model(self, equations: ModelEquations, projection: Projection) -> _Learned | None:
        budget = BUDGET if self._errors else 10 * BUDGET
        iteration = PolicyIteration(self.problem, partial(equations.improve, projection), budget)
        first = equations.regulator() if self.staged else self.initial
        try:
            history = iteration.run(self.discount, self.rate, self.staged, None, first)
        except LearningError as error:
            logger.debug("iteration on the model failed: %s", error)
            self._errors.append(error)
            return None
        kind = "linear" if all(plant.model.terms.linear for plant in self.plants) else "polynomial"
        solver = f"{kind}, fitted to the data"
        if len(self.plants) > 1:
            solver += f", around each of {len(self.plants)} references"
        if any(plant.model.drifts for plant in self.plants):
            solver += ", with a load that drifts"
        report = iteration.report(
            history,
            condition=equations.condition,
            method="model",
            solver=solver,
            interval=self.data.period,
        )
        return self._judged(report)

    def _direct(self) -> Iterator[_Learned]:
        """The direct policies, in the order that this module's docstring lists."""
        window = self.window or 1
        noise = max(
            np.max(np.sqrt(p.model.sensor) / (rms(p.steps.end - p.steps.start, axis=0) + 1e-300))
            for p in self.plants
        )
        longest = int(np.median(self.data.position))
        for held in (False, True):
            if noise < NOISY or not longest:
                yield from map(self._judged, self._without_sensor_noise(window, held))
            if noise > 0 and longest:
                estimator = Estimator(1, self.window or max(1, min(NOISY_WINDOW, longest)), held)
                yield from map(self._judged, self._reports(estimator))

    def _without_sensor_noise(self, window: int, held: bool) -> Iterator[LearningReport]:
        """Instruments cope better with disturbances, and least squares with inexact bases.

        Least squares goes first if its held-out residual is small, or half that of instruments.
        """
        plain = Estimator(None, window, held)
        solved = self._solve(Estimator(0, window, held))
        if solved is None:
            yield from self._reports(plain)
            return
        instrumented, last = solved
        quiet = np.clip(instrumented.held_out / 2, QUIET_RESIDUAL, MAX_PLAIN_RESIDUAL)
        if instrumented.held_out < MAX_PLAIN_RESIDUAL and self._held_out(plain, last) < quiet:
            yield from self._reports(plain)
            yield instrumented
        else:
            yield instrumented
            yield from self._reports(plain)

    def _held_out(self, estimator: Estimator, last: Iterate) -> float:
        try:
            return BellmanEquations(self.problem, self.data, estimator).held_out(last)
        except LearningError:
            return np.inf

    def _reports(self, estimator: Estimator) -> list[LearningReport]:
        solved = self._solve(estimator)
        return [] if solved is None else [solved[0]]

    def _solve(self, estimator: Estimator) -> tuple[LearningReport, Iterate] | None:
        try:
            equations = BellmanEquations(self.problem, self.data, estimator)
            iteration = PolicyIteration(self.problem, equations.improve, self._budget)
            history = iteration.run(
                self.discount, self.rate, self.staged, self._advance, self.initial
            )
        except LearningError as error:
            logger.debug("%s failed: %s", estimator, error)
            self._errors.append(error)
            return None
        report = iteration.report(
            history,
            condition=equations.condition,
            held_out=equations.held_out(history[-1]),
            solver=str(estimator),
            interval=estimator.window * self.data.period,
        )
        return report, history[-1]

    def _refusal(
        self, modelled: _Learned | None, best: _Learned | None, yardstick: float
    ) -> LearningError:
        if modelled and modelled.assessment.fault:
            return LearningError(modelled.assessment.fault)
        if modelled is None:
            if best and best.assessment.fault:
                return LearningError(best.assessment.fault)
            for plant in self.plants:
                if plant.history and plant.history.share > NOTED_HISTORY:
                    message = diagnosis.history(plant, plant.history)
                    return LearningError(message, self._errors[0].discount)
            return self._errors[0]
        if best is None:
            finding = cause_of(self._errors[-1])
        elif best.assessment.fault:
            finding = cause_of(best.assessment.fault)
        else:
            finding = (
                f"its policy costs {best.assessment.cost / yardstick - 1:.0%} more than the best"
            )
        advice = 'A policy through a fitted model passes the check: allow it with method="auto".'
        if (noise := max(plant.noise for plant in self.plants)) > diagnosis.NOTED_NOISE:
            advice = f"The likely cause is sensor noise of about {noise:.1%}. {advice}"
        cause = f"the direct way cannot learn from these data: {finding}"
        return LearningError(refusal(cause, advice))


def _best(candidates: list[_Learned]) -> _Learned | None:
    return min(candidates, key=lambda c: (not c.passes, c.assessment.cost), default=None)


def _window(interval: object, data: Intervals) -> int | None:
    if interval is None:
        return None
    longest = int(data.position.max()) + 1
    if isinstance(interval, numbers.Real) and 0.5 < float(interval) / data.period < longest + 0.5:
        return round(float(interval) / data.period)
    raise LearningError(
        f"interval must lie between one sample, {data.period:.6g}, and the longest episode, "
        f"{longest * data.period:.6g}. It is {interval!r}."
    )


def _initial_weights(initial: FirstPolicy | None, problem: Problem) -> Array | None:
    if initial is None:
        return None
    rows = spread_rows(len(problem.error), max(2000, 5 * problem.actor_size))
    error, reference = problem.error[rows], problem.reference[rows]
    try:
        if isinstance(initial, Policy):
            mu = initial(error, reference if reference.size else None)
        elif callable(initial):
            mu = as_floats(initial(error))
        else:
            mu = -error @ np.atleast_2d(as_floats(initial)).T
        mu = np.reshape(mu, (len(error), -1))
    except (ValueError, TypeError, IndexError):
        mu = np.array(np.nan)
    if mu.shape != (len(error), problem.inputs) or not np.isfinite(mu).all():
        states = error.shape[1]
        raise LearningError(
            f"initial must be a Policy for this plant, a function from errors (..., {states}) to "
            f"inputs (..., {problem.inputs}), or a gain of {problem.inputs} × {states}."
        )
    return problem.actor_for(mu, error, reference)
