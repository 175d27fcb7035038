"""The [simulator] of a study file: SUMO or UXsim as its plant."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from loopwright.compose import DiagramError
from loopwright.compose.errors import suggest
from loopwright.compose.files.document import Entry
from loopwright.compose.files.values import build
from loopwright.systems.traffic.simulators import unrestricted
from loopwright.systems.traffic.simulators.plants import SimulatorPlant, SumoPlant, UXsimPlant
from loopwright.systems.traffic.simulators.regions import RegionMap
from loopwright.systems.traffic.simulators.sumo import options as sumo_options
from loopwright.systems.traffic.simulators.sumo.city import traffic_options
from loopwright.systems.traffic.simulators.uxsim.tables import read_world

COMMON = ("type", "regions", "balance")


def simulator_plant(root: Entry, types: Mapping[str, type]) -> SimulatorPlant:
    entry = root["simulator"]
    for section in ("regions", "network", "set_points", "disturbance"):
        if section in root:
            root[section].fail("this describes an MFD plant, and the study has a [simulator].")
    readers = {"sumo": _sumo, "uxsim": _uxsim}
    if (kind := entry["type"].expect(str).lower()) not in readers:
        entry["type"].fail(f"there is no simulator {kind!r}. {suggest(kind, readers)}")
    with entry.blamed():
        return readers[kind](root, types)


def sumo_settings(
    config: Path | None, arguments: Sequence[str], folder: Path, *, any_option: bool = False
) -> dict[str, str]:
    """A configuration's safe options, with a study's own on top. Paths start from `folder`."""
    given = sumo_options.parse_arguments(arguments)
    for name in given:
        if name == "configuration-file":
            raise DiagramError('name a configuration as config = "city.sumocfg", not as an option.')
        if not (any_option or sumo_options.is_safe(name)):
            raise DiagramError(
                f"a study may not set --{name}, since such options can write files or open a "
                f"port. If you trust the study, add --import {unrestricted.__name__}"
            )
    values = (traffic_options(config) if config else {}) | sumo_options.from_folder(given, folder)
    sumo_options.check_gateable(values)
    return values


def _sumo(root: Entry, types: Mapping[str, type]) -> SumoPlant:
    entry = root["simulator"]
    entry.allow([*COMMON, "config", "net", "routes", "options"])
    config = entry["config"].file() if "config" in entry or "net" not in entry else None
    options, trusted = entry.get("options", []), unrestricted.AnySumoOption in types.values()
    arguments = [_word(element) for element in options.elements()]
    with options.blamed():
        sumo_settings(None, arguments, root.path.parent, any_option=trusted)
    values = sumo_settings(config, arguments, root.path.parent, any_option=trusted)
    stored = values.pop("net-file", "")
    routes = entry.get("routes", [])
    files = [routes] if isinstance(routes.value, str) else routes.elements()
    return SumoPlant(
        entry["net"].file().absolute() if "net" in entry else stored,
        _regions(entry["regions"]),
        routes=[each.file().absolute() for each in files],
        options=sumo_options.as_arguments(values),
        balance=entry.get("balance", False).expect(bool),
        outputs=trusted,
    )


def _word(entry: Entry) -> str:
    value = entry.expect(str, int, float, bool)
    return str(value).lower() if isinstance(value, bool) else str(value)


def _uxsim(root: Entry, types: Mapping[str, type]) -> UXsimPlant:
    entry = root["simulator"]
    if "world" in entry:
        entry.allow([*COMMON, "world"])
        world = build(entry["world"], types)
    else:
        entry.allow([*COMMON, "nodes", "links", "demand", "deltan", "world"])
        if "demand" not in entry and "demand" not in root:
            entry.fail('there is no traffic. Add demand = "demand.csv" here, or a [demand] table.')
        if not 1 <= (deltan := entry.get("deltan", 5).expect(int)) <= 100:
            entry["deltan"].fail("a platoon has from 1 to 100 vehicles.")
        demand = entry["demand"].file() if "demand" in entry else None
        # UXsim needs a step to spare after the last.
        tmax = root["study"]["t_end"].expect(float) + 2 * deltan
        world = read_world(entry["nodes"].file(), entry["links"].file(), demand, tmax, deltan)
    balance = entry.get("balance", False).expect(bool)
    return UXsimPlant(world, _regions(entry["regions"]), balance=balance)


def _regions(entry: Entry) -> RegionMap:
    if isinstance(entry.expect(str, dict), dict):
        return {name: number.expect(int) for name, number in entry.items()}
    return entry.file()
