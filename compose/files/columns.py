"""The numbers that a model file takes from a data file, in the units that its blocks work in."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DiagramError, Kind, Message
from loopwright.compose.files.document import Entry
from loopwright.compose.tables.spellings import spelled_for_pint
from loopwright.compose.tables.table import TableFile
from loopwright.compose.tables.times import read_seconds
from loopwright.compose.tables.units import in_unit, needs_converting

# The fields of a block that are in its own `unit`.
IN_UNIT_OF_BLOCK = ("value", "values")


def numbers_from_file(entry: Entry) -> np.ndarray:
    """A whole .npy array, one column of a table, or several of its columns side by side."""
    path = entry["file"].file()
    with entry.blamed():
        if path.suffix.lower() == ".npy":
            entry.allow(["file"])
            # Mapping it first refuses a header that claims more than the file holds.
            return np.array(np.lib.format.open_memmap(path, mode="r"))
        entry.allow(["file", "column", "decimal", "sheet", "to"])
        table, names, wanted = _table(entry), entry["column"].texts(), _wanted_unit(entry)
        single = isinstance(entry["column"].value, str)
        if single and entry.keys[-1] == "times" and "to" not in entry:
            return read_seconds(table, names[0], t_end=_t_end(entry))
        found = table.read(names)[1]
        columns = [in_unit(table, name, found[name], wanted, must="to" in entry) for name in names]
        return columns[0] if single else np.column_stack(columns)


def check_column_units(root: Entry, diagram: Diagram) -> None:
    """Warn of a column that nothing converts, though its wire is in another unit."""
    for path, field, entry in _unconverted(root, ""):
        table = _table(entry)
        for name in entry["column"].texts():
            if not (unit := table.written_unit(name)):
                continue
            if field == "points":
                source = {to: start for start, to in diagram.flattened().wires}.get(f"{path}.u")
                wire = getattr(diagram.signals().get(source or ""), "unit", None)
                misfit, remedy = needs_converting(unit, wire), f'Add to = "{wire}" here.'
            else:
                misfit = _misfits(diagram, path, spelled_for_pint(unit))
                remedy = f"Give {path} that unit, and the column is converted."
            if misfit:
                problem = f"{name} is in {unit}, but its wire has another unit. {remedy}"
                warnings.warn(entry.describe(problem), stacklevel=2)


def _misfits(diagram: Diagram, path: str, unit: str) -> bool:
    """Whether the diagram would ask for a conversion if this block stated its unit."""
    try:
        diagram.with_params({f"{path}.unit": unit}).validate()
    except DiagramError as error:
        return any(Message.of(each).kind is Kind.NEEDS_CONVERSION for each in error.problems)
    return False


def _unconverted(table: Entry, prefix: str) -> Iterator[tuple[str, str, Entry]]:
    for name, block in table.get("blocks", {}).items():
        yield from _unconverted(block, f"{prefix}{name}.")
        for field in (*IN_UNIT_OF_BLOCK, "points"):
            entry = block.get(field, None)
            is_column = isinstance(entry.value, dict) and {"file", "column"} <= entry.value.keys()
            if is_column and _wanted_unit(entry) is None:
                yield prefix + name, field, entry


def _table(entry: Entry) -> TableFile:
    options = {key: entry[key].expect(str) for key in ("decimal", "sheet") if key in entry}
    return TableFile(entry["file"].file(), entry["column"].texts(), **options)


def _wanted_unit(entry: Entry) -> str | None:
    if "to" in entry:
        return entry["to"].expect(str)
    if entry.keys[-1] in IN_UNIT_OF_BLOCK and entry.parent is not None:
        unit = entry.parent.value.get("unit")
        return unit if isinstance(unit, str) else None
    return None


def _t_end(entry: Entry) -> float | None:
    while entry.parent is not None:
        entry = entry.parent
    settings = entry.value.get("run", entry.value.get("study"))
    t_end = settings.get("t_end") if isinstance(settings, dict) else None
    return t_end if type(t_end) in (int, float) else None
