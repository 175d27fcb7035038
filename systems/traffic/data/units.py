"""The units of times and flows in the user's tables."""

from __future__ import annotations

import re

from loopwright.compose.errors import DataError

SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600}
SECONDS |= {"hour": 3600, "vph": 3600, "vps": 1}


def seconds_in(unit: str, column: str) -> float:
    """The length of a time unit such as "min" or "15 min"."""
    match = re.fullmatch(r"([1-9]\d*)? ?([a-z]+?)s?", unit.strip().casefold())
    if not match or match[2] not in SECONDS:
        raise DataError(f"{column} has the unit {unit!r}. Use s, min or h, or veh/s or veh/h.")
    return int(match[1] or 1) * SECONDS[match[2]]


def flow_factor(unit: str, column: str) -> float:
    """The factor to veh/s from a unit such as "veh/h" or "vehicles per 5 min"."""
    period = re.sub(r"^(veh\w*?|trips|1)(?: ?/ ?| per |_per_|[_ ])", "", unit.strip().casefold())
    return 1 / seconds_in(period, column)
