"""The units of times and flows in the user's tables."""

from __future__ import annotations

import re

from loopwright.compose.errors import DataError
from loopwright.compose.tables.units import length_of

_THINGS = "veh[a-z]*|trips?|cars?|counts?|demand|flows?|volumes?|kfz|fz"
_VEHICLES = re.compile(rf"(?:{_THINGS}|1)(?: ?/ ?| per |_per_|[_ ·])(.*?)(?:\^?-1)?|vp([hs])")
_LIKE_A_FLOW = re.compile(rf"\b(?:{_THINGS}|pc[ue]s?)(?: ?/| per |[ ·]\w+\^?-1)|^vp[hs]$", re.I)


def seconds_in(unit: str, column: str) -> float:
    """The length of a unit of time."""
    if (length := length_of(unit)) is None:
        raise DataError(f"{column} has the unit {unit!r}. Use s, min or h, or veh/s or veh/h.")
    return length


def is_flow(unit: str) -> bool:
    """Whether a unit counts things in a time, and so may be that of a flow."""
    return _LIKE_A_FLOW.search(unit) is not None


def flow_factor(unit: str, column: str) -> float:
    """The factor from a unit of flow to veh/s."""
    match = _VEHICLES.fullmatch(unit.strip().casefold())
    if (length := length_of(match[match.lastindex or 0] if match else unit)) is None:
        raise DataError(
            f"{column} has the unit {unit!r}. Use veh/s or veh/h, or one like veh/15min."
        )
    return 1 / length
