"""The one list of how tables spell units. Whatever is not in it is left to pint."""

from __future__ import annotations

import re
from collections.abc import Iterable

# For each unit as pint names it: the words that can only be that unit, and so count also at the end
# of a heading such as time_min; and those that count only where a unit is expected, as in t (d).
SPELLINGS: dict[str, tuple[str, str]] = {
    "ns": ("ns, nanosec, nanosecond", ""),
    "us": ("us, μs, microsec, microsecond", "usec"),
    "ms": ("ms, msec, millisec, millisecond", "millis"),
    "s": ("s, sec, second", "sek, sekunde, sekunden, seconde, segundo"),
    "min": ("min, minute", "minuten, minuto"),
    "h": ("h, hr, hour", "std, stunde, stunden, heure, hora"),
    "d": ("day", "d, tage, jour"),
    "m": ("m", ""),
    "km": ("km", ""),
    "km/h": ("kmh, kph", "km_h"),
    "mph": ("mph", ""),
    "rpm": ("rpm", ""),
    "veh": ("veh, vehicles", "vehs"),
    "veh/h": ("vph", ""),
    "veh/s": ("vps", ""),
    "%": ("%, percent", ""),
    "degree": ("°", ""),
    "degC": ("°c", "deg c"),
    "degF": ("°f", "deg f"),
}
# Times are needed for every table, and pint is slow to import.
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}


def _words(unit: str, text: str) -> list[str]:
    words = [word for word in text.split(", ") if word]
    plurals = [
        f"{word}s" for word in words if unit in SECONDS and len(word) > 1 and word[-1] != "s"
    ]
    return words + plurals


_UNIT_OF = {
    word: unit for unit, texts in SPELLINGS.items() for text in texts for word in _words(unit, text)
}


def unit_spelled(word: str | None) -> str | None:
    """The unit that a word of the list stands for, in any case."""
    return _UNIT_OF.get((word or "").casefold())


def pattern_for(units: Iterable[str]) -> str:
    """A regular expression for the words that can only be one of these units."""
    return "|".join(re.escape(word) for unit in units for word in _words(unit, SPELLINGS[unit][0]))


def length_of(unit: str) -> float | None:
    """The seconds in a unit such as "ms", "hours" or "15 min", or `None` if it is no time."""
    match = re.fullmatch(r"([1-9]\d{0,5})?[- ]?([^\W\d]+)\.?", unit.strip())
    if match and (known := unit_spelled(match[2])) in SECONDS:
        return int(match[1] or 1) * SECONDS[known]
    return None


def is_percent(unit: str | None) -> bool:
    return unit_spelled(unit) == "%"


def spelled_for_pint(unit: str) -> str:
    """A column's unit, such as "kmh", "Km/H" or "vehicles per min", as ports write it."""
    # In a symbol the case matters: mS is no millisecond.
    is_symbol = len(unit) <= 2 and unit.isalpha()
    if not is_symbol and (known := unit_spelled(unit)):
        return known
    rate = re.fullmatch(r"(veh[a-z]*|k?m|1)(?: ?/ ?|[ _]per[ _]|_) ?([a-z]+)", unit.casefold())
    if rate and (per := unit_spelled(rate[2])) in SECONDS:
        return f"{'veh' if rate[1][0] == 'v' else rate[1]}/{per}"
    return re.sub(r"(?<=[a-z])([23])\b", r"^\1", unit)  # m/s² has lost its raised digit
