"""Turning a file's entries into blocks and the values of their fields."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from loopwright.compose.core.annotations import FieldType, NumberOrArray, field_types
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import suggest
from loopwright.compose.files.columns import numbers_from_file
from loopwright.compose.files.document import Entry

# TOML has no null, and its keys are text.
NONE = {"type": "None"}
MAPPING = "Mapping"
SUBSYSTEM = "Diagram"
ARROW = "->"
DIAGRAM_KEYS = ("solve_loops", "wires", "inputs", "outputs", "blocks")

# What a file may give for a field of each type. One that is annotated `float` may hold a vector.
_ACCEPTED: dict[Any, tuple[type, ...]] = {
    float: (float,),
    int: (int,),
    bool: (bool,),
    str: (str,),
    NumberOrArray: (float, list, dict),
}


def init_fields(kind: type) -> dict[str, dataclasses.Field[Any]]:
    """The fields that a constructor takes, by name."""
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def default_of(field: dataclasses.Field[Any]) -> Any:
    """A field's default value, or `dataclasses.MISSING`."""
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def is_stored_apart(kind: type) -> bool:
    """Whether a type, such as a policy, has a file format of its own."""
    methods = all(callable(getattr(kind, name, None)) for name in ("save", "load"))
    return methods and hasattr(kind, "suffix") and "suffix" not in init_fields(kind)


def diagram_from(table: Entry, types: Mapping[str, type]) -> Diagram:
    """The diagram, not yet validated, that a table describes."""
    diagram = Diagram(solve_loops=table.get("solve_loops", False).expect(bool))
    for name, entry in table["blocks"].items():
        block = block_from(entry, types)
        with entry.blamed():
            diagram.add(name, block)
    for wire in table.get("wires", []).elements():
        ends = wire.texts()
        if isinstance(wire.value, str):
            ends = [end.strip() for end in wire.value.split(ARROW)]
        if len(ends) != 2:
            wire.fail(f'a wire is written like "plant.y {ARROW} error.u2".')
        diagram.connect(*ends)
    for name, entry in table.get("inputs", {}).items():
        with entry.blamed():
            diagram.expose_input(name, *entry.texts())
    for name, entry in table.get("outputs", {}).items():
        with entry.blamed():
            diagram.expose_output(name, entry.expect(str))
    return diagram


def block_from(entry: Entry, types: Mapping[str, type]) -> Any:
    """A subsystem, or else what `build` gives."""
    if entry["type"].value != SUBSYSTEM:
        return build(entry, types)
    entry.allow(["type", *DIAGRAM_KEYS])
    return diagram_from(entry, types)


def build(entry: Entry, types: Mapping[str, type]) -> Any:
    """The object that a table with a `type` describes."""
    name = entry["type"].expect(str)
    if name not in types:
        entry["type"].fail(
            f"there is no type {name!r}. {suggest(name, types)} "
            "A block of your own, or one that runs code, needs --import MODULE."
        )
    kind: Any = types[name]
    if is_stored_apart(kind) and ("file" in entry or "file" not in init_fields(kind)):
        entry.allow(["type", "file"])
        with entry["file"].blamed():
            return kind.load(entry["file"].file())
    fields = init_fields(kind)
    entry.allow(["type", *fields])
    arguments = {
        key: _field_value(entry[key], field_types(kind)[key], types)
        for key, field in fields.items()
        if key in entry or default_of(field) is dataclasses.MISSING
    }
    with entry.blamed():
        return kind(**arguments)


def _field_value(entry: Entry, wanted: FieldType, types: Mapping[str, type]) -> Any:
    """The value for a field, which must be of the type that it declares."""
    if wanted.plain is Path and entry.value != NONE:
        return entry.file()
    vector = wanted.plain is float and isinstance(entry.value, list | dict)
    if entry.value != NONE and wanted.plain in _ACCEPTED and not vector:
        entry.expect(*_ACCEPTED[wanted.plain])
    return value_of(entry, types)


def value_of(entry: Entry, types: Mapping[str, type]) -> Any:
    """The number, text, tuple, mapping, array or object that an entry describes."""
    value = entry.expect(int, float, str, bool, list, dict)
    if isinstance(value, list):
        if all(type(element) in (int, float) for element in value):
            return tuple(value)
        return tuple(value_of(element, types) for element in entry.elements())
    if not isinstance(value, dict):
        return value
    if value == NONE:
        return None
    if value.get("type") == MAPPING and MAPPING not in types:
        entry.allow(["type", "items"])
        with entry.blamed():
            return dict(_pair(item, types) for item in entry["items"].elements())
    if "type" in entry:
        return block_from(entry, types)
    if "file" in entry:
        return numbers_from_file(entry)
    return {key: value_of(item, types) for key, item in entry.items()}


def _pair(entry: Entry, types: Mapping[str, type]) -> tuple[Any, Any]:
    if len(parts := entry.elements()) != 2:
        entry.fail("an item of a mapping is [key, value].")
    return value_of(parts[0], types), value_of(parts[1], types)
