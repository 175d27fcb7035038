"""What a name in `params` stands for."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from loopwright.compose.core.parameters import (
    field_path,
    fields_of,
    is_record,
    parameters_of,
    unwrapped,
    with_fields,
)
from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import DiagramError, Kind, Message, suggest
from loopwright.compose.model.equations import Equations
from loopwright.compose.model.flat import Model
from loopwright.compose.model.starts import is_first_value, start_fields, undecided_fields


class Target(NamedTuple):
    """A `field` of the block at `path`, or `signals`: a state, or the ports of an exposed input."""

    path: str
    field: list[str]
    signals: tuple[str, ...]


class Parameter(NamedTuple):
    """What a name in `params` sets, as the model has it.

    `name` is its full name, whichever short one was used. It `is_field` of a block, or else is a
    state or an exposed input. It is `tunable` if it can change without compiling again.
    """

    name: str
    value: Any
    kind: SignalType
    is_field: bool
    tunable: bool


def target_of(model: Model, name: str) -> Target:
    if name in model.diagram.inputs:
        return Target(name, [], model.diagram.inputs[name])
    parts = name.split(".")
    for length in range(len(parts) - 1, 0, -1):
        if node := model.nodes.get(".".join(parts[:length])):
            break
    else:
        known = [*model.diagram.parameters(), *model.diagram.inputs]
        raise bad_parameter(name, f"there is no parameter {name!r}. {suggest(name, known)}")
    local = ".".join(parts[length:])
    states = node.states | node.sampled
    own = [n for n, field in fields_of(node.block).items() if field.init]
    path = parts[length:] if local in states else field_path(node.block, parts[length:])
    if path[0] in own:
        return Target(node.path, path, ())
    if local in states or (local == "x0" and len(states) == 1):
        state = local if local in states else next(iter(states))
        return Target(node.path, [], (f"{node.path}.{state}",))
    remedy = suggest(local, [*own, *states, *parameters_of(node.block)])
    if isinstance(getattr(type(unwrapped(node.block)), local, None), numbers.Real):
        remedy = f"To make it one, annotate it in the class: `{local}: float = ...`."
    raise bad_parameter(name, f"{node.path} has no parameter or state {local!r}. {remedy}")


def parameter_of(model: Model, name: str) -> Parameter:
    """The one reading of a name for every kind of range, so that each takes what `params` does."""
    target = target_of(model, name)
    if not target.field:
        if not target.signals:
            raise bad_parameter(name, f"the exposed input {name} drives nothing. Wire it first.")
        signal = target.signals[0]
        path, kind = signal.rpartition(".")[0], model.types[signal]
        start = Equations(model).initial_of(path, model.blocks[path])[signal]
        full = name if name in model.diagram.inputs else signal
        return Parameter(full, start + np.zeros(kind.shape), kind, is_field=False, tunable=True)
    block = model.nodes[target.path].block
    keys, value = follow_fields(block, target.field)
    if len(keys) < len(target.field):
        # It raises the error that names the nearest choice.
        with_fields(block, [(target.field, 0.0)], target.path)
    local, tunable = ".".join(keys), parameters_of(block)
    value = tunable.get(local, value)
    kind = _type_of_field(model, target.path, local, value)
    return Parameter(f"{target.path}.{local}", value, kind, is_field=True, tunable=local in tunable)


def only_starts(model: Model, name: str) -> bool:
    """Whether a name is a state, or a field that does nothing but give a state its first value."""
    if not target_of(model, name).field:
        return name not in model.diagram.inputs
    path, field = _field_beside_states(model, name)
    return field is not None and field in start_fields(model, path)


def is_initial_state(model: Model, name: str) -> bool:
    """As `only_starts`, or a field that is a state's first value and has other uses too."""
    path, field = _field_beside_states(model, name)
    return only_starts(model, name) or (field is not None and is_first_value(model, path, field))


def doubt_about_start(model: Model, name: str) -> str | None:
    """Why it is not known whether a field does nothing but start a state, if it is not."""
    path, field = _field_beside_states(model, name)
    if field is None or field not in undecided_fields(model, path):
        return None
    return f"{name} may only be where a run starts: its block's constructor cannot be traced"


def _field_beside_states(model: Model, name: str) -> tuple[str, str | None]:
    """A block's path and the full name of its field, if this is a field of a block with states."""
    target = target_of(model, name)
    node = model.nodes.get(target.path)
    if not target.field or node is None or not (node.states or node.sampled):
        return target.path, None
    return target.path, full_field(model, target)


def full_field(model: Model, target: Target) -> str:
    """The dotted name that a target's field has in its block, with no alias or short form."""
    return ".".join(follow_fields(model.nodes[target.path].block, target.field)[0])


def follow_fields(value: Any, field: Sequence[str]) -> tuple[list[str], Any]:
    """The full path to a nested field, and its value. Without such a field, `[]` and `None`."""
    keys: list[str] = []
    for part in field:
        for key in field_path(value, [part]):
            if isinstance(value, tuple) and key.isdigit() and int(key) < len(value):
                value = value[int(key)]
            elif isinstance(value, Mapping) and key in value:
                value = value[key]
            elif is_record(value) and key in fields_of(value):
                value = getattr(value, key)
            else:
                return [], None
            keys.append(key)
    return keys, value


def _type_of_field(model: Model, path: str, local: str, value: Any) -> SignalType:
    """A field that holds a state's first value has that state's labels and bounds."""
    try:
        shape = np.shape(value)
    except ValueError:  # a ragged list
        shape = ()
    node = model.nodes[path]
    for name, state in (node.states | node.sampled).items():
        if isinstance(state.initial, str) and state.initial == local:
            started = model.types[f"{path}.{name}"]
            return SignalType(shape, labels=started.labels, bounds=started.bounds)
    # A constant's elements are shown under the labels of its output.
    output = model.types.get(f"{path}.y") if local == "value" else None
    return SignalType(shape, labels=output.labels if output else None)


def bad_parameter(name: str, problem: str) -> DiagramError:
    return DiagramError(Message(f"params: {problem}", Kind.BAD_PARAMETER, name=name))
