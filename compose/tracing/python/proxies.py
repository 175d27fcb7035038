"""The stand-ins for objects and containers, which traced code may read but not change."""

from __future__ import annotations

import collections
import functools
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from loopwright.compose.tracing.numpy.indexing import sequence_item
from loopwright.compose.tracing.numpy.symbols import (
    NUMBERS,
    Symbol,
    SymbolArray,
    as_python,
    has_symbols,
    sample,
)
from loopwright.compose.tracing.paths import HiddenState, SideEffect, genuine, refuse

if TYPE_CHECKING:
    from loopwright.compose.tracing.python.shadows import Shadows

# Stands for a name that has no value.
MISSING = object()
# The special members that a proxy's class does not forward to its target.
_UNSHADOWED = {
    *("__class__", "__dict__", "__weakref__", "__new__", "__init__", "__del__"),
    *("__getattribute__", "__getattr__", "__setattr__", "__delattr__"),
    *("__init_subclass__", "__class_getitem__"),
}


def hidden_state_error(what: str) -> HiddenState:
    return HiddenState(f"it has hidden state: it {what}")


def hidden_state(what: str) -> NoReturn:
    refuse(str(hidden_state_error(what)), HiddenState)


def contents(cell: types.CellType) -> Any:
    """What a variable of a closure holds, or `MISSING`."""
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


def own_attributes(value: object) -> dict[str, Any]:
    """An object's `__dict__`, or an empty one, found without asking its `__getattr__`."""
    try:
        return type(value).__getattribute__(value, "__dict__")
    except AttributeError:
        return {}


def original(value: Any) -> Any:
    """What a shadow stands for."""
    if issubclass(type(value), Proxy):
        return object.__getattribute__(value, "_target")
    if type(value) is tuple:
        return tuple(map(original, value))
    return value


class Proxy:
    """Stands for an object, a class, a module or a library's function."""

    __slots__ = ("__dict__", "_fresh", "_shadows", "_target")

    def __init__(self, shadows: Shadows, target: object, fresh: bool = False) -> None:
        for name, value in (("_shadows", shadows), ("_target", target), ("_fresh", fresh)):
            object.__setattr__(self, name, value)

    def __getattribute__(self, name: str) -> Any:
        if name == "__class__":
            return type(original(self))
        return object.__getattribute__(self, "_shadows").attribute(self, name)

    def __setattr__(self, name: str, value: object) -> None:
        shadows = object.__getattribute__(self, "_shadows")
        member = member_of(type(original(self)), name)
        if isinstance(member, property) and member.fset is not None:
            shadows.of(member.fset)(self, value)
        elif is_fresh(self):
            setattr(original(self), name, value)
        else:
            shadows.assign(self, name, value)

    def __delattr__(self, name: str) -> None:
        hidden_state(f"deletes the attribute {name}")

    def __eq__(self, other: object) -> Any:
        return original(self) == original(other)

    def __hash__(self) -> int:
        return hash(original(self))

    def __repr__(self) -> str:
        return repr(original(self))


def is_fresh(value: object) -> bool:
    """Whether the traced code made this object itself, and so may change it."""
    return issubclass(type(value), Proxy) and object.__getattribute__(value, "_fresh")


def written_on(proxy: Proxy) -> dict[str, Any]:
    """The attributes that were set on a proxy itself, as `object.__setattr__` does."""
    return Proxy.__dict__["__dict__"].__get__(proxy)


class Callee(Proxy):
    """Stands for a class, or for a function whose code is not shadowed."""

    __slots__ = ()

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        return object.__getattribute__(self, "_shadows").call(original(self), arguments, options)

    def __getitem__(self, key: Any) -> Any:
        return original(self)[original(key)]

    def __or__(self, other: Any) -> Any:
        return original(self) | original(other)

    def __ror__(self, other: Any) -> Any:
        return original(other) | original(self)


class Forbidden:
    """Stands for something that changes whenever it is used."""

    def __init__(self, effect: SideEffect) -> None:
        self._effect = effect

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        refuse(str(self._effect), type(self._effect))

    __getattr__ = __call__ = __iter__ = __next__ = __enter__ = __exit__ = _refuse


class UnheldLock(Forbidden):
    """Stands for a lock. A `with` leaves it as it was, and so need not take it."""

    def __enter__(self) -> bool:  # type: ignore[override]
        return True

    def __exit__(self, *details: object) -> None:  # type: ignore[override]
        return None


def _read_only(base: Any, changes: str) -> type:
    def change(*arguments: object, **options: object) -> NoReturn:
        hidden_state(f"changes a {base.__name__} that outlasts the call")

    def getitem(self: Any, key: Any) -> Any:
        if type(key) is Symbol and base is dict:
            # A key that is missing raises on its own path.
            key = next((own for own in self if isinstance(own, NUMBERS) and key == own), MISSING)
            if key is MISSING:
                raise genuine(KeyError("a signal"))
        elif type(key) is Symbol and (item := sequence_item(self, key)) is not NotImplemented:
            if type(item) is not SymbolArray:
                return item if isinstance(self[0], np.generic) else as_python(item)
            if isinstance(self[0], np.ndarray):
                return item
            return READ_ONLY[tuple if isinstance(self[0], tuple) else list](item.tolist())
        return base.__getitem__(self, key)

    def add(self: Any, key: Any, value: Any) -> None:
        """A new key may be that of a memo, which `writes.py` judges."""
        if has_symbols([key]) or key in self:
            change()
        base.__setitem__(self, key, value)

    def setdefault(self: Any, key: Any, value: Any = None) -> Any:
        if has_symbols([key]) or key not in self:
            add(self, key, value)
        return self[key]

    names = [n for n in f"{changes} {_CHANGES}".split() if hasattr(base, n)]
    members: dict[str, Any] = dict.fromkeys(names, change) | {"__slots__": ()}
    if base is not set:
        members["__getitem__"] = getitem
    members |= {"__reduce_ex__": lambda self, _: (base, (base(self),))}
    if base is dict:
        members |= {"__setitem__": add, "setdefault": setdefault}
    if base is collections.deque:
        members |= dict.fromkeys(["copy", "__copy__"], lambda self: base(self, self.maxlen))
    return type(base.__name__, (base,), members)


# The methods by which any container may change. Each has some more of its own.
_CHANGES = "__setitem__ __delitem__ __iadd__ __imul__ __ior__ clear pop remove update"
# The shadow's class for each kind of container,
READ_ONLY: dict[type, Any] = {
    tuple: _read_only(tuple, ""),
    list: _read_only(list, "append extend insert reverse sort"),
    dict: _read_only(dict, "popitem"),
    set: _read_only(set, "add discard __iand__ __isub__ __ixor__"),
    collections.deque: _read_only(
        collections.deque, "append appendleft extend extendleft insert popleft reverse rotate"
    ),
}
# and the class that each shadow stands for.
BASES: dict[type, type] = {shadow: base for base, shadow in READ_ONLY.items()}
BASES[SymbolArray] = np.ndarray


def type_of(value: object) -> type:
    kind = type(sample(original(value)))
    return BASES.get(kind, kind)


def member_of(kind: type, name: str) -> Any:
    return next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), MISSING)


@functools.lru_cache(maxsize=512)
def proxy_class(kind: type) -> type:
    """Python looks for special methods on the class, so each class needs a proxy of its own."""

    def forward(name: str) -> Callable[..., Any]:
        return lambda self, /, *arguments, **options: getattr(self, name)(*arguments, **options)

    members: dict[str, Any] = {"__slots__": (), "__hash__": Proxy.__hash__}
    for base in kind.__mro__[-2::-1]:
        for name, member in vars(base).items():
            if name.startswith("__") and name not in _UNSHADOWED:
                if callable(member):
                    members[name] = forward(name)
                elif name in ("__dataclass_fields__", "__dataclass_params__", "__array_ufunc__"):
                    members[name] = member
    return type(kind.__name__, (Proxy,), members)
