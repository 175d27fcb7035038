"""SUMO's options: reading them from a command line or a configuration, and which are safe."""

from __future__ import annotations

import functools
import os
import re
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree

from loopwright.compose.errors import DataError, DiagramError, import_extra, suggest
from loopwright.compose.tables.markup import elements, is_markup

# The groups of SUMO's own help whose options change the traffic. None opens a port.
SAFE_GROUPS = {
    *("input", "time", "processing", "routing", "random_number", "mesoscopic", "emissions"),
    *("battery", "driver_state_device", "bluelight_device", "elechybrid_device"),
    *("taxi_device", "glosa_device", "friction_device"),
}
HARMLESS = {"no-warnings", "no-step-log", "xml-validation", "xml-validation.net"}
HARMLESS |= {"xml-validation.routes", "aggregate-warnings"}
READ_ONLY = {"astar.all-distances", "astar.landmark-distances", "phemlight-path"}
TRUE = ("true", "1", "yes", "on", "x", "t")


class Option(NamedTuple):
    name: str
    group: str
    kind: str


def program(name: str) -> str:
    """The path of one of SUMO's programs."""
    return str(Path(import_extra("sumo", "sumo").SUMO_HOME) / "bin" / name)


@functools.cache
def known_options() -> dict[str, Option]:
    """The installed SUMO's options, under each of their names."""
    command = [program("sumo"), "--save-template", "-"]
    template = subprocess.run(command, capture_output=True, check=True).stdout
    return {
        name: Option(option.tag, group.tag, option.get("type", ""))
        for group in ElementTree.fromstring(template)
        for option in group
        for name in (option.tag, *option.get("synonymes", "").split())
    }


def is_safe(name: str) -> bool:
    """Whether an option can only change the traffic or name a file to read."""
    option = known_options()[name]
    reads = option.group == "input" or name in READ_ONLY
    writes = (option.kind == "FILE" and not reads) or "output" in name
    return name in HARMLESS or (option.group in SAFE_GROUPS and not writes)


def parse_arguments(arguments: Sequence[str]) -> dict[str, str]:
    """A command line as values by each option's main name."""
    known, values, words = known_options(), {}, [str(word) for word in arguments]
    while words:
        word = words.pop(0)
        name, equals, value = word.lstrip("-").partition("=")
        if not word.startswith("-") or name not in known:
            advice = suggest(name, known) if word.startswith("-") else "Start it with --."
            raise DiagramError(f"SUMO has no option {word!r}. {advice}")
        option = known[name]
        if not equals and option.kind == "BOOL":
            value = words.pop(0) if words and not words[0].startswith("-") else "true"
        elif not equals:
            if not words:
                raise DiagramError(f"SUMO's option {word} needs a value after it.")
            value = words.pop(0)
        if option.name in values:
            raise DiagramError(f"SUMO's option --{option.name} is given twice. Keep one.")
        values[option.name] = value
    return values


def as_arguments(values: Mapping[str, str]) -> list[str]:
    return [f"--{name}={value}" for name, value in values.items() if value]


def read_configuration(path: Path) -> dict[str, str]:
    """A `.sumocfg` as values by option, with its files' paths made absolute."""
    if not path.is_file():
        raise DataError(f"{path}: there is no such SUMO configuration.")
    if not is_markup(path):
        raise DataError(f"{path} is not XML. Give SUMO's configuration, a .sumocfg file.")
    known, values, inside = known_options(), {}, elements(path)
    if not (root := next(inside).tag).lower().endswith(("configuration", "input")):
        raise DataError(f"{path} holds <{root}>. Give SUMO's configuration, a .sumocfg file.")
    for element in inside:
        value = element.attributes.get("value", element.attributes.get("v"))
        if not value:
            continue
        if element.tag not in known:
            element.refuse(
                f"SUMO has no option {element.tag!r}. {suggest(element.tag, known)[:-1]}"
            )
        value = re.sub(r"\$\{(\w+)\}", lambda match: os.environ.get(match[1], ""), value)
        values[known[element.tag].name] = value
    return from_folder(values, path.parent)


def from_folder(values: Mapping[str, str], folder: Path) -> dict[str, str]:
    """The same options, with their files' paths starting from this folder."""

    def absolute(name: str) -> str:
        path = folder.absolute() / os.path.expanduser(name.replace("\\", "/"))
        # SUMO saves a space in a configuration as %20.
        return str(path) if path.exists() else unquote(str(path))

    return {
        name: ",".join(map(absolute, file_list(value)))
        if known_options()[name].kind == "FILE"
        else value
        for name, value in values.items()
    }


def file_list(value: str) -> list[str]:
    return [name.strip() for name in value.split(",") if name.strip()]


def is_on(values: Mapping[str, str], name: str) -> bool:
    return values.get(name, "").lower() in TRUE


def check_gateable(values: Mapping[str, str]) -> None:
    if is_on(values, "mesosim"):
        raise DiagramError(
            "SUMO's mesoscopic model cannot be gated, as its vehicles do not stop at each signal. "
            "Drop the option mesosim."
        )
