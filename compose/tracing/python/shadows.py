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
from typing import Any

import numpy as np

from loopwright.compose.core.parameters import Parameters
from loopwright.compose.core.subclassing import make_record
from loopwright.compose.tracing.numpy.symbols import (
    FUNCTIONS,
    NUMBERS,
    Symbol,
    SymbolArray,
    has_symbols,
    lift,
)
from loopwright.compose.tracing.paths import SHADOW_MARK, SideEffect, forget_text, refuse
from loopwright.compose.tracing.python.libraries import Joiner, call_library, library_of, module_of
from loopwright.compose.tracing.python.proxies import (
    BASES,
    MISSING,
    READ_ONLY,
    Callee,
    Forbidden,
    Proxy,
    hidden_state,
    is_fresh,
    member_of,
    original,
    proxy_class,
    type_of,
)

# These cannot change, and so are their own shadows.
ATOMS = (*NUMBERS, complex, str, bytes, range, slice, types.NoneType, enum.Enum, np.dtype, Symbol)
# Drawing from one of these is hidden state.
RANDOM = (np.random.Generator, np.random.RandomState, random.Random)
# Compiled code would leave out the effects of these.
OUTPUTS = (print, input, open, warnings.warn)
# The framework's own code is not shadowed, except what a block's constructor runs on its fields.
CONSTRUCTING = (make_record.__module__, Parameters.__module__)


class Globals(dict[str, Any]):
    """The globals of a shadowed function. What it holds itself was written by that function."""

    def __init__(self, shadows: Shadows, real: dict[str, Any]) -> None:
        own = {"__builtins__": vars(builtins) | {"__import__": shadows.load}, SHADOW_MARK: True}
        super().__init__(own | {n: real.get(n) for n in ("__name__", "__package__", "__spec__")})
        self.shadows, self.real, self.size = shadows, real, len(self)

    def __missing__(self, name: str) -> Any:
        value = self.shadows.read(self.real, name)
        return self.shadows.of(vars(builtins)[name] if value is MISSING else value)


class _SilentLog:
    """Stands for a logger whose messages are skipped."""

    def _skip(self, *arguments: object, **options: object) -> None:
        forget_text()

    debug = info = warning = error = log = _skip


class Shadows:
    """The shadows of one trace, made as the code reaches for them.

    `rewrite(function, its_plain_shadow)` may give another shadow to use for a function.
    """

    def __init__(self, rewrite: Callable[..., Any] | None = None) -> None:
        self.rewrite = rewrite
        # Whether the code reached something whose changes cannot be seen from here.
        self.opaque = False
        # Whether to skip what prints, warns or logs, as in code that is only analysed.
        self.silent = False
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
                    hidden_state(f"sets the global {written[0]}")
        if any(contents(cell) is not value for _, cell, value in self._cells.values()):
            hidden_state("sets a nonlocal variable")
        for function, attributes in self._functions:
            if any(attributes.get(name, MISSING) is not v for name, v in vars(function).items()):
                hidden_state("sets an attribute of a function")

    def read(self, names: Mapping[str, Any], name: str, owner: object = None) -> Any:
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
        kind: type = type(value)
        if kind is types.FunctionType:
            return self._function(value)
        if kind in (np.ndarray, SymbolArray):
            return self._array(value)
        if kind in READ_ONLY:
            return self._container(value)
        if kind is Parameters:
            entries = {name: self.of(item) for name, item in value.items()}
            return Parameters(entries, self.of(value.origin))
        owner: Any = getattr(value, "__self__", value) if callable(value) else value
        if isinstance(owner, RANDOM):
            return Forbidden("draws random numbers (declare a Random)")
        if isinstance(value, Iterator):
            return Forbidden("advances an iterator that outlasts the call")
        if kind is types.MethodType:
            return self._bound(value.__func__, self.of(owner))
        if kind is types.BuiltinMethodType and type(owner) in (*READ_ONLY, np.ndarray):
            return getattr(self.of(owner), value.__name__)
        if kind is types.BuiltinFunctionType and owner is builtins:
            self.opaque |= value in (eval, exec, globals, id)
            special = value in FUNCTIONS or value in (*OUTPUTS, isinstance, issubclass)
            return Callee(self, value) if special else value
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
            return Joiner(value)
        if isinstance(value, logging.Logger):
            return _SilentLog() if self.silent else Forbidden("writes to a log")
        library = library_of(kind.__module__)
        if library in (None, "control", "types") or hasattr(kind, "__dataclass_fields__"):
            if not isinstance(value, np.ndarray | list | dict | set):
                return proxy_class(kind)(self, value)
        elif callable(value):
            return Callee(self, value)
        self.opaque |= kind not in (object, frozenset, types.EllipsisType, *BASES)
        return value

    def _function(self, function: types.FunctionType) -> Any:
        real = function.__globals__
        if SHADOW_MARK in real:
            return function
        module = real.get("__name__")
        if module not in CONSTRUCTING and (library := library_of(module)):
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

        def parts() -> list[object]:
            return [function.__code__, function.__defaults__, *map(contents, cells)]

        was = parts()
        self._checks.append(lambda: all(map(_same, was, parts())))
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
        if native or issubclass(kind, enum.Enum) or library_of(kind.__module__):
            self.opaque |= library_of(kind.__module__) == "datetime"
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
            is_ufunc_method = isinstance(target, np.ufunc) and callable(found)
            return Callee(self, found) if is_ufunc_method else found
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
        held = own.get(name, MISSING) if fresh else self.read(own, name, target)
        if held is not MISSING and not hasattr(type(member), "__set__"):
            return held if fresh else self.of(held)
        if isinstance(member, functools.cached_property):
            return self.of(member.func)(proxy)
        if type(member) is types.FunctionType:
            return self._bound(member, proxy)
        fallback = member_of(kind, "__getattr__") if member is MISSING else None
        if type(fallback) is types.FunctionType:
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
        logs = module_of(function) == "logging"
        if self.silent and (logs or function is print or function is warnings.warn):
            forget_text()
            return _SilentLog() if logs else None
        if function is object.__setattr__ and is_fresh(arguments[0]):
            return function(*arguments)
        if any(function is own for own in OUTPUTS) or logs:
            refuse(f"it calls {function.__name__}, which compiled code would leave out", SideEffect)
        if function is type and len(arguments) == 1:
            return self.of(type_of(arguments[0]))
        if function is isinstance:
            return issubclass(type_of(arguments[0]), original(arguments[1]))
        if function is super:
            return self._super(arguments)
        if function is np.errstate and "raise" in options.values():
            refuse("it has NumPy raise floating-point errors")
        if function is np.vectorize:
            refuse("it uses np.vectorize")
        if isinstance(function, type) and not library_of(function.__module__):
            return self._construct(function, arguments, options)
        return call_library(self, function, arguments, options)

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
        proxy = proxy_class(kind)(self, made, fresh=True)
        # A frozen dataclass sets its fields with `object.__setattr__`.
        object.__setattr__(proxy, "__dict__", vars(made))
        self.of(kind.__init__)(proxy, *arguments, **options)
        return proxy


def contents(cell: types.CellType) -> Any:
    """What a variable of a closure holds, or `MISSING`."""
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


def _same(first: object, second: object) -> bool:
    return first is second or (
        type(first) is type(second) and isinstance(first, int | str) and first == second
    )
