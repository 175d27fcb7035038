"""Stand-ins for all that traced code can reach, in which `math.sin` and the like take symbols.

A function's shadow is the same code with other globals, so no source is needed and nothing of the
user's changes. Shadows refuse to be changed, which shows hidden state on any path, and they note
what was read, which shows later whether a trace still holds.
"""

from __future__ import annotations

import builtins
import collections
import copy
import enum
import functools
import logging
import operator
import os
import random
import sys
import threading
import types
import warnings
from collections.abc import Callable, Iterator, Mapping, MutableMapping, MutableSequence, MutableSet
from typing import Any

import numpy as np

from loopwright.compose.core.parameters import Parameters
from loopwright.compose.core.subclassing import make_record
from loopwright.compose.support import cpython
from loopwright.compose.tracing.numpy.symbols import (
    FUNCTIONS,
    NUMBERS,
    Symbol,
    SymbolArray,
    has_symbols,
    lift,
    plain,
)
from loopwright.compose.tracing.paths import (
    SHADOW_MARK,
    NeedsRealTruths,
    SideEffect,
    current_path,
    forget_text,
    refuse,
    refuse_if_caught,
)
from loopwright.compose.tracing.python.libraries import (
    GENERATORS,
    LIBRARIES,
    OUTPUTS,
    Effect,
    Joiner,
    call_library,
    effect_of,
    is_device,
    library_of,
    module_of,
)
from loopwright.compose.tracing.python.proxies import (
    BASES,
    MISSING,
    READ_ONLY,
    Callee,
    Forbidden,
    Proxy,
    contents,
    hidden_state,
    hidden_state_error,
    is_fresh,
    member_of,
    original,
    proxy_class,
    type_of,
    written_on,
)
from loopwright.compose.tracing.python.reach import Reach

# These cannot change, and so are their own shadows.
ATOMS = (*NUMBERS, complex, str, bytes, range, slice, types.NoneType, enum.Enum, np.dtype, Symbol)
# Drawing from one of these is hidden state.
RANDOM = (np.random.Generator, np.random.RandomState, random.Random)
# The code gets a copy of any of these that has no read-only form, such as a `Counter`.
MUTABLE = (MutableMapping, MutableSequence, MutableSet)
# The kinds of function that are bound to an object.
METHODS = (types.MethodType, types.BuiltinMethodType, types.MethodWrapperType)
# The framework's own code is not shadowed, except what a block's constructor runs on its fields.
CONSTRUCTING = (make_record.__module__, Parameters.__module__)


class Globals(dict[str, Any]):
    """The globals of a shadowed function. What it holds itself was written by that function."""

    def __init__(self, shadows: Shadows, real: dict[str, Any]) -> None:
        own = {"__builtins__": vars(builtins) | {"__import__": shadows.load}, SHADOW_MARK: True}
        super().__init__(own | {n: real.get(n) for n in ("__name__", "__package__", "__spec__")})
        self.shadows, self.real, self.size = shadows, real, len(self)
        self.is_ours = _is_ours(real.get("__name__"))

    def __missing__(self, name: str) -> Any:
        # An `except` clause looks up the names of its classes while the error is being handled.
        error = sys.exception()
        is_new = isinstance(error, TypeError | ValueError) and error is not self.shadows.outside
        if error and is_new and not cpython.arose_in(error, SHADOW_MARK):
            refuse_if_caught(error)
        value = self.real.get(name, MISSING) if self.is_ours else self.shadows.read(self.real, name)
        return self.shadows.of(vars(builtins)[name] if value is MISSING else value)


class _SilentLog:
    """Stands for a logger whose messages are skipped."""

    def _skip(self, *arguments: object, **options: object) -> None:
        forget_text()

    debug = info = warning = error = log = _skip


class Shadows:
    """The shadows of one trace, made as the code reaches for them.

    `rewrite(function, its_plain_shadow)` may give another shadow to use for a function. With
    `truths`, each of Python's truth values is `True` or `False`, on a path of its own.
    """

    def __init__(self, rewrite: Callable[..., Any] | None = None, truths: bool = False) -> None:
        self.rewrite, self.truths = rewrite, truths
        # The error that was being handled already, if any.
        self.outside = sys.exception()
        # Whether any of the code may swallow an error.
        self.has_handlers = False
        # Whether it may do so unseen, and whether it holds a library's object that could raise one.
        self._is_blind = self._holds_library_object = False
        # Whether the code reached something whose changes cannot be seen from here.
        self.opaque = False
        # Whether to skip what prints, warns or logs, as in code that is only analysed.
        self.silent = False
        self._made: dict[int, tuple[Any, Any]] = {}
        self._reads: dict[tuple[int, str], tuple[Mapping[str, Any], Any]] = {}
        self._checks: list[Callable[[], bool]] = []
        self._globals: dict[int, Globals] = {}
        self._cells: dict[int, tuple[types.CellType, types.CellType, Any]] = {}
        self._cell_names: dict[int, str] = {}
        self._functions: list[tuple[Any, dict[str, Any]]] = []
        self._proxies: list[Proxy] = []
        self._arrays: list[np.ndarray] = []
        # What each copy is, and a test that it is still as it was made.
        self._copies: list[tuple[str, Callable[[], bool]]] = []

    def unchanged(self) -> bool:
        """Whether all that the code read is certain to be as it was."""
        return not self.opaque and not self.sees_a_change()

    def sees_a_change(self) -> bool:
        """Whether something that the code read is known to have changed."""
        for (_, name), (names, value) in self._reads.items():
            if (now := names.get(name, MISSING)) is not value and not _same(now, value):
                return True
        return not all(check() for check in self._checks)

    def shared_with(self, reach: Reach, items: bool) -> str | None:
        """Something that this code read and other code may set. Containers count if `items`."""
        for owner, name in self._reads:
            if name in reach.assigned and owner in reach.objects:
                return name
        for cell, name in self._cell_names.items():
            if name in reach.assigned and cell in reach.objects:
                return name
        for key, (value, _) in self._made.items() if items else ():
            is_array = isinstance(value, np.ndarray) and value.flags.writeable
            if key in reach.objects and (is_array or isinstance(value, MUTABLE)):
                return "an array" if is_array else f"a {type(value).__name__}"
        return None

    def outlasts(self, array: np.ndarray) -> bool:
        """Whether an array is part of the shadow of one that was there before the call."""
        return any(np.may_share_memory(plain(array), plain(own)) for own in self._arrays)

    def assign(self, proxy: Proxy, name: str, value: object) -> None:
        """Set an attribute of an object that was there before the call."""
        hidden_state(f"sets the attribute {name}")

    def refuse_writes(self) -> None:
        """Refuse code that has changed something in a way that no shadow could stop."""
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
        for proxy in self._proxies:
            for name in written_on(proxy):
                hidden_state(f"sets the attribute {name}")
        for what, is_intact in self._copies:
            if not is_intact():
                hidden_state(f"changes {what} that outlasts the call")

    def refuse_unseen_errors(self) -> None:
        """The methods of a library's object run out of sight, and may fail on symbols alone."""
        if self._is_blind and self._holds_library_object:
            refuse("a bare `except` may hide that a library fails on traced values")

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
        if isinstance(value, enum.Enum):
            self.of(type(value))
        if isinstance(value, ATOMS) or issubclass(type(value), Proxy):
            return value
        if id(value) not in self._made:
            # Until it is made, what refers back to it gets the value itself.
            self._made[id(value)] = value, value
            shadow = self._make(value)
            self._made[id(value)] = value, shadow
            self._made[id(shadow)] = shadow, shadow
            if issubclass(type(shadow), Proxy):
                self._proxies.append(shadow)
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
        if isinstance(value, RANDOM):
            return self._changing(value, "draws random numbers (declare a Random)")
        if is_device(value):
            return self._changing(value, f"uses a file or a device ({kind.__name__})")
        if isinstance(value, Iterator) and library_of(kind.__module__):
            return self._changing(value, "advances an iterator that outlasts the call")
        owner: Any = value.__self__ if kind in METHODS else None
        if owner is not None and not isinstance(owner, types.ModuleType | type | np.ufunc):
            return self._method(value, owner)
        if kind is types.MethodType:
            return self._bound(value.__func__, self.of(owner))
        if kind is types.BuiltinFunctionType and owner is builtins:
            self.opaque |= value in (eval, exec, globals, id)
            special = value in FUNCTIONS or value in (*OUTPUTS, isinstance, issubclass)
            return Callee(self, value) if special else value
        if kind is functools.partial:
            return kind(self.of(value.func), *self.of(value.args), **self.of(value.keywords))
        if kind is functools._lru_cache_wrapper:
            return self._cached(value)
        if isinstance(value, type):
            return self._class(value)
        if kind is types.ModuleType:
            return Proxy(self, value)
        if kind is type(np.r_) or kind is type(np.c_):
            return Joiner(value)
        if kind is np.vectorize:
            twin = copy.copy(value)
            twin.pyfunc, twin._ufunc = self.of(value.pyfunc), {}
            return Callee(self, twin)
        if value is os.environ:
            self.opaque = True
            return self._container(dict(value))
        if isinstance(value, threading.local):
            self.opaque = True
            return Proxy(self, value)
        if isinstance(value, logging.Logger):
            return self._log(value)
        library = library_of(kind.__module__)
        if kind.__name__ == "cython_function_or_method":
            self.opaque = True
            return Callee(self, value)
        if library in (None, "control", "types", "pathlib") or hasattr(
            kind, "__dataclass_fields__"
        ):
            if not isinstance(value, np.ndarray | list | dict | set | collections.deque):
                return proxy_class(kind)(self, value)
        elif callable(value):
            return Callee(self, value)
        self.opaque |= kind not in (object, frozenset, types.EllipsisType, *BASES)
        is_table = library == "pandas" and hasattr(value, "equals")
        self._holds_library_object |= library in LIBRARIES
        if is_table or isinstance(value, MUTABLE):
            return self._copy(value, is_table)
        return value

    def _changing(self, value: Any, what: str) -> Any:
        """The shadow of something that changes whenever it is used."""
        return Forbidden(hidden_state_error(what))

    def _log(self, logger: logging.Logger) -> Any:
        return _SilentLog() if self.silent else Forbidden(SideEffect("it writes to a log"))

    def _copy(self, value: Any, is_table: bool) -> Any:
        try:
            twin = copy.deepcopy(value)
        except (TypeError, copy.Error):
            return value
        reach = Reach(twin)
        self._copies.append(
            (
                f"a {type(value).__name__}",
                lambda: twin.equals(value) if is_table else not reach.has_changed(),
            )
        )
        return twin

    def _cached(self, function: Any) -> Any:
        inner = self.of(function.__wrapped__)

        def call(*arguments: Any, **options: Any) -> Any:
            if has_symbols([*arguments, *options.values()]):
                return inner(*arguments, **options)
            self.opaque = True
            return self.of(function(*original(arguments), **options))

        return call

    def _method(self, method: Any, owner: object) -> Any:
        """The shadow of a bound method acts on the shadow of its object."""
        shadow = self.of(owner)
        if issubclass(type(shadow), Proxy) or shadow is owner:
            if type(method) is types.MethodType:
                return self._bound(method.__func__, shadow)
            self.opaque = True
            return Callee(self, method)
        return lambda *a, **k: getattr(shadow, method.__name__)(*a, **k)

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
        if not self.truths and not _is_ours(module) and cpython.tests_identity(code):
            self._meets_identity_test()
        self.has_handlers |= cpython.may_swallow(code)
        self._is_blind |= cpython.swallows_blindly(code)
        self._cell_names.update(zip(map(id, cells), code.co_freevars, strict=True))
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
        inner.__kwdefaults__ = dict(self.of(function.__kwdefaults__) or {})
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

        if cells or not _is_ours(module):
            was = parts()
            self._checks.append(lambda: all(map(_same, was, parts())))
        return shadow

    def _meets_identity_test(self) -> None:
        path = current_path()
        if path is not None and path.tracing.shadows is self:
            refuse("it tells truth values apart with `is`", NeedsRealTruths)

    def _array(self, array: np.ndarray) -> Any:
        if type(array) is not SymbolArray:
            if array.dtype.kind not in "biuf":
                self.opaque = True
                return self._copy(array, is_table=False)
            if array.flags.writeable or array.base is not None:
                was = array.shape, array.tobytes()
                self._checks.append(lambda: (array.shape, array.tobytes()) == was)
        shadow = lift(array).view()
        shadow.flags.writeable = False
        if array.flags.writeable:
            self._arrays.append(shadow)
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
        shadow = READ_ONLY[kind](value if kind is set else map(self.of, value), *bound)
        if kind is list:
            # C code, such as `heapq`, goes past a subclass's methods.
            self._copies.append(("a list", lambda: len(shadow) == len(value)))
        return shadow

    def _class(self, kind: type) -> Any:
        if (
            kind in FUNCTIONS
            or kind in (type, super, np.errstate, np.vectorize)
            or issubclass(kind, GENERATORS)
        ):
            return Callee(self, kind)
        # An `except` or a `case` needs the class itself.
        native = any(base.__module__ == "builtins" for base in kind.__mro__[:-1])
        if native or issubclass(kind, enum.Enum) or library_of(kind.__module__):
            # The methods of such a class run with no shadows.
            members = (member for name, member in vars(kind).items() if name[0] != "_")
            has_code = any(isinstance(m, types.FunctionType | property) for m in members)
            is_fixed = issubclass(kind, BaseException | enum.Enum) and not has_code
            self.opaque |= library_of(kind.__module__) in (None, "datetime") and not is_fixed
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
        if name in (written := written_on(proxy)) and not is_fresh(proxy):
            return written[name]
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
        if found is not member and (
            type(member) is types.MemberDescriptorType or not callable(found)
        ):
            self._checks.append(lambda: _same(getattr(target, name, MISSING), found))
        return self.of(found)

    def _member(self, kind: type, name: str) -> Any:
        for base in kind.__mro__:
            names, is_fixed = vars(base), base is object or _is_ours(base.__module__)
            member = names.get(name, MISSING) if is_fixed else self.read(names, name, base)
            if member is not MISSING:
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
        if effect := effect_of(function, arguments, options):
            return self._call_with_effect(effect, lambda: function(*arguments, **options))
        if function is type and len(arguments) == 1:
            return self.of(type_of(arguments[0]))
        if function is isinstance:
            return issubclass(type_of(arguments[0]), original(arguments[1]))
        if function is super:
            return self._super(arguments)
        if isinstance(function, type) and not library_of(function.__module__):
            return self._construct(function, arguments, options)
        return self._call_library(function, arguments, options)

    def _call_with_effect(self, effect: Effect, call: Callable[[], Any]) -> Any:
        refuse(str(effect.error), type(effect.error))

    def _call_library(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        if function is np.errstate and "raise" in options.values():
            refuse("it has NumPy raise floating-point errors")
        if function is np.vectorize:
            refuse("it uses np.vectorize")
        try:
            return call_library(self, function, arguments, options)
        except Exception as error:
            # Python's own conversions, such as `float(array)`, fail as they do on numbers.
            if module_of(function) != "builtins" and has_symbols([*arguments, *options.values()]):
                refuse_if_caught(error)
            raise

    def _super(self, arguments: tuple[Any, ...]) -> Any:
        arguments = arguments or cpython.super_arguments(SHADOW_MARK)
        owner = original(arguments[1]) if type(arguments[1]) is Callee else arguments[1]
        return Proxy(self, super(original(arguments[0]), owner))

    def _construct(self, kind: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        has_init = type(kind.__init__) is types.FunctionType
        is_bare = kind.__init__ is object.__init__ and not (arguments or options)
        if (
            kind.__new__ is not object.__new__
            or not (has_init or is_bare)
            or not kind.__dictoffset__
        ):
            self.opaque = True
            return kind(*arguments, **options)
        made = object.__new__(kind)
        proxy = proxy_class(kind)(self, made, fresh=True)
        # A frozen dataclass sets its fields with `object.__setattr__`.
        object.__setattr__(proxy, "__dict__", vars(made))
        if has_init:
            self.of(self._member(kind, "__init__"))(proxy, *arguments, **options)
        return proxy


def _is_ours(module: object) -> bool:
    """This project's own functions, classes and globals do not change between runs."""
    return str(module).startswith("loopwright.")


def _same(first: object, second: object) -> bool:
    return first is second or (
        type(first) is type(second) and isinstance(first, int | str) and first == second
    )
