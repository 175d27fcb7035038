"""The lines of text in a drawn block, and the formatting that blocks use for their captions."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import is_ours
from loopwright.compose.core.protocol import changed_equations, definitions, period_of
from loopwright.compose.core.subclassing import accepts

# A longer line is cut short, so that a box stays narrow.
MAX_LENGTH = 34
# A longer vector is shown by its size.
MAX_LISTED = 3
RULE = "—"
"""The line between a numerator and a denominator."""
POWERS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def caption(block: Block) -> list[str]:
    """The block's own caption, then its limits and its period."""
    lines = _own_lines(block)
    lower, upper = (number(getattr(block, name, None)) for name in ("lower", "upper"))
    if lower and upper:
        lines.append(f"{lower} … {upper}")
    elif lower or upper:
        lines.append(f"≥ {lower}" if lower else f"≤ {upper}")
    if period := number(period_of(block)):
        lines.append(f"every {period} s")
    return [line if len(line) <= MAX_LENGTH else f"{line[: MAX_LENGTH - 1]}…" for line in lines]


def number(value: Any) -> str:
    """A number or a short list in few digits, the size of a larger array, or else nothing."""
    if not isinstance(value, int | float | np.ndarray) or np.asarray(value).dtype.kind not in "iuf":
        return ""
    array = np.asarray(value)
    if array.size == 1:
        size = abs(array.item())
        text = format(array.item(), ".0f" if 1000 <= size < 1e6 else ".3g")
        return text.replace("inf", "∞").replace("-", "−")
    if array.ndim == 1 and array.size <= MAX_LISTED:
        return f"({', '.join(map(number, array.tolist()))})"
    return f"[{'×'.join(map(str, array.shape))}]"


def outline(block: Block) -> str:
    """The block's `_lw_outline`, if that still shows its equations."""
    return next(_valid_members(block, "_lw_outline"))


def _own_lines(block: Block) -> list[str]:
    """What `caption()` gives. A user's helper of that name is passed over if it gives no text."""
    for method in _valid_members(block, "caption"):
        if inspect.isfunction(method) and accepts(method, block):
            given = method(block)
            lines = given.splitlines() if isinstance(given, str) else given
            if isinstance(lines, list | tuple) and all(isinstance(line, str) for line in lines):
                return list(lines) or [""]
    return [type(block).__name__]


def _valid_members(block: Block, name: str) -> Iterator[Any]:
    """A member's definitions, but for the library's where a subclass has replaced the equations."""
    for owner, member in definitions(type(block), name):
        changed = changed_equations(type(block), owner) if is_ours(owner) else []
        if not any(hasattr(owner, method) for method in changed):
            yield member


def ratio(numerator: ArrayLike, denominator: ArrayLike, period: float | None) -> list[str]:
    """The lines of a transfer function as a fraction, or its order if that is too long."""
    variable = "s" if period is None else "z"
    top, bottom = (_polynomial(np.ravel(part), variable) for part in (numerator, denominator))
    if max(len(top), len(bottom)) > MAX_LENGTH:
        return [f"G({variable})", f"order {np.trim_zeros(np.ravel(denominator), 'f').size - 1}"]
    return [top, RULE, bottom]


def _polynomial(coefficients: np.ndarray, variable: str) -> str:
    text = ""
    for power, value in reversed(list(enumerate(coefficients[::-1]))):
        if value:
            size = number(abs(float(value)))
            term = {0: "", 1: variable}.get(power, variable + str(power).translate(POWERS))
            plus, minus = (" + ", " − ") if text else ("", "−")
            sign = minus if value < 0 else plus
            text += sign + (term if size == "1" and term else size + term)
    return text or "0"
