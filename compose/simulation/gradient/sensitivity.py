"""The Jacobian of a run's first memory by one name in `params`, through its block's constructor.

Most parameters are only copied into slots, which `model/dependence.py` can show once for all
values. What a user's constructor derives is differentiated in its trace. For the rest, the memory
is built again for central differences.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from loopwright.compose.core.parameters import parameters_of
from loopwright.compose.core.protocol import has_own_constructor
from loopwright.compose.errors import DiagramError, NotDifferentiable
from loopwright.compose.model.dependence import (
    Copy,
    Derivation,
    UnknownDependence,
    Varied,
    declared_numbers,
)
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.targets import full_field
from loopwright.compose.support.arrays import Array, Indices
from loopwright.compose.support.differences import RELATIVE_STEP, differences, one_by_one

JUMPS = "its jumps"


@dataclass(frozen=True)
class Sensitivity:
    """The `slots` that a parameter moves. Each copies one of its `elements`, or has a `jacobian`.

    If it `reshapes` the run, by its structure or the times of its jumps, none of that holds.
    """

    value: Array
    reshapes: bool = False
    slots: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    elements: Indices | None = None
    jacobian: Array | None = None

    def gradient(self, by_slot: Array) -> Array:
        """The gradient by the parameter, from that by the memory."""
        total = np.zeros(self.value.size)
        if self.elements is not None:
            total += np.bincount(self.elements, by_slot[self.slots], total.size)
        elif self.jacobian is not None:
            total += by_slot[self.slots] @ self.jacobian
        return total.reshape(self.value.shape)


class _Reshapes(Exception):
    """A small change gives another structure, or moves a jump."""


def steps_for(value: Array) -> Array:
    """Steps for central differences, in proportion to each element, or else to the largest."""
    size = np.abs(value)
    return RELATIVE_STEP * np.where(size > 0, size, size.max(initial=0.0) or 1.0)


def sensitivity(config: RunConfig, clock: Clock, name: str) -> Sensitivity:
    path = config.owner_of(name)
    # A constructor can mix in only what is given to the same block.
    params = {n: value for n, value in config.params.items() if config.owner_of(n) == path}
    base = _first_memory(config, clock, params)
    value = _value(config, name, base)
    if signals := config.cache.target(name).signals:
        layout = config.cache.layout
        places = [np.arange(layout.size)[layout.where(signal)] for signal in signals]
        elements = np.concatenate([np.arange(len(own)) for own in places])
        return Sensitivity(value, slots=np.concatenate(places), elements=elements)
    traced = _traced(config, clock, name, params)
    if traced and traced.copies:
        return Sensitivity(value, slots=traced.copies[0], elements=traced.copies[1])
    # A user's constructor may branch or clamp, and differences would straddle that. The library's
    # are smooth, and building them again also shows where elements are bound to each other.
    if traced and has_own_constructor(config.model.nodes[path].block):
        slots, jacobian = traced.jacobian(_fields(config, path, [*params, name]))
        if np.isfinite(jacobian).all():
            return Sensitivity(value, slots=slots, jacobian=jacobian)
    try:
        return _by_differences(config, clock, name, params, value, base)
    except _Reshapes:
        return Sensitivity(value, reshapes=True)


def _value(config: RunConfig, name: str, memory: Array) -> Array:
    signals = config.cache.target(name).signals
    value = config.cache.layout.read(memory, signals[0]) if signals else _given(config, name)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if isinstance(value, bool) or not array.size or not np.isfinite(array).all():
        raise DiagramError(
            f"{name} is {value!r}, so there is no gradient by it. Give it a finite number."
        )
    return array


def _given(config: RunConfig, name: str) -> Any:
    """A field's value as `params` gives it, before a constructor may have changed it."""
    stored = config.field_value(name)
    given = config.params.get(name, stored)
    return given if np.shape(given) == np.shape(stored) else stored


def _field_of(config: RunConfig, name: str) -> str:
    return full_field(config.model, config.cache.target(name))


def _fields(config: RunConfig, path: str, names: Iterable[str]) -> dict[str, Array]:
    """The values of those names that are parameters, by their field in their block."""
    tunable = parameters_of(config.model.nodes[path].block)
    return {
        field: np.array(_given(config, name), dtype=float)
        for name in names
        if (field := _field_of(config, name)) in tunable
    }


class _TracedConstructor:
    """How a field moves the memory, for all its values."""

    def __init__(self, config: RunConfig, clock: Clock, name: str, beside: Iterable[str]) -> None:
        layout, path, t_end = config.cache.layout, config.owner_of(name), clock.time(clock.steps)
        self._field, values = _field_of(config, name), _fields(config, path, [*beside, name])
        if self._field not in values:
            raise UnknownDependence("it is not a parameter")
        views = declared_numbers(layout.equations, path)
        # A state that `params` sets no longer starts from its block's field.
        views = {label: view for label, view in views.items() if label not in config.values}
        views[JUMPS] = lambda built: [*built.jumps(t_end)]
        varied = {field: Varied(value[()]) for field, value in values.items()}
        self._derivation = derivation = Derivation(config.model, path, varied, views)
        moved = [label for label in derivation.labels() if self._field in derivation.reads(label)]
        is_timed = any(label == JUMPS or label.endswith(":time") for label in moved)
        if is_timed or derivation.may_reshape(nonzero=True) or derivation.may_reorder():
            raise UnknownDependence("it may reshape the run")
        places = {label: label if label in views else f"{path}:{label}" for label in moved}
        every_slot = np.arange(layout.size)
        self._slots = {label: every_slot[layout.where(place)] for label, place in places.items()}

    @functools.cached_property
    def copies(self) -> tuple[Indices, Indices] | None:
        """The slots that copy the field, and the element in each, if nothing else depends on it."""
        slots, elements = [], []
        for label, where in self._slots.items():
            if None in (sources := self._derivation.sources(label)):
                return None
            # One number may stand for every element of a state.
            for slot, source in zip(where, sources * (len(where) // len(sources)), strict=True):
                if isinstance(source, Copy) and source.name == self._field:
                    slots.append(slot)
                    elements.append(source.element)
        return np.array(slots, dtype=np.intp), np.array(elements, dtype=np.intp)

    def jacobian(self, values: Mapping[str, Array]) -> tuple[Indices, Array]:
        """The moved slots, and their exact derivatives along the branch that `values` take."""
        rows = []
        for label, where in self._slots.items():
            part = self._derivation.jacobian(label, self._field, values)
            rows.append(np.tile(part, (len(where) // len(part), 1)))
        return np.concatenate([*self._slots.values()]), np.vstack(rows)


def _traced(
    config: RunConfig, clock: Clock, name: str, params: Mapping[str, Any]
) -> _TracedConstructor | None:
    known = config.model.derived.setdefault("constructors", {})
    key = name, frozenset(params), clock.time(clock.steps)
    if key not in known:
        try:
            known[key] = _TracedConstructor(config, clock, name, params)
        except UnknownDependence:
            known[key] = None
    return known[key]


def _by_differences(
    config: RunConfig, clock: Clock, name: str, params: Mapping[str, Any], value: Array, base: Array
) -> Sensitivity:
    point, finite = value.ravel(), np.flatnonzero(np.isfinite(base))
    others = {n: v for n, v in params.items() if n != name}
    refused = collections.Counter[int]()

    def memory_at(moved: Array) -> Array:
        given = moved.reshape(value.shape) if value.ndim else float(moved[0])
        try:
            return _first_memory(config, clock, others | {name: given}, beside=params)[finite]
        except DiagramError as error:
            element = int(np.argmax(moved != point))
            refused[element] += 1
            # Its elements may be bound to each other, as in a symmetric matrix.
            if refused[element] == 2:
                raise NotDifferentiable(
                    f"{name} cannot change by one element at a time: {error}"
                ) from None
            return np.full(len(finite), np.nan)

    steps = steps_for(value).ravel()
    jacobian = differences(one_by_one(memory_at), point, steps, (-np.inf, np.inf))
    moving = jacobian.any(axis=1)
    return Sensitivity(value, slots=finite[moving], jacobian=jacobian[moving])


def _first_memory(
    first: RunConfig,
    clock: Clock,
    params: Mapping[str, Any],
    beside: Mapping[str, Any] | None = None,
) -> Array:
    """The layout's part of the memory at t = 0. Its jumps must be those of the params `beside`."""
    config = RunConfig(first.model, params)
    if config.model is not first.model:
        raise _Reshapes
    if beside is not None and not config.cache.timing_blocks.isdisjoint(config.changed):
        before = RunConfig(first.model, beside).jump_times(clock)[0]
        if not np.array_equal(config.jump_times(clock)[0], before):
            raise _Reshapes
    memory = np.empty(config.cache.layout.size)
    first.write_defaults(memory, clock)
    config.write_delays(memory, clock, 0)
    config.write(memory, initial=True)
    return memory
