"""The searches behind `tune`. Each offers its candidates to a `Ranking`, which keeps the best."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compose.simulation.lanes import LANES
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.differences import differences
from loopwright.compose.tuning.ranking import FAILS, VIOLATES, Ranking
from loopwright.compose.tuning.trials import Cases

# The forward difference of the margins, as a share of each parameter's scale.
DIFFERENCE_STEP = 1e-6
# SLSQP ends within rounding of a constraint, on either side, so it aims this far inside.
INSIDE = 1e-5
# The distances at which points round the best are tried, as shares of each parameter's scale.
PROBE_RADII = (0.3, 0.1, 0.03, 0.01)
# The trend of the cost is its central difference over this share of each parameter's scale.
TREND_STEP = 0.01
# The cost is rough if the gradient misses that trend by this share of the cost.
ROUGH = 0.01
# The least population of evolution, and the points of a probe: two groups of lanes.
POPULATION = 2 * LANES
# The width that stands for a range with an open end.
OPEN_WIDTH = 8.0
# Adam's first step as a share of a range, which is 0.05 for an open one.
ADAM_RATE = 0.05 / OPEN_WIDTH
# Adam's β₁, at its usual value.
MOMENTUM = 0.9
# Adam's β₂, at its usual value.
SMOOTHING = 0.999
# Adam's point is ranked on the fixed cases once in this many steps.
RATED_EVERY = 25
# The least number of random directions in an estimate of a gradient.
DIRECTIONS = LANES


def descend(ranking: Ranking, start: Array, steps: int) -> None:
    """L-BFGS-B on the exact gradient, or SLSQP if there is a specification."""
    from scipy.optimize import Bounds, minimize

    trials, box = ranking.trials, ranking.trials.box
    start = box.inside(start)
    scale = box.scale(start) / 2 if box.bounded.all() else np.maximum(box.scale(start), 1.0) / 2
    worst = -np.inf

    def point(z: Array) -> Array:
        return box.inside(start + scale * z)

    def objective(z: Array) -> tuple[float, Array]:
        nonlocal worst
        costs, gradients = trials.gradients(point(z), ranking.cases)
        with np.errstate(all="ignore"):
            cost = costs.mean(keepdims=True)
            ranking.rate(point(z)[None], cost)
            gradient = gradients.mean(axis=0) * scale * ranking.compression(cost[0])
        value = float(ranking.compressed(cost)[0])
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # A wall that the line search backs away from.
            return (worst + 1 if worst > -np.inf else FAILS), np.zeros_like(z)
        worst = max(worst, value)
        return value, gradient

    options: dict[str, Any] = {"method": "L-BFGS-B"}
    options["options"] = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-10, "gtol": 1e-7}
    if ranking.constraint_cases is not None:
        options = {"method": "SLSQP", "options": {"maxiter": min(steps, 40), "ftol": 1e-6}}
        options["constraints"] = _constraint(ranking, point, scale)
    bounds = Bounds((box.low - start) / scale, (box.high - start) / scale)
    with warnings.catch_warnings(action="ignore"):
        minimize(objective, np.zeros(box.size), jac=True, bounds=bounds, **options)


def _constraint(ranking: Ranking, point: Callable[[Array], Array], scale: Array) -> dict[str, Any]:
    """The margins of the constraint cases for SLSQP, with their Jacobian by forward differences."""
    trials, constraint_cases, size = ranking.trials, ranking.constraint_cases, len(scale)
    assert constraint_cases is not None

    def margins(rows: Array) -> Array:
        found = trials.margins(np.array([*map(point, rows)]), constraint_cases) - ranking.safety
        return np.clip(found, -1e100, 1e100).reshape(len(rows), -1)

    def jacobian(z: Array) -> Array:
        at_top = point(z) + scale * DIFFERENCE_STEP > trials.box.high
        steps = np.where(at_top, -DIFFERENCE_STEP, DIFFERENCE_STEP)
        found = margins(np.vstack([z, z + np.diag(steps)]))
        return ((found[1:] - found[0]) / steps[:, None]).T

    first = margins(np.zeros((1, size)))[0]
    unit = float(np.median(abs(first[first != 0]))) if first.any() else 1.0

    def room(z: Array) -> Array:
        found = margins(z[None])[0] / unit
        # A margin of exactly 0, as at a saturation, cannot be raised and is enough.
        return np.where(found == 0, 0.0, found - INSIDE)

    return {"type": "ineq", "fun": room, "jac": lambda z: jacobian(z) / unit}


def probe(ranking: Ranking, random: np.random.Generator) -> float:
    """Try points round the best, and give the merit gained. A gain shows a poor local optimum."""
    box, before = ranking.trials.box, ranking.merits[0]
    best = ranking.points[0]
    radii = np.resize(PROBE_RADII, POPULATION)[:, None] * box.scale(best)
    ranking.rate(box.inside(best + radii * random.normal(size=radii.shape)))
    return float(before - ranking.merits[0])


def is_rough(ranking: Ranking) -> bool:
    """Whether the gradient at the best point differs from the trend around it.

    A state that chatters on a switch, as under anti-windup, makes the cost a fine sawtooth.
    """
    trials, box = ranking.trials, ranking.trials.box
    best = box.inside(ranking.points[0])
    steps = TREND_STEP * box.scale(best)
    values, gradients = trials.gradients(best, ranking.cases)

    def mean_costs(points: Array) -> Array:
        return trials.costs(box.inside(points), ranking.cases).mean(axis=1)

    with np.errstate(all="ignore"):
        gaps = abs(differences(mean_costs, best, steps) - gradients.mean(axis=0)) * box.scale(best)
        # At a limit the difference is one-sided, and off by the curvature.
        inner = (best + steps <= box.high) & (best - steps >= box.low)
        return bool((gaps[inner & np.isfinite(gaps)] > ROUGH * abs(values.mean())).any())


def evolve(ranking: Ranking, steps: int, random: np.random.Generator) -> None:
    """Differential evolution, with each generation as one batch."""
    from scipy.optimize import differential_evolution

    box = ranking.trials.box
    size = LANES * int(np.ceil(max(POPULATION, 5 * box.size) / LANES))
    best = ranking.points[: size // 4]
    first = box.inside(np.vstack([best, box.explore(size - len(best), random)]))
    reach = 10 * box.scale(first[0])
    low = np.where(np.isfinite(box.low), box.low, first.min(axis=0) - reach)
    high = np.where(np.isfinite(box.high), box.high, first.max(axis=0) + reach)
    bests: list[float] = []

    def stalled(intermediate_result: object) -> bool:
        bests.append(ranking.merits[0])
        patience = 10 + 2 * box.size
        return len(bests) > patience and bests[-1 - patience] - bests[-1] < 1e-5

    differential_evolution(
        lambda columns: ranking.rate(box.inside(columns.T)),
        np.column_stack([low, high]),
        init=first,
        maxiter=steps,
        tol=0,
        atol=1e-5,
        recombination=0.9,
        seed=random,
        polish=False,
        vectorized=True,
        updating="deferred",
        callback=stalled,
    )


class Adam:
    """Adam with a cosine decay, for points that are the rows of an array, or for one point."""

    def __init__(self, rate: Array | float, steps: int) -> None:
        self.rate, self._steps, self._count = rate, steps, 0
        self._mean: Array | float = 0.0
        self._square: Array | float = 0.0
        self._usual: Array | None = None

    def step(self, gradients: Array) -> Array:
        """The change to make. The gradient's norm is clipped at three times its running mean."""
        norm = np.linalg.norm(gradients, axis=-1, keepdims=True)
        self._usual = norm if self._usual is None else np.where(self._usual, self._usual, norm)
        kept = np.minimum(norm, 3 * self._usual)
        self._usual = 0.9 * self._usual + 0.1 * kept
        gradients = gradients * (kept / np.where(norm, norm, 1.0))
        decay = (1 + np.cos(np.pi * self._count / self._steps)) / 2
        self._count += 1
        self._mean = MOMENTUM * self._mean + (1 - MOMENTUM) * gradients
        self._square = SMOOTHING * self._square + (1 - SMOOTHING) * gradients**2
        mean = self._mean / (1 - MOMENTUM**self._count)
        size = np.sqrt(self._square / (1 - SMOOTHING**self._count))
        return -self.rate * decay * mean / np.where(size, size, 1.0)


def train(
    ranking: Ranking,
    steps: int,
    random: np.random.Generator,
    exact: bool,
    on_step: Callable[[float], None],
) -> None:
    """Adam on new cases at each step. Without an `exact` gradient it takes random differences.

    While the specification is broken, it climbs the least margin instead.
    """
    trials, box = ranking.trials, ranking.trials.box
    width = np.where(box.bounded, box.width, OPEN_WIDTH)
    adam, point = Adam(ADAM_RATE * width, steps), box.inside(ranking.points[0])
    for step in range(1, steps + 1):
        cases = trials.cases(len(ranking.cases), random)
        if exact:
            costs, gradients = trials.gradients(point, cases)
        else:
            each = cases[np.arange(max(DIRECTIONS, len(cases))) % len(cases)]
            costs, gradients = _random_differences(
                trials.paired_costs, point, each, width, ranking, random
            )
        usable = np.isfinite(costs) & np.isfinite(gradients).all(axis=1)
        if usable.sum() <= len(usable) / 2:
            point, adam.rate = box.inside(ranking.points[0]), adam.rate / 2
            continue
        gradient = gradients[usable].mean(axis=0)
        if ranking.constraint_cases is not None:
            gradient = _toward_the_specification(ranking, point, gradient, width, random)
        point = box.inside(point + adam.step(gradient * width))
        if step % RATED_EVERY == 0 or step == steps or ranking.constraint_cases is not None:
            merit = ranking.rate(point[None])[0]
            if merit >= FAILS and ranking.merits[0] < VIOLATES:
                point, adam.rate = box.inside(ranking.points[0]), adam.rate / 2
        on_step(step / steps)


def _toward_the_specification(
    ranking: Ranking, point: Array, gradient: Array, width: Array, random: np.random.Generator
) -> Array:
    trials, constraint_cases = ranking.trials, ranking.constraint_cases
    assert constraint_cases is not None
    room = (trials.margins(point[None], constraint_cases)[0] - ranking.safety).min(axis=1)
    if room.min() >= 0:
        return gradient
    worst = constraint_cases[np.full(DIRECTIONS, room.argmin())]

    def shortfall(points: Array, cases: Cases) -> Array:
        return (ranking.safety - trials.margins(points, cases[:1])[:, 0]).max(axis=1)

    values, gradients = _random_differences(shortfall, point, worst, width, ranking, random)
    away = gradients[np.isfinite(values)].sum(axis=0)
    if not away.any():
        return gradient
    return away * (2 * np.linalg.norm(gradient * width) or 1.0) / np.linalg.norm(away * width)


def _random_differences(
    measure: Callable[[Array, Cases], Array],
    point: Array,
    cases: Cases,
    width: Array,
    ranking: Ranking,
    random: np.random.Generator,
) -> tuple[Array, Array]:
    """For each case, a value and a gradient estimated from two points in a random direction."""
    directions = random.normal(size=(len(cases), len(point)))
    radius = ADAM_RATE * width
    pairs = np.vstack([point + radius * directions, point - radius * directions])
    above, below = measure(ranking.trials.box.inside(pairs), cases + cases).reshape(2, -1)
    with np.errstate(invalid="ignore"):
        rise = (above - below)[:, None]
        return (above + below) / 2, rise * directions / (2 * radius)
