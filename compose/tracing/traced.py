"""A function of arrays as a graph, with its exact Jacobian."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compose.core.ports import Shape, as_shape
from loopwright.compose.tracing.graph.derivatives import differentiate
from loopwright.compose.tracing.graph.nodes import OPERATIONS, Graph
from loopwright.compose.tracing.numpy.indexing import Column
from loopwright.compose.tracing.numpy.symbols import (
    Symbol,
    SymbolArray,
    as_value,
    has_symbols,
    nodes_of,
    object_array,
    plain,
    primitive,
    symbols,
    wrap,
)
from loopwright.compose.tracing.paths import (
    MAX_PATHS,
    NeedsRealTruths,
    SideEffect,
    TooManyPaths,
    Tracing,
    Untraceable,
    current_path,
    explore,
    path_of,
    refuse,
    select,
)
from loopwright.compose.tracing.python.joins import joined
from loopwright.compose.tracing.python.proxies import hidden_state
from loopwright.compose.tracing.python.shadows import Shadows

# With more paths than this, merging them where each branch ends gives the smaller graph.
FEW_PATHS = 16
# The cube root of the machine's precision, which is the best step for a central difference.
DIFFERENCE = 6e-6


# The shape of each result, and its nodes.
_Results = tuple[list[Shape], list[list[int]]]
# Gives the stand-in through which traced code must reach a function or an object.
Shadow = Callable[[Any], Any]


def _on_column(operation: str, items: Any, operand: Any) -> Any:
    return Column(items).apply(operation, operand)


# Each operation on symbols, to replay one graph into another.
REPLAY = {name: functools.partial(primitive, name) for name in OPERATIONS} | {
    name: functools.partial(_on_column, name) for name in ("gather", "search", "search_below")
}


class TracedCall:
    """The results of a function on symbols, with all its paths merged.

    `call(shadow, arguments)` runs the code and gives a list of results. It must reach the user's
    code through `shadow(function_or_object)`. Each path gets copies of the `arguments`. The
    project's `own` code seldom needs shadows and has no infinities, so it is first tried without
    them. Other code is tried so last, unless it is `guarded`. `borrow` and `known` are as in
    `Tracing`.

    Attributes
    ----------
    values : list of list of int
        The nodes of each result, flat. Where the code raises they mean nothing.
    shapes : list of tuple
        The shape of each result.
    fault : int
        A node that is 1 where the code raises, unless a result is not finite there anyway.
    shadows : Shadows or None
        Knows what the code read.
    """

    def __init__(
        self,
        graph: Graph,
        call: Callable[[Shadow, list[Any]], Sequence[Any]],
        arguments: Sequence[Any],
        own: bool = False,
        borrow: Callable[[Symbol], int] | None = None,
        known: Callable[[int], bool | None] | None = None,
        guarded: bool = False,
    ) -> None:
        self.graph, self._call, self._arguments = graph, call, arguments
        self._own, self._borrow, self._known = own, borrow, known
        self._has_handlers = False
        failure = None
        attempts = (self._bare, self._shadowed) if own else (self._shadowed, self._bare)
        with np.errstate(all="ignore"):
            for attempt in (self._shadowed,) if guarded else attempts:
                try:
                    attempt()
                    return
                except SideEffect:
                    raise
                except Exception as error:
                    # Only the shadowed attempt gives a reason that is of use to the user.
                    if attempt == self._shadowed:
                        failure = error
        assert failure is not None
        raise failure

    def results(self, raising: float = math.nan) -> list[Any]:
        """The results as symbols, each with the value `raising` where the code raises."""
        graph, instead = self.graph, self.graph.constant(raising)
        results = []
        for nodes, shape in zip(self.values, self.shapes, strict=True):
            merged = (graph.apply("where", self.fault, instead, node) for node in nodes)
            items = (
                np.float64(graph.constants[node])
                if node in graph.constants
                else Symbol(graph, node)
                for node in merged
            )
            array = object_array(items, shape).view(SymbolArray)
            results.append(as_value(wrap(array)))
        return results

    def _bare(self) -> None:
        """Code that needs real arrays for some library may still trace, if it does not branch."""
        if self._has_handlers:
            raise Untraceable("with no shadows, a `try` would hide what fails on symbols")
        self._explore(None, 1)

    def _shadowed(self) -> None:
        outer = current_path()
        if outer is not None and outer.tracing.shadows is not None:
            outer.tracing.shadows.opaque = True
        try:
            self._with_joins_if_needed(truths=False)
        except NeedsRealTruths:
            self._with_joins_if_needed(truths=True)

    def _with_joins_if_needed(self, truths: bool) -> None:
        shadows = Shadows(truths=truths)
        try:
            self._cold_and_warm(shadows, FEW_PATHS)
        except TooManyPaths:
            self._cold_and_warm(Shadows(joined, truths), MAX_PATHS)
        finally:
            self._has_handlers = shadows.has_handlers

    def _cold_and_warm(self, shadows: Shadows, limit: int) -> None:
        """Code that initialises something must give the same on its first call and on the next."""
        self._explore(shadows, limit)
        if filled := list(shadows.writes.filled.values()):
            cold = self.values, self.fault
            shadows.writes.warm_up(shadows.of)
            try:
                self._explore(shadows, limit)
            except SideEffect:
                raise
            except Exception:
                hidden_state(filled[0].what)
            if (self.values, self.fault) != cold:
                hidden_state(filled[0].what)

    def _explore(self, shadows: Shadows | None, limit: int) -> None:
        graph, arguments = self.graph, self._arguments
        tracing = Tracing(graph, shadows, not self._own, limit, joins=limit > FEW_PATHS)
        tracing.borrow, tracing.known = self._borrow, self._known
        if not self._own:
            tracing.finite = {node for value in arguments for node in nodes_of(graph, value)}

        def region() -> _Results:
            shadow = (lambda value: value) if shadows is None else shadows.of
            copies = [value.copy() if type(value) is SymbolArray else value for value in arguments]
            if shadows is not None:
                copies = [wrap(plain(v).copy()) if type(v) is np.ndarray else v for v in copies]
            results = [as_value(value) for value in self._call(shadow, copies)]
            return [r.shape for r in results], [nodes_of(graph, r) for r in results]

        def merge(condition: int, first: _Results, second: _Results) -> _Results:
            if first[0] != second[0]:
                refuse("its branches give results of different shapes")
            pairs = (zip(a, b, strict=True) for a, b in zip(first[1], second[1], strict=True))
            return first[0], [[select(graph, condition, *pair) for pair in row] for row in pairs]

        (self.shapes, self.values), self.fault = explore(
            tracing, region, merge, lambda value: [node for nodes in value[1] for node in nodes]
        )
        self.shadows = shadows


class Traced:
    """A function as a graph. It takes arrays of these shapes, and gives one or a tuple."""

    def __init__(self, function: Callable[..., Any], shapes: Sequence[Shape]) -> None:
        self.graph = Graph()
        self.shapes = list(shapes)
        self._starts = [0, *np.cumsum([math.prod(shape) for shape in shapes]).tolist()]
        # The symbols of an enclosing trace that the function uses, which follow its arguments.
        self._borrowed: dict[tuple[Graph, int], int] = {}
        arguments = [symbols(self.graph, *at) for at in zip(self._starts, shapes, strict=False)]

        def call(shadow: Shadow, values: list[Any]) -> Sequence[Any]:
            returned = shadow(function)(*values)
            if returned is None:
                raise UnboundLocalError("it returns None")
            return returned if isinstance(returned, tuple) else [returned]

        try:
            self.traced_call = TracedCall(self.graph, call, arguments, borrow=self._borrow)
        except Untraceable:
            raise
        except Exception as error:
            raise Untraceable(f"{type(error).__name__}: {error}") from error
        self.roots = [
            n for value in self.traced_call.results() for n in nodes_of(self.graph, value)
        ]

    def _borrow(self, symbol: Symbol) -> int:
        if path_of(symbol.graph) is None:
            refuse("it keeps a signal from an earlier call")
        place = self._borrowed.setdefault((symbol.graph, symbol.node), len(self._borrowed))
        return self.graph.node("load", self._starts[-1] + place)

    def evaluate(
        self, arguments: Sequence[Any], operations: Mapping[str, Callable[..., Any]] = OPERATIONS
    ) -> list[Any]:
        """Every element of the results, flat.

        An argument is a scalar, an array or a flat sequence of scalars. `operations` has each
        operation of a graph in the arithmetic of those scalars.
        """
        return self.graph.evaluate(self.roots, self._loads(arguments), operations)

    def jacobian(self, *arguments: Any) -> Any:
        """The Jacobian of all result elements by all argument elements. The point may be traced."""
        loads = self._loads(arguments)
        with np.errstate(all="ignore"):
            values = self.graph.evaluate(
                self._derivatives, loads, REPLAY if has_symbols(loads) else OPERATIONS
            )
        return as_value(plain(values).reshape(len(self.roots), self._starts[-1]))

    def _loads(self, arguments: Sequence[Any]) -> list[Any]:
        return [*_scalars(list(arguments)), *(Symbol(*place) for place in self._borrowed)]

    @functools.cached_property
    def _derivatives(self) -> list[int]:
        rows = differentiate(self.graph, self.roots, self._starts[-1])
        return [node for row in rows for node in row]


def trace(function: Callable[..., Any], *shapes: int | Shape) -> Traced:
    """Run a function on symbols, once for each way through its branches.

    Parameters
    ----------
    function : callable
        Written with NumPy, `math` and Python's own branches. Where it raises, the graph gives NaN.
    *shapes : int or tuple
        The shape of each argument.

    Raises
    ------
    Untraceable
        With the reason, if the graph would not mean what the code does.

    Examples
    --------
    >>> traced = trace(lambda x: np.sqrt(x) if x > 0 else 0.0, ())
    >>> traced.jacobian(4.0).item(), traced.jacobian(-4.0).item()
    (0.25, 0.0)
    """
    return Traced(function, [as_shape(shape) for shape in shapes])


def _scalars(argument: Any) -> list[Any]:
    if isinstance(argument, list | tuple):
        return [item for part in argument for item in _scalars(part)]
    return list(plain(argument).flat) if isinstance(argument, np.ndarray) else [argument]


def jacobian(function: Callable[..., Any], x: Any, *others: Any) -> Any:
    """The Jacobian of `function(x, *others)` by `x`. In a block's method, it compiles too.

    It is exact if the function can be traced, and from central differences otherwise.

    Parameters
    ----------
    function : callable
        Gives a number or an array.
    x : float or array_like
        The point.
    *others : float or array_like
        Its other arguments, which are held, as floats. Bind any other kind with a `lambda`.

    Returns
    -------
    ndarray
        A row for each element of the value, and a column for each element of `x`.

    Examples
    --------
    >>> jacobian(lambda x, k: [x[0] * x[1], k * np.sin(x[0])], [0.0, 2.0], 3.0)
    array([[2., 0.],
           [3., 0.]])
    """
    x, *held = map(as_value, (x, *others))
    try:
        return trace(function, *map(np.shape, (x, *held))).jacobian(x, *held)[:, : np.size(x)]
    except Untraceable:
        # Not `support.differences`, which needs floats: inside a block, `x` may be symbols.
        steps = np.diag(DIFFERENCE * np.maximum(abs(np.ravel(x)), 1.0))
        columns = [
            (as_value(function(x + step, *held)) - as_value(function(x - step, *held)))
            / (2 * step.sum())
            for step in steps.reshape(-1, *np.shape(x))
        ]
        return np.reshape(columns, (len(columns), -1)).T
