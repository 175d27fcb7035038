"""Judging whether two unit strings mean the same."""

import functools
import math
from typing import Any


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
        source, target = parse_unit(given), parse_unit(wanted)
        zero, one = (registry().Quantity(x, source).to(target).magnitude for x in (0.0, 1.0))
    except Exception:  # pint's parser raises many kinds, and all mean the same here
        return "No conversion between them is known: check the wire, or the ports' units."
    if abs(zero) < 1e-12 and math.isclose(one, 1.0, rel_tol=1e-12):
        return None
    return f'Put Convert("{given}", "{wanted}") between them.'


def parse_unit(text: str) -> Any:
    """A pint unit. A word that pint does not know counts things of its own kind."""
    import pint

    while True:
        try:
            return registry().Unit(text)
        except pint.UndefinedUnitError as error:
            name = error.unit_names[0]
            if not name.isidentifier() or name in registry():
                raise
            registry().define(f"{name} = [{name}]")
