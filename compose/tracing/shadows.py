"""Stand-ins for all that traced code can reach, in which `math.sin` and the like take symbols.

A function's shadow is the same code with other globals, so no source is needed and nothing of the
user's changes. Shadows refuse to be changed, which shows hidden state on any path, and they note
what was read, which shows later whether a trace still holds.
"""

from __future__ import annotations

import builtins
import collections
import enum
import functools
import logging
import operator
import random
import sys
import types
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from loopwright.compose.core.parameters import Parameters
from loopwright.compose.tracing.functions import array_function
from loopwright.compose.tracing.indexing import sequence_item
from loopwright.compose.tracing.paths import SHADOW_MARK, SideEffect, refuse, sealed
from loopwright.compose.tracing.symbols import (
    FUNCTIONS,
    NUMBERS,
    Symbol,
    SymbolArray,
    as_python,
    has_symbols,
    lift,
    numeric,
    sample,
)
from loopwright.compose.tracing.ufuncs import array_ufunc, lifted

NUMERICAL = frozenset(["numpy", "scipy", "pandas"])
LIBRARIES = NUMERICAL | {"control", "networkx", "pint", "_pytest"}
# The results of their functions depend on their arguments alone.
PURE = frozenset(["numpy", "math", "builtins", "operator", "_operator", "functools", "_functools"])
ATOMS = (*NUMBERS, complex, str, bytes, range, slice, types.NoneType, enum.Enum, np.dtype, Symbol)
RANDOM = (np.random.Generator, np.random.RandomState, random.Random)
OUTPUTS = (print, input, open, warnings.warn)
MISSING = object()
_UNSHADOWED = {
    *[
        "__class__",
        "__dict__",
        "__weakref__",
        "__new__",
        "__init__",
        "__del__",
        "__init_subclass__",
    ],
    *["__getattribute__", "__getattr__", "__setattr__", "__delattr__", "__class_getitem__"],
}


def _hidden_state(what: str) -> NoReturn:
    refuse(f"it has hidden state: it {what}", SideEffect)


def _library_of(module: Any) -> str | None:
    """The library that a module's name belongs to, or `None` if its code is to be shadowed."""
    name = str(module)
    root = name.partition(".")[0]
    if name.startswith("loopwright.compose"):
        return "loopwright"
    if root in LIBRARIES:
        return root
    if root not in sys.stdlib_module_names:
        return None
    # A user's file may have the name of a module of Python's own.
    file = getattr(sys.modules.get(root), "__file__", None)
    return root if file is None or file.startswith(sys.base_prefix) else None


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

    def __init__(self, shadows: Shadows, target: Any, fresh: bool = False) -> None:
        for name, value in (("_shadows", shadows), ("_target", target), ("_fresh", fresh)):
            object.__setattr__(self, name, value)

    def __getattribute__(self, name: str) -> Any:
        if name == "__class__":
            return type(original(self))
        return object.__getattribute__(self, "_shadows").attribute(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if not is_fresh(self):
            _hidden_state(f"sets the attribute {name}")
        member = _member(type(original(self)), name)
        if isinstance(member, property) and member.fset is not None:
            object.__getattribute__(self, "_shadows").of(member.fset)(self, value)
        else:
            setattr(original(self), name, value)

    def __delattr__(self, name: str) -> None:
        _hidden_state(f"deletes the attribute {name}")

    def __eq__(self, other: object) -> Any:
        return original(self) == original(other)

    def __hash__(self) -> int:
        return hash(original(self))

    def __repr__(self) -> str:
        return repr(original(self))


def is_fresh(proxy: Proxy) -> bool:
    """Whether the traced code made this object itself, and so may change it."""
    return object.__getattribute__(proxy, "_fresh")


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

    def __init__(self, what: str) -> None:
        self._what = what

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        _hidden_state(self._what)

    __getattr__ = __call__ = __iter__ = __next__ = _refuse


class Globals(dict[str, Any]):
    """The globals of a shadowed function. What it holds itself was written by that function."""

    def __init__(self, shadows: Shadows, real: dict[str, Any]) -> None:
        own = {"__builtins__": vars(builtins) | {"__import__": shadows.load}, SHADOW_MARK: True}
        super().__init__(own | {n: real.get(n) for n in ("__name__", "__package__", "__spec__")})
        self.shadows, self.real, self.size = shadows, real, len(self)

    def __missing__(self, name: str) -> Any:
        value = self.shadows.read(self.real, name)
        return self.shadows.of(vars(builtins)[name] if value is MISSING else value)


def _read_only(base: type, changes: str) -> type:
    def change(*arguments: Any, **options: Any) -> NoReturn:
        _hidden_state(f"changes a {base.__name__} that outlasts the call")

    def getitem(self: Any, key: Any) -> Any:
        if type(key) is Symbol and base is dict:
            # A key that is missing raises on its own path.
            key = next((own for own in self if isinstance(own, NUMBERS) and key == own), MISSING)
            if key is MISSING:
                error = KeyError("a signal")
                vars(error)[SHADOW_MARK] = True
                raise error
        elif type(key) is Symbol and (item := sequence_item(self, key)) is not NotImplemented:
            if type(item) is not SymbolArray:
                return item if isinstance(self[0], np.generic) else as_python(item)
            if isinstance(self[0], np.ndarray):
                return item
            return READ_ONLY[tuple if isinstance(self[0], tuple) else list](item.tolist())
        return base.__getitem__(self, key)  # type: ignore[attr-defined]

    names = [n for n in f"{changes} {_CHANGES}".split() if hasattr(base, n)]
    members = dict.fromkeys(names, change) | {"__slots__": ()}
    members |= {} if base is set else {"__getitem__": getitem}
    members |= {"__reduce_ex__": lambda self, _: (base, (base(self),))}
    if base is collections.deque:
        members |= dict.fromkeys(["copy", "__copy__"], lambda self: base(self, self.maxlen))
    return type(base.__name__, (base,), members)


_CHANGES = "__setitem__ __delitem__ __iadd__ __imul__ __ior__ clear pop remove update"
READ_ONLY: dict[type, Any] = {
    tuple: _read_only(tuple, ""),
    list: _read_only(list, "append extend insert reverse sort"),
    dict: _read_only(dict, "popitem setdefault"),
    set: _read_only(set, "add discard __iand__ __isub__ __ixor__"),
    collections.deque: _read_only(
        collections.deque, "append appendleft extend extendleft insert popleft reverse rotate"
    ),
}
_BASES = {shadow: base for base, shadow in READ_ONLY.items()} | {SymbolArray: np.ndarray}


def _type_of(value: Any) -> type:
    kind = type(sample(original(value)))
    return _BASES.get(kind, kind)


def _member(kind: type, name: str) -> Any:
    return next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), MISSING)


@functools.lru_cache(maxsize=512)
def _proxy_class(kind: type) -> type:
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


class Shadows:
    """The shadows of one trace, made as the code reaches for them.

    Parameters
    ----------
    rewrite : callable, optional
        Gives the shadow to use for a function, from the function and its plain shadow.
    """

    def __init__(self, rewrite: Callable[..., Any] | None = None) -> None:
        self.rewrite = rewrite
        # Whether the code reached something whose changes cannot be seen from here.
        self.opaque = False
        self._made: dict[int, tuple[Any, Any]] = {}
        self._reads: dict[tuple[int, str], tuple[Mapping[str, Any], Any]] = {}
        self._checks: list[Callable[[], bool]] = []
        self._globals: dict[int, Globals] = {}
        self._cells: dict[int, tuple[types.CellType, types.CellType, Any]] = {}
        self._functions: list[tuple[Any, dict[str, Any]]] = []

    def unchanged(self) -> bool:
        """Whether all that the code read is certain to be as it was."""
        return (
            not self.opaque
            and all(
                _same(names.get(name, MISSING), value)
                for (_, name), (names, value) in self._reads.items()
            )
            and all(check() for check in self._checks)
        )

    def refuse_writes(self) -> None:
        """Refuse code that has assigned to a global or to a variable of its closure."""
        for names in self._globals.values():
            if len(names) > names.size:
                written = [name for name in list(names)[names.size :] if name[:2] != "__"]
                if written:
                    _hidden_state(f"sets the global {written[0]}")
        if any(contents(cell) is not value for _, cell, value in self._cells.values()):
            _hidden_state("sets a nonlocal variable")
        for function, attributes in self._functions:
            if any(attributes.get(name, MISSING) is not v for name, v in vars(function).items()):
                _hidden_state("sets an attribute of a function")

    def read(self, names: Mapping[str, Any], name: str, owner: Any = None) -> Any:
        """Look up a name, and note what was found."""
        value = names.get(name, MISSING)
        self._reads[id(names if owner is None else owner), name] = names, value
        return value

    def load(self, name: str, names: Any = None, _: Any = None, *rest: Any) -> Any:
        """`__import__`, for an `import` statement inside a function."""
        module = builtins.__import__(name, names, None, *rest)
        # C code imports through the built-ins of whichever function is running.
        return module if rest and type(rest[0]) is list else self.of(module)

    def of(self, value: Any) -> Any:
        """The shadow of a value."""
        if isinstance(value, ATOMS) or issubclass(type(value), Proxy):
            return value
        if id(value) not in self._made:
            # Until it is made, what refers back to it gets the value itself.
            self._made[id(value)] = value, value
            shadow = self._make(value)
            self._made[id(value)] = value, shadow
            self._made[id(shadow)] = shadow, shadow
        return self._made[id(value)][1]

    def _make(self, value: Any) -> Any:
        kind = type(value)
        if kind is types.FunctionType:
            return self._function(value)
        if kind in (np.ndarray, SymbolArray):
            return self._array(value)
        if kind in READ_ONLY:
            return self._container(value)
        if kind is Parameters:
            return Parameters({name: self.of(item) for name, item in value.items()})
        if isinstance(
            owner := getattr(value, "__self__", value) if callable(value) else value, RANDOM
        ):
            return Forbidden("draws random numbers (declare a Random)")
        if isinstance(value, Iterator):
            return Forbidden("advances an iterator that outlasts the call")
        if kind is types.MethodType:
            return self._bound(value.__func__, self.of(owner))
        if kind is types.BuiltinMethodType and type(owner) in (*READ_ONLY, np.ndarray):
            return getattr(self.of(owner), value.__name__)
        if kind is functools.partial:
            return kind(self.of(value.func), *self.of(value.args), **self.of(value.keywords))
        if kind is functools._lru_cache_wrapper:
            inner = self.of(value.__wrapped__)
            return lambda *a, **k: (
                inner(*a, **k)
                if has_symbols([*a, *k.values()])
                else self.of(value(*original(a), **k))
            )
        if isinstance(value, type):
            return self._class(value)
        if kind is types.ModuleType:
            return Proxy(self, value)
        if kind is type(np.r_) or kind is type(np.c_):
            return _Joiner(value)
        if isinstance(value, logging.Logger):
            return Forbidden("writes to a log")
        library = _library_of(kind.__module__)
        if library in (None, "control", "types") or hasattr(kind, "__dataclass_fields__"):
            if not isinstance(value, np.ndarray | list | dict | set):
                return _proxy_class(kind)(self, value)
        elif callable(value):
            return Callee(self, value)
        self.opaque |= kind not in (object, frozenset, types.EllipsisType, *_BASES)
        return value

    def _function(self, function: types.FunctionType) -> Any:
        real = function.__globals__
        if SHADOW_MARK in real:
            return function
        if library := _library_of(real.get("__name__")):
            return function if library == "loopwright" else Callee(self, function)
        if id(real) not in self._globals:
            self._globals[id(real)] = Globals(self, real)
        code, cells = function.__code__, function.__closure__ or ()
        fresh = [cell for cell in cells if id(cell) not in self._cells]
        self._cells |= {id(cell): (cell, types.CellType(), MISSING) for cell in fresh}
        closure = [
            cell if name == "__class__" else self._cells[id(cell)][1]
            for name, cell in zip(code.co_freevars, cells, strict=True)
        ]
        plain = types.FunctionType(code, self._globals[id(real)], None, None, tuple(closure))
        shadow = self.rewrite(function, plain) if self.rewrite else plain
        # It may be in its own closure.
        self._made[id(function)] = function, shadow
        inner = getattr(shadow, "__wrapped__", shadow)
        inner.__defaults__ = tuple(map(self.of, function.__defaults__ or ())) or None
        inner.__kwdefaults__ = {n: self.of(v) for n, v in (function.__kwdefaults__ or {}).items()}
        if attributes := {n: self.of(v) for n, v in vars(function).items() if n[0] != "_"}:
            self.opaque = True
            vars(shadow).update(attributes)
        self._functions.append((shadow, dict(vars(shadow))))
        for cell in fresh:
            if (value := contents(cell)) is not MISSING:
                twin = self._cells[id(cell)][1]
                twin.cell_contents = self.of(value)
                self._cells[id(cell)] = cell, twin, twin.cell_contents
        was = [code, function.__defaults__, *map(contents, cells)]
        self._checks.append(
            lambda: all(
                map(_same, was, [function.__code__, function.__defaults__, *map(contents, cells)])
            )
        )
        return shadow

    def _array(self, array: np.ndarray) -> Any:
        if type(array) is not SymbolArray:
            if array.dtype.kind not in "biuf":
                self.opaque = True
                return array
            if array.flags.writeable or array.base is not None:
                was = array.shape, array.tobytes()
                self._checks.append(lambda: (array.shape, array.tobytes()) == was)
        shadow = lift(array).view()
        shadow.flags.writeable = False
        return shadow

    def _container(self, value: Any) -> Any:
        kind = type(value)

        def items() -> list[Any]:
            return [*value, *value.values()] if kind is dict else list(value)

        if kind is not tuple:
            was = items()
            self._checks.append(
                lambda: len(now := items()) == len(was) and all(map(operator.is_, was, now))
            )
        if kind is dict:
            return READ_ONLY[dict]({key: self.of(item) for key, item in value.items()})
        bound = [value.maxlen] if kind is collections.deque else []
        return READ_ONLY[kind](value if kind is set else map(self.of, value), *bound)

    def _class(self, kind: type) -> Any:
        if kind in FUNCTIONS or kind in (type, super, np.errstate, np.vectorize):
            return Callee(self, kind)
        # An `except` or a `case` needs the class itself.
        native = any(base.__module__ == "builtins" for base in kind.__mro__[:-1])
        if native or issubclass(kind, enum.Enum) or _library_of(kind.__module__):
            self.opaque |= _library_of(kind.__module__) == "datetime"
            return kind
        return Callee(self, kind)

    def _bound(self, function: Any, owner: Any) -> Any:
        shadow = self.of(function)
        if shadow is function or type(shadow) is Callee:
            method = types.MethodType(function, original(owner))
            self.opaque = True
            return Callee(self, method)
        return types.MethodType(shadow, owner)

    def attribute(self, proxy: Proxy, name: str) -> Any:
        """The shadow of an attribute, with methods and properties bound to the proxy."""
        target = original(proxy)
        kind = type(target)
        if kind is types.ModuleType:
            found = self.read(vars(target), name)
            return self.of(getattr(target, name) if found is MISSING else found)
        if isinstance(target, type):
            if name == "dtype" and target in FUNCTIONS:
                return np.dtype(target)
            self._member(target, name)
            return self.of(getattr(target, name))
        if type(proxy) is Callee and kind is not super:
            found = getattr(target, name)
            return (
                Callee(self, found) if isinstance(target, np.ufunc) and callable(found) else found
            )
        if kind is super:
            found = getattr(target, name)
            bound = type(found) is types.MethodType
            return self._bound(found.__func__, found.__self__) if bound else found
        own, fresh = getattr(target, "__dict__", {}), is_fresh(proxy)
        if name == "__dict__":
            return own if fresh else self.of(own)
        member = self._member(kind, name)
        if isinstance(member, property) and type(self.of(member.fget)) is not Callee:
            return self.of(member.fget)(proxy)
        if name in own and not hasattr(type(member), "__set__"):
            return own[name] if fresh else self.of(self.read(own, name))
        if isinstance(member, functools.cached_property):
            return self.of(member.func)(proxy)
        if type(member) is types.FunctionType:
            return self._bound(member, proxy)
        if (
            member is MISSING
            and type(fallback := _member(kind, "__getattr__")) is types.FunctionType
        ):
            return self._bound(fallback, proxy)(name)
        found = getattr(target, name)
        if fresh and hasattr(type(member), "__set__"):
            return found
        if found is not member and not callable(found):
            self._checks.append(lambda: _same(getattr(target, name, MISSING), found))
        return self.of(found)

    def _member(self, kind: type, name: str) -> Any:
        for base in kind.__mro__:
            if (member := self.read(vars(base), name, base)) is not MISSING:
                return member
        return MISSING

    def call(self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """Call a class, or a function whose code is not shadowed."""
        if any(function is own for own in OUTPUTS) or _module_of(function) == "logging":
            refuse(f"it calls {function.__name__}, which compiled code would leave out", SideEffect)
        if function is type and len(arguments) == 1:
            return self.of(_type_of(arguments[0]))
        if function is isinstance:
            return issubclass(_type_of(arguments[0]), original(arguments[1]))
        if function is super:
            return self._super(arguments)
        if function is np.errstate and "raise" in options.values():
            refuse("it has NumPy raise floating-point errors")
        if function is np.vectorize:
            refuse("it uses np.vectorize")
        if isinstance(function, type) and not _library_of(function.__module__):
            return self._construct(function, arguments, options)
        return self._call_library(function, arguments, options)

    def _super(self, arguments: tuple[Any, ...]) -> Any:
        if not arguments:
            frame = sys._getframe(3)
            arguments = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        owner = original(arguments[1]) if type(arguments[1]) is Callee else arguments[1]
        return Proxy(self, super(original(arguments[0]), owner))

    def _construct(self, kind: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        ordinary = kind.__new__ is object.__new__ and type(kind.__init__) is types.FunctionType
        if not ordinary or not kind.__dictoffset__:
            return kind(*arguments, **options)
        made = object.__new__(kind)
        proxy = _proxy_class(kind)(self, made, fresh=True)
        # A frozen dataclass sets its fields with `object.__setattr__`.
        object.__setattr__(proxy, "__dict__", vars(made))
        self.of(kind.__init__)(proxy, *arguments, **options)
        return proxy

    def _call_library(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        library = _module_of(function)
        if library == "builtins" and function not in FUNCTIONS:
            if function is issubclass:
                arguments = original(arguments)
            self.opaque |= function in (eval, exec, globals, id)
            return function(*arguments, **options)
        if library in ("builtins", "math"):
            traced = function in (min, max) or has_symbols([*arguments, *options.values()])
            form = FUNCTIONS.get(function, function) if traced else function
            return form(*arguments, **options)
        arguments = [_for_library(argument) for argument in arguments]
        options = {name: _for_library(value) for name, value in options.items()}
        owner = getattr(function, "__self__", None)
        if isinstance(function, np.ufunc):
            return array_ufunc(function, "__call__", arguments, options)
        if isinstance(owner, np.ufunc):
            return array_ufunc(owner, function.__name__, arguments, options)
        named = str(getattr(function, "__module__", ""))
        self.opaque |= library not in PURE or "random" in named or named.endswith("io")
        if library == "numpy" and (hasattr(function, "_implementation") or _is_listed(function)):
            return array_function(function, arguments, options)
        if library not in LIBRARIES:
            return function(*arguments, **options)
        name = getattr(function, "__name__", type(function).__name__)
        with sealed(f"{library}'s {name}" if library in NUMERICAL else None):
            options = {key: numeric(value) for key, value in options.items()}
            return lifted(function(*map(numeric, arguments), **options))


class _Joiner:
    """Stands for `np.r_` or `np.c_`."""

    def __init__(self, joiner: Any) -> None:
        self._joiner = joiner

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if not has_symbols(parts):
            return lifted(self._joiner[numeric(parts)])
        arrays = [lift(np.r_[part] if type(part) is slice else part) for part in parts]
        return (np.hstack if self._joiner is np.r_ else np.column_stack)(arrays)


def _is_listed(function: Any) -> bool:
    return isinstance(function, collections.abc.Hashable) and function in FUNCTIONS


def _module_of(function: Any) -> str | None:
    if isinstance(function, np.ufunc) or isinstance(getattr(function, "__self__", None), np.ufunc):
        return "numpy"
    return _library_of(getattr(function, "__module__", None) or type(function).__module__)


def _for_library(value: Any) -> Any:
    """A library gets the real class, module or object, but the shadow of what it may call."""
    if type(value) in (READ_ONLY[list], READ_ONLY[tuple]):
        return _BASES[type(value)](map(_for_library, value))
    return value if callable(value) and not isinstance(original(value), type) else original(value)


def contents(cell: types.CellType) -> Any:
    """What a variable of a closure holds, or `MISSING`."""
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


def _same(first: Any, second: Any) -> bool:
    return first is second or (
        type(first) is type(second) and isinstance(first, int | str) and first == second
    )
