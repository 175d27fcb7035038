"""Reading the members that `Block` lists, whatever a subclass has named its fields and ports."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Iterable, Iterator
from types import CodeType
from typing import Any

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import is_ours, unwrapped
from loopwright.compose.core.ports import Declaration
from loopwright.compose.core.subclassing import own_names

# The methods beside `output` that hold a block's equations.
METHODS = ("derivative", "update", "guard", "reset", "constrain", "require")
# The attributes that are read once, when a diagram is validated.
ATTRIBUTES = (
    "period",
    "traceable",
    "guard_direction",
    "event_labels",
    "fires_at_start",
    "exclusive_events",
    "ends_run",
    "polls",
)


def definitions(kind: type, name: str) -> Iterator[tuple[type, Any]]:
    """Each (class, member) of this name, nearest first. Fields and ports do not count."""
    for base in kind.__mro__:
        if name in vars(base):
            member = vars(base)[name]
            is_field = name in inspect.get_annotations(base) and name in own_names(base)
            if not (is_field or isinstance(member, Declaration)):
                yield base, member


def definer(kind: type, name: str) -> type:
    """The nearest class that defines a member, or `object` if none does."""
    return next((base for base, _ in definitions(kind, name)), object)


def changed_equations(kind: type, base: type) -> list[str]:
    """The methods with equations that a class has added or replaced since one of its bases."""
    names = ["output", *METHODS, *(name for name in dir(kind) if name.startswith("output_"))]
    return [
        name
        for name in names
        if definer(kind, name) is not definer(base, name)
        and (hasattr(base, name) or callable(getattr(kind, name)))
    ]


def period_of(block: Block) -> float | None:
    """A block's period. A port or a state of that name is none."""
    period = getattr(block, "period", None)
    return None if isinstance(period, Declaration) else period


def computed_attributes(block: Block) -> list[Any]:
    """The values of those `ATTRIBUTES` that a user's class works out, perhaps from parameters."""
    block = unwrapped(block)
    kind: type = type(block)
    return [getattr(block, name) for name in _computed_names(kind)]


@functools.lru_cache(maxsize=1024)
def _computed_names(kind: type) -> list[str]:
    members = ((name, *found) for name in ATTRIBUTES for found in definitions(kind, name))
    return [name for name, owner, member in members if function_of(member) and not is_ours(owner)]


def has_jumps(block: Block) -> bool:
    """Whether a block says when its outputs jump."""
    return type(unwrapped(block)).jumps is not Block.jumps


def names_in_constructor(block: Block) -> set[str]:
    """What the `__post_init__` of a user's class mentions."""
    found = names_in_code(type(unwrapped(block)), ["__post_init__"], own_code=False)
    return found - {"__post_init__"}


def has_own_constructor(block: Block) -> bool:
    """Whether a user's class has a `__post_init__`."""
    return bool(names_in_constructor(block))


def type_name(block: Block) -> str:
    return type(unwrapped(block)).__name__


def polls(block: Block) -> bool | None:
    """A block's `polls`, unless it has been given another `update` since that was declared."""
    kind = type(block)
    owner, declared = next(definitions(kind, "polls"))
    if isinstance(declared, property):
        declared = declared.__get__(block)
    order = kind.__mro__.index
    current = order(owner) <= order(definer(kind, "update"))
    return declared if current and isinstance(declared, bool) else None


def names_in_code(kind: type, members: Iterable[str], own_code: bool = True) -> set[str]:
    """These names, and every name or text in the methods and properties that they lead to.

    Without `own_code`, the methods of this project's classes are left out.
    """
    found, pending = set[str](), list(members)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            for owner, member in definitions(kind, name):
                code = getattr(function_of(member), "__code__", None)
                if code is not None and owner is not Block and (own_code or not is_ours(owner)):
                    pending += _words(code)
    return found


def function_of(member: Any) -> Any:
    """The function behind a method or a property, without its decorators."""
    if isinstance(member, property):
        member = member.fget
    elif isinstance(member, functools.cached_property):
        member = member.func
    return inspect.unwrap(member) if inspect.isroutine(member) else None


def _words(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _words(constant)
        elif isinstance(constant, str):
            yield constant
