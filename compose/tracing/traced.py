"""A function of arrays as a graph, with its exact Jacobian."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from loopwright.compose.core.ports import Shape, as_shape
from loopwright.compose.tracing.derivatives import differentiate
from loopwright.compose.tracing.graph import OPERATIONS, Graph
from loopwright.compose.tracing.symbols import (
    RULES,
    Symbol,
    Untraceable,
    as_value,
    nodes_of,
    plain,
    symbols,
    where,
)


class Traced:
    """A function of arrays as a graph. It gives one array, or a tuple of them."""

    def __init__(self, function: Callable[..., Any], shapes: Sequence[Shape]) -> None:
        self.graph = Graph()
        self.shapes = list(shapes)
        self._starts = [0, *np.cumsum([math.prod(shape) for shape in shapes]).tolist()]
        try:
            arguments = [symbols(self.graph, *at) for at in zip(self._starts, shapes, strict=False)]
            returned = function(*arguments)
            several = isinstance(returned, tuple)
            results = [as_value(value) for value in (returned if several else [returned])]
            self.roots = [node for value in results for node in nodes_of(self.graph, value)]
        except Untraceable:
            raise
        except Exception as error:
            raise Untraceable(f"{type(error).__name__}: {error}") from error
        if self.graph.refusal:
            raise Untraceable(self.graph.refusal)

    def evaluate(
        self, arguments: Sequence[Any], operations: Mapping[str, Callable[..., Any]] = OPERATIONS
    ) -> list[Any]:
        """Every element of the results, flat, from a flat sequence of scalars for each argument."""
        loads = [item for argument in arguments for item in _scalars(argument)]
        return self.graph.evaluate(self.roots, loads, operations)

    def jacobian(self, *arguments: Any) -> Any:
        """The matrix of all result elements by all argument elements. Arguments may be traced."""
        loads = [item for argument in arguments for item in _scalars(argument)]
        traced = any(type(item) is Symbol for item in loads)
        with np.errstate(all="ignore"):
            values = self.graph.evaluate(
                self._derivatives, loads, RULES | {"where": where} if traced else OPERATIONS
            )
        return as_value(plain(values).reshape(len(self.roots), self._starts[-1]))

    @cached_property
    def _derivatives(self) -> list[int]:
        rows = differentiate(self.graph, self.roots, self._starts[-1])
        return [node for row in rows for node in row]


def trace(function: Callable[..., Any], *shapes: int | Shape) -> Traced:
    """Call a function once on symbolic arguments of these shapes, or raise `Untraceable`."""
    return Traced(function, [as_shape(shape) for shape in shapes])


def _scalars(argument: Any) -> list[Any]:
    if isinstance(argument, list | tuple):
        return [item for part in argument for item in _scalars(part)]
    return list(plain(argument).flat) if isinstance(argument, np.ndarray) else [argument]
