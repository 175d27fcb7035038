"""The run-time parameters of a block: finding them, and making copies with other values."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import numbers
import types
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from loopwright.compose.core.annotations import FieldType, field_types
from loopwright.compose.errors import DiagramError, suggest
from loopwright.compose.support import cpython


def setting(
    default: Any = dataclasses.MISSING,
    *,
    default_factory: Any = dataclasses.MISSING,
    init: bool = True,
    repr: bool = True,
    hash: bool | None = None,
    compare: bool = True,
    kw_only: Any = dataclasses.MISSING,
) -> Any:
    """Mark a field as structural: it is compiled in, so changing it compiles again.

    Parameters
    ----------
    default : optional
        The field's value if none is given.
    default_factory, init, repr, hash, compare, kw_only : optional
        As for `dataclasses.field`.

    Examples
    --------
    >>> from loopwright.compose import Block
    >>> class Bank(Block):
    ...     gain: float = 2.0
    ...     taps: tuple = setting((0, 3))
    >>> parameters_of(Bank())
    {'gain': 2.0}
    """
    return dataclasses.field(
        default=default,
        default_factory=default_factory,
        init=init,
        repr=repr,
        hash=hash,
        compare=compare,
        kw_only=kw_only,
        metadata={"setting": True},
    )


class Parameters(dict[Any, Any]):
    """What a field annotated `Mapping` holds: a read-only copy, whose numbers are parameters.

    The user's code reads the values, so integers and lists stay what they are. `origin` is
    anything that its block wants to find again in a copy with other values.
    """

    def __init__(self, values: Mapping[Any, Any], origin: Any = None) -> None:
        super().__init__((name, _kept(value)) for name, value in values.items())
        self.origin = origin

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("a block's parameters never change. Give new values with `params=`.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameters, (dict(self), self.origin)


class Wrapper:
    """A record that adds behaviour to another, `_lw_inner`, and has the same parameters."""

    _lw_inner: Any


def unwrapped(value: Any) -> Any:
    """The block as its user made it, without the wrappers that flattening put round it."""
    while isinstance(value, Wrapper):
        value = value._lw_inner
    return value


def rewrapped(value: Any, inner: Any) -> Any:
    """The wrappers of `value`, round another block."""
    if not isinstance(value, Wrapper):
        return inner
    twin = object.__new__(type(value))
    vars(twin).update(vars(value), _lw_inner=rewrapped(value._lw_inner, inner))
    return twin


def fields_of(block: Any) -> Mapping[str, dataclasses.Field[Any]]:
    """A block's fields by name."""
    kind: type = type(unwrapped(block))
    return _fields_by_name(kind)


@functools.lru_cache(maxsize=1024)
def _fields_by_name(kind: type) -> Mapping[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind)}


_AS_THEY_ARE = frozenset([float, bool, str, types.NoneType, Parameters])


def _kept(value: Any) -> Any:
    if type(value) is np.ndarray and value.dtype == float and value.flags.writeable:
        value = value.copy()
        value.flags.writeable = False
    return Parameters(value) if type(value) is dict else value


@functools.cache
def _tunable_names(kind: type) -> tuple[str, ...]:
    """The fields of a dataclass that may hold run-time parameters."""
    fields = dataclasses.fields(kind)
    return tuple(f.name for f in fields if not f.metadata.get("setting") and f.name != "period")


@functools.cache
def _tunable_types(kind: type) -> tuple[tuple[str, FieldType], ...]:
    return tuple((name, field_types(kind)[name]) for name in _tunable_names(kind))


@functools.cache
def _constructor_names(kind: type) -> tuple[str, ...] | None:
    """The fields that the constructor takes, or `None` if it takes more, such as an InitVar."""
    names = tuple(field.name for field in dataclasses.fields(kind) if field.init)
    return names if inspect.signature(kind).parameters.keys() == set(names) else None


def coerce_fields(record: Any) -> None:
    """Store each field of a frozen dataclass that is being built in the form of a parameter."""
    values = vars(record)
    kind: type = type(record)
    for name, wanted in _tunable_types(kind):
        if (value := values.get(name)) is not None and type(value) is not float:
            values[name] = _coerced(value, wanted)
            if type(value) is not np.ndarray and values[name] is not value:
                _check_meaning_is_kept(kind, name, value)


def _check_meaning_is_kept(kind: type, name: str, given: object) -> None:
    """A field holds a plain array, whatever kind of array it was given."""
    _refuse_mask(given, f"{kind.__name__}.{name}")
    if isinstance(given, np.matrix) and not any(
        is_ours(base) and name in getattr(base, "__dataclass_fields__", ()) for base in kind.__mro__
    ):
        warnings.warn(
            f"{kind.__name__}.{name} holds its np.matrix as a plain array, for which * and ** work "
            "element by element. Give it an array, and multiply with @.",
            stacklevel=cpython.stacklevel_outside("loopwright"),
        )


def _refuse_mask(given: object, name: str) -> None:
    if isinstance(given, np.ndarray) and np.any(getattr(given, "mask", False)):
        raise DiagramError(
            f"{name} would lose the mask of its array. Give it `.filled(value)` or `.compressed()`."
        )


def _coerced(value: Any, wanted: FieldType) -> Any:
    """Numbers become floats and read-only float arrays, unless the field asks for integers."""
    if type(value) in _AS_THEY_ARE:
        return value
    if type(value) is np.ndarray and _is_frozen(value):
        return value
    if is_record(value[0] if type(value) is tuple and value else value):
        return value
    if type(value) is dict and wanted.mapping:
        return Parameters(value)
    if wanted.integers:
        return np.asarray(value) if wanted.plain is np.ndarray else value
    if type(value) is not np.ndarray and isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, list | tuple | range | np.ndarray):
        try:
            array = np.array(value, order="C")
        except (ValueError, TypeError):
            array = np.array(None)
        if array.dtype.kind in "iuf" and (array.size or isinstance(value, np.ndarray)):
            array = array.astype(float, copy=False)
            array.flags.writeable = False
            return array if array.ndim else float(array)
        if isinstance(value, list):
            return tuple(value)
    return value


def _is_frozen(array: np.ndarray) -> bool:
    flags = array.flags
    return (
        flags.owndata
        and not flags.writeable
        and flags.c_contiguous
        and array.dtype == float
        and array.ndim > 0
    )


def is_parameter(value: Any) -> bool:
    return isinstance(value, float) or (type(value) is np.ndarray and value.dtype == float)


def is_record(value: Any) -> bool:
    """Whether this is an instance of a frozen dataclass, whose fields may be parameters too."""
    options = getattr(type(value), "__dataclass_params__", None)
    return options is not None and options.frozen


def is_ours(kind: type) -> bool:
    """Whether a class belongs to this project."""
    return kind.__module__.startswith("loopwright.")


def runs_user_code(value: Any) -> bool:
    """Whether a block, or anything in its fields, was written outside this project."""
    if isinstance(value, tuple | list):
        return any(map(runs_user_code, value))
    if type(value) is Parameters:
        return any(isinstance(item, list) or runs_user_code(item) for item in value.values())
    if is_record(value):
        fields = (getattr(value, name, None) for name in value.__dataclass_fields__)
        return not is_ours(type(value)) or any(map(runs_user_code, fields))
    return not isinstance(value, str | int | float | np.ndarray | np.ufunc | types.NoneType)


def _children(value: Any) -> Iterator[tuple[str, Any]]:
    value = unwrapped(value)
    if is_record(value):
        kind: type = type(value)
        for name in _tunable_names(kind):
            yield name, getattr(value, name, None)
    elif type(value) is tuple:
        yield from ((str(i), item) for i, item in enumerate(value) if is_record(item))
    elif type(value) is Parameters:
        for name, item in value.items():
            if isinstance(name, str) and "." not in name:
                yield name, _as_float(item)


def _as_float(item: Any) -> Any:
    return float(item) if isinstance(item, int | np.integer) and type(item) is not bool else item


def parameters_of(value: Any, prefix: str = "", beside: Any = None) -> dict[str, Any]:
    """Every parameter of a block by its dotted name, but for fields shared with `beside`."""
    found = {}
    for name, child in _children(value):
        if child is getattr(beside, name, None):
            continue
        if is_parameter(child):
            found[prefix + name] = child
        else:
            found |= parameters_of(child, f"{prefix}{name}.")
    return found


def constructor_parameters(block: Any) -> dict[str, Any]:
    """The parameters that a constructor takes, and so `params` can set: not those it derives."""
    fields = fields_of(block)
    return {n: v for n, v in parameters_of(block).items() if fields[n.partition(".")[0]].init}


def map_parameters(value: Any, convert: Callable[[str, Any], Any], prefix: str = "") -> Any:
    """A copy with `convert(name, value)` for each parameter. No constructor checks it."""
    if isinstance(value, Wrapper):
        return rewrapped(value, map_parameters(unwrapped(value), convert, prefix))
    changed = {
        name: convert(prefix + name, child)
        if is_parameter(child)
        else map_parameters(child, convert, f"{prefix}{name}.")
        for name, child in _children(value)
    }
    if all(changed[name] is child for name, child in _children(value)):
        return value
    if type(value) is tuple:
        return tuple(changed.get(str(i), item) for i, item in enumerate(value))
    if type(value) is Parameters:
        return Parameters(value | changed, value.origin)
    if not is_record(value):
        return value
    copy = object.__new__(type(value))
    # Only fields are copied: a cached property would carry old values into the copy.
    kind: type = type(value)
    cached = _cached_names(kind)
    kept = {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}
    kept |= {k: v for k, v in getattr(value, "__dict__", {}).items() if k not in cached}
    for name, child in (kept | changed).items():
        object.__setattr__(copy, name, child)
    return copy


@functools.lru_cache(maxsize=1024)
def _cached_names(kind: type) -> frozenset[str]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return frozenset(
        name for name, member in members if isinstance(member, functools.cached_property)
    )


def same_structure(first: Any, second: Any, tunable: bool = True) -> bool:
    """Whether two blocks differ at most in the values of their run-time parameters."""
    if first is second:
        return True
    if tunable and is_parameter(first) and is_parameter(second):
        return getattr(first, "shape", ()) == getattr(second, "shape", ())
    if type(first) is not type(second):
        return False
    if is_record(first):
        kind: type = type(first)
        free = _tunable_names(kind) if tunable else ()
        for name in getattr(first, "__dict__", {}).keys() | kind.__dataclass_fields__.keys():  # type: ignore[attr-defined]
            a, b = getattr(first, name, None), getattr(second, name, None)
            if (
                a is not b
                and name not in _cached_names(kind)
                and not same_structure(a, b, name in free)
            ):
                return False
        return True
    if type(first) is Parameters:
        held = dict(_children(first)), dict(_children(second))
        return list(first) == list(second) and all(
            same_structure(held[0][name], held[1][name])
            if tunable and name in held[0]
            else same_structure(first[name], second[name], tunable=False)
            for name in first
        )
    if isinstance(first, tuple | list):
        return len(first) == len(second) and all(
            same_structure(a, b, tunable and type(first) is tuple and is_record(a))
            for a, b in zip(first, second, strict=True)
        )
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    return isinstance(first, str | numbers.Number) and first == second


def field_path(value: Any, path: list[str]) -> list[str]:
    """A path in full: `["mass"]` stands for `["params", "mass"]`, if only one mapping has it.

    A block's other names for its fields, such as `num`, are replaced too.
    """
    value = unwrapped(value)
    fields = getattr(value, "__dataclass_fields__", {})
    if path[0] in fields:
        return path
    if field := dict(getattr(value, "_lw_aliases", ())).get(path[0]):
        return [field, *path[1:]]
    held = {name: getattr(value, name, None) for name, field in fields.items() if field.init}
    owners = [name for name, item in held.items() if type(item) is Parameters and path[0] in item]
    return [*owners, *path] if len(owners) == 1 else path


def with_fields(value: Any, changes: Sequence[tuple[list[str], Any]], owner: str) -> Any:
    """A copy, checked by its constructor, with new values at the given field paths."""
    if isinstance(value, Wrapper):
        return rewrapped(value, with_fields(unwrapped(value), changes, owner))
    kind: type = type(value)
    names = _constructor_names(kind) if is_record(value) else None
    # The fast path: a batch comes here for each member, most often with whole fields.
    if names and all(len(path) == 1 and path[0] in names for path, _ in changes):
        fields = {name: getattr(value, name) for name in names}
        fields |= {p[0]: _checked(item, fields[p[0]], f"{owner}.{p[0]}") for p, item in changes}
        return _built(owner, kind, **fields)
    if is_record(value):
        current = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        changes = [(field_path(value, path), new) for path, new in changes]
    elif isinstance(value, dict):
        current = dict(value)
    else:
        current = {str(i): item for i, item in enumerate(value)} if type(value) is tuple else {}
    updated = {}
    for name in dict.fromkeys(path[0] for path, _ in changes):
        if name not in current:
            known = [*map(str, current)]
            known += [str(k) for held in current.values() if type(held) is Parameters for k in held]
            raise DiagramError(f"{owner} has no parameter {name!r}. {suggest(name, known)}")
        here = [(path[1:], new) for path, new in changes if path[0] == name]
        whole = [new for path, new in here if not path]
        check = _checked_entry if isinstance(value, dict) else _checked
        child = check(whole[-1], current[name], f"{owner}.{name}") if whole else current[name]
        deeper = [change for change in here if change[0]]
        updated[name] = with_fields(child, deeper, f"{owner}.{name}") if deeper else child
    if type(value) is tuple:
        return tuple((current | updated).values())
    if type(value) is Parameters:
        return Parameters(current | updated, value.origin)
    if isinstance(value, dict):
        return current | updated
    return _built(owner, functools.partial(dataclasses.replace, value), **updated)


def _built(owner: str, build: Callable[..., Any], /, **fields: Any) -> Any:
    try:
        return build(**fields)
    except (ValueError, TypeError) as error:
        raise DiagramError(f"{owner}: {error}") from error
    except Warning:
        raise
    except Exception as error:
        raise DiagramError(f"{owner}: its constructor raises {error!r}.") from error


def _checked(new: Any, old: Any, name: str) -> Any:
    if isinstance(new, float) and type(old) is float:
        return float(new)
    if not is_parameter(old) or new is None:
        return new
    _refuse_mask(new, name)
    try:
        array = np.array(new, dtype=float)
    except (ValueError, TypeError):
        raise DiagramError(f"{name} takes numbers, not {new!r}.") from None
    array.flags.writeable = False
    return array if array.ndim else float(array)


def _checked_entry(new: Any, old: Any, name: str) -> Any:
    """An integer stays one if it can, as the user's code may count with it."""
    if isinstance(old, list | tuple) and isinstance(new, np.ndarray):
        return type(old)(new.tolist())
    new = _checked(new, _as_float(old), name)
    whole = _as_float(old) is not old and type(new) is float and new.is_integer()
    return int(new) if whole and abs(new) < 2**53 else new
