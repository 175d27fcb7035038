"""`loopwright blocks`: the types that a model file can use."""

from __future__ import annotations

import dataclasses
import inspect
from itertools import groupby
from typing import Annotated

import typer

from loopwright.cli.options import Imports
from loopwright.compose import Block, DataError, Input, Output, SampledState, State
from loopwright.compose.errors import suggest
from loopwright.compose.files.registry import known_types
from loopwright.compose.files.values import default_of, init_fields

ROLES = {"inputs": Input, "outputs": Output, "states": State, "sampled states": SampledState}


def blocks(
    name: Annotated[str | None, typer.Argument(metavar="[TYPE]", help="One to describe.")] = None,
    imports: Imports = None,
) -> None:
    """List the block types, or describe one."""
    types = known_types(imports or ())
    if name is None:
        _list({name: kind for name, kind in types.items() if issubclass(kind, Block)})
    elif name in types:
        _describe(name, types[name])
    else:
        raise DataError(f"there is no block type {name!r}. {suggest(name, types)}")


def _list(types: dict[str, type]) -> None:
    width = max(map(len, types), default=0)
    ordered = sorted(types.items(), key=lambda item: (_family(item[1]), item[0]))
    for family, members in groupby(ordered, key=lambda item: _family(item[1])):
        print(family)
        for name, kind in members:
            summary = " ".join(_help(kind).partition("\n\n")[0].split()).partition(". ")[0]
            print(f"  {name:{width}}  {summary.rstrip('.')}")


def _family(kind: type) -> str:
    package, *inside = kind.__module__.split(".")
    if package == "loopwright":
        # The general blocks are listed by module, which is finer than their folder.
        is_general = inside[0] == "blocks" and inside[1] not in ("adp", "mpc")
        return ".".join(inside[: 3 if is_general else 2])
    return "imported" if package.startswith("loopwright_user_") else package


def _help(kind: type) -> str:
    return inspect.cleandoc(kind.__doc__ or "")


def _describe(name: str, kind: type) -> None:
    print(f"{name}\n\n{_help(kind)}\n")
    defaults = {key: default_of(field) for key, field in init_fields(kind).items()}
    fields = [
        f"{key} (required)" if value is dataclasses.MISSING else f"{key} = {value!r}"
        for key, value in defaults.items()
    ]
    print(f"fields: {', '.join(fields) or 'none'}")
    if not issubclass(kind, Block):
        return
    declared = _declarations(kind)
    for role, declaration in ROLES.items():
        ports = [
            f"{key} ({port.unit})" if port.unit else key
            for key, port in declared.items()
            if isinstance(port, declaration)
        ]
        if ports:
            print(f"{role}: {', '.join(ports)}")
    if kind.declare is not Block.declare:
        print("Its ports can depend on its fields. `loopwright draw` shows those of a model.")


def _declarations(kind: type[Block]) -> dict[str, Input | Output | State | SampledState]:
    """The ports that a block has with its defaults, or else those known without its fields."""
    try:
        return kind().declare()
    except (TypeError, ValueError):
        bare = object.__new__(kind)
    try:
        return bare.declare()
    except (AttributeError, KeyError, TypeError):
        return Block.declare(bare)
