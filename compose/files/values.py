"""Turning a file's entries into blocks and the values of their fields."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.compose.errors import suggest
from loopwright.compose.files.document import Entry
from loopwright.compose.tables import read_table

# TOML has no null.
NONE = {"type": "None"}

_KINDS_BY_ANNOTATION = {
    "float": (float,),
    "int": (int,),
    "bool": (bool,),
    "str": (str,),
    "Numbers": (float, list, dict),
}


def init_fields(kind: type) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def default_of(field: dataclasses.Field[Any]) -> Any:
    """A field's default value, or `dataclasses.MISSING`."""
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def is_stored_apart(kind: type) -> bool:
    """Whether a type, such as a policy, has a file format of its own."""
    return all(hasattr(kind, name) for name in ("save", "load", "suffix"))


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
        key: field_value(entry[key], field, types)
        for key, field in fields.items()
        if key in entry or default_of(field) is dataclasses.MISSING
    }
    with entry.blamed():
        return kind(**arguments)


def field_value(entry: Entry, field: dataclasses.Field[Any], types: Mapping[str, type]) -> Any:
    annotation = field.type.__name__ if isinstance(field.type, type) else str(field.type)
    plain = re.sub(r" \| None$", "", annotation)
    if plain == "Path":
        return entry.file()
    if entry.value != NONE and plain in _KINDS_BY_ANNOTATION:
        # A parameter that is declared as one float may still be given a vector.
        vector = plain == "float" and isinstance(entry.value, list | dict)
        if not vector:
            entry.expect(*_KINDS_BY_ANNOTATION[plain])
    return value_of(entry, types)


def value_of(entry: Entry, types: Mapping[str, type]) -> Any:
    value = entry.expect(int, float, str, bool, list, dict)
    if isinstance(value, list):
        if all(type(element) in (int, float) for element in value):
            return tuple(value)
        return tuple(value_of(element, types) for element in entry.elements())
    if not isinstance(value, dict):
        return value
    if value == NONE:
        return None
    if "type" in entry:
        return build(entry, types)
    if "file" in entry:
        return _numbers_from_file(entry)
    return {key: value_of(item, types) for key, item in entry.items()}


def _numbers_from_file(entry: Entry) -> Any:
    """A whole .npy array, one column of a table, or several of its columns side by side."""
    path = entry["file"].file()
    with entry.blamed():
        if path.suffix == ".npy":
            entry.allow(["file"])
            # Mapping it first refuses a header that claims more than the file holds.
            return np.array(np.lib.format.open_memmap(path, mode="r"))
        entry.allow(["file", "column", "decimal"])
        names = entry["column"].texts()
        table = read_table(path, names, decimal=entry.get("decimal", None).value)
        columns = [table[name] for name in names]
        return columns[0] if isinstance(entry["column"].value, str) else np.column_stack(columns)
