"""The units of columns: lengths of time, and conversion to the unit that a port has."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING, Any

from loopwright.compose.errors import DataError
from loopwright.compose.support.units import convert

if TYPE_CHECKING:
    from loopwright.compose.tables.table import TableFile

_SPELLINGS = {
    1e-9: "ns nanosecond nanosec",
    1e-6: "us μs usec microsecond microsec",
    1e-3: "ms msec millisecond millisec millis",
    1.0: "s sec second sek sekunde sekunden seconde segundo",
    60.0: "min minute minuten minuto",
    3600.0: "h hr hour std stunde stunden heure hora",
    86_400.0: "d day tage jour",
}
SECONDS = {name: length for length, names in _SPELLINGS.items() for name in names.split()}
# What tables write, in the words of pint.
_USUAL = {"kmh": "km/h", "km_h": "km/h", "km/hr": "km/h", "vph": "veh/h", "vps": "veh/s"}
_USUAL |= {"°c": "degC", "°f": "degF", "°": "degree", "deg c": "degC", "deg f": "degF"}


def length_of(unit: str) -> float | None:
    """The seconds in a unit of time, or `None` if it is not one."""
    if match := re.fullmatch(r"([1-9]\d{0,5})?[- ]?([^\W\d]+)\.?", unit.strip().casefold()):
        plural = SECONDS.get(match[2].removesuffix("s")) if len(match[2]) > 2 else None
        if length := SECONDS.get(match[2], plural):
            return int(match[1] or 1) * length
    return None


def spelled_for_pint(unit: str) -> str:
    """A column's unit as ports write it."""
    if (lower := unit.casefold()) in _USUAL:
        return _USUAL[lower]
    rate = re.fullmatch(r"(veh[a-z]*|k?m|1)(?: ?/ ?|[ _]per[ _]|_)(\d*) ?([a-z]+)", lower)
    if rate and not rate[2] and length_of(rate[3]):
        return f"{'veh' if rate[1][0] == 'v' else rate[1]}/{rate[3]}"
    return re.sub(r"(?<=[a-z])([23])\b", r"^\1", unit)  # m/s² has lost its raised digit


def in_unit(
    table: TableFile, name: str, values: Any, wanted: str | None, *, must: bool = False
) -> Any:
    """A column's values in another unit. They stay as they are if either unit is not stated.

    They also stay, with a warning, if the two do not convert, as in "speed (measured)".
    """
    if wanted is None:
        return values
    stated = table.written_unit(name, lambda unit: _converted(1.0, unit, wanted) is not None)
    result = None if stated is None else _converted(values, stated, wanted)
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
    one = _converted(1.0, stated, wanted) if wanted else None
    return one is not None and abs(one - 1) > 1e-12


def _converted(values: Any, stated: str, wanted: str) -> Any:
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
