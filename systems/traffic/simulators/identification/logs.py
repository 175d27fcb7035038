"""Logging a plant: first with open gates, then under dithered gating around its critical point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.blocks.base import Numbers
from loopwright.compose import Random, Result, Signal
from loopwright.compose.support.arrays import Array, Mask
from loopwright.systems.traffic.controllers.design import gate_options
from loopwright.systems.traffic.controllers.gating import FixedGates, GateController
from loopwright.systems.traffic.plants.network import Network, regional
from loopwright.systems.traffic.simulators.identification.runs import Runner

# The set points of the gated runs, as shares of the accumulation at which open gates give most.
SET_POINTS = (0.5, 1.15)
# The share of its range by which a gate narrows for an error of one set point.
GAIN = 1.5
# The half-width of the uniform dither, as a share of a gate's range.
DITHER = 0.25
# How often a gate that protects nothing is partly shut, so that its effect is identifiable too.
DIP_CHANCE = 0.12
# The periods in the moving average of a run's outflow.
SMOOTHING = 5
# Small, so that a region's slowness decides only where the trips balance.
SLOWNESS_WEIGHT = 0.2
# One gated run in this many protects the other side, in case that is the one in need.
REVERSED_EVERY = 5
# Far from the seeds that studies count through, so that no evaluation meets its training trips.
FIRST_SEED = 2_000_000
# More than the logged runs of one call, so that two seeds share none.
SEEDS_APART = 20


class DitheredGating(GateController):
    """Proportional gating with noise. The gates not in `active` only dip now and then."""

    set_point: Numbers
    active: Numbers

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"draw": Random(len(self.network.gates), uniform=True)}

    def output(self, n: Signal, draw: Signal) -> Signal:
        low, high = self.limits
        error = self._ends(1 - regional(n) / self.set_point)[1]
        opening = np.where(
            np.asarray(self.active) > 0,
            0.5 + GAIN * error + DITHER * (2 * draw - 1),
            draw / DIP_CHANCE,
        )
        return low + (high - low) * np.clip(opening, 0.0, 1.0)


@dataclass(frozen=True)
class Logs:
    """Runs of a plant. The first `open_count` have open gates."""

    runs: Sequence[Result]
    open_count: int
    network: Network

    def scatter(self, region: int) -> tuple[Array, Array]:
        """A region's mean accumulation and its outflow, in each period of each run."""
        points = [_points(run, region) for run in self.runs]
        return np.concatenate([n for n, _ in points]), np.concatenate([g for _, g in points])

    @property
    def protecting(self) -> Mask:
        """For each gate, whether the region ahead needs protecting more than the one behind.

        That is the one where more trips end than start. If trips balance, it is the slower one.
        """
        size, opened = self.network.size, self.runs[: self.open_count]
        trips = np.sum([_trips(run) for run in opened], axis=0).reshape(size, size)
        attraction = (trips.sum(axis=0) - trips.sum(axis=1)) / max(trips.sum(), 1e-9)
        slowness = np.array([np.mean([_slowness(r, i) for r in opened]) for i in range(size)])
        need = attraction + SLOWNESS_WEIGHT * slowness
        return np.array([need[to] >= need[start] for start, to in self.network.gates])

    def gating(self, region: int) -> list[Result]:
        """The runs in which the way into a region was shut further than the way out."""
        behind, ahead = np.equal(self.network.gates, region).T
        means = [(run, run["plant.u"].mean(axis=0)) for run in self.runs]
        return [run for run, u in means if u[ahead].mean() < u[behind].mean()]

    def busiest(self, region: int) -> float:
        """The accumulation at which a region's outflow was greatest, with open gates."""
        curves = [tuple(map(_smoothed, _points(r, region))) for r in self.runs[: self.open_count]]
        return max(float(np.mean([n[outflow.argmax()] for n, outflow in curves])), 1.0)


def log_seeds(seed: int, count: int) -> range:
    return range(first := FIRST_SEED + SEEDS_APART * seed, first + count)


def log_plant(runner: Runner, seeds: Sequence[int]) -> Logs:
    """A run for each seed, about a sixth of them with open gates."""
    options, network = gate_options(runner.scenario), runner.scenario.network
    count = max(1, round(len(seeds) / 6))
    runs = runner.run([("log", FixedGates(**options), seed) for seed in seeds[:count]])
    first = Logs(runs, count, network)
    busiest = np.array([first.busiest(region) for region in range(network.size)])
    shares = np.linspace(*SET_POINTS, len(seeds) - count)
    jobs = []
    for index, (share, seed) in enumerate(zip(shares, seeds[count:], strict=True)):
        active = first.protecting ^ (index % REVERSED_EVERY == 3)
        jobs.append(("log", DitheredGating(share * busiest, 1.0 * active, **options), seed))
    return Logs(runs + runner.run(jobs), count, network)


def _points(run: Result, region: int) -> tuple[Array, Array]:
    n = regional(run["plant.n"])[:, region]
    if "plant.outflow" in run:
        return (n[:-1] + n[1:]) / 2, run["plant.outflow"][1:, region]
    # In an MFD plant all of a region's vehicles leave at the rate of those that end there.
    staying = run["plant.n"][:, region * (run["plant.completion"].shape[1] + 1)]
    return n, np.maximum(run["plant.completion"][:, region] * n / np.maximum(staying, 1e-9), 0.0)


def _trips(run: Result) -> Array:
    if "plant.generated" in run:
        return run["plant.generated"][-1]
    return run["plant.q"].sum(axis=0)


def _slowness(run: Result, region: int) -> float:
    """The share of its best rate of leaving that a region's vehicles lose, on average."""
    n, outflow = map(_smoothed, _points(run, region))
    busy = n > max(0.02 * n.max(), 0.5)
    best = np.quantile(outflow[busy] / n[busy], 0.95) if busy.any() else 0.0
    return float(1 - outflow[busy].sum() / n[busy].sum() / best) if best else 0.0


def _smoothed(values: Array) -> Array:
    width = min(SMOOTHING, len(values))
    return np.convolve(values, np.ones(width) / width, "valid")
