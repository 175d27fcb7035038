"""Runs SUMO in this process, and accounts for each of its vehicles."""

from __future__ import annotations

import copy
import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from loopwright.compose.errors import SimulationError, import_extra
from loopwright.systems.traffic.simulators.driver import Census, Pair, Roads, Shares, check_period
from loopwright.systems.traffic.simulators.sumo.files import timetables, without_outputs
from loopwright.systems.traffic.simulators.sumo.options import as_arguments, file_list, is_on
from loopwright.systems.traffic.simulators.sumo.signals import gated_signals

# libsumo holds one simulation a process, and a second start silently resets the first.
_RUNNING = threading.Lock()


@contextmanager
def started(options: Mapping[str, str], *, outputs: bool) -> Iterator[Any]:
    """libsumo, started with these options and closed whatever happens.

    Without `outputs`, the detectors and probes in its input files write nothing.
    """
    sumo = import_extra("libsumo", "sumo")
    if sumo.isLoaded() or not _RUNNING.acquire(blocking=False):
        raise SimulationError(
            "SUMO is already running in this process, which can hold only one simulation. "
            "Close the other run, or use a process for each."
        )
    with ExitStack() as stack:
        stack.callback(_RUNNING.release)
        if not outputs:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="loopwright-"))
            options = without_outputs(options, Path(scratch))
        stack.callback(sumo.close)
        _start(sumo, as_arguments({"no-warnings": "true", **options}))
        yield sumo


def _start(sumo: Any, arguments: Sequence[str]) -> None:
    """SUMO prints why it cannot start, and raises only "Process Error". Put the two together."""
    with tempfile.TemporaryFile() as log:
        sys.stderr.flush()
        stderr = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            sumo.start(["sumo", *arguments])
            failure = None
        except (sumo.TraCIException, sumo.FatalTraCIError) as error:
            failure = error
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
        log.seek(0)
        printed = log.read().decode(errors="replace")
    if failure is not None:
        said = " ".join(f"{printed} {failure}".replace("Process Error", "").split())
        raise SimulationError(f"SUMO says: {said[:600]}") from failure
    sys.stderr.write(printed)


@contextmanager
def running(options: Mapping[str, str], roads: Roads, *, outputs: bool) -> Iterator[SumoDriver]:
    """A driver for one run. At its end, it warns of vehicles that did not drive their trips."""
    # A vehicle that has arrived can then still say where it was.
    with started({"keep-after-arrival": "2", **options}, outputs=outputs) as sumo:
        driver = SumoDriver(sumo, roads, options)
        yield driver
    for warning in driver.warnings():
        warnings.warn(warning, stacklevel=2)


class RoutePosition(NamedTuple):
    """How far a vehicle has come: its route's edge, metres along that, and metres in all."""

    edge: int
    position: float
    odometer: float


class SumoDriver:
    """libsumo during one run."""

    def __init__(self, sumo: Any, roads: Roads, options: Mapping[str, str]) -> None:
        self._sumo, self._roads = sumo, roads
        self._begin = sumo.simulation.getTime()
        self._step = sumo.simulation.getDeltaT()
        plans = timetables(file_list(options.get("additional-files", "")))
        self._signals = list(gated_signals(sumo, roads, plans))
        self._removes_stuck = is_on(options, "time-to-teleport.remove")
        self._removes_crashed = options.get("collision.action") == "remove"
        self._thinned = sumo.simulation.getScale() < 1
        self._lengths = {edge: sumo.lane.getLength(f"{edge}_0") for edge in roads.region}
        self._totals = Census(roads.size)
        self._trips = self._jumped = 0
        # Vehicles that are loaded and not yet due, that wait to enter, and that have entered.
        self._loaded: dict[str, Pair] = {}
        self._waiting: dict[str, Pair] = {}
        self._arrived: set[str] = set()
        self._places = {name: self._place(name) for name in self._on_the_road()}
        self._note_loaded(set(sumo.vehicle.getLoadedIDList()) - self._places.keys())

    def add_trip(self, route: Sequence[str], departure: float) -> None:
        name = f"loopwright.{self._trips}"
        self._trips += 1
        self._sumo.route.add(name, list(route))
        self._sumo.vehicle.add(
            name, name, depart=f"{self._begin + departure:.3f}", departLane="best"
        )
        self._loaded[name] = self._ends(route)

    def advance(self, duration: float, shares: Shares) -> None:
        check_period(duration, self._step)
        simulation = self._sumo.simulation
        shut = {edge for (_, edge), share in shares.items() if share <= 0}
        for signal in self._signals:
            signal.gate(shares)
        for _ in range(round(duration / self._step)):
            now = simulation.getTime()
            for signal in self._signals:
                signal.show(now)
            self._sumo.simulationStep()
            self._note_step(shut)

    def census(self) -> Census:
        vehicles, simulation = self._sumo.vehicle, self._sumo.simulation
        for name in simulation.getPendingVehicles():
            if name not in self._waiting:
                self._waiting[name] = self._generate(name, self._ends(vehicles.getRoute(name)))
        known = set(vehicles.getLoadedIDList())
        for name in self._loaded.keys() - known:
            self._waiting[name] = self._generate(name, self._loaded[name])
        for name in self._waiting.keys() - known:
            del self._waiting[name]
            self._totals.discarded += 1
        routes = {name: self._follow(name) for name in self._on_the_road()}
        census = copy.deepcopy(self._totals)
        for pair in self._waiting.values():
            census.waiting[pair] += 1
        for name, route in routes.items():
            if vehicles.isStoppedParking(name):
                census.parked += 1
            else:
                # The route also places a vehicle that is inside a junction or is being teleported.
                census.driving[self._ends(route[self._places[name].edge :])] += 1
        halting = self._sumo.edge.getLastStepHaltingNumber
        census.queues = {edge: halting(edge) for edge in self._roads.approaches}
        return census

    def warnings(self) -> Iterator[str]:
        if self._totals.discarded:
            yield (
                "SUMO discarded vehicles that could not enter, as --max-depart-delay makes it. "
                "The port `discarded` counts them and `time_spent` stops counting them, which "
                "flatters a shut gate. Drop that option."
            )
        if self._totals.removed:
            yield (
                "SUMO removed vehicles before their trips ended. The port `removed` counts them, "
                "and `completed` and `time_spent` do not."
            )
        if self._jumped:
            yield "SUMO teleported vehicles past a shut gate. Set --time-to-teleport -1."

    def _note_step(self, shut: set[str]) -> None:
        vehicles, simulation = self._sumo.vehicle, self._sumo.simulation
        self._note_loaded(simulation.getLoadedIDList())
        for name in simulation.getDepartedIDList():
            if self._waiting.pop(name, None) is None:
                self._generate(name, self._ends(vehicles.getRoute(name)))
            self._places[name] = self._place(name)
            self._arrived.discard(name)
        teleported = simulation.getStartingTeleportIDList()
        self._totals.teleports += len(teleported)
        arrived = simulation.getArrivedIDList()
        self._arrived.update(arrived)
        removed = set(teleported if self._removes_stuck else ())
        if self._removes_crashed:
            removed.update(simulation.getCollidingVehiclesIDList())
        for name in teleported if shut and not self._removes_stuck else ():
            passed = vehicles.getRoute(name)[self._places[name].edge : vehicles.getRouteIndex(name)]
            self._jumped += not shut.isdisjoint(passed)
        for name in arrived:
            route = self._follow(name)
            if self._places.pop(name).edge < len(route) - 1 or name in removed:
                self._totals.removed += 1
            else:
                self._totals.completed[self._ends(route)[1]] += 1

    def _note_loaded(self, names: Iterable[str]) -> None:
        for name in names:
            try:
                self._loaded[name] = self._ends(self._sumo.vehicle.getRoute(name))
            except self._sumo.TraCIException:
                # It is gone already. What --scale leaves out was never part of the demand.
                if not self._thinned:
                    self._loaded[name] = 0, 0

    def _generate(self, name: str, pair: Pair) -> Pair:
        self._loaded.pop(name, None)
        self._totals.generated[pair] += 1
        return pair

    def _on_the_road(self) -> list[str]:
        vehicles = self._sumo.vehicle
        listed = dict.fromkeys([*vehicles.getIDList(), *vehicles.getTeleportingIDList()])
        # SUMO lists an arrived vehicle for as long as it keeps it.
        self._arrived &= listed.keys()
        return [name for name in listed if name not in self._arrived]

    def _ends(self, route: Sequence[str]) -> Pair:
        """The regions of a route's ends. A trip between zones has none until it is routed."""
        region = self._roads.region
        return region.get(route[0], 0), region.get(route[-1], 0)

    def _place(self, name: str) -> RoutePosition:
        vehicles = self._sumo.vehicle
        position, odometer = vehicles.getLanePosition(name), vehicles.getDistance(name)
        if vehicles.getRoadID(name).startswith(":"):
            position = float("inf")
        return RoutePosition(
            max(vehicles.getRouteIndex(name), 0), max(position, 0.0), max(odometer, 0.0)
        )

    def _follow(self, name: str) -> Sequence[str]:
        """Add a vehicle's way since it was last seen to the totals, and give its route."""
        route, now = self._sumo.vehicle.getRoute(name), self._place(name)
        before, self._places[name] = self._places.get(name, now), now
        edges = [e for e in route[before.edge : now.edge + 1] if e in self._lengths]
        regions = [self._roads.region[edge] for edge in edges]
        driven = max(now.odometer - before.odometer, 0.0)
        if len(set(regions)) == 1:
            self._totals.distance[regions[0]] += driven
        elif regions:
            parts = [self._lengths[edge] for edge in edges]
            parts[0] = max(parts[0] - before.position, 0.0)
            # A vehicle that has left the road has no position on it, but its odometer tells.
            parts[-1] = min(now.position or max(driven - sum(parts[:-1]), 0.0), parts[-1])
            scale = driven / max(sum(parts), 1e-9)
            for region, part in zip(regions, parts, strict=True):
                self._totals.distance[region] += part * scale
            for pair in pairwise(regions):
                self._totals.crossed[pair] += pair[0] != pair[1]
        return route
