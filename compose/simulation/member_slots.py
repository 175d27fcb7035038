"""Writing the values of a batch straight into memory, with no block built for each member.

That is right only if each constructor refuses none of the members' values, says nothing, and at
most copies them. Tracing it once shows this. In any doubt, each is built.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from loopwright.compose.core.parameters import is_parameter, parameters_of, runs_user_code
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.dependence import (
    Copy,
    Derivation,
    UnknownDependence,
    Varied,
    declared_numbers,
)
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.targets import follow_fields
from loopwright.compose.support.arrays import Array

# Tracing a small constructor takes as long as calling it up to this many times.
CALLS_IN_A_TRACE = 120
# Each number that the block holds makes the trace longer by this many calls.
CALLS_FOR_A_NUMBER = 9


class MemberSlots(NamedTuple):
    """The `slots` in which members differ, and their `values` by slot and member."""

    slots: list[int]
    values: Array


class _MustBuildError(Exception):
    """Only building each member's blocks can say what its memory holds."""


def member_slots(
    first: RunConfig, params: Mapping[str, Any], size: int, frozen: Collection[str]
) -> MemberSlots | None:
    """What makes the memory of `first` that of each member, unless each must be built.

    `params` has `size` values for each name. The parameters of `frozen` blocks are compiled in.
    """
    cache = first.cache
    fields: dict[str, dict[str, Array]] = {}
    signals: dict[int, Array] = {}
    found: dict[int, Array] = {}
    try:
        for name, given in params.items():
            target, values = cache.target(name), _as_table(given)
            for signal in target.signals:
                signals |= _of_signal(first, signal, values)
            if target.field:
                keys, now = follow_fields(first.model.nodes[target.path].block, target.field)
                if not is_parameter(now) or np.shape(now) != values.shape[1:]:
                    return None
                fields.setdefault(target.path, {})[".".join(keys)] = values
        shared = (cache.target(name) for name in first.params if name not in params)
        if fields.keys() & {*frozen, *cache.timing_blocks, *(t.path for t in shared if t.field)}:
            return None
        for path, varied in fields.items():
            found |= _of_block(first, path, varied, size)
    except _MustBuildError:
        return None
    found |= signals
    return MemberSlots(list(found), np.reshape(list(found.values()), (len(found), size)))


def _as_table(given: Any) -> Array:
    """Finite numbers, with a leading member axis."""
    if type(given) not in (np.ndarray, list, tuple, range):
        raise _MustBuildError
    try:
        values = np.asarray(given)
    except (ValueError, TypeError):
        raise _MustBuildError from None
    if values.dtype.kind not in "fiu" or not np.isfinite(values := values.astype(float)).all():
        raise _MustBuildError
    return values


def _of_signal(first: RunConfig, name: str, values: Array) -> dict[int, Array]:
    """The slots of a state or an exposed input. One number may stand for all its elements."""
    where, shape = first.cache.layout.where(name), first.model.types[name].shape
    if values.shape[1:] not in ((), shape):
        raise _MustBuildError
    columns = values.reshape(len(values), -1).T
    return {
        slot: columns[i % len(columns)] for i, slot in enumerate(range(where.start, where.stop))
    }


def _of_block(
    first: RunConfig, path: str, varied: Mapping[str, Array], size: int
) -> dict[int, Array]:
    """The slots of a block's parameters and starts that copy these fields."""
    parameters = parameters_of(first.blocks[path])
    if size < CALLS_IN_A_TRACE + CALLS_FOR_A_NUMBER * sum(map(np.size, parameters.values())):
        raise _MustBuildError
    # A trace takes x + 0 for a copy of x, which is wrong for a negative zero.
    if any(np.signbit(values[values == 0]).any() for values in varied.values()):
        raise _MustBuildError
    derivation = _derivation(first, path, varied)
    if derivation is None or derivation.may_reorder() or not derivation.accepts(varied):
        raise _MustBuildError
    layout, found = first.cache.layout, {}
    for label in derivation.labels():
        # A value that `params` gives a state or an input comes before its block's.
        if label in first.values or not derivation.reads(label):
            continue
        where = layout.where(f"{path}:{label}" if label in parameters else label)
        slots, sources = range(where.start, where.stop), derivation.sources(label)
        if None in sources or len(sources) not in (1, len(slots)):
            raise _MustBuildError
        for i, slot in enumerate(slots):
            if isinstance(source := sources[i % len(sources)], Copy):
                found[slot] = varied[source.name].reshape(size, -1)[:, source.element]
    return found


def _derivation(first: RunConfig, path: str, varied: Mapping[str, Array]) -> Derivation | None:
    """The exact trace of a constructor, or `None` if there is none that is of use."""
    kept, key = first.cache.derivations, (path, *varied)
    # A user's constructor may read what has changed since, so only its failure is remembered.
    if key in kept and not (kept[key] and runs_user_code(first.blocks[path])):
        return kept[key]
    if not _seems_to_copy(first, path, {name: values[-1] for name, values in varied.items()}):
        return None
    fields = {name: Varied(values[0].copy()) for name, values in varied.items()}
    starts = declared_numbers(first.cache.layout.equations, path)
    try:
        kept[key] = Derivation(first.model, path, fields, starts, exact=True)
    except UnknownDependence:
        kept[key] = None
    return kept[key]


def _seems_to_copy(first: RunConfig, path: str, fields: Mapping[str, Array]) -> bool:
    """Try one member, since a constructor that derives numbers is also the slowest to trace."""
    try:
        other = RunConfig(first.model, {f"{path}.{name}": value for name, value in fields.items()})
    except DiagramError:
        return False
    given = np.concatenate([np.ravel(value) for value in fields.values()])
    old, new = parameters_of(first.blocks[path]), parameters_of(other.blocks[path])
    return other.model is first.model and all(
        ((value == old[name]) | np.isin(value, given)).all() for name, value in new.items()
    )
