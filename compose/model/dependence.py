"""What a block's constructor derives from its parameters, found by tracing it.

Gradients, proofs and exported code all vary a parameter without building its block again, so each
must know what else would have changed. The constructor runs on symbols, along every branch that
the parameters' ranges allow. If it cannot, the answer is `UnknownDependence`: it is never guessed
from trial values.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import (
    Parameters,
    is_record,
    map_parameters,
    parameters_of,
    rewrapped,
    unwrapped,
    with_fields,
)
from loopwright.compose.core.protocol import computed_attributes
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.equations import Equations
from loopwright.compose.model.flat import Model
from loopwright.compose.model.node import field_value
from loopwright.compose.support import cpython
from loopwright.compose.support.arrays import Array
from loopwright.compose.tracing.graph import intervals
from loopwright.compose.tracing.graph.derivatives import tangents
from loopwright.compose.tracing.graph.intervals import Interval
from loopwright.compose.tracing.graph.nodes import OPERATIONS, Graph
from loopwright.compose.tracing.graph.operations import forms
from loopwright.compose.tracing.numpy.symbols import Symbol, has_symbols, node_of, relabel, symbols
from loopwright.compose.tracing.paths import SHADOW_MARK, Untraceable, current_path, refuse, select
from loopwright.compose.tracing.python.proxies import original
from loopwright.compose.tracing.traced import TracedCall

# Takes some numbers from a built block, such as the start of a state.
View = Callable[[Block], Any]
Shadow = Callable[[Any], Any]

INTERVAL_FORMS = forms("interval")
# The nodes that may be visited to decide branches, so that an iteration is soon given up.
MAX_WORK = 20_000
# Checks of a large array take a few nodes for each of its elements.
MAX_WORK_PER_ELEMENT = 100
# Stands for a varying number where only its being other than 0 or 1 matters.
GENERIC = 0.7371
# Whether a trace is in progress that must meet all of a constructor's checks.
_EXACT = ContextVar("exact", default=False)


class UnknownDependence(Exception):
    """Why it cannot be said what a constructor derives."""


def skip_check() -> None:
    """For a check that cannot be made on symbols. Most traces do not ask what is refused."""
    if _EXACT.get():
        refuse("it has a check that cannot be traced")


class Varied(NamedTuple):
    """A parameter's range, and a `value` in it that the constructor accepts."""

    value: float | Array
    low: float | Array = -math.inf
    high: float | Array = math.inf


class Copy(NamedTuple):
    """A number that always equals one element of a varied parameter."""

    name: str
    element: int


def declared_numbers(equations: Equations, path: str) -> dict[str, View]:
    """What a run takes from a block's declarations, by the name of its place in memory.

    These are the first values of its states and free inputs, and each delay's history and time.
    """
    model = equations.model

    def start(signal: str, block: Block) -> Any:
        return equations.initial_of(path, block)[signal]

    def of_delay(local: str, attribute: str, block: Block) -> Any:
        value = field_value(block, getattr(block.declare()[local], attribute))
        return math.inf if value is None else value

    views: dict[str, View] = {
        signal: functools.partial(start, signal)
        for signal in equations.initial_of(path, model.blocks[path])
    }
    for call in model.nodes[path].delay_calls:
        (local,), time = call.gives, "longest" if call.reads else "time"
        views[f"{path}.{local}:history"] = functools.partial(of_delay, local, "history")
        views[f"{path}.{local}:time"] = functools.partial(of_delay, local, time)
    return views


class Derivation:
    """The numbers of one block of a model, as functions of the parameters that are `varied`.

    Each number has a label: a parameter's dotted name, or the key of one of the `views`. Values
    that the constructor refuses are left out, since no run has them. What it warns or prints is
    skipped. A trace that is `exact` can stand in for the constructor: it follows every branch, and
    is unknown if a warning or a check would be skipped.
    """

    def __init__(
        self,
        model: Model,
        path: str,
        varied: Mapping[str, Varied],
        views: Mapping[str, View] | None = None,
        exact: bool = False,
    ) -> None:
        self._model, self._path, self._views, self._exact = model, path, views or {}, exact
        self._graph, self._work = Graph(), 0
        self._elements: list[Copy] = []
        self._ranges: list[Interval] = []
        # The node that is 1 where the block has another form.
        self._reshaped = self._graph.constant(0.0)
        self._values: list[float] = []
        self._symbols = {name: self._vary(name, *each) for name, each in varied.items()}
        outer = _EXACT.set(exact)
        try:
            with warnings.catch_warnings(action="ignore"):
                changes = [(name.split("."), each.value) for name, each in varied.items()]
                self._block = self._specialized(with_fields(unwrapped(self._given), changes, path))
                self._numbers = parameters_of(self._block)
                self._numbers |= zip(self._views, self._viewed(self._block), strict=True)
                traced_call = TracedCall(self._graph, self._build, [], known=self._known)
        except (Untraceable, DiagramError) as error:
            raise UnknownDependence(str(error).rstrip(".")) from error
        except Exception as error:
            raise UnknownDependence(f"it cannot be traced{_place_of(error)}") from error
        finally:
            _EXACT.reset(outer)
        self._nodes = dict(zip(self._numbers, traced_call.values, strict=True))
        self._refused = traced_call.fault
        self._check_against_numbers(traced_call.fault)

    def labels(self) -> list[str]:
        return list(self._nodes)

    def reads(self, label: str) -> set[str]:
        """The varied parameters that a number depends on."""
        return {self._elements[slot].name for slot in self._graph.slots_read(self._nodes[label])}

    def sources(self, label: str) -> list[float | Copy | None]:
        """For each element of a number: its constant value, what it copies, or else `None`."""
        return [self._source(node) for node in self._nodes[label]]

    def jacobian(self, label: str, name: str, values: Mapping[str, Array]) -> Array:
        """A number's derivatives by a parameter's elements, at these `values` of all that vary."""
        point = [values[element.name].flat[element.element] for element in self._elements]
        slots = [slot for slot, element in enumerate(self._elements) if element.name == name]
        rows, zero = tangents(self._graph, self._nodes[label], slots), self._graph.constant(0.0)
        nodes = [row.get(slot, zero) for row in rows for slot in slots]
        with np.errstate(all="ignore"):
            return np.reshape(self._graph.evaluate(nodes, point, OPERATIONS), (len(rows), -1))

    def rewrites(self, name: str) -> bool:
        """Whether the constructor may store another value for a parameter than it was given."""
        return any(source != Copy(name, i) for i, source in enumerate(self.sources(name)))

    def accepts(self, values: Mapping[str, Array]) -> bool:
        """Whether it surely builds a block of this form from each of these, along a first axis."""
        rows = {name: each.reshape(len(each), -1) for name, each in values.items()}
        columns = [rows[name][:, element] for name, element in self._elements]
        roots, operations = [self._refused, self._reshaped], OPERATIONS | {"where": np.where}
        try:
            with np.errstate(all="ignore"):
                return not any(map(np.any, self._graph.evaluate(roots, columns, operations)))
        except (TypeError, ValueError):  # a few operations, such as a lookup, take no arrays
            return False

    def may_reshape(self, nonzero: bool = False) -> bool:
        """Whether anything may vary but the block's parameters: its form, or a number it keeps.

        With `nonzero`, a parameter that is not 0 now is taken never to become exactly 0.
        """
        pairs = zip(self._ranges, self._values, strict=True)
        ranges = [_NonZero(*within) if nonzero and value else within for within, value in pairs]
        return self._truth(self._reshaped, ranges) is not False

    def may_reorder(self) -> bool:
        """Whether a 0 that the order of an algebraic loop relies on may vary."""

        def generic(name: str, value: Any) -> Any:
            varies = [not isinstance(source, float) for source in self.sources(name)]
            return np.where(np.reshape(varies, np.shape(value)), GENERIC, value)[()]

        if not self._model.loops:
            return False
        block = map_parameters(self._wrapped(self._block), generic)
        return not self._model.keeps_its_order(self._path, block)

    @property
    def _given(self) -> Block:
        return self._model.nodes[self._path].block

    def _wrapped(self, block: Block) -> Block:
        """As it runs beside an `Enable` or a `Trigger`, if it has one."""
        return rewrapped(self._model.blocks[self._path], block)

    def _viewed(self, block: Block) -> list[Any]:
        return [view(self._wrapped(block)) for view in self._views.values()]

    def _vary(self, name: str, value: Any, low: Any, high: Any) -> Any:
        shape, start = np.shape(value), len(self._elements)
        ends = (np.broadcast_to(end, shape).ravel().tolist() for end in (low, high))
        self._ranges += map(Interval, *ends)
        self._values += np.ravel(value).astype(float).tolist()
        self._elements += [Copy(name, element) for element in range(math.prod(shape))]
        loaded = symbols(self._graph, start, shape)
        return loaded if shape else relabel(loaded, float)

    def _specialized(self, block: Block) -> Block:
        types, own = self._model.types, unwrapped(self._given).declare()
        inputs = [name for name in self._model.nodes[self._path].inputs if name in own]
        return block.specialize({name: types[f"{self._path}.{name}"] for name in inputs})

    def _build(self, shadow: Shadow, _: list[Any]) -> list[Any]:
        """The block's numbers on one path. A path on which it has another form gives none."""
        path = current_path()
        if path is None or path.tracing.shadows is None:
            raise Untraceable("a constructor must not be given symbols without its shadows")
        path.tracing.shadows.silent = not self._exact
        built = self._specialized(_rebuilt(unwrapped(self._given), self._symbols, shadow))
        graph, never = self._graph, self._graph.constant(0.0)
        attributes = computed_attributes(built), computed_attributes(self._block)
        found = [*_differences(built, self._block, shadow), *_differences(*attributes, shadow)]
        differs = functools.reduce(np.logical_or, found, False)
        here = node_of(graph, differs)
        for condition, holds in path.known.items():
            here = select(graph, condition, *((here, never) if holds else (never, here)))
        self._reshaped = graph.apply("maximum", self._reshaped, here)
        if not has_symbols(differs) and differs:
            raise DiagramError("its form depends on its parameters")
        numbers = [_at(built, name) for name in parameters_of(self._block)]
        return numbers + self._viewed(built)

    def _known(self, condition: int) -> bool | None:
        self._work += len(self._graph.needed([condition]))
        if self._work > MAX_WORK + MAX_WORK_PER_ELEMENT * len(self._elements):
            refuse("it takes too many decisions on its parameters")
        # Intervals leave out the NaN that a check may be there to find.
        return None if self._exact else self._truth(condition, self._ranges)

    def _truth(self, node: int, ranges: list[Interval]) -> bool | None:
        """Whether a node is always true or always false in these ranges, if that can be shown."""
        (found,) = self._graph.evaluate([node], ranges, INTERVAL_FORMS | {"equal": _equal})
        least, most = intervals.size(found)
        return True if least > 0 else False if most == 0 else None

    def _source(self, node: int) -> float | Copy | None:
        operation, *operands = self._graph.nodes[node]
        if operation == "load":
            return self._elements[operands[0]]
        if operation in ("add", "subtract") and self._graph.constants.get(operands[1]) == 0:
            return self._source(operands[0])
        return self._graph.constants.get(node)

    def _check_against_numbers(self, refused: int) -> None:
        """The trace must give what the real constructor gave."""
        roots = [refused, self._reshaped, *(n for nodes in self._nodes.values() for n in nodes)]
        real = np.concatenate([[0.0, 0.0], *map(np.ravel, self._numbers.values())])
        with np.errstate(all="ignore"):
            traced = np.array(self._graph.evaluate(roots, self._values, OPERATIONS), dtype=float)
        if traced.shape != real.shape or not np.allclose(traced, real, 1e-9, 0, equal_nan=True):
            raise UnknownDependence("it builds another block from symbols than from numbers")


def _place_of(error: Exception) -> str:
    """The last line of shadowed code that an error came through, if any."""
    place = cpython.last_line_in(error, SHADOW_MARK)
    return " past line {1}, in {0}".format(*place) if place else ""


class _NonZero(Interval):
    """A range with 0 taken out."""


def _equal(a: Any, b: Any) -> Interval:
    if isinstance(a, _NonZero) and intervals.of(b) == (0, 0):
        return Interval(0.0, 0.0)
    return INTERVAL_FORMS["equal"](a, b)


def _rebuilt(value: Any, changes: Mapping[str, Any], shadow: Shadow) -> Any:
    """What `with_fields` gives, with symbols for values. Each changed record is built anew."""
    if "" in changes:
        return changes[""].copy()
    if not changes:
        return shadow(value)

    def child(name: object, item: Any) -> Any:
        split = ((*key.partition("."), new) for key, new in changes.items())
        return _rebuilt(
            item, {rest: new for head, _, rest, new in split if head == str(name)}, shadow
        )

    if isinstance(value, tuple):
        return tuple(child(index, item) for index, item in enumerate(value))
    if isinstance(value, dict):
        entries = {name: child(name, item) for name, item in value.items()}
        return (
            Parameters(entries, shadow(value.origin)) if isinstance(value, Parameters) else entries
        )
    fields = (field.name for field in dataclasses.fields(value) if field.init)
    return shadow(type(value))(**{name: child(name, getattr(value, name)) for name in fields})


def _at(value: Any, name: str) -> Any:
    """The parameter with this dotted name."""
    for key in name.split("."):
        if isinstance(value, tuple):
            value = value[int(key)]
        else:
            value = value[key] if isinstance(value, dict) else getattr(value, key)
    return value


def _differences(traced: Any, real: Any, shadow: Shadow) -> Iterator[Any]:
    """Conditions under which a traced block differs from a real one in more than its parameters.

    Each is `True`, or a symbol.
    """
    parameters = parameters_of(real) if is_record(real) else {}

    def compare(new: Any, old: Any, name: str) -> Iterator[Any]:
        if new is old or new is shadow(old):
            return
        if is_record(old) and type(original(new)) is type(old):
            cached = {n for n in vars(old) if _is_cached(type(old), n)}
            for key in (vars(old).keys() | vars(original(new)).keys()) - cached:
                parts = getattr(new, key, None), getattr(old, key, None)
                yield from compare(*parts, f"{name}{key}.")
        elif isinstance(old, dict) and isinstance(new, dict) and list(new) == list(old):
            for key in old:
                yield from compare(new[key], old[key], f"{name}{key}.")
        elif isinstance(old, tuple | list) and isinstance(new, tuple | list):
            yield len(new) != len(old)
            for index, parts in enumerate(zip(new, old, strict=False)):
                yield from compare(*parts, f"{name}{index}.")
        elif _is_numeric(old) and _is_numeric(new) and np.shape(new) == np.shape(old):
            if name.removesuffix(".") not in parameters:
                # The sign of a zero counts too, as `copysign` and `arctan2` read it.
                signs = np.copysign(1.0, new), np.copysign(1.0, old)
                unequal = np.any(np.not_equal(new, old) | np.not_equal(*signs))
                yield unequal if has_symbols(unequal) else bool(unequal)
        else:
            yield not (isinstance(old, str) and isinstance(new, str) and new == old)

    return compare(traced, real, "")


def _is_cached(kind: type, name: str) -> bool:
    return isinstance(getattr(kind, name, None), functools.cached_property)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, float | int | np.ndarray | np.number | np.bool_ | Symbol)
