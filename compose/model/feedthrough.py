"""Which elements of a block's outputs follow which elements of its inputs at once."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.ports import SignalType
from loopwright.compose.model.node import Call
from loopwright.compose.tracing.numpy.symbols import Untraceable
from loopwright.compose.tracing.paths import shadowed
from loopwright.compose.tracing.traced import Traced, trace

# For each element of a call's results, the elements of its arguments that it needs, all flat.
Pattern = list[frozenset[int]]
NOTHING: frozenset[int] = frozenset()


class Feedthrough:
    """A call's `pattern`, from a trace with its block's own parameters: a gain of 0 passes nothing.

    If it is not `traced`, every result needs every argument.
    """

    def __init__(
        self, call: Call, block: Block, types: Mapping[str, SignalType], may_trace: bool = True
    ) -> None:
        self._subject = call, block, types
        shapes = [types.get(f"{call.path}.{name}", SignalType()).shape for name in call.reads]
        results = sum(math.prod(types[f"{call.path}.{name}"].shape) for name in call.gives)
        self.pattern: Pattern = [frozenset(range(sum(map(math.prod, shapes))))] * results
        self.traced: Traced | None = None

        def method(*arguments: Any) -> tuple[Any, ...]:
            return call.split(getattr(shadowed(block), call.method)(*arguments))

        if may_trace and block.traceable:
            with contextlib.suppress(Untraceable), np.errstate(all="ignore"):
                traced = trace(method, *shapes)
                if len(traced.roots) == results:
                    self.pattern, self.traced = needs_of(traced), traced

    def still_holds(self) -> bool:
        """Whether the pattern is the same now. A global that the code reads may have changed."""
        shadows = self.traced and self.traced.traced_call.shadows
        if self.traced is None or (shadows and shadows.unchanged()):
            return True
        again = Feedthrough(*self._subject)
        if again.pattern != self.pattern:
            return False
        self.traced = again.traced
        return True


def needs_of(traced: Traced, through_zero: bool = False) -> Pattern:
    """What each result reads. A factor of 0 passes nothing on, except `through_zero`."""
    graph, roots = traced.graph, traced.roots
    needs: dict[int, frozenset[int]] = {}
    zeros: set[int] = set()
    for index in graph.needed(roots):
        operation, *rest = graph.nodes[index]
        operands = graph.operands(index)
        if operation in ("multiply", "dot") and not through_zero:
            pairs = zip(operands[::2], operands[1::2], strict=True)
            operands = tuple(o for pair in pairs if zeros.isdisjoint(pair) for o in pair)
        if graph.constants.get(index) == 0 or (operation in ("multiply", "dot") and not operands):
            zeros.add(index)
        own = rest if operation == "load" else graph.slots_of(index) if operation == "span" else ()
        needs[index] = NOTHING.union(own, *(needs[operand] for operand in operands))
    return [needs[root] for root in roots]


def staged(
    patterns: Mapping[Call, Pattern], types: Mapping[str, SignalType], drivers: Mapping[str, str]
) -> list[tuple[Call, list[Any]]] | None:
    """An order in which these calls give every element, or `None` if some element needs itself."""

    def unknown(signal: str) -> np.ndarray:
        return np.ones(math.prod(types.get(signal, SignalType()).shape), dtype=bool)

    missing = {
        f"{c.path}.{name}": unknown(f"{c.path}.{name}") for c in patterns for name in c.gives
    }
    stages: list[tuple[Call, list[Any]]] = []
    while any(flags.any() for flags in missing.values()):
        before = len(stages)
        for call, pattern in patterns.items():
            ports = [f"{call.path}.{name}" for name in call.reads]
            lacking = [
                np.resize(missing.get(drivers.get(p, ""), False), unknown(p).size) for p in ports
            ]
            waiting = set(np.flatnonzero(np.concatenate(lacking)).tolist())
            flags = np.array([not waiting.isdisjoint(needed) for needed in pattern], dtype=bool)
            targets = [f"{call.path}.{name}" for name in call.gives]
            if flags.sum() < sum(missing[target].sum() for target in targets):
                ends = np.cumsum([missing[target].size for target in targets])[:-1]
                missing.update(zip(targets, np.split(flags, ends), strict=True))
                masks = [
                    ~missing[t].reshape(types[t].shape) if missing[t].any() else None
                    for t in targets
                ]
                stages.append((call, masks))
        if len(stages) == before:
            return None
    return stages
