"""What a name in `params` stands for."""

from __future__ import annotations

import numbers
from typing import NamedTuple

from loopwright.compose.core.parameters import field_path, fields_of, parameters_of, unwrapped
from loopwright.compose.errors import DiagramError, Kind, Message, suggest
from loopwright.compose.model.flat import Model


class Target(NamedTuple):
    """A `field` of the block at `path`, or `signals`: a state, or the ports of an exposed input."""

    path: str
    field: list[str]
    signals: tuple[str, ...]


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


def bad_parameter(name: str, problem: str) -> DiagramError:
    return DiagramError(Message(f"params: {problem}", Kind.BAD_PARAMETER, name=name))
