"""Tracing the methods of a model's blocks, with their parameters as symbols."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from loopwright.compose.compiler.purity import check_against_python, snapshot
from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import (
    map_parameters,
    parameters_of,
    runs_user_code,
    same_structure,
)
from loopwright.compose.core.ports import Signal
from loopwright.compose.model.equations import BoundCall
from loopwright.compose.support.arrays import Array
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.tracing.numpy.symbols import relabel
from loopwright.compose.tracing.paths import SideEffect, Untraceable
from loopwright.compose.tracing.traced import Shadow, TracedCall


@dataclass
class _UserTrace:
    """A trace of the user's code, whose globals may change between runs."""

    retrace: Callable[[], TracedCall]
    traced_call: TracedCall

    def repeats(self) -> bool:
        """Whether tracing again gives the same nodes."""
        again, before = self.retrace(), self.traced_call
        if (again.values, again.fault) != (before.values, before.fault):
            return False
        self.traced_call = again
        return True

    def holds(self) -> bool:
        shadows = self.traced_call.shadows
        return (shadows is not None and shadows.unchanged()) or self.repeats()


class MethodTracer:
    """Gives the symbolic results of blocks' methods, as nodes of `graph`.

    `parameter("path:name")` gives a parameter's symbols. `frozen` has the blocks whose parameters
    had to be compiled in as numbers.
    """

    def __init__(
        self, graph: Graph, blocks: Mapping[str, Block], parameter: Callable[[str], Signal]
    ) -> None:
        self.frozen: dict[str, Block] = {}
        self._graph, self._blocks, self._parameter = graph, blocks, parameter
        self._symbolic: dict[str, Block] = {}
        self._user_traces: list[_UserTrace] = []
        self._checked: set[BoundCall] = set()

    def trace(self, bound: BoundCall, arguments: list[Signal]) -> list[Signal]:
        """The symbolic results of a method. Raises `Untraceable` if it must be called back.

        Where the method raises, its results are NaN, and a required condition is false.
        """
        path = bound.call.path
        concrete = self._blocks[path]
        is_users = runs_user_code(concrete)
        unchecked = is_users and bound not in self._checked
        before = snapshot(concrete) if unchecked else None

        def traced(block: Block) -> _UserTrace:
            def call(shadow: Shadow, values: list[Signal]) -> list[Signal]:
                return bound.apply(shadow(block), values)

            def retrace() -> TracedCall:
                return TracedCall(self._graph, call, arguments, own=not is_users)

            return _UserTrace(retrace, retrace())

        try:
            try:
                trace, frozen = traced(self.with_symbols(path)), False
            except Exception as error:
                if isinstance(error, SideEffect) or not parameters_of(concrete):
                    raise
                # It may trace with its parameters as constants, as when one is a loop's bound.
                trace, frozen = traced(concrete), True
            if unchecked:
                shadows = trace.traced_call.shadows
                is_pure = (shadows is not None and not shadows.opaque) or trace.repeats()
                if is_pure:
                    check_against_python(bound, concrete, [np.shape(a) for a in arguments])
                if not is_pure or snapshot(concrete) != before:
                    raise SideEffect("it has hidden state: calling it changes something")
        except Untraceable:
            raise
        except Exception as error:
            raised = f"{type(error).__name__}: {error}"
            raise Untraceable(f"on traced values it raises {raised}") from None
        if is_users:
            self._checked.add(bound)
            self._user_traces.append(trace)
        if frozen:
            self.frozen[path] = concrete
        return trace.traced_call.results(0.0 if bound.call.method == "require" else math.nan)

    def fits(self, blocks: Mapping[str, Block]) -> bool:
        """Whether these blocks have the parameter values that were compiled in as numbers."""
        return all(same_structure(b, blocks[p], tunable=False) for p, b in self.frozen.items())

    def still_holds(self, blocks: Mapping[str, Block]) -> bool:
        """Whether tracing again would give the same graph. A global may have changed since."""
        try:
            return self.fits(blocks) and all(trace.holds() for trace in self._user_traces)
        except Exception:
            return False

    def with_symbols(self, path: str) -> Block:
        """A block with symbols in place of its parameters."""

        def symbolic(name: str, value: float | Array) -> Signal:
            loaded = self._parameter(f"{path}:{name}")
            if isinstance(value, np.ndarray):
                loaded = loaded.view()
                loaded.flags.writeable = False
                return loaded
            return relabel(loaded, np.float64 if type(value) is np.float64 else float)

        if path not in self._symbolic:
            self._symbolic[path] = map_parameters(self._blocks[path], symbolic)
        return self._symbolic[path]
