"""exp, log, tanh, sin and cos without branches, so that they run in vector lanes."""

from __future__ import annotations

import math
from collections.abc import Callable

from loopwright.compose.compiler.llvm.assembly import Assembly

# Adding this rounds to a whole number and leaves that number in the low bits.
ROUNDER = 1.5 * 2.0**52
# Cody and Waite's reduction: ln 2 and π/2 in parts, whose leading ones multiply exactly.
LN2 = (6.93147180369123816490e-01, 1.90821492927058770002e-10)
HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
# Past this angle the reduction loses digits, so the C library is called.
MAX_REDUCED_ANGLE = 1e5
# The [5/6] Padé approximant of tanh(r) / r, in powers of r². It is within 1e-18 up to ln(2) / 4.
TANH_NUMERATOR = [1.0, 4 / 33, 1 / 495]
TANH_DENOMINATOR = [1.0, 5 / 11, 2 / 99, 1 / 10395]


def tanh(a: Assembly, x: str) -> str:
    """With |x| = k ln(2) / 2 + r and tanh(r) = p / q, the addition formula needs one division."""
    # One part is enough, as tanh flattens faster than the error of the reduction grows.
    turns, rest = _reduce(a, _at_most(a, a.intrinsic("fabs", x), 20.0), (math.log(2) / 2,))
    square = a.arithmetic("fmul", rest, rest)
    cube = a.arithmetic("fmul", rest, square)
    p = a.intrinsic("fmuladd", cube, _polynomial(a, square, TANH_NUMERATOR[1:]), rest)
    q = _polynomial(a, square, TANH_DENOMINATOR)
    weight = a.arithmetic("fsub", _power_of_two(a, _bits(a, "sub", turns, 1)), a.coefficient(0.5))
    both = a.arithmetic("fadd", p, q)
    above, below = (a.intrinsic("fmuladd", weight, both, part) for part in (p, q))
    return a.intrinsic("copysign", a.arithmetic("fdiv", above, below), x)


def expm1(a: Assembly, x: str) -> str:
    turns, rest = _reduced_exp(a, _at_least(a, _at_most(a, x, 40.0), -40.0))
    scale = _power_of_two(a, turns)
    small = a.intrinsic("fmuladd", scale, rest, a.arithmetic("fsub", scale, a.number(1.0)))
    return a.select(a.compare("ogt", x, a.number(40.0)), exp(a, x), small)


def exp(a: Assembly, x: str) -> str:
    turns, rest = _reduced_exp(a, _at_least(a, _at_most(a, x, 710.0), -746.0))
    # Two factors, as one would overflow before the result does.
    half = _bits(a, "ashr", turns, 1)
    first = _power_of_two(a, half)
    second = _power_of_two(a, a.let(f"sub {a.integer} {turns}, {half}"))
    return a.arithmetic("fmul", a.intrinsic("fmuladd", first, rest, first), second)


def log(a: Assembly, x: str) -> str:
    tiny = a.compare("olt", x, a.number(2.0**-1000))
    bits = _as_integer(a, a.select(tiny, a.arithmetic("fmul", x, a.number(2.0**100)), x))
    # The mantissa is taken in [sqrt(1/2), sqrt(2)).
    power = _bits(a, "ashr", _bits(a, "sub", bits, 0x3FE6A09E667F3BCD), 52)
    mantissa = _as_real(a, a.let(f"sub {a.integer} {bits}, {_bits(a, 'shl', power, 52)}"))
    turns = a.let(f"sitofp {a.integer} {power} to {a.real}")
    turns = a.arithmetic("fsub", turns, a.select(tiny, a.number(100.0), a.number(0.0)))
    above = a.arithmetic("fsub", mantissa, a.number(1.0))
    s = a.arithmetic("fdiv", above, a.arithmetic("fadd", above, a.number(2.0)))
    square = a.arithmetic("fmul", s, s)
    series = _polynomial(a, square, [2 / (2 * k + 3) for k in range(11)])
    correction = a.intrinsic("fmuladd", square, series, a.let(f"fneg {a.real} {above}"))
    value = a.intrinsic("fmuladd", s, correction, above)
    for part in reversed(LN2):
        value = a.intrinsic("fmuladd", turns, a.number(part), value)
    value = a.select(a.compare("oeq", x, a.number(math.inf)), x, value)
    value = a.select(a.compare("oeq", x, a.number(0.0)), a.number(-math.inf), value)
    return a.select(a.compare("ult", x, a.number(0.0)), a.number(math.nan), value)


def _sine(name: str, quarter_turns: int) -> Callable[[Assembly, str], str]:
    def emit(a: Assembly, x: str) -> str:
        turns, angle = _reduce(a, x, HALF_PI)
        turns = _bits(a, "add", turns, quarter_turns)
        square = a.arithmetic("fmul", angle, angle)
        odd = _polynomial(a, square, [-((-1) ** k) / math.factorial(2 * k + 3) for k in range(8)])
        even = _polynomial(a, square, [-((-1) ** k) / math.factorial(2 * k + 2) for k in range(8)])
        sine = a.intrinsic("fmuladd", a.arithmetic("fmul", angle, square), odd, angle)
        cosine = a.intrinsic("fmuladd", square, even, a.number(1.0))
        value = a.select(a.let(f"trunc {a.integer} {turns} to {a.bit}"), cosine, sine)
        sign = _bits(a, "shl", _bits(a, "and", turns, 2), 62)
        value = _as_real(a, a.let(f"xor {a.integer} {_as_integer(a, value)}, {sign}"))
        result = a.variable(a.real, value)
        large = a.compare("ogt", a.intrinsic("fabs", x), a.number(MAX_REDUCED_ANGLE))
        with a.when(a.any(large)):
            a.store(a.select(large, a.library(name, x), value), result)
        return a.load(result)

    return emit


def _reduce(a: Assembly, x: str, unit: tuple[float, ...]) -> tuple[str, str]:
    """The nearest whole number of units, and what is left."""
    shifted = a.intrinsic("fmuladd", x, a.coefficient(1 / sum(unit)), a.coefficient(ROUNDER))
    turns = a.arithmetic("fsub", shifted, a.coefficient(ROUNDER))
    for part in unit:
        x = a.intrinsic("fmuladd", turns, a.coefficient(-part), x)
    return _bits(a, "sub", _as_integer(a, shifted), 0x4338000000000000), x


def _reduced_exp(a: Assembly, x: str) -> tuple[str, str]:
    """k and p such that exp(x) = 2^k (1 + p)."""
    turns, rest = _reduce(a, x, LN2)
    series = _polynomial(a, rest, [1 / math.factorial(k) for k in range(2, 14)])
    return turns, a.intrinsic("fmuladd", a.arithmetic("fmul", rest, rest), series, rest)


def _polynomial(a: Assembly, x: str, coefficients: list[float]) -> str:
    """Estrin's scheme, whose chain of dependent operations is shorter than Horner's."""
    terms = list(map(a.coefficient, coefficients))
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one = terms[-1:] if len(terms) % 2 else []
        terms = [a.intrinsic("fmuladd", high, x, low) for low, high in pairs] + odd_one
        x = a.arithmetic("fmul", x, x)
    return terms[0]


def _power_of_two(a: Assembly, power: str) -> str:
    return _as_real(a, _bits(a, "shl", _bits(a, "add", power, 1023), 52))


def _at_most(a: Assembly, x: str, limit: float) -> str:
    return a.select(a.compare("ogt", x, a.number(limit)), a.number(limit), x)


def _at_least(a: Assembly, x: str, limit: float) -> str:
    return a.select(a.compare("olt", x, a.number(limit)), a.number(limit), x)


def _bits(a: Assembly, instruction: str, value: str, operand: int) -> str:
    return a.let(f"{instruction} {a.integer} {value}, {a.integer_constant(operand)}")


def _as_integer(a: Assembly, x: str) -> str:
    return a.let(f"bitcast {a.real} {x} to {a.integer}")


def _as_real(a: Assembly, bits: str) -> str:
    return a.let(f"bitcast {a.integer} {bits} to {a.real}")


VECTOR_FUNCTIONS: dict[str, Callable[[Assembly, str], str]] = {
    "tanh": tanh,
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "sin": _sine("sin", 0),
    "cos": _sine("cos", 1),
}
