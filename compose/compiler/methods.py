"""Tracing the methods of a model's blocks, with their parameters as symbols."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from loopwright.compose.compiler.purity import check_against_python, snapshot
from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import (
    map_parameters,
    parameters_of,
    runs_user_code,
    same_structure,
)
from loopwright.compose.model.equations import BoundCall
from loopwright.compose.tracing.graph import Graph
from loopwright.compose.tracing.symbols import Untraceable, as_value, nodes_of


class MethodTracer:
    """`parameter("path:name")` gives a parameter's symbols.

    `frozen` holds the blocks whose parameters had to be compiled in as numbers.
    """

    def __init__(
        self, graph: Graph, blocks: Mapping[str, Block], parameter: Callable[[str], Any]
    ) -> None:
        self.frozen: dict[str, Block] = {}
        self._graph, self._blocks, self._parameter = graph, blocks, parameter
        self._symbolic: dict[str, Block] = {}
        self._watched: list[tuple[BoundCall, Block, list[Any], list[int]]] = []

    def trace(self, bound: BoundCall, arguments: list[Any]) -> list[Any]:
        """The symbolic results of a method. Raises, with the reason, if it must be called back."""
        path = bound.call.path
        concrete = self._blocks[path]
        if path not in self._symbolic:
            self._symbolic[path] = map_parameters(
                concrete, lambda name, _: self._parameter(f"{path}:{name}")
            )
        block = self._symbolic[path]
        foreign = runs_user_code(concrete)
        before = snapshot(concrete) if foreign else None
        try:
            results = bound.apply(block, arguments)
        except Exception:
            if not parameters_of(concrete):
                raise
            # It may need only its parameters as numbers.
            results = bound.apply(concrete, arguments)
            block = self.frozen[path] = concrete
        if foreign:
            nodes = self._nodes(results)
            if self._nodes(bound.apply(block, arguments)) != nodes or snapshot(concrete) != before:
                raise Untraceable("it has hidden state: calling it changes something")
            check_against_python(bound, concrete, [argument.shape for argument in arguments])
            self._watched.append((bound, block, arguments, nodes))
        return [as_value(result) for result in results]

    def fits(self, blocks: Mapping[str, Block]) -> bool:
        """Whether these blocks have the parameter values that were compiled in as numbers."""
        return all(same_structure(b, blocks[p], tunable=False) for p, b in self.frozen.items())

    def still_holds(self, blocks: Mapping[str, Block]) -> bool:
        """Whether tracing again gives the same graph. A global may have changed since."""
        if not self.fits(blocks):
            return False
        try:
            with np.errstate(all="ignore"):
                return all(
                    self._nodes(bound.apply(block, arguments)) == nodes
                    for bound, block, arguments, nodes in self._watched
                )
        except Exception:
            return False

    def _nodes(self, values: Iterable[Any]) -> list[int]:
        return [node for value in values for node in nodes_of(self._graph, value)]
