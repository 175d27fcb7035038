"""Vehicle-level simulators as blocks with the ports of `MFDPlant`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.compose import (
    Block,
    DataError,
    DiagramError,
    Output,
    Resource,
    SampledState,
    Signal,
    setting,
)
from loopwright.systems.traffic.plants.accumulation import POSITIVE, city_ports
from loopwright.systems.traffic.plants.network import Network
from loopwright.systems.traffic.simulators import sumo_driver, uxsim_driver
from loopwright.systems.traffic.simulators.driver import Driver, Roads
from loopwright.systems.traffic.simulators.regions import RegionMap, region_indices
from loopwright.systems.traffic.simulators.trips import TripMaker


class SimulatorPlant(Block):
    """A simulator that runs for a `period` at a time, with the gates `u` and demand `q` held.

    A gate is the share of their green that the approaches across a boundary keep. `q` adds random
    trips to those that the simulator's own files hold, and may stay unconnected.
    """

    _: KW_ONLY
    period: float = 60.0
    roads: Roads = setting(init=False, repr=False)
    network: Network = setting(init=False, repr=False)

    def _adopt(self, roads: Roads) -> None:
        if not roads.gates:
            raise DiagramError(
                "no approach that can be gated crosses between regions. Check the region map."
            )
        crossings = {(roads.region[a] + 1, roads.region[b] + 1) for a, b in roads.graph.edges}
        network = Network([(a, b) for a, b in crossings if a != b])
        if network.size <= max(roads.region.values()):
            raise DiagramError(f"no road joins region {network.size + 1} to the others.")
        object.__setattr__(self, "roads", roads)
        object.__setattr__(self, "network", network)

    def _open(self, seed: int) -> AbstractContextManager[Driver]:
        raise NotImplementedError

    @property
    def boundary(self) -> dict[str, tuple[str, ...]]:
        """The links whose green each gate scales, by the gate's label."""
        gates = zip(self.network.gate_labels(), self.network.gates, strict=True)
        return {label: self.roads.gates.get(pair, ()) for label, pair in gates}

    def declare(self) -> dict[str, Any]:
        net = self.network
        return city_ports(net, idle=0.0) | {
            "teleports": Output((), bounds=POSITIVE),
            "gates": SampledState(np.ones(len(net.gates))),
            "demand": SampledState(np.zeros(net.size**2)),
            "run": Resource(),
        }

    @contextmanager
    def start(self, seed: int) -> Iterator[_Run]:
        with self._open(seed) as driver:
            yield _Run(driver, TripMaker(self.roads, seed), self.network, self.period)

    # The period that has just ended is simulated here, so nothing runs past the end of a run.
    def output(self, run: _Run, t: float, gates: Signal, demand: Signal) -> Signal:
        if t > 0:
            run.advance(t - self.period, gates, demand)
        return run.outputs()

    def update(self, u: Signal, q: Signal) -> Signal:
        return np.clip(u, 0.0, 1.0), q


class _Run:
    """A running simulator, and the totals that come from counting its vehicles once a period."""

    def __init__(self, driver: Driver, trips: TripMaker, network: Network, period: float) -> None:
        self._driver, self._trips, self._network, self._period = driver, trips, network, period
        self._before = self._now = driver.census()
        self._time_spent = 0.0

    def advance(self, start: float, gates: Signal, demand: Signal) -> None:
        rates = demand.reshape(self._network.size, -1)
        for route, departure in self._trips.draw(rates, start, self._period):
            self._driver.add_trip(route, departure)
        self._driver.advance(self._period, dict(zip(self._network.gates, gates, strict=True)))
        self._before, self._now = self._now, self._driver.census()
        present = sum(c.driving.sum() + c.waiting.sum() for c in (self._before, self._now))
        self._time_spent += self._period * present / 2

    def outputs(self) -> tuple[Any, ...]:
        now = self._now
        return (
            now.driving.ravel(),
            now.driving.sum(axis=1),
            now.waiting.ravel(),
            (now.completed - self._before.completed) / self._period,
            now.completed.sum(),
            self._time_spent,
            float(now.teleports),
        )


class UXsimPlant(SimulatorPlant):
    """UXsim as a plant. `world(seed)` builds a new `uxsim.World`, with any demand of its own.

    `regions` gives each node's region, from 1: a mapping, or a table file.
    """

    world: Callable[[int], Any]
    regions: RegionMap = setting(repr=False)

    def __post_init__(self) -> None:
        if not callable(self.world):
            raise DiagramError(
                "world must be a function from a seed to a new uxsim.World, "
                "since a world can run only once."
            )
        if not hasattr(world := self.world(0), "NODES"):
            raise DiagramError(f"world must return a uxsim.World, not {type(world).__name__}.")
        self._adopt(uxsim_driver.survey(world, region_indices(self.regions)))

    def _open(self, seed: int) -> AbstractContextManager[Driver]:
        return nullcontext(uxsim_driver.UXsimDriver(self.world(seed), self.roads))


class SumoPlant(SimulatorPlant):
    """SUMO as a plant, on the `.net.xml` file `net`, with the demand of any `routes` files.

    `regions` gives the region, from 1, of each edge or of the junction that it leaves: a mapping,
    a table file or a TAZ file. `options` are more command-line arguments for SUMO.
    """

    net: str | os.PathLike[str]
    regions: RegionMap = setting(repr=False)
    _: KW_ONLY
    routes: Any = setting(())
    options: Sequence[str] = setting(())

    def __post_init__(self) -> None:
        routes = [self.routes] if isinstance(self.routes, str | os.PathLike) else self.routes
        if missing := [path for path in routes if not Path(path).is_file()]:
            raise DataError(f"{missing[0]}: there is no such SUMO route file.")
        if isinstance(self.options, str):
            raise DiagramError('options must be a list, such as ["--time-to-teleport", "-1"].')
        object.__setattr__(self, "routes", tuple(map(os.fspath, routes)))
        self._adopt(sumo_driver.survey(Path(self.net), region_indices(self.regions)))

    def _open(self, seed: int) -> AbstractContextManager[Driver]:
        given = [str(option) for option in self.options]
        settings = {
            "--net-file": os.fspath(self.net),
            "--route-files": ",".join(self.routes),
            "--seed": str(seed),
            "--no-warnings": "true",
        }
        # SUMO refuses an option that is set twice.
        named = {option.partition("=")[0] for option in given}
        ours = [f"{key}={value}" for key, value in settings.items() if value and key not in named]
        return sumo_driver.running([*ours, *given], self.roads)
