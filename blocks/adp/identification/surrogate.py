"""The plant as the data show it: a model for each group of similar references."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from loopwright.blocks.adp.data.episodes import Intervals
from loopwright.blocks.adp.identification.dynamics import Steps
from loopwright.blocks.adp.identification.fitting import identify, load_is_real, with_drift
from loopwright.blocks.adp.identification.history import find_history
from loopwright.blocks.adp.identification.regulator import Regulators
from loopwright.blocks.adp.numerics import (
    column_scales,
    positive_part,
    rms,
    second_differences,
    spread_rows,
)
from loopwright.blocks.adp.problem import Problem
from loopwright.compose.support.arrays import Array, Indices

# If the data cover several references, a model is fitted for each group of them, up to so many.
MAX_GROUPS = 6
# The rows that a group needs for each variable of its linear model.
ROWS_A_VARIABLE = 20
# References are alike if they spread less than this share of all references' spread.
ALIKE = 0.2
# If only the past explains less than this share of the state's motion, that is ignored.
SLIGHT_HISTORY = 0.02
# The most rows that one model is fitted to, which bounds the work.
MAX_ROWS = 20_000


def local_plants(problem: Problem, data: Intervals, discount: float) -> list[LocalPlant]:
    reduce, u_scale = problem.coordinates.reduce, column_scales(data.u)
    start, end = data.error @ reduce
    steps = Steps(start, end, data.u / u_scale, data.duration / data.period, data.position)
    least = ROWS_A_VARIABLE * (start.shape[1] + problem.inputs + 1)
    plants = []
    for rows in _groups(data.reference[0], least):
        if len(rows) > MAX_ROWS:
            runs = np.array_split(rows, len(rows) // 200)
            rows = np.concatenate([runs[k] for k in spread_rows(len(runs), MAX_ROWS // 200)])
        around = data.reference[0][rows[spread_rows(len(rows), 500)]]
        plants.append(
            LocalPlant(
                problem, steps.part(rows), around, u_scale, data.period, discount, data.regulating
            )
        )
    return plants


def _groups(reference: Array, least: int) -> list[Indices]:
    """Row numbers, by repeated two-means splits along the references' principal axis."""
    groups: list[Indices] = [np.arange(len(reference))]
    if not reference.size:
        return groups
    scale = column_scales(reference)
    whole = np.sum(reference.var(axis=0) / scale**2)
    done: list[Indices] = []
    while groups and len(groups) + len(done) < MAX_GROUPS:
        rows = groups.pop(0)
        centred = (reference[rows] - reference[rows].mean(axis=0)) / scale
        if len(rows) < 2 * least or np.sum(centred.var(axis=0)) <= ALIKE**2 * whole + 1e-3 * len(
            scale
        ):
            done.append(rows)
            continue
        along = centred @ np.linalg.svd(centred[spread_rows(len(rows), 200)], False)[2][0]
        ordered, count = np.sort(along), np.arange(1, len(rows))
        parted = np.cumsum(ordered)[:-1] ** 2 / (count * count[::-1])
        below = along <= ordered[np.argmax(parted)]
        if least <= below.sum() <= len(rows) - least:
            groups += [rows[below], rows[~below]]
        else:
            done.append(rows)
    return done + groups


class LocalPlant:
    """The model for one group of `references`. States are in the problem's coordinates, and
    inputs in the data's own units. When the problem is anchored, its steps leave out the load."""

    def __init__(
        self,
        problem: Problem,
        steps: Steps,
        references: Array,
        u_scale: Array,
        period: float,
        discount: float,
        regulating: bool,
    ) -> None:
        self.problem, self.steps, self.references = problem, steps, references
        self.u_scale, self.period, self.discount_factor = (
            u_scale,
            period,
            float(np.exp(-discount * period)),
        )
        self.model = identify(steps, problem.features.anchored)
        self.history = find_history(steps, self.model)
        if regulating and self._may_drift():
            drifting = with_drift(steps, self.model, problem.features.anchored)
            if drifting.drifts:
                self.model = drifting
                # To the filter, a state that is not measured looks like such a load too. Only
                # a discount excuses a slow mode that feedback does not reach.
                if discount:
                    self.history = find_history(steps, drifting)
        self.size = steps.start.shape[1]
        self.spread = column_scales(self.model.states)
        self.load = self.model.next(np.zeros((1, self.size)), np.zeros((1, problem.inputs)))[0]
        distance = np.sum((references - references.mean(axis=0)) ** 2, axis=1)
        self.reference = references[np.argmin(distance)]
        lift = problem.coordinates.lift
        self.q = positive_part(second_differences(problem.state_cost, lift) / 2)

    def _may_drift(self) -> bool:
        if self.history is not None and self.history.share > SLIGHT_HISTORY:
            return not self.history.delay
        return bool(
            self.model.sensor.any() and self.model.terms.constant | (not self.model.terms.linear)
        )

    def next(self, z: Array, u: Array) -> Array:
        return self.model.next(z, u / self.u_scale) - self.problem.features.anchored * self.load

    def jacobians(self, z: Array, u: Array, weights: Array | None = None) -> tuple[Array, Array]:
        weights = self.model.weights if weights is None else weights
        f, g = self.model.terms.jacobians(weights, z, u / self.u_scale)
        return f, g / self.u_scale

    def _regulators(self, weights: Array) -> Regulators:
        zeros = np.zeros((1, self.size)), np.zeros((1, self.problem.inputs))
        return Regulators(
            *self.jacobians(*zeros, weights), self.q, self.problem.R, self.discount_factor
        )

    @cached_property
    def nominal(self) -> Regulators:
        """The linear-quadratic problem around zero error."""
        return self._regulators(self.model.weights)

    @cached_property
    def drawn(self) -> Regulators:
        """The same for other models that the data allow."""
        return self._regulators(self.model.draws[: max(10, 15_000 // self.size**2)])

    @cached_property
    def loaded(self) -> bool:
        return self.model.terms.constant and load_is_real(self.steps, self.model)

    @cached_property
    def noise(self) -> float:
        """The sensor's noise over the state's size, for the noisiest state."""
        return float(np.max(np.sqrt(self.model.sensor) / self.spread))

    @cached_property
    def linear_quadratic(self) -> bool:
        problem, z = self.problem, self.points(20)
        cost = problem.state_cost(z @ problem.coordinates.lift)
        quadratic = rms(cost - np.sum(z @ self.q * z, axis=1)) <= 1e-6 * rms(cost)
        return bool(quadratic and self.model.terms.linear and problem.bound is None)

    def points(self, count: int) -> Array:
        """States like the recorded ones, and also off the few paths that those may follow."""
        random, terms = np.random.default_rng(0), self.model.terms
        recorded = self.model.states[random.integers(len(self.steps), size=count)]
        aside = self.spread * random.uniform(-1, 1, recorded.shape)
        if terms.linear:
            return 0.7 * recorded + aside
        return np.clip(0.9 * recorded + 0.4 * aside, terms.low, terms.high)
