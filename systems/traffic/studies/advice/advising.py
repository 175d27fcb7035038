"""The whole way from a scenario to a recommendation."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.compose import DataError, DiagramError
from loopwright.compose.files.writing import save_values
from loopwright.systems.traffic.controllers.design import Controller, Design, gate_options
from loopwright.systems.traffic.controllers.gating import FixedGates
from loopwright.systems.traffic.data.fitting import Fit, fit_mfd
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.simulators.identification.logs import Logs, log_plant, log_seeds
from loopwright.systems.traffic.simulators.identification.runs import Runner
from loopwright.systems.traffic.studies.advice.candidates import CANDIDATES, CandidateBuilder
from loopwright.systems.traffic.studies.advice.judging import OPEN, WORTHWHILE, PairedGain, judge

DEFAULT_RUNS = 60
# The fewest logged runs: one with open gates, and one at each end of the range of set points.
MIN_LOGS = 3
# Beyond this many, the budget is better spent on judging.
MAX_LOGS = 15
# Far from the seeds of the logs, and from those that studies count through.
FIRST_JUDGING_SEED = 3_000_000
SEEDS_APART = 1000
# A region is congested if open gates keep it past this multiple of its critical accumulation,
PAST_PEAK = 1.1
# for over this share of the time.
CONGESTED_SHARE = 0.05


@dataclass(frozen=True)
class Advice:
    """What `advise` found.

    Attributes
    ----------
    recommended : str
        "open", or the name of the controller to use.
    reason : str
        Why.
    controllers : dict
        Each controller that was judged, by name.
    verdicts : dict
        For each, its `tts`, its `gain` on open gates with the `margin`, and its `runs`.
    mfds : tuple
        Each region's `Fit`, or None where the runs were too few or too empty for one.
    notes : tuple of str
        What could not be built, and what weakens the verdict.
    runs : int
        How many runs of the plant it took.
    """

    recommended: str
    reason: str
    controllers: Mapping[str, Controller]
    verdicts: Mapping[str, PairedGain]
    mfds: tuple[Fit | None, ...]
    notes: tuple[str, ...]
    runs: int

    @property
    def controller(self) -> Controller:
        """The recommended controller."""
        return self.controllers[self.recommended]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the recommended controller, for a study to name under [controllers].

        Parameters
        ----------
        path : path
            The TOML file.
        """
        save_values({"controller": self.controller}, path)


def advise(
    scenario: Scenario,
    *,
    runs: int = DEFAULT_RUNS,
    seed: int = 0,
    controllers: Sequence[str] = (),
    folder: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: Callable[[str, int], object] | None = None,
) -> Advice:
    """Find out whether gating pays in a scenario, and with which controller.

    It logs the plant, fits a model, builds `trained`, `pi` and `adp-gating`, and judges them in
    the plant against open gates, on fresh and paired seeds.

    Parameters
    ----------
    scenario : Scenario
        The city.
    runs : int
        The most runs of the plant. A fifth are logged, from 3 to 15, and the rest judge.
    seed : int
        Another one gives other runs throughout.
    controllers : sequence of str
        The scenario's own controllers to judge too. Runs that they need to learn are extra.
    folder : path, optional
        Where each run is kept. A later call reuses those that it would make again. A loop that
        calls your own code in Python is not kept, as a change to that could not be seen.
    workers : int, optional
        How many processes run a simulator; by default one for each core.
    executor : optional
        A `concurrent.futures` executor or a Dask client, to run them instead.
    progress : callable, optional
        It is told the stage and the number of runs so far, after each run and at each stage.

    Examples
    --------
    >>> from loopwright.systems.traffic import load_scenario
    >>> advice = advise(load_scenario("grid"))  # doctest: +SKIP
    >>> load_scenario("grid").run(advice.controller, seed=1)  # doctest: +SKIP
    """
    own = {f"{n} (own)" if n in CANDIDATES else n: scenario.factory(n) for n in controllers}
    own.pop(OPEN, None)
    least = MIN_LOGS + 2 * (len(CANDIDATES) + len(own) + 1)
    if not isinstance(runs, int | np.integer) or runs < least:
        raise DiagramError(f"advice needs a budget of {least} runs or more, not {runs!r}.")
    if workers is not None and workers < 1:
        raise DiagramError(f"workers must be 1 or more, not {workers}.")
    runner = Runner(scenario, None if folder is None else Path(folder), workers, executor)

    def begin(stage: str) -> None:
        if progress is not None:
            runner.finished = lambda: progress(stage, runner.count)
            runner.finished()

    begin("Logging runs")
    count = int(np.clip(runs // 5, MIN_LOGS, min(MAX_LOGS, runs - least + MIN_LOGS)))
    logs = log_plant(runner, log_seeds(seed, count))
    begin("Fitting the MFDs")
    builder = CandidateBuilder(scenario, logs, seed)
    mfds = tuple(_fitted(logs, region, builder.notes) for region in range(logs.network.size))
    built: dict[str, Controller] = {OPEN: FixedGates(**gate_options(scenario))}
    for name in CANDIDATES:
        begin(f"Building {name}")
        built |= builder.build(name)
    built |= {name: factory(Design(scenario, seed)) for name, factory in own.items()}
    begin("Judging")
    seeds = itertools.count(FIRST_JUDGING_SEED + SEEDS_APART * seed)
    verdicts = judge(runner, built, seeds, runs - count)
    winners = [name for name, found in verdicts.items() if found.wins]
    best = max(winners, key=lambda name: verdicts[name].gain, default=OPEN)
    reason = _for_gating(verdicts[best]) if winners else _for_open(verdicts, logs, mfds)
    notes = (*builder.notes, *_caveats(verdicts, best), *runner.warnings)
    return Advice(best, reason, built, verdicts, mfds, notes, runner.count)


def _fitted(logs: Logs, region: int, notes: list[str]) -> Fit | None:
    try:
        return fit_mfd(*logs.scatter(region), shape="auto")
    except DataError as error:
        notes.append(f"Region {region + 1} has no MFD: {error}")
        return None


def _for_gating(found: PairedGain) -> str:
    return (
        f"It saves {found.gain:.1%} ± {found.margin:.1%} of the time spent with open gates, "
        f"over {len(found.runs)} fresh seeds."
    )


def _for_open(verdicts: Mapping[str, PairedGain], logs: Logs, mfds: Sequence[Fit | None]) -> str:
    rivals = {name: found for name, found in verdicts.items() if name != OPEN}
    if not rivals:
        return "No controller could be built from the logged runs."
    name = max(rivals, key=lambda name: rivals[name].gain)
    best = rivals[name]
    figure = f"{best.gain:+.1%} ± {best.margin:.1%} over {len(best.runs)} seeds"
    if best.gain >= WORTHWHILE:
        text = f"The gain of {name}, {figure}, could be chance. More runs may settle it."
    elif best.gain > 0:
        text = f"The best controller, {name}, gains too little to matter: {figure}."
    elif best.gain == best.margin == 0:
        text = f"No controller gains on open gates: the best, {name}, leaves them open too."
    else:
        text = f"No controller gains on open gates. The best is {name}, at {figure}."
    if not any(fit and _congests(logs, region, fit) for region, fit in enumerate(mfds)):
        text += (
            " With open gates no region stays past the peak of its MFD, so holding traffic back "
            "has no lost outflow to win back."
        )
    return text


def _congests(logs: Logs, region: int, fit: Fit) -> bool:
    opened = Logs(logs.runs[: logs.open_count], logs.open_count, logs.network)
    n = opened.scatter(region)[0]
    past = (n > PAST_PEAK * fit.critical) & (np.vectorize(fit.mfd)(n) < 0.97 * fit.capacity)
    return bool(past.mean() > CONGESTED_SHARE)


def _caveats(verdicts: Mapping[str, PairedGain], best: str) -> Iterator[str]:
    def mean(name: str, port: str) -> float:
        return float(np.mean([r[port][-1].sum() if port in r else 0 for r in verdicts[name].runs]))

    spent = [run["plant.time_spent"][-1] for run in verdicts[OPEN].runs]
    if len(spent) > 1 and not np.ptp(spent):
        yield "Every seed gives the same run, so the verdict holds for this one day only."
    teleports = {name: mean(name, "plant.teleports") for name in (OPEN, best)}
    if max(teleports.values()) >= 1:
        listed = " and ".join(f"{count:.0f} with {name}" for name, count in teleports.items())
        yield (
            f"SUMO teleports stuck vehicles: in a run, {listed}. That relieves gridlock as no "
            'real street does. To see it without, add the options "--time-to-teleport", "-1".'
        )
    left = {name: mean(name, "plant.n") + mean(name, "plant.queue") for name in (OPEN, best)}
    if left[best] > 1.05 * left[OPEN] + 1:
        yield (
            f"{best} ends with {left[best]:.0f} vehicles still under way, and open gates with "
            f"{left[OPEN]:.0f}. Their later time is not counted: try a longer t_end."
        )
