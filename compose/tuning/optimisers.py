"""The searches behind `tune`. Each offers its candidates to a `Ranking`, which keeps the best."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compose.support.arrays import Array
from loopwright.compose.tuning.ranking import FAILS, VIOLATES, Ranking
from loopwright.compose.tuning.trials import Cases

DIFFERENCE_STEP = 1e-6
# SLSQP ends within rounding of a constraint, on either side, so it aims this far inside.
INSIDE = 1e-5
PROBE_RADII = (0.3, 0.1, 0.03, 0.01)
# Slopes are rough if they miss the trend over this share of a parameter by this share of the cost.
TREND_STEP, ROUGH = 0.01, 0.01
POPULATION = 32
# Adam's first step is this share of a range, or of 8 where there is none.
ADAM_RATE, OPEN_WIDTH = 0.05 / 8, 8.0
MOMENTUM, SMOOTHING = 0.9, 0.999
RATED_EVERY = 25
DIRECTIONS = 16


def descend(ranking: Ranking, start: Array, steps: int) -> None:
    """L-BFGS-B on the exact slopes, or SLSQP if there is a specification."""
    from scipy.optimize import Bounds, minimize

    trials, box = ranking.trials, ranking.trials.box
    start = box.inside(start)
    scale = box.scale(start) / 2 if box.bounded.all() else np.maximum(box.scale(start), 1.0) / 2
    worst = -np.inf

    def point(z: Array) -> Array:
        return box.inside(start + scale * z)

    def objective(z: Array) -> tuple[float, Array]:
        nonlocal worst
        costs, slopes = trials.slopes(point(z), ranking.cases)
        with np.errstate(all="ignore"):
            cost = costs.mean(keepdims=True)
            ranking.rate(point(z)[None], cost)
            slope = slopes.mean(axis=0) * scale * ranking.compression(cost[0])
        value = float(ranking.compressed(cost)[0])
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            # A wall that the line search backs away from.
            return (worst + 1 if worst > -np.inf else FAILS), np.zeros_like(z)
        worst = max(worst, value)
        return value, slope

    options: dict[str, Any] = {"method": "L-BFGS-B"}
    options["options"] = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-10, "gtol": 1e-7}
    if ranking.guards is not None:
        options = {"method": "SLSQP", "options": {"maxiter": min(steps, 40), "ftol": 1e-6}}
        options["constraints"] = _constraint(ranking, point, scale)
    bounds = Bounds((box.low - start) / scale, (box.high - start) / scale)
    with warnings.catch_warnings(action="ignore"):
        minimize(objective, np.zeros(box.size), jac=True, bounds=bounds, **options)


def _constraint(ranking: Ranking, point: Callable[[Array], Array], scale: Array) -> dict[str, Any]:
    """The margins on the guards for SLSQP, with their slopes by one batch of differences."""
    trials, guards, size = ranking.trials, ranking.guards, len(scale)
    assert guards is not None

    def margins(rows: Array) -> Array:
        found = trials.margins(np.array([*map(point, rows)]), guards) - ranking.safety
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
    """Try points around the best, and give the merit gained. A gain shows that slopes misled."""
    box, before = ranking.trials.box, ranking.merits[0]
    best = ranking.points[0]
    radii = np.resize(PROBE_RADII, POPULATION)[:, None] * box.scale(best)
    ranking.rate(box.inside(best + radii * random.normal(size=radii.shape)))
    return float(before - ranking.merits[0])


def is_rough(ranking: Ranking) -> bool:
    """Whether the slopes at the best point differ from the trend around it.

    A state that chatters on a switch, as under anti-windup, makes the cost a fine sawtooth.
    """
    trials, box = ranking.trials, ranking.trials.box
    best = box.inside(ranking.points[0])
    steps = np.diag(TREND_STEP * box.scale(best))
    above, below = box.inside(best + steps), box.inside(best - steps)
    values, slopes = trials.slopes(best, ranking.cases)
    with np.errstate(all="ignore"):
        high, low = (
            trials.costs(np.vstack([above, below]), ranking.cases).mean(axis=1).reshape(2, -1)
        )
        gaps = abs((high - low) / np.diag(above - below) - slopes.mean(axis=0)) * box.scale(best)
        # At a limit the difference is one-sided, and off by the curvature.
        inner = (best + np.diag(steps) <= box.high) & (best - np.diag(steps) >= box.low)
        return bool((gaps[inner & np.isfinite(gaps)] > ROUGH * abs(values.mean())).any())


def evolve(ranking: Ranking, steps: int, random: np.random.Generator) -> None:
    """Differential evolution, with each generation as one batch."""
    from scipy.optimize import differential_evolution

    box = ranking.trials.box
    size = 16 * int(np.ceil(max(POPULATION, 5 * box.size) / 16))
    best = ranking.points[: size // 4]
    first = box.inside(np.vstack([best, box.explore(size - len(best), random)]))
    reach = 10 * box.scale(first[0])
    low = np.where(np.isfinite(box.low), box.low, first.min(axis=0) - reach)
    high = np.where(np.isfinite(box.high), box.high, first.max(axis=0) + reach)
    bests: list[float] = []

    def stalled(intermediate_result: Any) -> bool:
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

    def __init__(self, rate: Any, steps: int) -> None:
        self.rate, self._steps, self._count = rate, steps, 0
        self._mean: Any = 0.0
        self._square: Any = 0.0
        self._usual: Any = None

    def step(self, slopes: Array) -> Array:
        """The change to make. A slope far over the usual ones is cut, as a rare jam gives one."""
        norm = np.linalg.norm(slopes, axis=-1, keepdims=True)
        self._usual = norm if self._usual is None else np.where(self._usual, self._usual, norm)
        kept = np.minimum(norm, 3 * self._usual)
        self._usual = 0.9 * self._usual + 0.1 * kept
        slopes = slopes * (kept / np.where(norm, norm, 1.0))
        decay = (1 + np.cos(np.pi * self._count / self._steps)) / 2
        self._count += 1
        self._mean = MOMENTUM * self._mean + (1 - MOMENTUM) * slopes
        self._square = SMOOTHING * self._square + (1 - SMOOTHING) * slopes**2
        mean = self._mean / (1 - MOMENTUM**self._count)
        size = np.sqrt(self._square / (1 - SMOOTHING**self._count))
        return -self.rate * decay * mean / np.where(size, size, 1.0)


def train(
    ranking: Ranking,
    steps: int,
    random: np.random.Generator,
    exact: bool,
    told: Callable[[float], None],
) -> None:
    """Adam on new cases at each step. Without `exact` slopes it takes random differences.

    While the specification is broken, it climbs the least margin instead.
    """
    trials, box = ranking.trials, ranking.trials.box
    width = np.where(box.bounded, box.width, OPEN_WIDTH)
    adam, point = Adam(ADAM_RATE * width, steps), box.inside(ranking.points[0])
    for step in range(1, steps + 1):
        cases = trials.cases(len(ranking.cases), random)
        if exact:
            costs, slopes = trials.slopes(point, cases)
        else:
            each = cases[np.arange(max(DIRECTIONS, len(cases))) % len(cases)]
            costs, slopes = _differences(trials.paired_costs, point, each, width, ranking, random)
        usable = np.isfinite(costs) & np.isfinite(slopes).all(axis=1)
        if usable.sum() <= len(usable) / 2:
            point, adam.rate = box.inside(ranking.points[0]), adam.rate / 2
            continue
        slope = slopes[usable].mean(axis=0)
        if ranking.guards is not None:
            slope = _toward_the_specification(ranking, point, slope, width, random)
        point = box.inside(point + adam.step(slope * width))
        if step % RATED_EVERY == 0 or step == steps or ranking.guards is not None:
            merit = ranking.rate(point[None])[0]
            if merit >= FAILS and ranking.merits[0] < VIOLATES:
                point, adam.rate = box.inside(ranking.points[0]), adam.rate / 2
        told(step / steps)


def _toward_the_specification(
    ranking: Ranking, point: Array, slope: Array, width: Array, random: np.random.Generator
) -> Array:
    trials, guards = ranking.trials, ranking.guards
    assert guards is not None
    room = (trials.margins(point[None], guards)[0] - ranking.safety).min(axis=1)
    if room.min() >= 0:
        return slope
    worst = guards[np.full(DIRECTIONS, room.argmin())]

    def shortfall(points: Array, cases: Cases) -> Array:
        return (ranking.safety - trials.margins(points, cases[:1])[:, 0]).max(axis=1)

    values, slopes = _differences(shortfall, point, worst, width, ranking, random)
    away = slopes[np.isfinite(values)].sum(axis=0)
    if not away.any():
        return slope
    return away * (2 * np.linalg.norm(slope * width) or 1.0) / np.linalg.norm(away * width)


def _differences(
    measure: Callable[[Array, Cases], Array],
    point: Array,
    cases: Cases,
    width: Array,
    ranking: Ranking,
    random: np.random.Generator,
) -> tuple[Array, Array]:
    """For each case, a value and an estimate of its slopes from a pair of opposite points."""
    directions = random.normal(size=(len(cases), len(point)))
    radius = ADAM_RATE * width
    pairs = np.vstack([point + radius * directions, point - radius * directions])
    above, below = measure(ranking.trials.box.inside(pairs), cases + cases).reshape(2, -1)
    with np.errstate(invalid="ignore"):
        rise = (above - below)[:, None]
        return (above + below) / 2, rise * directions / (2 * radius)
