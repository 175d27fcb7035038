"""What stays `double` in code that is exported in `float`: the time, and what is made of it.

In `float`, a clock that takes steps of 1 ms would stand still after nine hours.
"""

from __future__ import annotations

from collections.abc import Container, Iterable

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Module

# These give a time again, or a phase, which grows as the time does.
GROWING = frozenset(
    "add subtract multiply divide multiply_add dot negative absolute where minimum maximum "  # noqa: SIM905
    "floor ceil trunc rint fmod gather".split()
)
# These give a time only if their other factor is constant through the run, or a time too.
PRODUCTS = ("multiply", "divide", "multiply_add", "dot")


class Precision:
    """The `slots` that hold doubles, the nodes that are `computed` in double, and those `kept` so.

    Time spreads through sums, and through products with parameters. It stops at a product with a
    signal, at any function such as a sine, at the nodes `signals`, and at the slots `narrow`.
    The parameters that it meets on the way, which are in the slots `steady`, become doubles too.
    So does all that the nodes `exact` are made of.
    """

    def __init__(
        self,
        module: Module,
        steady: Container[int],
        narrow: Container[int],
        signals: Container[int],
        exact: list[int],
    ) -> None:
        self._graph = graph = module.graph
        self._signals = signals
        self.slots: set[int] = set()
        self.computed: set[int] = set()
        self.kept: set[int] = set()
        body = list(module.statements())
        order = graph.needed(ir.computed_by(graph, body))
        self._steady: set[int] = set()
        for index in order:
            kind, operands = graph.nodes[index][0], graph.operands(index)
            inputs = all(s in steady for s in graph.slots_of(index))
            if kind not in ("item", "count", "at") and inputs and self._steady.issuperset(operands):
                self._steady.add(index)
        stores = [
            (graph.nodes[place][1], value)
            for statement in body
            if isinstance(statement, ir.Assign)
            for place, value in statement.stores
            if graph.nodes[place][0] == "load" and graph.nodes[place][1] not in narrow
        ]
        self._widen(exact)
        before = None
        while (size := (len(self.slots), len(self.computed), len(self.kept))) != before:
            before = size
            for index in order:
                if index not in self._steady:
                    self._spread(index)
            self.slots.update(slot for slot, value in stores if self._is_time(value))
            self._widen(v for slot, v in stores if slot in self.slots and v in self._steady)

    def _is_time(self, index: int) -> bool:
        return index in self.kept and index not in self._steady

    def _spread(self, index: int) -> None:
        kind, *rest = self._graph.nodes[index]
        operands = self._graph.operands(index)
        if not operands:
            counts_steps = kind == "count" and any(name == "step" for name, _ in rest[0].terms)
            if counts_steps or not self.slots.isdisjoint(self._graph.slots_of(index)):
                self.kept.add(index)
            return
        values = operands[1:] if kind == "where" else operands[:1] if kind == "gather" else operands
        if kind == "gather":
            wide = values[0] in self.kept
        elif kind in PRODUCTS:
            factors = (values[start : start + 2] for start in range(0, len(values), 2))
            wide = any(
                any(map(self._is_time, pair))
                and all(factor in self.kept or factor in self._steady for factor in pair)
                for pair in factors
            )
        else:
            wide = kind not in ("inner", "finite") and any(map(self._is_time, values))
        if wide:
            self.computed.add(index)
            self._widen(value for value in values if value in self._steady)
            if kind == "array" or (kind in GROWING and index not in self._signals):
                self.kept.add(index)

    def _widen(self, nodes: Iterable[int]) -> None:
        for index in self._graph.needed(node for node in nodes if node not in self.kept):
            self.computed.add(index)
            self.kept.add(index)
            self.slots.update(self._graph.slots_of(index))
