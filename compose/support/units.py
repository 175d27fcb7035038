"""Judging whether two unit strings mean the same."""

import functools
import math
import re
from typing import Any

MAX_UNIT = 100
PLAIN = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


@functools.cache
def registry() -> Any:
    """The pint registry, imported on first use."""
    import pint

    return pint.UnitRegistry(autoconvert_offset_to_baseunit=True)


@functools.lru_cache(maxsize=256)
def unit_mismatch(given: str | None, wanted: str | None) -> str | None:
    """The remedy if a signal in `given` cannot stand for one in `wanted`, or else `None`."""
    if given is None or wanted is None or given == wanted:
        return None
    try:
        zero, one = convert(0.0, given, wanted), convert(1.0, given, wanted)
    except Exception:  # pint's parser raises many kinds, and all mean the same here
        return "No conversion between them is known: check the wire, or the ports' units."
    if abs(zero) < 1e-12 and math.isclose(one, 1.0, rel_tol=1e-12):
        return None
    return f'Put Convert("{given}", "{wanted}") between them.'


def convert(value: Any, source: str, target: str) -> Any:
    """A value in another unit. Beside a unit of angle, a hertz is one turn a second."""
    units = [parse_unit(source), parse_unit(target)]
    if any("radian" in str(registry().get_root_units(unit)[1]) for unit in units):
        turn = registry().turn
        units = [unit * turn if re.fullmatch(r"\w*hertz", str(unit)) else unit for unit in units]
    return registry().Quantity(value, units[0]).to(units[1]).magnitude


def parse_unit(text: str) -> Any:
    """A pint unit. A word that pint does not know counts things of its own kind."""
    import pint

    if len(text) > MAX_UNIT:
        raise ValueError(f"a unit has at most {MAX_UNIT} characters")
    # pint works out powers, and those of whole numbers can take for ever.
    text = re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: f"**({power[0].translate(PLAIN)})", text)
    text = re.sub(r"(?<![\w.])\d[\d_]*+(?![.eE])", r"\g<0>.0", text)
    while True:
        try:
            return registry().Unit(text)
        except pint.UndefinedUnitError as error:
            name = error.unit_names[0]
            if not name.isidentifier() or name in registry():
                raise
            registry().define(f"{name} = [{name}]")
