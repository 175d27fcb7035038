"""Tracing a model into kernels: lists of stores to the memory of a run."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from loopwright.compose.compiler.methods import MethodTracer
from loopwright.compose.core.block import Block
from loopwright.compose.core.ports import Shape
from loopwright.compose.model.equations import BoundCall
from loopwright.compose.runtime import delays
from loopwright.compose.runtime.layout import Layout
from loopwright.compose.support.collector import collector_paused
from loopwright.compose.tracing.graph import Graph
from loopwright.compose.tracing.symbols import (
    Symbol,
    Untraceable,
    nodes_of,
    plain,
    symbols,
)

# A value that is not finite makes the results of these operations not finite.
PROPAGATING = ("add", "subtract", "multiply", "negative", "dot")


@dataclass
class Section:
    """Stores of (slot, node), all computed before any is made, on every `period`-th step.

    Then Python is called, or `count` slots after `slot` go to the index held in `slot`.
    """

    stores: list[tuple[int, int]]
    period: int = 1
    callback: int | None = None
    scatter: tuple[int, int] | None = None


@dataclass
class Callback:
    """A method that runs in Python: the (slot, shape) or resource name of each argument."""

    bound: BoundCall
    arguments: list[tuple[int, Shape] | str] = field(default_factory=list)
    results: list[int] = field(default_factory=list)


class Lowering:
    """The kernels of one model and recording. `size` counts slots, scratch included."""

    @collector_paused()
    def __init__(
        self,
        layout: Layout,
        blocks: Mapping[str, Block],
        periods: Mapping[str, int],
        recorded: Iterable[str],
    ) -> None:
        self.layout = layout
        self.graph = Graph()
        self.size = layout.size
        self.callbacks: list[Callback] = []
        self.reasons: dict[str, str] = {}
        self._periods = periods
        self._memory = symbols(self.graph, 0, (layout.size,))
        self._values = {n: layout.read(self._memory, n) for n in layout.slots if ":" not in n}
        self.methods = MethodTracer(self.graph, blocks, lambda n: layout.read(self._memory, n))
        self._sections: dict[BoundCall, list[Section]] = {}
        self.states = layout.x.stop - layout.x.start
        self.rates = self.reserve(self.states)
        self.guards = self.reserve(layout.guards.stop - layout.guards.start)
        self.finite, self.satisfied = self.reserve(1), self.reserve(1)
        with np.errstate(all="ignore"):
            self._trace_outputs()
            row = [n for name in recorded for n in nodes_of(self.graph, self._values[name])]
            self.row, self.width = self.reserve(len(row)), len(row)
            self.kernels = self._kernels(list(enumerate(row, self.row)))

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def _trace_outputs(self) -> None:
        layout, graph = self.layout, self.graph
        for name in layout.delays:
            self._values[name] = delays.delayed(
                layout, self._memory, name, lambda i: Symbol(graph, graph.node("at", i.node))
            )
        for bound in layout.equations.outputs:
            sections, results = self._call(bound)
            if bound.call.path in self._periods:
                sections.append(Section(self._assign(bound, results), self._period(bound)))
            else:
                self._values.update(zip(bound.targets, results, strict=True))
            self._sections[bound] = sections

    def _kernels(self, row: list[tuple[int, int]]) -> dict[str, list[Section]]:
        equations = self.layout.equations
        outputs = self._nodes(self._values[t] for w in equations.outputs for t in w.targets)
        main = [(self.finite, self._all_finite(outputs)), *row]
        main.append((self.satisfied, self.graph.constant(1.0)))
        instant = [s for bound in equations.outputs for s in self._sections[bound]]
        instant.append(Section(main))
        for bound in equations.of("require"):
            sections, (holds,) = self._call(bound)
            both = symbols(self.graph, self.satisfied, ()) * holds
            instant += [*sections, Section([(self.satisfied, both.node)], self._period(bound))]
        kernels = {
            "instant": instant,
            "update": self._keep_delayed(end=False) + self._updates(),
            "rates": self._between_ticks("derivative", self.rates),
            "guards": self._between_ticks("guard", self.guards),
            "constrain": self._between_ticks("constrain", None),
            "tail": self._needed(map(self.layout.delay_source, self.layout.delays))
            + self._keep_delayed(end=True),
        }
        # With nothing between them, an instant and the first stage share their expressions.
        self.instant_gives_rates = not equations.of("update") and len(kernels["rates"]) == 1
        if self.instant_gives_rates:
            main += kernels["rates"][0].stores
        return kernels

    def _updates(self) -> list[Section]:
        if not self.layout.equations.of("update"):
            return []
        sections: list[Section] = []
        stores: dict[int, list[tuple[int, int]]] = {}
        for bound in self.layout.equations.of("update"):
            calls, results = self._call(bound)
            sections += calls
            stores.setdefault(self._period(bound), []).extend(self._assign(bound, results))
        # Blocks with no period go last, as their outputs follow their states at once.
        sections += [Section(stores[period], period) for period in sorted(stores, reverse=True)]
        states = nodes_of(self.graph, self._memory[self.layout.z])
        return [*sections, Section([(self.finite, self._all_finite(states))])]

    def _between_ticks(self, method: str, start: int | None) -> list[Section]:
        bound_calls = self.layout.equations.of(method)
        sections = self._needed(source for bound in bound_calls for source in bound.sources)
        stores: list[tuple[int, int]] = []
        for bound in bound_calls:
            calls, results = self._call(bound)
            sections += calls
            if start is None:
                stores += self._assign(bound, results)
            else:
                stores += enumerate(self._nodes(results), start + len(stores))
        if stores and start is None:
            stores.append((self.finite, self._all_finite([node for _, node in stores])))
        return [*sections, Section(stores)] if stores else []

    def _needed(self, signals: Iterable[str]) -> list[Section]:
        return [s for w in self.layout.equations.needed_for(signals) for s in self._sections[w]]

    def _keep_delayed(self, end: bool) -> list[Section]:
        sections = []
        for name in self.layout.delays:
            shape = self.layout.model.types[name].shape
            value = np.broadcast_to(plain(self._values[self.layout.delay_source(name)]), shape)
            nodes = self._nodes([delays.entry_now(self.layout, self._memory, name, end), value])
            slot = self.reserve(len(nodes))
            sections.append(Section(list(enumerate(nodes, slot)), scatter=(slot, value.size)))
        return sections

    def _period(self, bound: BoundCall) -> int:
        between = bound.call.method in ("derivative", "guard", "constrain")
        return 1 if between else self._periods.get(bound.call.path, 1)

    def _assign(self, bound: BoundCall, results: list[Any]) -> list[tuple[int, int]]:
        return [
            store
            for target, value in zip(bound.targets, results, strict=True)
            for store in enumerate(nodes_of(self.graph, value), self.layout.slots[target][0])
        ]

    def _nodes(self, values: Iterable[Any]) -> list[int]:
        return [node for value in values for node in nodes_of(self.graph, value)]

    def _all_finite(self, nodes: list[int]) -> int:
        """A node that is 1 if these are all finite. It tests only those that others do not."""
        graph, x = self.graph, self.layout.x
        wanted, covered, factors = set(nodes), set(), []
        for index in reversed(graph.needed(wanted)):
            operation, *operands = graph.nodes[index]
            is_state = operation == "load" and x.start <= operands[0] < x.stop
            if index in wanted and index not in covered and not is_state:
                factors += [graph.constant(0.0), index]
            if operation in PROPAGATING and (index in wanted or index in covered):
                covered.update(operands)
        if not factors:
            return graph.constant(1.0)
        return graph.node("equal", graph.node("dot", *factors[::-1]), graph.constant(0.0))

    def _call(self, bound: BoundCall) -> tuple[list[Section], list[Any]]:
        """The results of a method, and the call-back that gives them if it cannot be traced."""
        path = bound.call.path
        try:
            if self.layout.model.nodes[path].opaque:
                raise Untraceable("it is declared untraceable, or holds a resource")
            return [], self.methods.trace(bound, [self._values[s] for s in bound.sources])
        except Exception as error:
            self.reasons.setdefault(path, str(error.__cause__ or error))
        callback, stores = Callback(bound), []
        for source in bound.sources:
            if source not in self._values:
                callback.arguments.append(source)
                continue
            nodes = nodes_of(self.graph, self._values[source])
            slot = self.reserve(len(nodes))
            stores += list(enumerate(nodes, slot))
            callback.arguments.append((slot, self._values[source].shape))
        shapes = bound.shapes or [()]
        callback.results = [self.reserve(math.prod(shape)) for shape in shapes]
        self.callbacks.append(callback)
        results = [symbols(self.graph, *at) for at in zip(callback.results, shapes, strict=True)]
        return [Section(stores, self._period(bound), len(self.callbacks) - 1)], results
