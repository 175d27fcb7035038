"""NumPy functions as CasADi functions, and calls of CasADi that Ctrl-C can stop."""

from __future__ import annotations

import itertools
import math
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any

from loopwright.compose.errors import import_extra
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.tracing.graph.operations import TABLE, forms
from loopwright.compose.tracing.traced import Traced


def to_casadi(name: str, traced: Traced) -> Any:
    """A function of column vectors that gives all the traced results in one column."""
    sizes = [math.prod(shape) for shape in traced.shapes]
    return _function(name, traced.graph, sizes, [traced.roots])


def with_forecast(step: Traced) -> tuple[Any, Any]:
    """A traced step (t, x, u, known) -> (x, cost), as forecast(t, known) and step(x, u, forecast).

    The forecast is all that depends on neither x nor u, such as a table read at t. It can be most
    of a model, and is then evaluated once for a decision, not at each of the solver's iterations.
    """
    _, n, m, known = (math.prod(shape) for shape in step.shapes)
    rest = _Remainder(step.graph, step.roots, range(1, 1 + n + m))
    forecast = _function("forecast", step.graph, [1, n, m, known], [list(rest.forecast)])
    t, _, _, measured = forecast.sx_in()
    ca = import_extra("casadi", "mpc")
    return (
        ca.Function("forecast", [t, measured], [forecast(t, 0, 0, measured)]),
        _function(
            "step", rest.graph, [n, m, len(rest.forecast)], [rest.roots[:-1], rest.roots[-1:]]
        ),
    )


class _Remainder:
    """A copy of the part of a graph that depends on the slots `unknown`.

    The copy loads those first, and then the nodes of the original that are listed in `forecast`.
    """

    def __init__(self, original: Graph, roots: list[int], unknown: range) -> None:
        self._original, self._first = original, len(unknown)
        self.graph = Graph()
        self.forecast: dict[int, int] = {}
        self._copies = {
            original.node("load", slot): self.graph.node("load", place)
            for place, slot in enumerate(unknown)
        }
        for index in original.needed(roots):
            operands = self._operands(index)
            if any(operand in self._copies for operand in operands):
                self._copies[index] = self._copy(index)
        self.roots = [self._operand(root) for root in roots]

    def _operands(self, index: int) -> Sequence[int]:
        if self._original.nodes[index][0] == "span":
            return [self._original.node("load", slot) for slot in self._original.slots_of(index)]
        return self._original.operands(index)

    def _copy(self, index: int) -> int:
        operation = self._original.nodes[index][0]
        operands = map(self._operand, self._operands(index))
        return self.graph.node("array" if operation == "span" else operation, *operands)

    def _operand(self, index: int) -> int:
        """The node that stands for an original one in the copy."""
        original, (operation, *rest) = self._original, self._original.nodes[index]
        if index in self._copies:
            return self._copies[index]
        if operation == "constant":
            return self.graph.constant(original.constants[index])
        if operation == "table":
            return self.graph.table(original.tables[rest[0]])
        if operation in ("span", "array"):
            return self._copy(index)
        return self.graph.node(
            "load", self._first + self.forecast.setdefault(index, len(self.forecast))
        )


def _function(name: str, graph: Graph, sizes: list[int], results: list[list[int]]) -> Any:
    """A function from columns of these sizes, which fill the graph's slots, to columns of nodes."""
    ca = import_extra("casadi", "mpc")
    arguments = [ca.SX.sym("argument", size) for size in sizes]
    loads = [argument[i] for argument in arguments for i in range(argument.numel())]
    tables = _Tables(ca)
    roots = [root for result in results for root in result]
    column = ca.vertcat(ca.SX(0, 1), *graph.evaluate(roots, loads, tables.operations))
    for row, passed in reversed(tables.searches):
        column = ca.substitute(column, row, sum(passed, ca.SX(0)))
    ends = [0, *itertools.accumulate(map(len, results))]
    return ca.Function(name, arguments, ca.vertsplit(column, ends))


class _Tables:
    """The operations, with a table that is read at a searched row as one choice for each row.

    CasADi has no indexing, so any other read compares its index with every place in the table.
    """

    def __init__(self, ca: Any) -> None:
        self._ca, self._plain = ca, forms("casadi", ca)
        # A symbol for each row that is found, and whether each breakpoint was passed.
        self.searches: list[tuple[Any, list[Any]]] = []
        self.operations = self._plain | {"search": self._search, "gather": self._gather}

    def _search(self, items: Any, x: Any) -> Any:
        self.searches.append((self._ca.SX.sym("row"), [self._ca.SX(x >= item) for item in items]))
        return self.searches[-1][0]

    def _gather(self, items: Any, index: Any) -> Any:
        ca = self._ca
        symbols = ca.symvar(ca.SX(index))
        for row, passed in self.searches if len(symbols) == 1 else ():
            if ca.is_equal(row, symbols[0]):
                places = ca.Function("place", [row], [index])(ca.DM(range(len(passed) + 1)).T)
                value, *later = (TABLE["gather"].value(items, at) for at in places.full().flat)
                for condition, item in zip(passed, later, strict=True):
                    value = ca.if_else(condition, item, value)
                return value
        return self._plain["gather"](items, index)


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise what Ctrl-C raised inside, which CasADi would turn into a failed solve, or drop."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    raised: list[BaseException] = []

    def remember(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    try:
        signal.signal(signal.SIGINT, remember)
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0] from None
