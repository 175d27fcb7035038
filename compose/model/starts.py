"""Which parameters of a block do nothing but give its states their initial values."""

from __future__ import annotations

import copy
import functools
import math
import operator
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import (
    constructor_parameters,
    fields_of,
    is_ours,
    is_parameter,
    map_parameters,
    parameters_of,
    rewrapped,
    unwrapped,
)
from loopwright.compose.core.ports import Shape, SignalType
from loopwright.compose.core.protocol import names_in_code, names_in_constructor
from loopwright.compose.model.dependence import Copy, Derivation, UnknownDependence, Varied
from loopwright.compose.model.feedthrough import needs_of
from loopwright.compose.model.flat import Model
from loopwright.compose.model.node import Call, field_value
from loopwright.compose.tracing.numpy.symbols import Untraceable
from loopwright.compose.tracing.paths import shadowed
from loopwright.compose.tracing.traced import trace


def start_fields(model: Model, path: str) -> frozenset[str]:
    """The parameters of a block, by dotted name, on which only its initial states depend.

    The declarations of its states and its methods are traced, to see which numbers they read. A
    rest length that also starts a state is not among these, whatever it is called.
    """
    return _finder(model, path).starts


def undecided_fields(model: Model, path: str) -> frozenset[str]:
    """The parameters that may or may not be starts, since their constructor cannot be traced."""
    return _finder(model, path).undecided


def _finder(model: Model, path: str) -> _StartFinder:
    found = model.derived.setdefault("start_fields", {})
    if path not in found:
        with warnings.catch_warnings(action="ignore"):
            found[path] = _StartFinder(model, path)
    return found[path]


def is_first_value(model: Model, path: str, name: str) -> bool:
    """Whether some state starts at this very parameter, whatever else may read it."""
    node = model.nodes[path]
    states = node.states | node.sampled
    if any(isinstance(state.initial, str) and state.initial == name for state in states.values()):
        return True

    def start(state: str, block: Block) -> Any:
        return field_value(block, block.declare()[state].initial)

    views = {f"{path}.{state}": functools.partial(start, state) for state in states}
    try:
        derivation = Derivation(model, path, {name: Varied(parameters_of(node.block)[name])}, views)
    except UnknownDependence:
        return False
    return any(isinstance(source, Copy) for label in views for source in derivation.sources(label))


class _StartFinder:
    """Finds which of a block's numbers its code reads: parameters, and what a constructor kept."""

    def __init__(self, model: Model, path: str) -> None:
        self._model, self._path = model, path
        self._node, self._block = model.nodes[path], model.blocks[path]
        self._own = own = unwrapped(self._block)
        self._kept = {
            name: value
            for name, value in vars(own).items()
            if is_parameter(value) and name not in fields_of(own) and not hasattr(type(own), name)
        }
        self._numbers = parameters_of(self._block) | self._kept
        self.starts = self.undecided = frozenset[str]()
        if starting := self._read_by_starts():
            self._sort_parameters(starting, self._read_by_run())

    def _sort_parameters(self, starting: set[str], running: set[str]) -> None:
        for name in constructor_parameters(self._node.block).keys() - running:
            reached, is_exact = self._derived(name)
            if reached & starting and not reached & running:
                self.starts |= {name}
            elif reached & starting and not is_exact:
                self.undecided |= {name}

    def _derived(self, name: str) -> tuple[set[str], bool]:
        """The numbers that may depend on a parameter of the constructor, and whether all do."""
        declared = {name, *(start for own, start in self._own._lw_derived_starts if own == name)}
        if is_ours(type(self._own)):
            return declared, True
        varied = {name: Varied(parameters_of(self._node.block)[name])}
        views = {kept: operator.attrgetter(kept) for kept in self._kept}
        try:
            derivation = Derivation(self._model, self._path, varied, views)
        except UnknownDependence:
            return declared | self._may_derive_from(name), False
        reached = {label for label in derivation.labels() if derivation.reads(label)}
        # A kept number counts as a change of form, but its readers are known.
        explained = not reached.isdisjoint(self._kept)
        return reached if explained or not derivation.may_reshape(nonzero=True) else set(), True

    def _may_derive_from(self, name: str) -> set[str]:
        """All the numbers that a user's untraced constructor keeps, if it names this parameter."""
        named = names_in_constructor(self._own)
        derived = self._numbers.keys() - constructor_parameters(self._own).keys()
        return derived if name.partition(".")[0] in named else set()

    def _read_by_starts(self) -> set[str]:
        states = self._node.states | self._node.sampled
        if not states:
            return set()

        def starts(block: Block) -> list[Any]:
            declared = block.declare()
            return [field_value(block, declared[name].initial) for name in states]

        named = [state.initial for state in states.values() if isinstance(state.initial, str)]
        read = self._traced(starts)
        return self._mentioned([*named, "declare"]) if read is None else read

    def _read_by_run(self) -> set[str]:
        node, read = self._node, self._read_by_inputs()
        for call in (*node.output_calls, *node.calls.values()):
            found = None if node.opaque else self._read_by_call(call)
            read |= self._mentioned([call.method]) if found is None else found
        return read | self._mentioned(["jumps", "start"] if node.resources else ["jumps"])

    def _read_by_inputs(self) -> set[str]:
        """What the defaults of inputs with no wire, and the times of delays, are made from."""
        node, drivers = self._node, self._model.drivers
        free = [
            name
            for name, port in node.inputs.items()
            if port.default is not None and f"{self._path}.{name}" not in drivers
        ]
        fixed = [call.gives[0] for call in node.delay_calls if not call.reads]

        def values(block: Block) -> list[Any]:
            declared = block.declare()
            times = [field_value(block, declared[name].time) for name in fixed]
            return times + [declared[name].default for name in free]

        return (self._traced(values) or set()) if free or fixed else set()

    def _read_by_call(self, call: Call) -> set[str] | None:
        def shape_of(name: str) -> Shape:
            if name == "fired":
                return self._model.guard_shapes[self._path]
            return self._model.types.get(f"{self._path}.{name}", SignalType()).shape

        def results(block: Block, *arguments: Any) -> Sequence[Any]:
            return call.split(getattr(block, call.method)(*arguments))

        return self._traced(results, *map(shape_of, call.reads))

    def _traced(self, function: Callable[..., Sequence[Any]], *shapes: Shape) -> set[str] | None:
        """The numbers that `function(block, *signals)` reads, or `None` if it cannot be traced."""
        numbers = self._numbers

        def on_symbols(*values: Any) -> tuple[Any, ...]:
            symbols = dict(zip(numbers, values, strict=False))
            inner = copy.copy(map_parameters(self._own, symbols.get))
            vars(inner).update({name: symbols[name] for name in self._kept})
            block = rewrapped(self._block, inner)
            return tuple(function(shadowed(block), *values[len(numbers) :]))

        own = [np.shape(value) for value in numbers.values()]
        try:
            traced = trace(on_symbols, *own, *shapes)
        except Untraceable:
            return None
        owners = np.repeat(list(numbers), [math.prod(shape) for shape in own]).tolist()
        slots = set[int]().union(*needs_of(traced, through_zero=True))
        return {owners[slot] for slot in slots if slot < len(owners)}

    def _mentioned(self, members: Iterable[str]) -> set[str]:
        """For code that is not traced: the numbers that it names, and so may read."""
        names = names_in_code(type(self._own), members)
        return {name for name in self._numbers if name.partition(".")[0] in names}
