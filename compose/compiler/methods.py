"""Tracing the methods of a model's blocks, with their parameters as symbols."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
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
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.tracing.numpy.symbols import relabel
from loopwright.compose.tracing.paths import SideEffect, Untraceable
from loopwright.compose.tracing.traced import TracedCall


@dataclass
class _Watched:
    """A trace of the user's code, whose globals may change between runs."""

    retrace: Callable[[], TracedCall]
    traced_call: TracedCall

    def repeats(self) -> bool:
        again, before = self.retrace(), self.traced_call
        if (again.values, again.fault) != (before.values, before.fault):
            return False
        self.traced_call = again
        return True

    def holds(self) -> bool:
        shadows = self.traced_call.shadows
        return (shadows is not None and shadows.unchanged()) or self.repeats()


class MethodTracer:
    """Gives the symbolic results of blocks' methods.

    Parameters
    ----------
    graph : Graph
        Where the nodes go.
    blocks : mapping
        The blocks, by path.
    parameter : callable
        `parameter("path:name")` gives a parameter's symbols.

    Attributes
    ----------
    frozen : dict
        The blocks whose parameters had to be compiled in as numbers.
    """

    def __init__(
        self, graph: Graph, blocks: Mapping[str, Block], parameter: Callable[[str], Any]
    ) -> None:
        self.frozen: dict[str, Block] = {}
        self._graph, self._blocks, self._parameter = graph, blocks, parameter
        self._symbolic: dict[str, Block] = {}
        self._watched: list[_Watched] = []
        self._checked: set[BoundCall] = set()

    def trace(self, bound: BoundCall, arguments: list[Any]) -> list[Any]:
        """The symbolic results of a method. Raises `Untraceable` if it must be called back.

        Where the method raises, its results are NaN, and a required condition is false.
        """
        path = bound.call.path
        concrete = self._blocks[path]
        foreign = runs_user_code(concrete)
        unchecked = foreign and bound not in self._checked
        before = snapshot(concrete) if unchecked else None

        def watch(block: Block) -> _Watched:
            def call(shadow: Callable[[Any], Any], values: list[Any]) -> list[Any]:
                return bound.apply(shadow(block), values)

            def retrace() -> TracedCall:
                return TracedCall(self._graph, call, arguments, own=not foreign)

            return _Watched(retrace, retrace())

        try:
            try:
                watched, frozen = watch(self.with_symbols(path)), False
            except Exception as error:
                if isinstance(error, SideEffect) or not parameters_of(concrete):
                    raise
                # It may need only its parameters as numbers.
                watched, frozen = watch(concrete), True
            if unchecked:
                shadows = watched.traced_call.shadows
                steady = (shadows is not None and not shadows.opaque) or watched.repeats()
                if steady:
                    check_against_python(bound, concrete, [np.shape(a) for a in arguments])
                if not steady or snapshot(concrete) != before:
                    raise SideEffect("it has hidden state: calling it changes something")
        except Untraceable:
            raise
        except Exception as error:
            raise Untraceable(
                f"on traced values it raises {type(error).__name__}: {error}"
            ) from None
        if foreign:
            self._checked.add(bound)
            self._watched.append(watched)
        if frozen:
            self.frozen[path] = concrete
        return watched.traced_call.results(0.0 if bound.call.method == "require" else math.nan)

    def fits(self, blocks: Mapping[str, Block]) -> bool:
        """Whether these blocks have the parameter values that were compiled in as numbers."""
        return all(same_structure(b, blocks[p], tunable=False) for p, b in self.frozen.items())

    def still_holds(self, blocks: Mapping[str, Block]) -> bool:
        """Whether tracing again would give the same graph. A global may have changed since."""
        try:
            return self.fits(blocks) and all(watched.holds() for watched in self._watched)
        except Exception:
            return False

    def with_symbols(self, path: str) -> Block:
        def symbolic(name: str, value: Any) -> Any:
            loaded = self._parameter(f"{path}:{name}")
            if isinstance(value, np.ndarray):
                loaded = loaded.view()
                loaded.flags.writeable = False
                return loaded
            return relabel(loaded, np.float64 if type(value) is np.float64 else float)

        if path not in self._symbolic:
            self._symbolic[path] = map_parameters(self._blocks[path], symbolic)
        return self._symbolic[path]
