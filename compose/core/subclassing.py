"""Making a subclass of `Block` a frozen dataclass whose numbers are parameters.

Nothing here may cache what it finds: a decorator, or a pickle, can add members to a class later.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from loopwright.compose.core.annotations import resolve_local_names
from loopwright.compose.core.parameters import coerce_fields, is_ours
from loopwright.compose.core.ports import Declaration
from loopwright.compose.errors import DiagramError, LoopwrightError, suggest
from loopwright.compose.support import cpython

RESERVED_PREFIX = "_lw_"
# Every block is asked these, so nothing else can take their place. Each with its arguments.
ALWAYS_CALLED = {
    "declare": (),
    "reads": ("method",),
    "specialize": ("inputs",),
    "jumps": ("t_end",),
}
# Users' fields may have these names, and must not inherit our member as their default.
NO_DEFAULTS = ("caption", "polls", "runs_code")


class ArgumentError(LoopwrightError, TypeError):
    """A block's constructor was called with arguments that it does not take."""


def make_record(kind: Any) -> None:
    """Prepare a class, from its `__init_subclass__`."""
    resolve_local_names(
        kind, *cpython.caller_names(("make_record", "__init_subclass__", "__new__"))
    )
    validate = getattr(kind, "__post_init__", None)
    if "__post_init__" in vars(kind) or validate is None:
        kind.__post_init__ = _coercing(validate)
    _prepare_defaults(kind)
    generated = "__init__" not in vars(kind)
    dataclasses.dataclass(frozen=True, eq=False)(kind)
    if generated:
        kind.__init__ = _explaining(kind.__init__)
    kind.__setattr__ = _refuse_change
    _check_names(kind)


def declarations_of(kind: type) -> dict[str, Declaration]:
    """The ports and states that are attributes of a class."""
    members = {name: member for base in kind.__mro__[::-1] for name, member in vars(base).items()}
    return {name: member for name, member in members.items() if isinstance(member, Declaration)}


def own_names(kind: type) -> set[str]:
    """The names of a class's fields, ports and states."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {field.name for field in fields}.union(declarations_of(kind))


def _coercing(validate: Callable[..., None] | None) -> Callable[..., None]:
    """A `__post_init__` before and after which the fields are in the form of parameters."""

    def __post_init__(self: Any, *arguments: Any) -> None:
        coerce_fields(self)
        if validate is not None:
            validate(self, *arguments)
            coerce_fields(self)

    return __post_init__ if validate is None else functools.wraps(validate)(__post_init__)


def _explaining(init: Callable[..., None]) -> Callable[..., None]:
    """A constructor that names the remedy for a wrong argument."""

    @functools.wraps(init)
    def __init__(self: Any, /, *arguments: Any, **keywords: Any) -> None:
        try:
            init(self, *arguments, **keywords)
        except TypeError:
            signature = inspect.signature(init.__get__(self))
            try:
                signature.bind(*arguments, **keywords)
            except TypeError as error:
                fault = _argument_fault(type(self), [*signature.parameters], keywords, error)
                raise ArgumentError(f"{type(self).__name__}: {fault}") from None
            raise

    return __init__


def _argument_fault(kind: Any, fields: list[str], keywords: Iterable[str], error: Exception) -> str:
    plain = [
        name
        for base in kind.__mro__
        if not is_ours(base)
        for name, value in vars(base).items()
        if isinstance(value, int | float | str | list | tuple | np.ndarray)
        and not name.startswith("_")
        and name not in (*fields, *inspect.get_annotations(base))
        and not any(name in vars(ours) for ours in kind.__mro__ if is_ours(ours))
    ]
    annotate = "`{0}` has no annotation, so it is no field. Write `{0}: float = ...` in the class."
    for name in (name for name in keywords if name not in fields):
        if name in plain:
            return annotate.format(name)
        if name in declarations_of(kind):
            return f"{name!r} is a port or a state, and no field. Wire it, or use `params`."
        if field := dict(kind._lw_aliases).get(name):
            return f"there is no field {name!r}. Did you mean {field!r}?"
        return f"there is no field {name!r}. {suggest(name, fields)}"
    listed = f"{error}. Its fields are: {', '.join(fields) or 'none'}."
    return f"{listed} {annotate.format(plain[0])}" if plain else listed


def _prepare_defaults(kind: type) -> None:
    for name in inspect.get_annotations(kind):
        if isinstance(default := vars(kind).get(name), list | np.ndarray):
            # Dataclasses refuse such a default, but it becomes read-only in each block.
            setattr(kind, name, dataclasses.field(default_factory=default.copy))
        elif name in NO_DEFAULTS and name not in vars(kind):
            owner = next(base for base in kind.__mro__ if name in vars(base))
            if is_ours(owner):
                setattr(kind, name, dataclasses.field())


def _check_names(kind: type) -> None:
    for name in own_names(kind):
        reserved = name.startswith(RESERVED_PREFIX) and not is_ours(kind)
        # The engine looks up `specialize` and `jumps` on the class, where a field with no
        # default leaves them as they are.
        hides = name in ("declare", "reads") or not callable(getattr(kind, name, None))
        if reserved or (name in ALWAYS_CALLED and hides):
            raise DiagramError(
                f"{kind.__name__}: {name!r} is reserved by Block, so it cannot name a field, a "
                "port or a state. Choose another name."
            )
    for name, arguments in ALWAYS_CALLED.items():
        method = vars(kind).get(name)
        if inspect.isfunction(method) and not accepts(method, "self", *arguments):
            raise DiagramError(
                f"{kind.__name__}: {name!r} is reserved by Block, for the method "
                f"`{name}({', '.join(['self', *arguments])})`. Give your helper another name."
            )


def accepts(function: Callable[..., Any], *arguments: object) -> bool:
    """Whether a function's signature lets it be called with these arguments."""
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    return True


def _refuse_change(block: Any, name: str, value: Any) -> None:
    raise dataclasses.FrozenInstanceError(
        f"cannot set {name}: a {type(block).__name__} never changes. Declare a parameter as an "
        f"annotated field (`{name}: float`) with no __init__, and what changes as a State."
    )
