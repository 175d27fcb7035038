"""NumPy functions as CasADi functions, and calls of CasADi that Ctrl-C can stop."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from loopwright.compose.errors import import_extra
from loopwright.compose.tracing.graph.operations import TABLE, forms
from loopwright.compose.tracing.traced import Traced


def to_casadi(name: str, traced: Traced) -> Any:
    """A function of column vectors that gives all the traced results in one column."""
    ca = import_extra("casadi", "mpc")
    arguments = [ca.SX.sym("argument", *(shape or (1,))) for shape in traced.shapes]
    scalars = [[argument[i] for i in range(argument.numel())] for argument in arguments]
    tables = _Tables(ca)
    results = ca.vertcat(ca.SX(0, 1), *traced.evaluate(scalars, tables.operations))
    for row, passed in reversed(tables.searches):
        results = ca.substitute(results, row, sum(passed, ca.SX(0)))
    return ca.Function(name, arguments, [results])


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

    def remember(number: int, frame: Any) -> None:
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
