"""What SUMO's input files ask for besides traffic: outputs to write, and changes of program."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from loopwright.compose.errors import DataError
from loopwright.compose.tables.markup import XmlElement, elements, opened_text
from loopwright.systems.traffic.data.sumo_output import sumo_seconds
from loopwright.systems.traffic.simulators.sumo.options import file_list
from loopwright.systems.traffic.simulators.sumo.signals import SignalSchedule

# SUMO's name for no file, on every system.
NOWHERE = "NUL"
INPUTS = ("net-file", "route-files", "additional-files", "load-state")
# Their `file` holds more definitions. That of any other element is an output.
READERS = ("rerouter", "variableSpeedSign", "calibrator")
MAX_INCLUDE_DEPTH = 16


class Contents(NamedTuple):
    writes: bool
    includes: tuple[Path, ...]
    schedule: tuple[XmlElement, ...]


def _outputs(tag: str, attributes: Mapping[str, str]) -> dict[str, str]:
    """The attributes that would keep an element from writing a file."""
    if tag == "param":
        key = attributes.get("key", "")
        if key in ("has.ssm.device", "device.ssm.probability"):
            # With no file named, this device writes one for each vehicle.
            return {"key": "unused"}
        writes = key in ("file", "device.ssm.file", "device.toc.file") or key.endswith(".output")
        return {"value": NOWHERE} if writes else {}
    names = {"timedEvent": ["dest"]}.get(tag, ["output"] if tag in READERS else ["file", "output"])
    return {name: NOWHERE for name in names if attributes.get(name, NOWHERE) != NOWHERE}


def _included(tag: str, attributes: Mapping[str, str]) -> str | None:
    """The attribute that names another file of definitions."""
    name = "href" if tag == "include" else "file" if tag in READERS else None
    return name if name in attributes else None


@functools.lru_cache(maxsize=64)
def _scan(path: Path, modified: int) -> Contents:
    writes, includes, schedule = False, [], []
    for element in elements(path):
        tag, attributes = element.tag, element.attributes
        writes = writes or bool(_outputs(tag, attributes))
        if name := _included(tag, attributes):
            includes.append(path.parent / attributes[name])
        if tag in ("WAUT", "wautSwitch", "wautJunction"):
            schedule.append(element)
    return Contents(writes, tuple(includes), tuple(schedule))


def _family(path: Path, depth: int = 0) -> Iterator[Contents]:
    """The contents of a file and of all that it includes."""
    if not path.is_file():
        raise DataError(f"{path}: there is no such SUMO file.")
    if depth > MAX_INCLUDE_DEPTH:
        raise DataError(f"{path} includes itself. Take that <include> out.")
    contents = _scan(path.absolute(), path.stat().st_mtime_ns)
    yield contents
    for included in contents.includes:
        yield from _family(included, depth + 1)


def input_files(values: Mapping[str, str]) -> list[Path]:
    """The files that these options make SUMO read, with those that they include."""
    named = [Path(file) for name in INPUTS for file in file_list(values.get(name, ""))]
    return named + [p for path in named for each in _family(path) for p in each.includes]


def timetables(paths: Iterable[str]) -> dict[str, SignalSchedule]:
    """When each signal with a time-of-day plan changes its program."""
    plans: dict[str, SignalSchedule] = {}
    signals: dict[str, SignalSchedule] = {}
    name, start = "", 0.0
    for element in (e for path in paths for each in _family(Path(path)) for e in each.schedule):
        get = element.attributes.get
        if element.tag == "WAUT":
            name, start = get("id", ""), _seconds(element, "refTime")
            plans[name] = SignalSchedule((), _seconds(element, "period"))
        elif element.tag == "wautSwitch" and name:
            change = start + _seconds(element, "time"), get("to", "")
            plans[name] = replace(plans[name], changes=(*plans[name].changes, change))
        elif plan := plans.get(get("wautID", "")):
            smooth = get("procedure") in ("GSP", "Stretch")
            signals[get("junctionID", "")] = replace(plan, smooth=smooth)
    return signals


def _seconds(element: XmlElement, name: str) -> float:
    try:
        return sumo_seconds(text := element.attributes.get(name, "0"))
    except ValueError:
        element.refuse(f"{text!r} is not a time. Write seconds, or h:m:s")


def without_outputs(values: Mapping[str, str], scratch: Path) -> dict[str, str]:
    """The same options, with a copy in `scratch` for each input file that asks for an output."""
    return dict(values) | {
        name: ",".join(str(_quiet(Path(file), scratch)) for file in file_list(values[name]))
        for name in INPUTS
        if name in values
    }


def _quiet(path: Path, scratch: Path) -> Path:
    if not any(contents.writes for contents in _family(path)):
        return path.absolute()
    copy = scratch / f"{len([*scratch.iterdir()])}-{path.name.removesuffix('.gz')}"

    def start(tag: str, attributes: dict[str, str]) -> None:
        attributes |= _outputs(tag, attributes)
        if name := _included(tag, attributes):
            attributes[name] = str(_quiet(path.parent / attributes[name], scratch))
        if "edgesFile" in attributes:
            attributes["edgesFile"] = str(path.parent.absolute() / attributes["edgesFile"])
        pairs = "".join(f" {key}={quoteattr(value)}" for key, value in attributes.items())
        target.write(f"<{tag}{pairs}>")

    with opened_text(path) as source, copy.open("w", encoding="utf-8") as target:
        parser = expat.ParserCreate("utf-8")
        parser.StartElementHandler = start
        parser.EndElementHandler = lambda tag: target.write(f"</{tag}>")
        parser.CharacterDataHandler = lambda text: target.write(escape(text))
        parser.Parse(source.read().lstrip(), True)
    return copy
