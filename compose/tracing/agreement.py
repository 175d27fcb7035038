"""Whether a graph gives what the function that it was traced from gives, up to rounding."""

from __future__ import annotations

import math
import operator
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compose.support.arrays import Array
from loopwright.compose.tracing.graph.nodes import COMPARISONS, OPERATIONS, Graph

# Results this close, as a share of their size, agree with no further question.
CLOSE = 1e-11
# To see what rounding could do, each operation is disturbed by up to this share: 45 ulps.
DISTURBANCE = 1e-14
# The disturbed evaluations. A comparison that rounding decides flips in about half of them.
DISTURBED_RUNS = 16
# A difference is put down to rounding if it is within this many times their spread.
MARGIN = 100
# These only pass on one of their operands, or give a whole number.
EXACT = frozenset(
    {*COMPARISONS, "where", "gather", "search", "search_below", "array", "minimum", "maximum"}
    | {"floor", "ceil", "trunc", "rint", "sign", "negative", "absolute"}
)
# Python's operators take a tenth of the time of NumPy's functions.
QUICK = OPERATIONS | {"add": operator.add, "subtract": operator.sub, "multiply": operator.mul}
QUICK |= {
    "array": lambda *items: list(items),
    "dot": lambda *factors: sum(map(operator.mul, factors[::2], factors[1::2])),
}
# Scattered points lie between these powers of ten from their centre.
DECADES = (-2, 3)


class Evaluator:
    """`Graph.evaluate` on numbers, planned once for many points. It also takes the IR's `at`."""

    def __init__(self, graph: Graph, roots: list[int]) -> None:
        self._roots = roots
        self._fixed: dict[int, Any] = {}
        self._spans: dict[int, list[int]] = {}
        slots: dict[int, int] = {}
        self._steps: list[tuple[int, str, tuple[int, ...]]] = []
        for index in graph.needed(roots):
            operation, *rest = graph.nodes[index]
            if operation == "constant":
                self._fixed[index] = graph.constants[index]
            elif operation == "table":
                self._fixed[index] = graph.tables[rest[0]]
            elif operation == "load":
                slots[index] = rest[0]
            elif operation == "span":
                self._spans[index] = [*graph.slots_of(index)]
            else:
                self._steps.append((index, operation, tuple(rest)))
        self._loaded, self._slots = list(slots), np.array(list(slots.values()), dtype=np.intp)
        # About the work of an evaluation, in simple operations.
        self.size = (
            len(slots) + len(self._spans) + sum(1 + len(step[2]) // 3 for step in self._steps)
        )

    def __call__(self, loads: Array, forms: Mapping[str, Callable[..., Any]] = QUICK) -> list[Any]:
        values = self._fixed.copy()
        value_of = values.__getitem__
        # Python's own floats are the quickest, and no operator in `QUICK` raises on them.
        values.update(zip(self._loaded, loads[self._slots].tolist(), strict=True))
        for index, slots in self._spans.items():
            values[index] = loads[slots]
        for index, operation, operands in self._steps:
            if len(operands) == 2:
                values[index] = forms[operation](values[operands[0]], values[operands[1]])
            elif operation == "at":
                slot = values[operands[0]]
                values[index] = loads[int(slot)] if 0 <= slot < len(loads) else math.nan
            else:
                values[index] = forms[operation](*map(value_of, operands))
        return [*map(value_of, self._roots)]


def agrees(
    real: Sequence[float] | None,
    traced: Sequence[float],
    graph: Graph,
    roots: list[int],
    loads: Array,
) -> bool:
    """Compare a function's results, or `None` if it raised, with `traced`, the values of `roots`.

    Where terms cancel, or a branch hangs on the last digit, rounding can make any difference.
    Evaluating the graph with random errors (Monte Carlo arithmetic) shows how much.
    """
    if real is None:
        return not all(map(math.isfinite, traced))
    if real == traced:
        return True
    if len(real) != len(traced):
        return False
    if all(
        a == b or abs(a - b) <= CLOSE * abs(a) < math.inf for a, b in zip(real, traced, strict=True)
    ):
        return True
    ours, theirs = np.array(traced, dtype=float), np.array(real, dtype=float)
    evaluate, disturbed = Evaluator(graph, roots), _disturbed()
    runs = np.array([evaluate(loads, disturbed) for _ in range(DISTURBED_RUNS)], dtype=float)
    spread = np.fmax.reduce(abs(runs - ours), axis=0)
    close = (ours == theirs) | (abs(ours - theirs) <= MARGIN * spread + CLOSE * abs(ours))
    undefined = ~np.isfinite(theirs) & ~np.isfinite([ours, *runs]).all(axis=0)
    on_the_edge = ~np.isfinite(ours) & np.isfinite(runs).any(axis=0)
    return bool((close & np.isfinite(ours) | undefined | on_the_edge).all())


def _disturbed() -> dict[str, Callable[..., Any]]:
    draw = random.Random(0).uniform

    def off(value: Any) -> Any:
        return value * (1 + draw(-DISTURBANCE, DISTURBANCE))

    def inexact(operation: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *operands: off(operation(*operands))

    forms = {name: form if name in EXACT else inexact(form) for name, form in QUICK.items()}
    # Two sums that are one node may be added in different orders by NumPy, and so not cancel.
    forms["subtract"] = lambda a, b: off(a) - off(b)
    return forms | {"dot": lambda *factors: QUICK["dot"](*map(off, factors))}


def scattered(centre: Array, low: Array, high: Array, count: int) -> Iterator[Array]:
    """The centre and then points within the bounds, near it and far from it where they are open."""
    generator = np.random.default_rng(0)
    yield centre
    for decade in np.linspace(*DECADES, count - 1):
        steps = generator.uniform(-1, 1, centre.shape) * 10.0**decade
        with np.errstate(invalid="ignore"):
            within = low + generator.random(centre.shape) * (high - low)
        around = np.where(centre + steps < low, centre - steps, centre + steps)
        yield np.where(np.isfinite(within), within, np.clip(around, low, high))
