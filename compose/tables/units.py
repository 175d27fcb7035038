"""Converting a column to the unit that a port has."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING, TypeVar

from loopwright.compose.errors import DataError
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.units import convert
from loopwright.compose.tables.spellings import (
    spelled_for_pint,
)

if TYPE_CHECKING:
    from loopwright.compose.tables.table import TableFile

Values = TypeVar("Values", float, Array)


def in_unit(
    table: TableFile, name: str, values: Array, wanted: str | None, *, must: bool = False
) -> Array:
    """A column's values in another unit. They stay as they are if either unit is not stated.

    They also stay, with a warning, if the two do not convert, as in "speed (measured)". With
    `must`, such a column is refused, and so is one with no unit.
    """
    if wanted is None:
        return values
    stated = table.written_unit(name, lambda unit: converted(1.0, unit, wanted) is not None)
    result = None if stated is None else converted(values, stated, wanted)
    if result is None and must:
        raise DataError(
            f"{table.path}: {name} has {f'the unit {stated!r}' if stated else 'no unit'}, which "
            f"does not convert to {wanted}. State its unit in its heading."
        )
    if result is None and stated:
        warnings.warn(
            f"{table.path}: {name} is headed {stated!r}, which does not convert to {wanted}, so "
            f'its numbers are taken as they are. If that is right, head it "{name} ({wanted})".',
            stacklevel=2,
        )
    return values if result is None else result


def needs_converting(stated: str, wanted: str | None) -> bool:
    """Whether two units are of one kind, but not the same."""
    one = converted(1.0, stated, wanted) if wanted else None
    return one is not None and abs(one - 1) > 1e-12


def converted(values: Values, stated: str, wanted: str) -> Values | None:
    """Values in a unit as a table spells it, in another, or `None` if the two do not convert."""
    if stated == wanted:
        return values
    # pint takes no number inside a unit.
    if rate := re.fullmatch(r"(.*(?:/|per) ?)([1-9]\d*)[- ]?([^\W\d]+)", stated):
        values, stated = values / int(rate[2]), rate[1] + rate[3]
    try:
        return convert(values, spelled_for_pint(stated), wanted)
    except MemoryError:
        raise
    except Exception:  # pint's parser raises many kinds, and all mean the same here
        return None
