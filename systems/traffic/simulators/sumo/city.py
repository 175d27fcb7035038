"""A city's own SUMO configuration: the part of it that decides the traffic, and a plain run."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from loopwright.compose.errors import DataError, SimulationError
from loopwright.compose.support.inputs import mark_input
from loopwright.systems.traffic.simulators.sumo import options as sumo_options
from loopwright.systems.traffic.simulators.sumo.driver import started
from loopwright.systems.traffic.simulators.sumo.files import input_files

# Each run has a seed of its own, which two controllers must be able to share.
SEEDING = ("seed", "random")
# The seconds between samples of the time that each edge loses.
SAMPLE_PERIOD = 10.0
# With no end time, a run stops when it is empty, or has been stuck for this many seconds.
STUCK_TIME = 1800.0
# No run lasts more than two days.
MAX_TIME = 172_800.0


def traffic_options(config: Path) -> dict[str, str]:
    """A configuration without its outputs, its seed and whatever else is not safe."""
    values = sumo_options.read_configuration(config)
    if "net-file" not in values:
        raise DataError(f'{config} names no network. Add <net-file value="city.net.xml"/>.')
    kept = {k: v for k, v in values.items() if sumo_options.is_safe(k) and k not in SEEDING}
    for path in input_files(kept):
        mark_input(path)
    return kept


@dataclass(frozen=True)
class PlainRun:
    """A run with no gates: its seconds, the veh·s lost on each edge, and the trips by each turn
    and by the edge that they start on.
    """

    duration: float
    delay: Mapping[str, float]
    turns: Mapping[tuple[str, str], int]
    starts: Mapping[str, int]
    teleports: int


def run_plainly(options: Mapping[str, str]) -> PlainRun:
    delay: dict[str, float] = {}
    turns: Counter[tuple[str, str]] = Counter()
    starts: Counter[str] = Counter()
    teleports = steps = 0
    with started({"seed": "0", **options}, outputs=False) as sumo:
        simulation, vehicles = sumo.simulation, sumo.vehicle
        begin = now = moved = simulation.getTime()
        end = simulation.getEndTime() if simulation.getEndTime() > 0 else math.inf
        every = max(1, round(SAMPLE_PERIOD / simulation.getDeltaT()))
        while now < min(end, begin + MAX_TIME):
            try:
                sumo.simulationStep()
            except (sumo.TraCIException, sumo.FatalTraCIError) as error:
                raise SimulationError(f"SUMO stopped at t = {now:g}: {error}") from error
            now, steps = simulation.getTime(), steps + 1
            for name in simulation.getDepartedIDList():
                turns.update(pairwise(route := vehicles.getRoute(name)))
                starts[route[0]], moved = starts[route[0]] + 1, now
            teleports += simulation.getStartingTeleportNumber()
            if simulation.getArrivedNumber() or not vehicles.getIDCount():
                moved = now
            if steps % every == 0:
                for name in vehicles.getIDList():
                    if not vehicles.isStopped(name):
                        edge, free = vehicles.getRoadID(name), vehicles.getAllowedSpeed(name)
                        lost = max(1 - vehicles.getSpeed(name) / max(free, 0.1), 0.0)
                        delay[edge] = delay.get(edge, 0.0) + SAMPLE_PERIOD * lost
            done = not simulation.getMinExpectedNumber() or now - moved > STUCK_TIME
            if done and end == math.inf:
                break
    return PlainRun(now - begin, delay, turns, starts, teleports)
