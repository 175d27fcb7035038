"""Choosing the next cases of a search, from the margins of those before.

Each conjunct's margin is an objective with a scale of its own. A round either draws fresh cases, or
works on the most promising objective: it varies its best cases, or descends from the best one.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.simulation.lanes import LANES
from loopwright.compose.support.arrays import Array, Indices
from loopwright.compose.verify.cases.space import Move, Space
from loopwright.compose.verify.falsification.trial import Score

# Seeds are Python integers in an array of objects, as a user's may be of any size.
Seeds: TypeAlias = NDArray[np.object_]
Batch: TypeAlias = tuple[Array, Seeds]
# Batches start at one group of lanes.
MIN_BATCH = LANES
# They grow to this share of the runs made so far, for speed.
GROWTH = 1 / 16
# And to at most this size, so that the search still adapts.
MAX_BATCH = 128
# In these first runs, the search only exploits.
GREEDY_RUNS = 160
# Later, fresh cases are at least the first share, or the second if nothing gains.
EXPLORING_SHARES = (0.3, 0.6)
# This many of the best cases are varied.
ELITES = 4
# Steps of differential evolution are differences among this many of the best.
POOL = 12
# The share of variations that are such steps.
DIFFERENTIAL_SHARE = 0.15
# The share of changes to an input that come early enough to affect the margin as it stands.
FOCUS_SHARE = 0.9
# What a round with no gain adds to an objective's distance from 0, which is at most 1.
WASTE = 0.1
# A round gains if it closes this share of the margin.
MIN_GAIN = 0.02
# After this many rounds with no gain, the work on an objective restarts.
PATIENCE = 5
# The first and the largest radius of a variation, as a share of the ranges.
FIRST_RADIUS = 0.2
# The share of variations that also get a new seed.
NEW_SEED_SHARE = 0.25
# The step of a forward difference, as a share of the range.
DIFFERENCE = 1e-4
# One gradient may take at most this share of the budget.
GRADIENT_SHARE = 0.25


class CaseChooser:
    """Give each of `batches()` to `record`, with its margins, before asking for the next.

    A case is a point of the space and a seed, which stays `seed` unless the diagram is `noisy`.
    """

    def __init__(self, space: Space, budget: int, seed: int, noisy: bool) -> None:
        self._space, self._budget, self._seed, self._noisy = space, budget, seed, noisy
        self._random = np.random.default_rng(seed)
        self.points, self.seeds = np.empty((0, space.size)), np.empty(0, dtype=object)
        self.margins = np.empty((0, 0))
        self._drawn = np.empty(0, dtype=bool)
        self._drawing = True
        self._scores: list[Score] = []

    def record(self, points: Array, seeds: Seeds, scores: Sequence[Score]) -> None:
        """Keep cases with their scores."""
        margins = np.array(np.broadcast_arrays(*(score.margins for score in scores)))
        self._scores += scores
        # A batch in which no case ran has one column, whatever the number of objectives.
        width = max(self.margins.shape[1], margins.shape[1])
        known = [np.broadcast_to(m, (len(m), width)) for m in (self.margins, margins) if len(m)]
        self.margins = np.vstack(known)
        self.points, self.seeds = np.vstack([self.points, points]), np.append(self.seeds, seeds)
        self._drawn = np.append(self._drawn, [self._drawing] * len(points))

    def batches(self) -> Iterator[Batch]:
        """Points and their seeds, without end."""
        seeds = self._new_seeds(MIN_BATCH)
        seeds[0] = self._seed
        yield self._space.spread(MIN_BATCH, self._random), seeds
        efforts: dict[int, _Effort] = {}
        fruitless = 0
        while True:
            share = EXPLORING_SHARES[fruitless >= PATIENCE]
            exploring = self._drawn.mean() < share and len(self.points) > GREEDY_RUNS
            effort = None if exploring or not self._space.size else self._choose(efforts)
            self._drawing = effort is None or not self._elites(effort).size
            if effort is None or self._drawing:
                yield self._space.draw(self._size, self._random), self._new_seeds(self._size)
                continue
            before, record = self._best(effort), np.nanmin(self.margins[:, effort.column])
            descending = self._wants_gradient(effort)
            yield from self._descend(effort) if descending else [self._vary(effort)]
            gain = 1 - self._best(effort) / before if before > 0 else 0.0
            fruitless = 0 if self._best(effort) < (1 - MIN_GAIN) * record else fruitless + 1
            effort.learn(gain, descending, len(self.points))

    @property
    def _size(self) -> int:
        wanted = int(GROWTH * len(self.points)) // MIN_BATCH * MIN_BATCH
        return min(max(wanted, MIN_BATCH), MAX_BATCH)

    def _new_seeds(self, count: int) -> Seeds:
        if self._noisy:
            return self._random.integers(2**31, size=count).astype(object)
        return np.full(count, self._seed, dtype=object)

    def _choose(self, efforts: dict[int, _Effort]) -> _Effort | None:
        """The objective that is nearest to 0 on its own scale, and has wasted the fewest rounds."""
        ranked = []
        for column, margins in enumerate(self.margins.T):
            finite = np.isfinite(margins)
            drawn = margins[finite & self._drawn]
            if not drawn.size:
                continue
            best = margins[finite].min()
            near = np.isclose(drawn, best, rtol=1e-9, atol=0.0)
            above = drawn[~near]
            if not above.size:
                continue
            effort = efforts.setdefault(column, _Effort(column))
            # A least margin that unrelated cases share is a limit, such as a gate's.
            plateau = near.sum() >= 3 or best <= 0
            distance = best / (best + np.median(above - best))
            ranked.append((WASTE * effort.wasted + (2 if plateau else distance), column))
        return efforts[min(ranked)[1]] if ranked else None

    def _elites(self, effort: _Effort) -> Indices:
        """The indices of the best cases since the last fresh start, with distinct margins."""
        margins = self.margins[effort.since :, effort.column]
        # Of equal cases the latest is kept, so that the search drifts across a plateau.
        values, from_end = np.unique(margins[::-1], return_index=True)
        return (len(self.points) - 1 - from_end[np.isfinite(values)])[:POOL]

    def _best(self, effort: _Effort) -> float:
        return float(self.margins[self._elites(effort)[0], effort.column])

    def _vary(self, effort: _Effort) -> Batch:
        random, pool = self._random, self._elites(effort)
        elites = pool[:ELITES]
        parents = elites[(len(elites) * random.random(self._size) ** 2).astype(int)]
        radii = effort.radius * 10 ** random.uniform(-1, 0.4, len(parents))
        points = []
        for parent, radius in zip(parents, radii, strict=True):
            focused = random.random() < FOCUS_SHARE
            until = self._scores[parent].horizons[effort.column] if focused else 1.0
            point = self.points[parent]
            if random.random() < DIFFERENTIAL_SHARE and len(pool) > 2:
                first, second = self.points[random.choice(pool, 2, replace=False)]
                points.append(
                    self._space.legal(point + random.uniform(0.2, 0.9) * (first - second))
                )
            else:
                points.append(self._space.vary(point, Move(radius, until), random))
        reseeded = random.random(len(parents)) < NEW_SEED_SHARE
        seeds = np.where(reseeded, self._new_seeds(len(parents)), self.seeds[parents])
        return np.array(points), seeds

    def _wants_gradient(self, effort: _Effort) -> bool:
        """A gradient costs a run a coordinate, so it waits until variation has cost as much."""
        size, left = self._space.size, self._budget - len(self.points)
        affordable = size <= GRADIENT_SHARE * self._budget and size + MIN_BATCH <= left
        return affordable and effort.varied * MIN_BATCH >= effort.gradient_delay * size

    def _descend(self, effort: _Effort) -> Generator[Batch, None, None]:
        """Differences at the best case, then cases down the gradient and toward its corner."""
        space, centre = self._space, self._elites(effort)[0]
        point, margin, span = self.points[centre], self._best(effort), space.high - space.low
        steps = np.where(point + DIFFERENCE * span <= space.high, DIFFERENCE, -DIFFERENCE)
        yield space.legal(point + np.diag(steps * span)), self.seeds[[centre] * space.size]
        gradient = (self.margins[-space.size :, effort.column] - margin) / steps
        blocked = np.where(gradient > 0, point <= space.low, point >= space.high)
        gradient = np.where(np.isfinite(gradient) & ~blocked, gradient, 0.0)
        if not gradient.any():
            return
        steepest = np.abs(gradient).max()
        gradient /= steepest
        # To first order, this step brings the margin to 0.
        zeroing = min(margin / steepest / (gradient @ gradient), 1.0)
        downhill = zeroing * np.array([0.03, 0.1, 0.25, 0.5, 0.75, 1.05, 1.5, 2, 3, 6, 20])
        cornerward = np.array([0.03, 0.1, 0.25, 0.5, 1.0])
        moves = np.vstack([np.outer(downhill, gradient), np.outer(cornerward, np.sign(gradient))])
        yield space.legal(point - moves * span), self.seeds[[centre] * len(moves)]


class _Effort:
    """How the work on one objective has gone."""

    def __init__(self, column: int) -> None:
        self.column, self.since, self.radius = column, 0, FIRST_RADIUS
        self.stalls = self.wasted = self.varied = 0
        self.gradient_delay = 2.0

    def learn(self, gain: float, descending: bool, runs: int) -> None:
        gained = gain >= MIN_GAIN
        if descending:
            self.varied = 0
            self.gradient_delay = 0.0 if gain > 10 * MIN_GAIN else 2 * max(self.gradient_delay, 1.0)
        else:
            self.varied += 1
            self.radius = min(self.radius * (1.3 if gained else 0.5), FIRST_RADIUS)
        self.stalls = 0 if gained else self.stalls + 1
        self.wasted += not gained
        if self.stalls >= PATIENCE:
            self.since, self.stalls, self.radius = runs, 0, FIRST_RADIUS
