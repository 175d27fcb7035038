"""The few lines that say what a block does: its transfer function, gains, limits or period."""

from __future__ import annotations

from typing import Any

import numpy as np

from loopwright.compose.core.block import Block

MAX_LENGTH = 34
MAX_LISTED = 3
RULE = "—"
"""The line between a numerator and a denominator."""
POWERS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def is_a(block: Any, *names: str) -> bool:
    """Whether a block is of one of the project's own types, which this layer cannot import."""
    return any(
        kind.__name__ in names and kind.__module__.startswith("loopwright.")
        for kind in type(block).__mro__
    )


def caption(block: Block) -> list[str]:
    """The block's law or else its type, then its limits and its period."""
    lines = _law(block) or [type(block).__name__]
    lower, upper = (number(getattr(block, name, None)) for name in ("lower", "upper"))
    if lower and upper:
        lines.append(f"{lower} … {upper}")
    elif lower or upper:
        lines.append(f"≥ {lower}" if lower else f"≤ {upper}")
    if period := number(getattr(block, "period", None)):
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


def _law(block: Any) -> list[str]:
    name = type(block).__name__
    system: Any = getattr(block, "system", None)
    if is_a(block, "TransferFunction"):
        return _ratio(block.numerator, block.denominator, block.period)
    if is_a(block, "LTI") and hasattr(system, "den") and system.ninputs == system.noutputs == 1:
        return _ratio(system.num[0][0], system.den[0][0], block.period)
    if is_a(block, "LTI", "StateSpace"):
        return [name, f"order {len(block.A)}"]
    if is_a(block, "Integrator", "UnitDelay"):
        return ["1", RULE, "s" if is_a(block, "Integrator") else "z"]
    if is_a(block, "Delay"):
        return [f"exp(−{number(block.time)} s)"]
    if is_a(block, "PID"):
        gains = [(n, getattr(block, n)) for n in ("kp", "ki", "kd")]
        return [name, ", ".join(f"{n} {number(k)}" for n, k in gains if np.any(k) or n == "kp")]
    if is_a(block, "Step"):
        return [name, f"{number(block.before)} → {number(block.after)} at {number(block.time)} s"]
    if is_a(block, "Constant", "Gain"):
        return [number(block.value if is_a(block, "Constant") else block.gain)]
    if is_a(block, "Convert"):
        return [f"{block.source} → {block.target}"]
    if is_a(block, "Compare"):
        return [f"{block.operator} {number(block.threshold)}".strip()]
    if is_a(block, "Logic"):
        return [block.operator]
    if is_a(block, "SetPointSchedule"):
        return [name, "command generator", "and feedforward"]
    if is_a(block, "Stop"):
        return [name, f"when {block.when}"]
    if is_a(block, "StateMachine"):
        return [name, ", ".join(block.states)]
    return []


def _ratio(numerator: Any, denominator: Any, period: float | None) -> list[str]:
    variable = "s" if period is None else "z"
    top, bottom = (_polynomial(np.ravel(part), variable) for part in (numerator, denominator))
    if max(len(top), len(bottom)) > MAX_LENGTH:
        return [f"G({variable})", f"order {np.trim_zeros(np.ravel(denominator), 'f').size - 1}"]
    return [top, RULE, bottom]


def _polynomial(coefficients: Any, variable: str) -> str:
    text = ""
    for power, value in reversed(list(enumerate(coefficients[::-1]))):
        if value:
            size = number(abs(float(value)))
            term = variable * (power > 0) + str(power).translate(POWERS) * (power > 1)
            sign = (" − " if value < 0 else " + ") if text else "−" * bool(value < 0)
            text += sign + (term if size == "1" and term else size + term)
    return text or "0"
