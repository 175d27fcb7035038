"""What the parts of a formula mean for one row, shared by the monitor, costs and proofs.

Operators over time are not here, since each of those three has its own way to go through time.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from loopwright.compose.core.names import position_of
from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import DiagramError
from loopwright.compose.support.arrays import Array
from loopwright.compose.verify.spec.formula import Formula, SpecError

# A traced graph names its operations as NumPy does, so a proof uses these by their `__name__`.
ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negative": np.negative,
    "abs": np.absolute,
    "sqrt": np.sqrt,
    "min": np.minimum,
    "max": np.maximum,
}
# How margins combine. Truth values that are 0 or 1 combine in the same way.
COMBINE: dict[str, np.ufunc] = {
    **dict.fromkeys(["and", "all", "always"], np.minimum),
    **dict.fromkeys(["or", "any", "eventually"], np.maximum),
}
Element = TypeVar("Element")


def element_index(signal: str, element: str, kind: SignalType) -> int:
    """Where an element lies in the flat signal. A numeric label comes before a position."""
    try:
        return position_of(element, signal, kind, label_first=True)
    except DiagramError as error:
        raise SpecError(f"there is no element {signal}[{element}]: {error}") from None


def declared_bound(signal: str, kind: SignalType, side: str) -> Array:
    """The "lower" or "upper" bound that a signal declares, for each of its elements."""
    if kind.bounds is None:
        raise SpecError(f"{signal} declares no bounds. Give them as numbers.")
    bound, unbounded = (kind.bounds[1], np.inf) if side == "upper" else (kind.bounds[0], -np.inf)
    flat = np.ravel(unbounded if bound is None else bound).astype(float)
    return np.broadcast_to(flat, math.prod(kind.shape))


def check_sizes(node: Formula, sizes: Iterable[int]) -> None:
    """Refuse an operator whose operands are vectors of different sizes."""
    if len(vectors := sorted(set(sizes) - {1})) > 1:
        raise SpecError(
            f"{node.kind!r} joins {' and '.join(map(str, vectors))} values, from "
            f"{', '.join(node.signals())}. Pick one with [label], or add them with sum(...)."
        )


def by_element(node: Formula, operands: Sequence[list[Element]]) -> list[tuple[Element, ...]]:
    """An operator's operands for each element of its result. A single number serves them all."""
    check_sizes(node, map(len, operands))
    size = max(map(len, operands))
    return list(zip(*(items * (size // len(items)) for items in operands), strict=True))
