"""Stand-ins for all that traced code can reach, in which `math.sin` and the like take symbols.

A function's shadow is the same code with other globals, so no source is needed and nothing of the
user's changes. `writes.py` judges what the code sets on them, and `readings.py` keeps what it read.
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
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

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
    Untraceable,
    current_path,
    forget_text,
    refuse,
    refuse_if_caught,
)
from loopwright.compose.tracing.python import attributes
from loopwright.compose.tracing.python.copies import Copy, deep_copy, dict_copy
from loopwright.compose.tracing.python.libraries import (
    GENERATORS,
    LIBRARIES,
    OUTPUTS,
    Effect,
    Joiner,
    call_library,
    effect_of,
    is_device,
    is_library_object,
    is_ours,
    library_of,
    may_act,
    module_of,
)
from loopwright.compose.tracing.python.outside import keep_trials_inside
from loopwright.compose.tracing.python.proxies import (
    BASES,
    MISSING,
    READ_ONLY,
    Callee,
    Forbidden,
    Proxy,
    UnheldLock,
    contents,
    hidden_state_error,
    is_fresh,
    original,
    proxy_class,
    type_of,
    written_on,
)
from loopwright.compose.tracing.python.readings import BYTE_COST, ITEM_COST, MUTABLE, Readings, same
from loopwright.compose.tracing.python.scope import Globals
from loopwright.compose.tracing.python.writes import Writes

# These cannot change, and so are their own shadows.
ATOMS = (*NUMBERS, complex, str, bytes, range, slice, types.NoneType, enum.Enum, np.dtype, Symbol)
# Drawing from one of these is hidden state.
RANDOM = (np.random.Generator, np.random.RandomState, random.Random)
# The kinds of lock.
LOCKS = (type(threading.Lock()), type(threading.RLock()))
# The kinds of function that are bound to an object.
METHODS = (types.MethodType, types.BuiltinMethodType, types.MethodWrapperType)
# The framework's own code is not shadowed, except what a block's constructor runs on its fields.
CONSTRUCTING = (make_record.__module__, Parameters.__module__)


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
        self._twins: dict[int, Any] = {}
        self._arrays: list[np.ndarray] = []
        self.readings = Readings()
        self.writes = Writes(may_fill=True, is_merging=rewrite is not None)
        keep_trials_inside()

    def unchanged(self) -> bool:
        """Whether all that the code read is certain to be as it was."""
        return not self.opaque and not self.readings.have_changed()

    def outlasts(self, array: np.ndarray) -> bool:
        """Whether an array is part of the shadow of one that was there before the call."""
        return any(np.may_share_memory(plain(array), plain(own)) for own in self._arrays)

    def assign(self, proxy: Proxy, name: str, value: object) -> None:
        """Set an attribute of an object that was there before the call."""
        written_on(proxy)[name] = value
        if isinstance(kind := original(proxy), type):
            self.writes.classes[kind] = proxy

    def reaches_outside(self, act: str | None) -> None:
        """The code is about to look at a file, or to `act` on something outside Python."""
        self.opaque = True
        if act:
            self._give_up(
                hidden_state_error("writes to a file" if act == "open" else f"uses {act}")
            )

    def _give_up(self, error: Untraceable) -> NoReturn:
        """End the trial, even if the code catches the error."""
        refuse(str(error), type(error))

    def refuse_unseen_errors(self) -> None:
        """The methods of a library's object run out of sight, and may fail on symbols alone."""
        if self._is_blind and self._holds_library_object:
            refuse("a bare `except` may hide that a library fails on traced values")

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
            try:
                shadow = self._make(value)
                self.readings.reached(value)
            except Exception as error:
                del self._made[id(value)]
                text = f"the tracer cannot follow a {type(value).__name__} ({error!r})"
                self._give_up(error if isinstance(error, Untraceable) else Untraceable(text))
            self._made[id(value)] = value, shadow
            self._made[id(shadow)] = shadow, shadow
            if issubclass(type(shadow), Proxy):
                self.writes.proxies.append(shadow)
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
        if kind in LOCKS:
            return self._lock(value)
        if value is os.environ:
            self.opaque = True
            return self._container(dict(value))
        if isinstance(value, threading.local):
            self.opaque = True
            return Proxy(self, value)
        if isinstance(value, logging.Logger):
            return self._log(value)
        if is_device(value):
            return self._changing(value, f"uses a file or a device ({kind.__name__})")
        if isinstance(value, Iterator) and library_of(kind.__module__):
            return self._changing(value, "advances an iterator that outlasts the call")
        owner: Any = value.__self__ if kind in METHODS else None
        if owner is not None and not isinstance(owner, types.ModuleType | type | np.ufunc):
            return self._method(value, owner)
        if kind is types.MethodType:
            return self.bound(value.__func__, self.of(owner))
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
        library = library_of(kind.__module__)
        if kind.__name__ == "cython_function_or_method":
            self.opaque = True
            return Callee(self, value)
        if library in (None, "control", "types", "pathlib", "argparse") or hasattr(
            kind, "__dataclass_fields__"
        ):
            if not isinstance(value, np.ndarray | list | dict | set | collections.deque):
                return proxy_class(kind)(self, value)
        elif callable(value):
            self.opaque |= is_library_object(value)
            return Callee(self, value)
        self.opaque |= kind not in (object, frozenset, types.EllipsisType, *BASES)
        self._holds_library_object |= library in LIBRARIES
        if isinstance(value, dict):
            twin = self._watched(value, dict_copy(value, self.of))
            self.writes.watch_keys(twin)
            return twin
        may_change = isinstance(value, (np.ndarray, *MUTABLE)) or is_library_object(value)
        return self.copy_of(value) if may_change else value

    def _lock(self, lock: object) -> Any:
        return UnheldLock(hidden_state_error("takes or frees a lock"))

    def _changing(self, value: Any, what: str) -> Any:
        """The shadow of something that changes whenever it is used."""
        return Forbidden(hidden_state_error(what))

    def _log(self, logger: logging.Logger) -> Any:
        return _SilentLog() if self.silent else Forbidden(SideEffect("it writes to a log"))

    def copy_of(self, value: Any) -> Any:
        """A copy that must not change, or the value itself if it cannot be copied."""
        if id(value) not in self._twins:
            copied = deep_copy(value)
            self._twins[id(value)] = self._watched(value, copied) if copied else value
        return self._twins[id(value)]

    def _watched(self, value: object, copied: Copy) -> Any:
        self.writes.copies.append((f"a {type(value).__name__}", copied[1]))
        return copied[0]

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
        if type(shadow) is Callee and is_library_object(owner):
            shadow = self.copy_of(owner)
        if issubclass(type(shadow), Proxy) or shadow is owner:
            if type(method) is types.MethodType:
                return self.bound(method.__func__, shadow)
            self.opaque = True
            return Callee(self, method)
        return lambda *a, **k: getattr(shadow, method.__name__)(*a, **k)

    def _function(self, function: types.FunctionType) -> Any:
        real = function.__globals__
        if dict.__contains__(real, SHADOW_MARK):
            return function
        module = real.get("__name__")
        if module not in CONSTRUCTING and (library := library_of(module)):
            return function if library == "loopwright" else Callee(self, function)
        if id(real) not in self.writes.globals:
            self.writes.globals[id(real)] = Globals(self, real)
        code, cells = function.__code__, function.__closure__ or ()
        if not self.truths and not is_ours(module) and cpython.tests_identity(code):
            self._meets_identity_test()
        self.has_handlers |= cpython.may_swallow(code)
        self._is_blind |= cpython.swallows_blindly(code)
        self.readings.cell_names.update(zip(map(id, cells), code.co_freevars, strict=True))
        named = zip(cells, code.co_freevars, strict=True)
        fresh = [(cell, name) for cell, name in named if id(cell) not in self.writes.cells]
        self.writes.cells |= {id(c): (c, types.CellType(), MISSING, name) for c, name in fresh}
        closure = [
            cell if name == "__class__" else self.writes.cells[id(cell)][1]
            for name, cell in zip(code.co_freevars, cells, strict=True)
        ]
        plain = types.FunctionType(code, self.writes.globals[id(real)], None, None, tuple(closure))
        shadow = self.rewrite(function, plain) if self.rewrite else plain
        # It may be in its own closure.
        self._made[id(function)] = function, shadow
        inner = getattr(shadow, "__wrapped__", shadow)
        inner.__defaults__ = tuple(map(self.of, function.__defaults__ or ())) or None
        inner.__kwdefaults__ = dict(self.of(function.__kwdefaults__) or {})
        if own := {n: self.of(v) for n, v in vars(function).items() if n[0] != "_"}:
            self.opaque = True
            vars(shadow).update(own)
        self.writes.functions.append((shadow, dict(vars(shadow))))
        for cell, _ in fresh:
            if (value := contents(cell)) is not MISSING:
                self.writes.give(cell, self.of(value))

        def parts() -> list[object]:
            return [function.__code__, function.__defaults__, *map(contents, cells)]

        if cells or not is_ours(module):
            was = parts()
            self.readings.expect(lambda: all(map(same, was, parts())))
        return shadow

    def _meets_identity_test(self) -> None:
        path = current_path()
        if path is not None and path.tracing.shadows is self:
            refuse("it tells truth values apart with `is`", NeedsRealTruths)

    def _array(self, array: np.ndarray) -> Any:
        if type(array) is not SymbolArray:
            if array.dtype.kind not in "biuf":
                self.opaque = True
                return self.copy_of(array)
            if array.flags.writeable or array.base is not None:
                was = array.shape, array.tobytes()
                cost = BYTE_COST * array.nbytes
                self.readings.expect(lambda: (array.shape, array.tobytes()) == was, cost)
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
            self.readings.expect(
                lambda: len(now := items()) == len(was) and all(map(operator.is_, was, now)),
                ITEM_COST * len(was),
            )
        if kind is dict:
            table = READ_ONLY[dict]({key: self.of(item) for key, item in value.items()})
            self.writes.watch_keys(table)
            return table
        bound = [value.maxlen] if kind is collections.deque else []
        shadow = READ_ONLY[kind](value if kind is set else map(self.of, value), *bound)
        if kind is list:
            # C code, such as `heapq`, goes past a subclass's methods.
            self.writes.copies.append(("a list", lambda: len(shadow) == len(value)))
        return shadow

    def _class(self, kind: type) -> Any:
        library = library_of(kind.__module__)
        if (
            kind in FUNCTIONS
            or kind in (type, super, np.errstate, np.vectorize)
            or issubclass(kind, GENERATORS)
            or (may_act(library) and not issubclass(kind, BaseException | enum.Enum | tuple))
        ):
            return Callee(self, kind)
        # An `except` or a `case` needs the class itself.
        native = any(base.__module__ == "builtins" for base in kind.__mro__[:-1])
        if native or issubclass(kind, enum.Enum) or library:
            # The methods of such a class run with no shadows.
            members = (member for name, member in vars(kind).items() if name[0] != "_")
            has_code = any(isinstance(m, types.FunctionType | property) for m in members)
            is_fixed = issubclass(kind, BaseException | enum.Enum) and not has_code
            self.opaque |= library in (None, "datetime", "pathlib") and not is_fixed
            return kind
        return Callee(self, kind)

    def bound(self, function: Any, owner: Any) -> Any:
        """The shadow of a function, as a method of the shadow `owner`."""
        shadow = self.of(function)
        if shadow is function or type(shadow) is Callee:
            method = types.MethodType(function, original(owner))
            self.opaque = True
            return Callee(self, method)
        return types.MethodType(shadow, owner)

    attribute = attributes.attribute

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
            self.of(attributes.find_member(self, kind, "__init__"))(proxy, *arguments, **options)
        return proxy
