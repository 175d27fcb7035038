"""Tracing the methods of a model's blocks, with their parameters as symbols."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import (
    map_parameters,
    parameters_of,
    runs_user_code,
    same_structure,
)
from loopwright.compose.core.ports import Shape, Signal
from loopwright.compose.model.equations import BoundCall
from loopwright.compose.support.arrays import Array
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.tracing.numpy.symbols import nodes_of, relabel
from loopwright.compose.tracing.paths import DisturbedState, HiddenState, SideEffect, Untraceable
from loopwright.compose.tracing.python.reach import CHANGES_SOMETHING, Reach
from loopwright.compose.tracing.traced import Shadow, TracedCall


@dataclass(eq=False)
class UserTrace:
    """A trace of the user's code, which may be false, and whose globals may change.

    `inputs` has the nodes of its arguments, which have `shapes`, and `results` those of its values.
    """

    bound: BoundCall
    retrace: Callable[[], TracedCall]
    traced_call: TracedCall
    shapes: list[Shape]
    inputs: list[int]
    results: list[int]

    @property
    def path(self) -> str:
        return self.bound.call.path

    @property
    def is_opaque(self) -> bool:
        """Whether the code reached something whose changes the shadows cannot see."""
        return self.traced_call.shadows is None or self.traced_call.shadows.opaque

    def refutation(self) -> str:
        return f"`{self.bound.call.method}` gives other results on numbers than its trace does"

    def repeats(self) -> bool:
        """Whether tracing again gives the same nodes."""
        again = self._again()
        if again is None or not _are_equal(again, self.traced_call):
            return False
        self.traced_call = again
        return True

    def has_moved_on(self) -> bool:
        """Whether the code now gives another trace, and the same one each time."""
        first, second = self._again(), self._again()
        if first is None or second is None:
            return False
        return _are_equal(first, second) and not _are_equal(first, self.traced_call)

    def holds(self, thorough: bool, quick: bool = False) -> bool:
        """Whether it is up to date. Unless `thorough`, only what the shadows can see counts.

        A `quick` look leaves out large arrays and containers too.
        """
        shadows = self.traced_call.shadows
        in_doubt = (thorough and self.is_opaque) or (
            shadows and shadows.readings.have_changed(quick)
        )
        return not in_doubt or self.repeats()

    def _again(self) -> TracedCall | None:
        try:
            return self.retrace()
        except Exception:
            return None


def _are_equal(first: TracedCall, second: TracedCall) -> bool:
    return (first.values, first.fault) == (second.values, second.fault)


class MethodTracer:
    """Gives the symbolic results of blocks' methods, as nodes of `graph`.

    `parameter("path:name")` gives a parameter's symbols. `frozen` has the blocks whose parameters
    had to be compiled in as numbers, and `user_traces` each trace of the user's code.
    """

    def __init__(
        self, graph: Graph, blocks: Mapping[str, Block], parameter: Callable[[str], Signal]
    ) -> None:
        self.frozen: dict[str, Block] = {}
        self._graph, self._blocks, self._parameter = graph, blocks, parameter
        self._symbolic: dict[str, Block] = {}
        self.user_traces: list[UserTrace] = []

    def trace(self, bound: BoundCall, arguments: list[Signal]) -> list[Signal]:
        """The symbolic results of a method. Raises `Untraceable` if it must be called back.

        Where the method raises, its results are NaN, and a required condition is false.
        """
        path = bound.call.path
        concrete = self._blocks[path]
        is_users = runs_user_code(concrete)

        def traced(block: Block) -> TracedCall:
            def call(shadow: Shadow, values: list[Signal]) -> list[Signal]:
                return bound.apply(shadow(block), values)

            return TracedCall(self._graph, call, arguments, own=not is_users)

        try:
            try:
                traced_call = traced(block := self.with_symbols(path))
            except Exception as error:
                if isinstance(error, SideEffect) or not parameters_of(concrete):
                    raise
                # It may trace with its parameters as constants, as when one is a loop's bound.
                traced_call = traced(block := concrete)
                self.frozen[path] = concrete
        except Untraceable:
            raise
        except Exception as error:
            raised = f"{type(error).__name__}: {error}"
            raise Untraceable(f"on traced values it raises {raised}") from None
        results = traced_call.results(0.0 if bound.call.method == "require" else math.nan)
        if is_users:
            shapes = [np.shape(argument) for argument in arguments]
            nodes = self._nodes(arguments), self._nodes(results)
            trace = UserTrace(bound, lambda: traced(block), traced_call, shapes, *nodes)
            if trace.is_opaque:
                reach = Reach(concrete)
                repeats = trace.repeats()
                if reach.has_changed():
                    raise DisturbedState(CHANGES_SOMETHING)
                if not repeats:
                    raise HiddenState(CHANGES_SOMETHING)
            self.user_traces.append(trace)
        return results

    def _nodes(self, values: list[Signal]) -> list[int]:
        return [node for value in values for node in nodes_of(self._graph, value)]

    def fits(self, blocks: Mapping[str, Block]) -> bool:
        """Whether these blocks have the parameter values that were compiled in as numbers."""
        return all(same_structure(b, blocks[p], tunable=False) for p, b in self.frozen.items())

    def still_holds(
        self, blocks: Mapping[str, Block], thorough: bool = True, quick: bool = False
    ) -> bool:
        """Whether tracing again would give the same graph. A global may have changed since."""
        return self.fits(blocks) and all(trace.holds(thorough, quick) for trace in self.user_traces)

    @property
    def bulk(self) -> float:
        """The cost of the comparisons that a quick look leaves out."""
        shadows = (trace.traced_call.shadows for trace in self.user_traces)
        return sum(each.readings.bulk for each in shadows if each)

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
