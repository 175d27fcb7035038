"""The Jacobian of a run's first memory by one name in `params`, through its block's constructor.

Most parameters are only copied into slots, which `model/dependence.py` can show once for all
values. For any other, the memory is built again for central differences.
"""

from __future__ import annotations

import collections
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from loopwright.compose.core.parameters import parameters_of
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
from loopwright.compose.runtime.targets import follow_fields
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
    if (copies := _copies(config, clock, name, params)) is not None:
        return Sensitivity(value, slots=copies[0], elements=copies[1])
    try:
        return _by_differences(config, clock, name, params, value, base)
    except _Reshapes:
        return Sensitivity(value, reshapes=True)


def _value(config: RunConfig, name: str, memory: Array) -> Array:
    signals = config.cache.target(name).signals
    value = config.cache.layout.read(memory, signals[0]) if signals else config.field_value(name)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if isinstance(value, bool) or not array.size or not np.isfinite(array).all():
        raise DiagramError(
            f"{name} is {value!r}, so there is no gradient by it. Give it a finite number."
        )
    return array


def _copies(
    config: RunConfig, clock: Clock, name: str, params: Mapping[str, Any]
) -> tuple[Indices, Indices] | None:
    """The slots that copy a name, and the element in each, if nothing else depends on it."""
    layout, target = config.cache.layout, config.cache.target(name)
    if target.signals:
        slots = [np.arange(layout.size)[layout.where(signal)] for signal in target.signals]
        return np.concatenate(slots), np.concatenate([np.arange(len(own)) for own in slots])
    known = config.model.derived.setdefault("copies", {})
    key = name, frozenset(params), clock.time(clock.steps)
    if key not in known:
        try:
            known[key] = _traced_copies(config, clock, name, params)
        except UnknownDependence:
            known[key] = None
    return known[key]


def _traced_copies(
    config: RunConfig, clock: Clock, name: str, params: Mapping[str, Any]
) -> tuple[Indices, Indices] | None:
    model, layout, path = config.model, config.cache.layout, config.owner_of(name)
    block, t_end = model.nodes[path].block, clock.time(clock.steps)

    def field_of(name: str) -> str:
        return ".".join(follow_fields(block, config.cache.target(name).field)[0])

    own, tunable = field_of(name), parameters_of(block)
    if own not in tunable:
        return None
    names = [n for n in (*params, name) if field_of(n) in tunable]
    varied = {field_of(n): Varied(np.array(config.field_value(n), dtype=float)[()]) for n in names}
    views = declared_numbers(layout.equations, path)
    # A state that `params` sets no longer starts from its block's field.
    views = {label: view for label, view in views.items() if label not in config.values}
    views[JUMPS] = lambda built: [*built.jumps(t_end)]
    derivation = Derivation(model, path, varied, views)
    if derivation.may_reshape(nonzero=True) or derivation.may_reorder():
        return None
    slots, elements = [], []
    for label in (label for label in derivation.labels() if own in derivation.reads(label)):
        sources = derivation.sources(label)
        if label == JUMPS or label.endswith(":time") or None in sources:
            return None
        where = np.arange(layout.size)[layout.where(label if label in views else f"{path}:{label}")]
        # One number may stand for every element of a state.
        for slot, source in zip(where, sources * (len(where) // len(sources)), strict=True):
            if isinstance(source, Copy) and source.name == own:
                slots.append(slot)
                elements.append(source.element)
    return np.array(slots, dtype=np.intp), np.array(elements, dtype=np.intp)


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
