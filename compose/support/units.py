"""Reading units, converting between them, and judging whether two mean the same."""

from __future__ import annotations

import contextlib
import functools
import math
import re
from collections.abc import Iterable
from typing import Any

from loopwright.compose.errors import Kind, Message

# In characters. It bounds the time of pint's parser.
MAX_UNIT = 100
PLAIN = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
# Modelica's and everyday names that pint lacks, or reads as something else.
SPELLINGS = {
    r"\b([mkMG]?)Ohm\b": r"\1ohm",
    r"\b([mkM]?)Nm\b": r"(\1N*m)",
    r"\brev\b|\br(?=/(min|s)\b)": "turn",
    r"\bRPM\b": "rpm",
    r"\bdegRk\b": "degR",
    r"\bdeg[ _]?([CF])\b": r"deg\1",
    "℃": "degC",
    "℉": "degF",
}
# Known by name, so that a diagram whose units agree never imports pint.
_OFFSET_SCALES = {
    "degC": re.compile(r"(delta_|Δ)?(deg[ _]?C|°C|℃|degreeC|degree_Celsius|celsius)"),
    "degF": re.compile(r"(delta_|Δ)?(deg[ _]?F|°F|℉|degreeF|degree_Fahrenheit|fahrenheit)"),
    "degRe": re.compile(r"(delta_|Δ)?(degRe|°Re|degreeRe|degree_Reaumur|reaumur)"),
}
_ABSOLUTE_SCALE = re.compile(r"m?K|kelvin|deg[KR]|degRk|°[KR]|rankine|degree_(Kelvin|Rankine)")
_TURNS = {"turn", "revolutions_per_minute", "revolutions_per_second"}
_own_words: set[str] = set()


class Difference(str):
    """The unit of a signal that was found to be a difference of temperatures."""


class MaybeDifference(str):
    """The unit of a signal that may be a temperature, or a difference of temperatures."""


@functools.cache
def registry() -> Any:
    """The pint registry, imported on first use."""
    import pint

    return pint.UnitRegistry(autoconvert_offset_to_baseunit=True)


@functools.lru_cache(maxsize=256, typed=True)
def unit_mismatch(given: str | None, wanted: str | None, beside: bool = False) -> str | None:
    """The remedy if a signal in `given` cannot stand for one in `wanted`, or else `None`.

    With `beside`, the two are operands of one block, as a temperature and a difference may be.
    """
    if given is None or wanted is None or given == wanted:
        return None
    differences = [unit for unit in (given, wanted) if is_difference(unit)]
    if differences and (beside or any(isinstance(unit, Difference) for unit in differences)):
        given, wanted = difference_of(given), difference_of(wanted)
    elif has_offset(given) and is_difference(wanted):
        return "The first is a temperature, and the second a difference. Subtract one with a Sum."
    elif is_difference(given) and has_offset(wanted):
        return "The first is a difference, and the second a temperature. Add one with a Sum."
    try:
        scale, shift = conversion(given, wanted)
    except NotLinearError:
        return "The conversion between them is not linear: put it in a Function."
    except Exception:  # pint's parser raises many kinds, and all mean the same here
        return "No conversion between them is known: check the wire, or the ports' units."
    if abs(shift) < 1e-12 and math.isclose(scale, 1.0, rel_tol=1e-12):
        return None
    if unit_doubt(given, wanted):
        return None
    remedy = f'Put Convert("{given}", "{wanted}") between them'
    if not shift:
        return Message(f"{remedy}.", Kind.NEEDS_CONVERSION)
    return Message(
        f"{remedy} if the signal is a temperature. If it is a difference of temperatures, "
        f'put Convert("{difference_of(given)}", "{difference_of(wanted)}").',
        Kind.NEEDS_CONVERSION,
    )


@functools.lru_cache(maxsize=256)
def unit_doubt(given: str | None, wanted: str | None) -> str | None:
    """A warning for units that are equal in SI, but of which one counts turns and one radians."""
    if given is None or wanted is None or given == wanted:
        return None
    with contextlib.suppress(Exception):
        source, target = parse_unit(given), parse_unit(wanted)
        plain = registry().Quantity(1.0, source).to(target).magnitude
        lone = any(re.fullmatch(r"\w*hertz", str(unit)) for unit in (source, target))
        if math.isclose(plain, 1.0, rel_tol=1e-12) and _turns(source, target) and not lone:
            return (
                f"{given} drives {wanted}, but a hertz is a turn a second, so they differ by 2π. "
                f'Put Convert("{given}", "{wanted}") between them.'
            )
    return None


class NotLinearError(ValueError):
    """Two units of one quantity, of which one is logarithmic."""


@functools.lru_cache(maxsize=256, typed=True)
def conversion(source: str, target: str) -> tuple[float, float]:
    """The scale and the shift that turn a value in `source` into one in `target`."""
    if is_difference(source) or is_difference(target):
        source, target = difference_of(source), difference_of(target)
    shift = convert(0.0, source, target)
    scale = convert(1.0, difference_of(source), difference_of(target))
    if not math.isclose(convert(2.0, source, target) - shift, 2 * scale, rel_tol=1e-6):
        raise NotLinearError(f"{source} to {target} is not linear")
    return float(scale), float(shift)


def convert(value: Any, source: str, target: str) -> Any:
    """A value in another unit. A hertz is one turn a second, and rpm is 1/min."""
    units = parse_unit(source), parse_unit(target)
    converted = registry().Quantity(value, units[0]).to(units[1]).magnitude
    turns = _turns(*units)
    return converted * math.tau**turns if turns else converted


def _turns(source: Any, target: Any) -> float:
    """The power of 2π that pint misses, as it takes a radian for 1 and a hertz for 1/s."""
    from pint.util import to_units_container

    ratio = to_units_container(source) / to_units_container(target)
    roots = to_units_container(registry().get_root_units(ratio, check_nonmult=False)[1])
    angles: Any = roots.get("radian", 0)
    hertz = sum(power for name, power in ratio.items() if name.endswith("hertz"))
    if not angles:
        return 0
    if hertz == -angles:
        return hertz
    if sum(power for name, power in ratio.items() if name in _TURNS) != angles:
        return 0
    # One side counts turns, and the other has no angle. Torque times speed needs radians.
    rate = set(source.dimensionality) <= {"[time]"}
    factor = registry().Quantity(1.0, source).to(target).magnitude
    return -angles if rate or math.isclose(factor, math.tau**angles) else 0


def parse_unit(text: str) -> Any:
    """A pint unit, also from Modelica's spelling. An unknown word counts things of its own kind."""
    import pint

    if len(text) > MAX_UNIT:
        raise ValueError(f"a unit has at most {MAX_UNIT} characters")
    for spelling, meaning in SPELLINGS.items():
        text = re.sub(spelling, meaning, text)
    text = re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: f"**({power[0].translate(PLAIN)})", text)
    text = re.sub(r"(?<=[\w)%])\.(?=(?![eE][-+]?\d)[^\W\d]|\()", "*", text)
    text = re.sub(r"\b([^\W\d]+)([-+]?\d+)\b", _power, text)
    # pint works out powers, and those of whole numbers can take for ever.
    text = re.sub(r"(?<![\w.])\d[\d_]*+(?![.eE])", r"\g<0>.0", text)
    while True:
        try:
            return registry().Unit(text)
        except pint.UndefinedUnitError as error:
            name = error.unit_names[0]
            if not name.isidentifier() or name in registry():
                raise
            registry().define(f"{name} = [{name}]")
            _own_words.add(name)


def _power(match: re.Match[str]) -> str:
    """`m3` and `s-1` as powers. `CO2` and `g0` are names."""

    def known(word: str) -> bool:
        return word not in _own_words and bool(registry().parse_unit_name(word))

    stem, power = match.groups()
    named = power[0] not in "+-" and (known(match[0]) or not known(stem))
    return match[0] if named else f"{stem}**({power})"


def _offset_scale(unit: str) -> str | None:
    return next((n for n, form in _OFFSET_SCALES.items() if form.fullmatch(unit.strip())), None)


def is_difference(unit: str) -> bool:
    """Whether a signal in this unit is a difference of temperatures."""
    return isinstance(unit, Difference) or unit.strip().startswith(("delta_", "Δ"))


def has_offset(unit: str) -> bool:
    """Whether this is a temperature on a scale that does not start at absolute zero."""
    return _offset_scale(unit) is not None and not is_difference(unit)


def is_temperature(unit: str) -> bool:
    """Whether this is a temperature, or a difference of them."""
    return bool(_offset_scale(unit) or _ABSOLUTE_SCALE.fullmatch(unit.strip()))


def difference_of(unit: str) -> str:
    """The unit of the difference between two values in this one."""
    if has_offset(unit):
        return Difference(f"delta_{_offset_scale(unit)}")
    return Difference(unit) if is_temperature(unit) else unit


def unit_of_sum(signs: str, units: Iterable[str | None]) -> str | None:
    """The unit of a sum of temperatures and differences, or `None` for any other sum.

    A `MaybeDifference` term always gives a `MaybeDifference`, so inference round a loop converges.
    """
    terms = list(zip(signs, units, strict=True))
    stated = [(sign, unit) for sign, unit in terms if unit]
    if not stated or not all(is_temperature(unit) for _, unit in stated):
        return None
    levels = [(sign, unit) for sign, unit in stated if not is_difference(unit)]
    unstated = {sign for sign, unit in terms if not unit}
    if not levels:
        return stated[0][1]
    unit = levels[0][1]
    net = sum(1 if sign == "+" else -1 for sign, _ in levels)
    if any(isinstance(level, MaybeDifference) for _, level in levels):
        return MaybeDifference(unit)
    if net == 0 or (net == -1 and "+" in unstated):
        # In kelvin, what is subtracted is as often a difference as a temperature.
        return difference_of(unit) if has_offset(unit) else MaybeDifference(unit)
    return unit if net == 1 and "-" not in unstated else MaybeDifference(unit)
