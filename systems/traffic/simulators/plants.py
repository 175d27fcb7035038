"""Vehicle-level simulators as blocks with the ports of `MFDPlant`."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Any, Self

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
from loopwright.compose.support.arrays import Array
from loopwright.systems.traffic.plants.accumulation import POSITIVE, city_ports
from loopwright.systems.traffic.plants.network import Network
from loopwright.systems.traffic.simulators.driver import Driver, Pair, Roads, Shares, balanced
from loopwright.systems.traffic.simulators.regions import RegionMap, region_indices
from loopwright.systems.traffic.simulators.sumo import driver as sumo_driver
from loopwright.systems.traffic.simulators.sumo import network as sumo_network
from loopwright.systems.traffic.simulators.sumo import options as sumo_options
from loopwright.systems.traffic.simulators.trips import TripMaker
from loopwright.systems.traffic.simulators.uxsim import driver as uxsim_driver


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

    def at_period(self, period: float) -> Self:
        """The same plant, with its gates set and its vehicles counted at another period.

        Parameters
        ----------
        period
            In seconds.
        """
        if period == self.period:
            return self
        plant = copy.copy(self)
        object.__setattr__(plant, "period", float(period))
        return plant

    def declare(self) -> dict[str, Any]:
        net, regions = self.network, self.network.region_labels

        def output(unit: str, labels: Sequence[str] | None = None) -> Output:
            shape = () if labels is None else len(labels)
            return Output(shape, unit=unit, labels=labels, bounds=POSITIVE)

        return city_ports(net, idle=0.0) | {
            "teleports": Output((), bounds=POSITIVE),
            "outflow": output("veh/s", regions("g")),
            "production": output("veh*m/s", regions("p")),
            "crossing": output("veh/s", net.gate_labels("c")),
            "approach_queue": output("veh", self.roads.approaches),
            "generated": output("veh", net.pair_labels("d")),
            "parked": output("veh"),
            "removed": output("veh"),
            "discarded": output("veh"),
            "gates": SampledState(np.ones(len(net.gates))),
            "demand": SampledState(np.zeros(net.size**2)),
            "run": Resource(),
        }

    @contextmanager
    def start(self, seed: int) -> Iterator[_SimulatorRun]:
        with self._open(seed) as driver:
            yield _SimulatorRun(driver, TripMaker(self.roads, seed), self)

    # The period that has just ended is simulated here, so nothing runs past the end of a run.
    def output(self, run: _SimulatorRun, t: float, gates: Signal, demand: Signal) -> Signal:
        if t > 0:
            run.advance(t - self.period, gates, demand)
        return run.outputs()

    def update(self, u: Signal, q: Signal) -> Signal:
        return np.clip(u, 0.0, 1.0), q


class _SimulatorRun:
    """A running simulator, and the totals that come from counting its vehicles once a period."""

    def __init__(self, driver: Driver, trips: TripMaker, plant: Any) -> None:
        self._driver, self._trips, self._balance = driver, trips, plant.balance
        self._roads, self._network, self._period = plant.roads, plant.network, plant.period
        self._before = self._now = driver.census()
        self._time_spent = 0.0

    def advance(self, start: float, gates: Signal, demand: Signal) -> None:
        rates = demand.reshape(self._network.size, -1)
        for route, departure in self._trips.draw(rates, start, self._period):
            self._driver.add_trip(route, departure)
        self._driver.advance(self._period, self._shares(gates))
        self._before, self._now = self._now, self._driver.census()
        present = sum(c.driving.sum() + c.waiting.sum() for c in (self._before, self._now))
        self._time_spent += self._period * present / 2

    def outputs(self) -> tuple[Array | float, ...]:
        now, before = self._now, self._before
        completion = (now.completed - before.completed) / self._period
        crossing = (now.crossed - before.crossed) / self._period
        return (
            now.driving.ravel(),
            now.driving.sum(axis=1),
            now.waiting.ravel(),
            completion,
            now.completed.sum(),
            self._time_spent,
            now.teleports,
            completion + crossing.sum(axis=1),
            np.maximum(now.distance - before.distance, 0.0) / self._period,
            np.array([crossing[pair] for pair in self._network.gates]),
            np.array([now.queues.get(name, 0.0) for name in self._roads.approaches], dtype=float),
            now.generated.ravel(),
            now.parked,
            now.removed,
            now.discarded,
        )

    def _shares(self, gates: Signal) -> Shares:
        opening = dict(zip(self._network.gates, gates.tolist(), strict=True))
        shares: dict[tuple[Pair, str], float] = {}
        for pair, names in self._roads.gates.items():
            each = [opening.get(pair, 1.0)] * len(names)
            if self._balance:
                queues = [self._now.queues.get(name, 0.0) for name in names]
                each = balanced(each[0], queues, [self._roads.lanes[n] for n in names]).tolist()
            shares |= {(pair, name): share for name, share in zip(names, each, strict=True)}
        return shares


class UXsimPlant(SimulatorPlant):
    """UXsim as a plant. A link is in the region of the node that it leaves.

    Parameters
    ----------
    world
        A function from a seed to a new `uxsim.World`, with any demand of its own.
    regions
        Each node's region, from 1: a mapping, or a table file with the columns id and region.
    period
        Seconds between decisions. In a `Scenario`, the scenario's period replaces it.
    balance
        Share each gate's green among its approaches by their queues, and not equally.

    Examples
    --------
    >>> from loopwright.systems.traffic.simulators import StreetGrid
    >>> streets = StreetGrid(4, 2)
    >>> len(UXsimPlant(streets.uxsim_world, streets.regions).boundary["u12"])
    8
    """

    world: Callable[[int], Any]
    regions: RegionMap = setting(repr=False)
    _: KW_ONLY
    balance: bool = setting(False)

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
    """SUMO as a plant. Its gates act on top of the network's own signal programs.

    Parameters
    ----------
    net
        The `.net.xml` file.
    regions
        The region, from 1, of each edge or of the junction that it leaves: a mapping, a table
        file with the columns id and region, or a TAZ file.
    period
        Seconds between decisions. In a `Scenario`, the scenario's period replaces it.
    routes
        A route file, or several. They add to those that `options` name.
    options
        More command-line arguments for SUMO, such as `["--begin", "25200"]`.
    balance
        Share each gate's green among its approaches by their queues, and not equally.
    outputs
        Whether the detectors and probes in the input files write their files.
    """

    net: str | os.PathLike[str]
    regions: RegionMap = setting(repr=False)
    _: KW_ONLY
    routes: Any = setting(())
    options: Sequence[str] = setting(())
    balance: bool = setting(False)
    outputs: bool = setting(True)

    def __post_init__(self) -> None:
        routes = [self.routes] if isinstance(self.routes, str | os.PathLike) else self.routes
        if missing := [path for path in routes if not Path(path).is_file()]:
            raise DataError(f"{missing[0]}: there is no such SUMO route file.")
        if isinstance(self.options, str):
            raise DiagramError('options must be a list, such as ["--time-to-teleport", "-1"].')
        object.__setattr__(self, "routes", tuple(map(os.fspath, routes)))
        try:
            values = self._options()
        except DiagramError:
            # A fault in the options is one of starting SUMO, and is reported then.
            values = {}
        sumo_options.check_gateable(values)
        self._adopt(sumo_network.survey(Path(self.net), region_indices(self.regions)))

    def _options(self) -> dict[str, str]:
        """All that SUMO is told, with a configuration's options written out."""
        given = sumo_options.parse_arguments(self.options)
        file = given.pop("configuration-file", None)
        stored = sumo_options.read_configuration(Path(file)) if file else {}
        values = stored | {"net-file": os.fspath(self.net)} | given
        routes = [*self.routes, *sumo_options.file_list(values.get("route-files", ""))]
        unique = {os.path.realpath(path): path for path in routes}
        return values | {"route-files": ",".join(unique.values())}

    def _open(self, seed: int) -> AbstractContextManager[Driver]:
        values = self._options()
        if "seed" not in sumo_options.parse_arguments(self.options):
            values["seed"] = str(seed)
        return sumo_driver.running(values, self.roads, outputs=self.outputs)
