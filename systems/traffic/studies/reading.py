"""A traffic study in a TOML file: regions, MFDs, demand, set points and controllers."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

import numpy as np

from loopwright.blocks import Constant, MultiplicativeNoise, Table
from loopwright.compose import Block, DiagramError
from loopwright.compose.errors import suggest
from loopwright.compose.files import ModelFile
from loopwright.compose.files.document import Entry, read_document
from loopwright.compose.files.overrides import edited
from loopwright.compose.files.reading import check_settings, claims_from
from loopwright.compose.files.registry import Importable, known_types
from loopwright.compose.files.values import SUBSYSTEM, block_from, build, init_fields, value_of
from loopwright.compose.support.arrays import Array
from loopwright.systems.traffic.controllers.catalogue import CONTROLLERS
from loopwright.systems.traffic.controllers.design import Controller, Design
from loopwright.systems.traffic.data import read_demand
from loopwright.systems.traffic.plants.accumulation import MFDPlant
from loopwright.systems.traffic.plants.days import UncertainDays
from loopwright.systems.traffic.plants.equilibria import SetPointSchedule
from loopwright.systems.traffic.plants.mfd import MFD
from loopwright.systems.traffic.plants.network import Network
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.simulators.identification.training import trained_from_runs
from loopwright.systems.traffic.studies.properties import loop_properties
from loopwright.systems.traffic.studies.simulated import simulator_plant

# The states grow with the square of the regions.
MAX_REGIONS = 30
SECTIONS = (
    "study",
    "regions",
    "simulator",
    "network",
    "demand",
    "set_points",
    "disturbance",
    "days",
    "sensors",
    "controllers",
    "properties",
    "ranges",
)
NUMBERS = ("dt", "period", "noise")


def load_study(path: str | os.PathLike[str], *, imports: Iterable[Importable] = ()) -> Scenario:
    """Read a study file. Like `load_model`, it runs no code but that of `imports`.

    Parameters
    ----------
    path : path
        The TOML file.
    imports : list, optional
        Modules, .py files or classes whose blocks the file may name.
    """
    return study_from(read_document(path), known_types(imports))


def study_from(root: Entry, types: Mapping[str, type]) -> Scenario:
    root.allow(["version", *SECTIONS])
    study = root["study"]
    study.allow(["t_end", *NUMBERS, "limits", "set_point", "controllers", "description"])
    simulated = "simulator" in root
    plant = simulator_plant(root, types) if simulated else _plant(root, types)
    own = {name: _factory(entry, types) for name, entry in root.get("controllers", {}).items()}
    options: dict[str, Any] = {key: study[key].expect(float) for key in NUMBERS if key in study}
    if simulated:
        options = {"dt": options.get("period", Scenario.period), "defaults": ("open",)} | options
    if "limits" in study:
        options["limits"] = _numbers(study["limits"], 2, "gate limits, low and high")
    if "set_point" in study:
        size = plant.network.size
        options["set_point"] = _numbers(study["set_point"], size, "vehicles in each region")
    if "controllers" in study:
        options["defaults"] = _names(study["controllers"], [*own, *CONTROLLERS])
    elif own:
        options["defaults"] = ("open", *(name for name in own if name != "open"))
    if "disturbance" in root:
        entry = _filled(root["disturbance"], {"regions": plant.network.size}, types)
        options["disturbance"] = build(entry, types)
    if "days" in root:
        options["days"] = _days(root["days"])
    if "sensors" in root:
        options["sensors"] = _sensors(
            root["sensors"], options.get("period", Scenario.period), types
        )
    t_end, labels = study["t_end"].expect(float), plant.network.pair_labels("q")
    demand: Block = Constant(np.zeros(len(labels)), unit="veh/s", labels=labels)
    # A simulator may bring its own trips.
    if "demand" in root or not simulated:
        demand = _demand(root["demand"], plant.network, t_end, types)
    with study.blamed():
        scenario = Scenario(
            root.path.stem,
            plant,
            demand,
            t_end,
            controllers=({"trained": trained_from_runs} if simulated else {}) | own,
            description=study.get("description", "").expect(str),
            **options,
        )
        check_loop(scenario)
    for name, entry in root.get("controllers", {}).items():
        with entry.blamed():
            check_loop(scenario, name)
    scenario = dataclasses.replace(scenario, **claims_from(root, scenario.diagram("open")))
    with root.get("properties", {}).blamed():
        loop_properties(scenario, {})
    return _with_set_points(scenario, root["set_points"]) if "set_points" in root else scenario


def with_changes(root: Entry, changes: Mapping[str, Any]) -> Entry:
    """A study file as if edited at these dotted paths. The keys of [study] need no prefix."""
    for path, value in changes.items():
        keys = path.split(".")
        in_section = keys[1:] and keys[0] in SECTIONS
        if keys[1:] and not in_section:
            advice = suggest(keys[0], SECTIONS)
            raise DiagramError(f"{path} must name a key of the file, like regions.0.x0. {advice}")
        root = edited(root, keys if in_section else ["study", *keys], value)
    return root


def check_loop(scenario: Scenario, controller: str = "open") -> None:
    """Refuse a scenario whose loop could not run, without starting it."""
    check_settings(ModelFile(scenario.diagram(controller), scenario.t_end, scenario.dt))


def check_controllers(scenario: Scenario) -> None:
    """Build each default controller, as far as it goes without learning."""
    for name in scenario.defaults:
        with contextlib.suppress(_WouldLearn):
            scenario.diagram(scenario.controller(name, _DryDesign(scenario))).validate()


class _WouldLearn(Exception):
    pass


class _DryDesign(Design):
    def policy_or(self, learn: object, kind: object = None) -> NoReturn:
        raise _WouldLearn


def _factory(entry: Entry, types: Mapping[str, type]) -> Callable[[Design], Controller]:
    if not re.fullmatch(r"\w[\w .+-]{0,63}", str(entry.keys[-1])):
        entry.fail("a controller's name also names its CSV file. Use letters, digits, - and _.")
    if "type" not in entry and "file" in entry:
        entry.allow(["file"])
        entry = read_document(entry["file"].file())["controller"]
    # A study travels to other processes, so it keeps no closure and only the user's types it names.
    installed, text = known_types(), repr(entry.value)
    own = {n: kind for n, kind in types.items() if kind is not installed.get(n) and repr(n) in text}
    return functools.partial(_controller, entry, own)


def _controller(entry: Entry, own_types: Mapping[str, type], design: Design) -> Controller:
    """A controller from the file. It takes the study's values for those that it leaves out."""
    scenario, types = design.scenario, known_types() | dict(own_types)
    network = {"type": "Network"} | {
        name: _as_lists(value)
        for name in init_fields(Network)
        if (value := getattr(scenario.network, name)) is not None
    }
    shared = {"network": network, "period": scenario.period, "limits": [*scenario.limits]}
    return block_from(_filled(entry, shared, types), types)


def _days(entry: Entry) -> UncertainDays:
    entry.allow(init_fields(UncertainDays))
    given: Any = {key: item.expect(str if key == "by" else float) for key, item in entry.items()}
    with entry.blamed():
        return UncertainDays(**given)


def _sensors(entry: Entry, period: float, types: Mapping[str, type]) -> Any:
    """A relative `noise` on n, a block for n, or a table like those for each output."""
    if "type" in entry:
        return block_from(_filled(entry, {"period": period}, types), types)
    if "noise" in entry or len(entry.keys) > 1:
        entry.allow(["type", "noise"])
        with entry.blamed():
            return MultiplicativeNoise(entry["noise"].expect(float), period, lower=0.0)
    for port, item in entry.items():
        if not isinstance(item.value, dict):
            item.fail(f"there is no key {port!r}. Give noise = 0.05, or a block's type.")
    return {port: _sensors(item, period, types) for port, item in entry.items()}


def _as_lists(value: Any) -> Any:
    return [*map(_as_lists, value)] if isinstance(value, tuple) else value


def _filled(
    entry: Entry, shared: Mapping[str, Any], types: Mapping[str, type], inner: bool = False
) -> Entry:
    """A block's entry with the `shared` values for the fields that it leaves out.

    Inside a subsystem, only perimeter controllers take them.
    """
    name = entry["type"].expect(str)
    if name == SUBSYSTEM:
        parts = {key: _filled(e, shared, types, True).value for key, e in entry["blocks"].items()}
        return dataclasses.replace(entry, value=entry.value | {"blocks": parts})
    fields = init_fields(types[name]) if name in types else {}
    takes = not inner or "network" in fields
    given = {key: value for key, value in shared.items() if takes and key in fields}
    return dataclasses.replace(entry, value=given | entry.value)


def _names(entry: Entry, known: list[str]) -> tuple[str, ...]:
    names = entry.texts()
    for name in names or [""]:
        if name not in known:
            entry.fail(f"there is no controller {name!r}. {suggest(name, known)}")
    return tuple(names)


def _numbers(entry: Entry, count: int, meaning: str) -> tuple[float, ...]:
    values = tuple(element.expect(float) for element in entry.elements())
    if len(values) != count or not all(0 <= value < np.inf for value in values):
        entry.fail(f"give {count} numbers, each 0 or more: {meaning}.")
    return values


def _plant(root: Entry, types: Mapping[str, type]) -> MFDPlant:
    if isinstance(root["regions"].value, dict):
        root["regions"].fail("start each region with [[regions]], in double brackets.")
    regions = root["regions"].elements()
    size = len(regions)
    if not 2 <= size <= MAX_REGIONS:
        root["regions"].fail(f"a study has from 2 to {MAX_REGIONS} regions, not {size}.")
    for region in regions:
        region.allow(["mfd", "x0"])
    mfds = [_mfd(region["mfd"], types) for region in regions]
    x0 = [_numbers(r.get("x0", [0] * size), size, "vehicles by destination") for r in regions]
    table = root.get("network", {})
    table.allow(init_fields(Network))
    with table.blamed():
        given = {key: value_of(entry, types) for key, entry in table.items()}
        network = Network(**{"borders": Network.complete(size).borders} | given)
    with root["regions"].blamed():
        return MFDPlant(mfds, x0, network=network)


def _mfd(entry: Entry, types: Mapping[str, type]) -> MFD:
    if "type" not in entry and "file" in entry:
        entry.allow(["file"])
        entry = read_document(entry["file"].file())["mfd"]
    shapes = [name for name, kind in types.items() if MFD in kind.__mro__[1:]]
    if (name := entry["type"].expect(str)) not in shapes:
        entry["type"].fail(f"{name} is not an MFD. {suggest(name, shapes)}")
    return build(entry, types)


def _demand(entry: Entry, network: Network, t_end: float, types: Mapping[str, type]) -> Block:
    if "type" in entry:
        return block_from(entry, types)
    labels = network.pair_labels("q")
    if "file" in entry:
        entry.allow(["file", "unit", "interpolation", "decimal"])
        options = {key: item.expect(str) for key, item in entry.items() if key != "file"}
        with entry.blamed():
            return read_demand(entry["file"].file(), network, t_end=t_end, **options)
    entry.allow(["file", "type", "values", "times", "interpolation"])
    meaning = f"{', '.join(labels)} in veh/s"
    if "times" not in entry:
        entry.allow(["values"])
        values = _numbers(entry["values"], len(labels), meaning)
        return Constant(values, unit="veh/s", labels=labels)
    rows = [_numbers(row, len(labels), meaning) for row in entry["values"].elements()]
    interpolation = entry.get("interpolation", "hold").expect(str)
    with entry.blamed():
        times = value_of(entry["times"], types)
        return Table(times, rows, interpolation, unit="veh/s", labels=labels)


def _with_set_points(scenario: Scenario, entry: Entry) -> Scenario:
    """Add the reference that holds each set point, from its time on, under its demand."""
    size, phases = scenario.network.size, entry.elements()
    for phase in phases:
        phase.allow(["time", "n", "demand"])
    times = [phase.get("time", 0).expect(float) for phase in phases]
    if times[:1] != [0] or not (np.diff([*times, scenario.t_end]) > 0).all():
        entry.fail("the times of the set points must start at 0, rise, and come before t_end.")
    targets = [_numbers(phase["n"], size, "vehicles in each region") for phase in phases]
    with entry.blamed():
        nominal = functools.cache(scenario.nominal_demand)
        demands = [
            _numbers(phase["demand"], size**2, "veh/s by origin and destination")
            if "demand" in phase
            else _mean_demand(nominal(), scenario.dt, start, end)
            for phase, start, end in zip(phases, times, [*times[1:], scenario.t_end], strict=True)
        ]
        schedule = SetPointSchedule(
            scenario.nominal, times, targets, demands, limits=scenario.limits
        )
    set_point = scenario.set_point or targets[-1]
    return dataclasses.replace(scenario, reference=schedule, set_point=set_point)


def _mean_demand(rows: Array, dt: float, start: float, end: float) -> Array:
    first, last = int(start / dt), int(end / dt)
    return rows[first : max(first + 1, last)].mean(axis=0)
