"""The units of flows, densities and production in the user's tables. All count vehicles."""

from __future__ import annotations

import re

from loopwright.compose.errors import DataError
from loopwright.compose.tables.spellings import length_of
from loopwright.compose.tables.units import converted

# What a traffic table may call the things that it counts.
_THINGS = "veh[a-z]*|trips?|cars?|counts?|demand|flows?|volumes?|kfz|fz"
_VEHICLES = re.compile(rf"(?:{_THINGS}|1)(?: ?/ ?| per |_per_|[_ ·])(.*?)(?:\^?-1)?|vp([hs])")
_LIKE_A_FLOW = re.compile(rf"\b(?:{_THINGS}|pc[ue]s?)(?: ?/| per |[ ·]\w+\^?-1)|^vp[hs]$", re.I)
_PER_LANE = re.compile(r"(\s*(/|per|a)\s*|[ ·*-])(lane|ln)\b")


def is_flow(unit: str) -> bool:
    """Whether a unit counts things in a time, and so may be that of a flow."""
    return _LIKE_A_FLOW.search(unit) is not None


def flow_factor(unit: str, column: str) -> float:
    """The factor to veh/s from "veh/h", "cars per 5 min" or such. `column` is for errors."""
    match = _VEHICLES.fullmatch(unit.strip().casefold())
    if (length := length_of(match[match.lastindex or 0] if match else unit)) is None:
        raise DataError(
            f"{column} has the unit {unit!r}. Use veh/s or veh/h, or one like veh/15min."
        )
    return 1 / length


def per_lane(unit: str) -> str:
    """A unit without its "per lane"."""
    return _PER_LANE.sub("", unit)


def density_factor(unit: str, column: str) -> float:
    """The factor to veh/m."""
    match = re.fullmatch(r"(?:veh\w*|1)? ?(?:/|per) ?([a-z]+)", unit)
    if not match or (metres := converted(1.0, match[1], "m")) is None:
        raise DataError(f"{column} is in {unit}. Use veh/km, veh/m or veh/mi.")
    return 1 / metres


def production_factor(unit: str, column: str) -> float:
    """The factor to veh·m/s."""
    match = re.fullmatch(r"veh([a-z]+/\w+)", re.sub(r"[^a-z0-9/]", "", unit))
    if not match or (speed := converted(1.0, match[1], "m/s")) is None:
        raise DataError(f"{column} is in {unit}. Use veh·m/s or veh·km/h.")
    return speed
