"""NumPy functions as CasADi functions, and calls of CasADi that Ctrl-C can stop."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from loopwright.compose.errors import import_extra
from loopwright.compose.tracing.operations import forms
from loopwright.compose.tracing.traced import Traced


def to_casadi(name: str, traced: Traced) -> Any:
    """A function of column vectors that gives all the traced results in one column."""
    ca = import_extra("casadi", "mpc")
    arguments = [ca.SX.sym("argument", *(shape or (1,))) for shape in traced.shapes]
    scalars = [[argument[i] for i in range(argument.numel())] for argument in arguments]
    results = traced.evaluate(scalars, forms("casadi", ca))
    return ca.Function(name, arguments, [ca.vertcat(ca.SX(0, 1), *results)])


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
