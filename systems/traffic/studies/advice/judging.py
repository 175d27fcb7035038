"""Judging controllers against open gates in the plant itself, on paired seeds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from loopwright.compose import Result
from loopwright.compose.support.estimate import Estimate
from loopwright.systems.traffic.controllers.design import Controller
from loopwright.systems.traffic.simulators.identification.runs import Runner

OPEN = "open"
# A controller that has gained nothing after this many seeds gets no more of the budget.
FIRST_ROUND = 4
CONFIDENCE = 0.95
# A smaller share of the time spent does not repay a change of signals, however sure it is.
WORTHWHILE = 0.01


@dataclass(frozen=True)
class PairedGain:
    """A controller against open gates, on the same seeds.

    Attributes
    ----------
    runs : sequence of Result
        One for each seed.
    tts : float
        The mean time spent in veh·s. A vehicle that the simulator drops counts to the end.
    gain, margin : float
        The share of open gates' time that it saves, and the half-width of its interval. The
        intervals of all the controllers hold together, at 95%.
    """

    runs: Sequence[Result]
    tts: float
    gain: float
    margin: float

    @property
    def wins(self) -> bool:
        """Whether its gain is both significant and worth having."""
        return self.gain > self.margin and self.gain >= WORTHWHILE


def judge(
    runner: Runner, controllers: Mapping[str, Controller], seeds: Iterator[int], budget: int
) -> dict[str, PairedGain]:
    """Spend up to `budget` runs on these controllers, of which one is open gates."""
    runs: dict[str, list[Result]] = {name: [] for name in controllers}
    rivals = len(controllers) - 1

    def play(names: Sequence[str], count: int) -> dict[str, PairedGain]:
        chosen = [next(seeds) for _ in range(count)]
        jobs = [(name, controllers[name], seed) for seed in chosen for name in names]
        for (name, _, _), result in zip(jobs, runner.run(jobs), strict=True):
            runs[name].append(result)
        return {name: verdict(own, runs[OPEN], rivals) for name, own in runs.items()}

    first = min(FIRST_ROUND, budget // len(controllers))
    verdicts = play(list(controllers), first)
    # Stopping early for futility does not raise the rate of false wins.
    if left := [name for name, found in verdicts.items() if found.gain > 0]:
        return play([OPEN, *left], (budget - first * len(controllers)) // (len(left) + 1))
    return verdicts


def verdict(runs: Sequence[Result], baseline: Sequence[Result], rivals: int) -> PairedGain:
    """Student's paired interval, widened by Bonferroni's rule for this many controllers."""
    own, other = (np.array([time_spent(r) for r in each[: len(runs)]]) for each in (runs, baseline))
    gains = (other - own) / max(other.mean(), 1e-9)
    gain = Estimate.of(gains, 1 - (1 - CONFIDENCE) / max(rivals, 1))
    return PairedGain(runs, float(own.mean()), gain.mean, gain.margin if len(runs) > 1 else np.inf)


def time_spent(run: Result) -> float:
    """The time spent, with each vehicle that the simulator dropped counted to the end of the run.

    Otherwise a controller could win by holding vehicles until they are dropped.
    """
    dropped = [run[name] for name in ("plant.removed", "plant.discarded") if name in run]
    return float(run["plant.time_spent"][-1] + sum(np.trapezoid(each, run.t) for each in dropped))
