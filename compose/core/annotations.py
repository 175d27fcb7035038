"""What a field's annotation asks for, through aliases, unions and postponed evaluation."""

from __future__ import annotations

import builtins
import collections.abc
import dataclasses
import functools
import inspect
import numbers
import pathlib
import sys
import types
import typing
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias, get_args, get_origin

import numpy as np

from loopwright.compose.core import ports

# Where a name is looked for if it is imported only for type checkers.
USUAL_MODULES = (builtins, collections.abc, typing, pathlib, ports)
# An alias may refer to itself, so nested types are followed only this far.
MAX_DEPTH = 8


class NumberOrArray:
    """The `FieldType.plain` of a field annotated `Numbers`."""


Numbers: TypeAlias = Annotated[Any, NumberOrArray]
"""A field that takes a number, or a list or array of them."""


class FieldType(NamedTuple):
    """`plain` is the one type that a field takes beside `None`, if there is only one.

    With `integers` it names whole numbers and no floats, and with `mapping` it names a `Mapping`.
    """

    plain: Any
    integers: bool
    mapping: bool


@functools.lru_cache(maxsize=1024)
def field_types(kind: type) -> dict[str, FieldType]:
    """The type of each field of a dataclass."""
    found = {}
    for field in dataclasses.fields(kind):
        owner = next((b for b in kind.__mro__ if field.name in inspect.get_annotations(b)), kind)
        local = vars(owner).get("_lw_field_types", {}).get(field.name)
        found[field.name] = local or _resolved(field.type, _Scope(_module_names(owner)))
    return found


def resolve_local_names(kind: type, outer: Mapping[str, Any], local: Mapping[str, Any]) -> None:
    """Resolve a class's annotations now, if its scope has names that its module will not have."""
    if local is not _module_names(kind):
        scope = _Scope({**outer, **local})
        annotations = inspect.get_annotations(kind).items()
        kind._lw_field_types = {name: _resolved(item, scope) for name, item in annotations}  # type: ignore[attr-defined]


def _module_names(kind: type) -> Mapping[str, Any]:
    return getattr(sys.modules.get(kind.__module__), "__dict__", {})


class _UnknownType(type):
    def __getattr__(cls, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return _usual(name)

    def __getitem__(cls, items: Any) -> Any:
        return types.GenericAlias(cls, items)


class _Unknown(metaclass=_UnknownType):
    """Stands for a name that cannot be found, so that the rest of its annotation still counts."""


def _usual(name: str) -> Any:
    return next((vars(module)[name] for module in USUAL_MODULES if name in vars(module)), _Unknown)


class _Scope(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        return _usual(name)


def _resolved(annotation: Any, scope: _Scope) -> FieldType:
    options = {get_origin(o) or o for o in _options(annotation, scope, 0)} - {types.NoneType}
    named = [kind for kind in _named(annotation, scope, 0) if isinstance(kind, type)]
    reals = [kind for kind in named if issubclass(kind, numbers.Real) and kind is not bool]
    return FieldType(
        options.pop() if len(options) == 1 else None,
        bool(reals) and all(issubclass(kind, numbers.Integral) for kind in reals),
        any(issubclass(kind, Mapping) and not issubclass(kind, dict) for kind in named),
    )


def _options(annotation: Any, scope: _Scope, depth: int) -> Iterator[Any]:
    """The members of a union, with text evaluated and aliases opened."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    inner: Any
    if isinstance(annotation, str):
        inner = [_evaluated(annotation, scope)]
    elif isinstance(annotation, typing.ForwardRef):
        inner = [annotation.__forward_arg__]
    elif origin is Annotated:
        inner = [NumberOrArray if arguments[-1] is NumberOrArray else arguments[0]]
    elif origin in (typing.Union, types.UnionType, typing.Final):
        inner = arguments
    elif origin is Literal:
        inner = map(type, arguments)
    elif isinstance(annotation, typing.NewType):
        inner = [annotation.__supertype__]
    elif type(annotation).__name__ == "TypeAliasType":  # the `type` statement of Python 3.12
        inner = [annotation.__value__]
    else:
        known = origin is not None or isinstance(annotation, type)
        yield annotation if known else types.NoneType if annotation is None else _Unknown
        return
    for item in inner if depth < MAX_DEPTH else ():
        yield from _options(item, scope, depth + 1)


def _named(annotation: Any, scope: _Scope, depth: int) -> Iterator[Any]:
    """Every type in an annotation, also those of a container's items."""
    for option in _options(annotation, scope, depth):
        yield (kind := get_origin(option) or option)
        # An array's first argument is its shape, which always names `int`.
        items = get_args(option)[1:] if kind is np.ndarray else get_args(option)
        for item in items if depth < MAX_DEPTH else ():
            yield from _named(item, scope, depth + 1)


def _evaluated(text: str, scope: _Scope) -> Any:
    """An annotation is the source of the user's own class, and never comes from a data file."""
    try:
        return eval(text, {}, scope)
    except Exception:  # an annotation may be any text, such as a unit
        return _Unknown
