"""Writing IR as if it were Python, for one run or for several in lanes."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.ir import Index, Module, Statement
from loopwright.compose.tracing.graph.terms import Algebra, Real, Term

Terms = list[Term]
# A shorter sum of products is written as plain additions.
MIN_DOT = 4


class IRBuilder:
    """Appends statements to a module. `f` has the operations, as in `f.minimum(a, b)`.

    Under `where` and `repeat`, `set` leaves the other lanes alone. A function that is called
    there still runs in all lanes, so it writes only what those lanes no longer need, or what it
    would write for them again.
    """

    def __init__(self, module: Module) -> None:
        self.module = module
        self.graph = module.graph
        self.f = Algebra(module.graph)
        self._body: list[Statement] = []
        self._mask: Term | None = None
        self._loops = 0

    def variable(self, name: str) -> Term:
        return self.f.load(self.module.reserve(name, 1))

    def vector(self, name: str, count: int) -> Terms:
        first = self.module.reserve(name, count)
        return self.slots(slice(first, first + count))

    def slots(self, where: slice) -> Terms:
        return [self.f.load(slot) for slot in range(where.start, where.stop)]

    def slot_of(self, variable: Term) -> int:
        return self.graph.nodes[variable.node][1]

    def item(self, array: str, index: Index | int) -> Term:
        return Term(self.graph, self.graph.node("item", array, Index.of(index)))

    def count(self, index: Index) -> Term:
        return Term(self.graph, self.graph.node("count", index))

    def any(self, conditions: Iterable[Term]) -> Term:
        return self.total(conditions) > 0

    def total(self, terms: Iterable[Real]) -> Term:
        return self.dot((term, 1.0) for term in terms)

    def dot(self, pairs: Iterable[tuple[Real, Real]]) -> Term:
        pairs = list(pairs)
        if len(pairs) < MIN_DOT:
            return functools.reduce(operator.add, (a * b for a, b in pairs), self.f.term(0.0))
        factors = (self.f.node(factor) for pair in pairs for factor in pair)
        return Term(self.graph, self.graph.node("dot", *factors))

    def fold(self, operation: str, terms: Iterable[Real]) -> Term:
        """One or more terms combined in pairs, which keeps the graph shallow and regular."""
        items, combine = list(terms), getattr(self.f, operation)
        while len(items) > 1:
            half = len(items) // 2
            items = [*map(combine, items[:half], items[half:]), *items[2 * half :]]
        return self.f.term(items[0])

    def finite(self, terms: Iterable[Term]) -> Term:
        """Whether all are finite: 0 times an infinity or a NaN is NaN."""
        return self.dot((term, 0.0) for term in terms).equals(0.0)

    def select(
        self,
        conditions: Iterable[Term],
        chosen: Real | Sequence[Real],
        others: Real | Sequence[Real],
    ) -> Terms:
        """`where` for each condition. `chosen` and `others` are one value, or one for each."""
        flags = list(conditions)
        return [*map(self.f.where, flags, *(_each(v, len(flags)) for v in (chosen, others)))]

    def add(self, *statements: Statement) -> None:
        self._body += statements

    def set(self, *pairs: tuple[Term | Sequence[Term], Real | Sequence[Real]]) -> None:
        """Assign all at once. Each pair is a place and a value, or places and one value or many."""
        stores = []
        for places, values in pairs:
            places = [places] if isinstance(places, Term) else places
            for place, value in zip(places, _each(values, len(places)), strict=True):
                value = value if self._mask is None else self.f.where(self._mask, value, place)
                stores.append((place.node, self.f.node(value)))
        if stores := [store for store in stores if store[0] != store[1]]:
            self.add(ir.Assign(stores))

    def set_counter(self, counter: str, value: Index | ir.IntegerItem | int) -> None:
        self.add(ir.Set(counter, Index.of(value)))

    def call(self, function: str) -> None:
        if self.module.functions[function]:
            self.add(ir.CallFunction(function))

    def define(self, name: str, write: Callable[[], None]) -> str:
        """Write a function, unless it is there already."""
        if name not in self.module.functions:
            with self.collecting() as body, self.all_lanes():
                write()
            self.module.functions[name] = body
        return name

    @contextmanager
    def collecting(self) -> Iterator[list[Statement]]:
        """The statements written inside go into a list of their own."""
        outer, self._body = self._body, []
        try:
            yield self._body
        finally:
            self._body = outer

    @contextmanager
    def all_lanes(self) -> Iterator[None]:
        """Inside, `set` writes to every lane, whatever `where` or `repeat` it is under."""
        outer, self._mask = self._mask, None
        yield
        self._mask = outer

    def passive(self) -> AbstractContextManager[None]:
        """Statements that reverse mode does not differentiate."""
        return self._nested(ir.Passive)

    def when(self, condition: Term | Index | ir.Multiple) -> AbstractContextManager[None]:
        """Run the body in all lanes, if the condition holds in any."""
        test = self._masked(condition).node if isinstance(condition, Term) else condition
        return self._nested(lambda body: ir.If(test, body))

    def where(self, condition: Term) -> AbstractContextManager[None]:
        """Run the body for the lanes in which the condition holds."""
        return self._in_lanes(ir.If, condition)

    def repeat(self, condition: Term) -> AbstractContextManager[None]:
        """Run the body for each lane until the condition fails there."""
        return self._in_lanes(ir.While, condition)

    def as_long_as(self, condition: Term | Index) -> AbstractContextManager[None]:
        """Run the body in all lanes, until the condition fails in all."""
        test = self._masked(condition).node if isinstance(condition, Term) else condition
        return self._nested(lambda body: ir.While(test, body))

    @contextmanager
    def each(self, start: Index | int, stop: Index | int) -> Iterator[Index]:
        """A counted loop. Gives its counter."""
        self._loops += 1
        name = f"i{self._loops}"
        with self._nested(lambda body: ir.For(name, Index.of(start), Index.of(stop), body)):
            yield Index.of(name)
        self._loops -= 1

    def _masked(self, condition: Term) -> Term:
        return condition if self._mask is None else self.f.where(self._mask, condition, 0.0)

    @contextmanager
    def _nested(self, statement: Callable[[list[Statement]], Statement]) -> Iterator[None]:
        with self.collecting() as body:
            yield
        made = statement(body)
        condition = made.condition if isinstance(made, ir.If | ir.While) else None
        known = self.graph.constants.get(condition) if isinstance(condition, int) else None
        if isinstance(condition, ir.Multiple) and condition.period == 1:
            self.add(*body)
        elif body and known != 0:
            self.add(made)

    @contextmanager
    def _in_lanes(self, kind: type[ir.If | ir.While], condition: Term) -> Iterator[None]:
        outer, test = self._mask, self._masked(condition)
        with self._nested(lambda body: kind(test.node, body)):
            if self.module.lanes > 1:
                mask = self.variable("mask")
                self.add(ir.Assign([(mask.node, test.node)]))
                self._mask = mask
            yield
        self._mask = outer


def _each(values: Real | Sequence[Real], count: int) -> Sequence[Real]:
    return values if isinstance(values, Sequence) else [values] * count
