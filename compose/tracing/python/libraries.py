"""Calls from traced code into libraries, whose own code is not shadowed."""

from __future__ import annotations

import functools
import inspect
import io
import math
import random
import re
import sys
import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from loopwright.compose.tracing.numpy.functions import array_function
from loopwright.compose.tracing.numpy.splines import traced_spline
from loopwright.compose.tracing.numpy.symbols import (
    FUNCTIONS,
    has_symbols,
    lift,
    numeric,
)
from loopwright.compose.tracing.numpy.ufuncs import array_ufunc, lifted
from loopwright.compose.tracing.paths import SideEffect, has_branched, refuse, sealed
from loopwright.compose.tracing.python.proxies import (
    BASES,
    READ_ONLY,
    hidden_state,
    hidden_state_error,
    original,
)

if TYPE_CHECKING:
    from loopwright.compose.tracing.python.shadows import Shadows

# These may treat an array of objects unlike one of numbers, so no branch in them is traced.
NUMERICAL = frozenset(["numpy", "scipy", "pandas"])
# Beside Python's own modules, these are called as they are, with no shadows. pytest rewrites each
# `assert` in a test module into calls of its own.
LIBRARIES = NUMERICAL | {"control", "networkx", "pint", "_pytest"}
# The results of their functions depend on their arguments alone.
PURE = frozenset(["numpy", "math", "builtins", "operator", "_operator", "functools", "_functools"])
# Compiled code would leave out the effects of these.
OUTPUTS = (print, input, open, warnings.warn)
# The objects of these may change as they are used, so code gets a copy of each.
STATEFUL = NUMERICAL | {"networkx"}
# Of Python's own modules, only these are used in a trial. They work on the values that they are
# given, or on files, which `outside.py` guards.
_HARMLESS = """
    abc argparse array ast base64 binascii bisect blake2 builtins calendar cmath codecs collections
    collections_abc colorsys configparser contextlib copy copyreg csv dataclasses datetime decimal
    enum fnmatch fractions frozen_importlib frozen_importlib_external functools genericpath glob
    graphlib gzip hashlib heapq importlib inspect io itertools json keyword math ntpath numbers
    operator pathlib pickle platform posixpath pprint random re sre statistics string struct
    textwrap tomllib traceback types typing unicodedata warnings weakref zlib zoneinfo
"""
HARMLESS = frozenset(_HARMLESS.split())
# So are these functions of `os` and `sys`, which only look.
LOOKING = frozenset(
    {"getenv", "getcwd", "getpid", "fspath", "listdir", "stat", "cpu_count", "exc_info"}
    | {"exception", "getsizeof"}
)
# The functions of a numerical library that change its settings, or its shared generator.
SETTERS = re.compile(r"seed|seterr\w*|setbufsize|set_\w+")
# Made with no seed, these give other numbers each time.
GENERATORS = (np.random.RandomState, np.random.BitGenerator, np.random.SeedSequence, random.Random)
# The functions that change a file, by their library.
WRITERS = {
    "pathlib": ("write_text", "write_bytes", "touch", "unlink", "mkdir"),
    "numpy": ("save", "savez", "savetxt"),
}


class Effect(NamedTuple):
    """What a call does beside giving its result. If it `is_harmless`, it changes nothing."""

    error: SideEffect
    is_harmless: bool


def effect_of(function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Effect | None:
    """Why a call of a library's function cannot be compiled, whatever it returns."""
    library, name = module_of(function), getattr(function, "__name__", "")
    if function is open or (library, name) == ("pathlib", "open"):
        mode = options.get("mode", (*arguments, "r", "r")[function is open])
        if not set(mode) <= set("rbt"):
            return Effect(hidden_state_error("writes to a file"), False)
        return Effect(SideEffect("it reads a file, which compiled code would leave out"), True)
    prints_to_file = function is print and options.get("file") not in (None, sys.stdout, sys.stderr)
    if prints_to_file or name in WRITERS.get(library or "", ()):
        return Effect(hidden_state_error("writes to a file"), False)
    if library == "logging" or any(function is own for own in OUTPUTS):
        return Effect(SideEffect(f"it calls {name}, which compiled code would leave out"), False)
    if library == "time":
        return Effect(SideEffect("it uses the computer's clock"), name != "sleep")
    is_maker = isinstance(function, type) and issubclass(function, GENERATORS)
    unseeded = (is_maker or function is np.random.default_rng) and all(
        seed is None for seed in (*arguments, *options.values())
    )
    if unseeded or library in ("secrets", "uuid") or name == "urandom":
        return Effect(hidden_state_error("draws random numbers (declare a Random)"), True)
    is_setter = library in NUMERICAL and SETTERS.fullmatch(name) and not inspect.ismethod(function)
    if is_setter or (may_act(library) and name not in LOOKING):
        return Effect(hidden_state_error(f"calls {name}, which may change something"), False)
    return None


def may_act(library: str | None) -> bool:
    """Whether this is one of Python's own modules that is not known to be harmless."""
    is_pythons = library is not None and library != "loopwright" and library not in LIBRARIES
    return is_pythons and str(library).lstrip("_") not in HARMLESS


def is_device(value: object) -> bool:
    """Whether an object is a file, a queue, a connection or the like."""
    library = library_of(type(value).__module__)
    is_unknown = may_act(library) and not isinstance(value, tuple | type)
    return is_unknown or isinstance(value, io.IOBase) or library in ("csv", "_csv")


def library_of(module: object) -> str | None:
    """The library that a module's name belongs to, or `None` if its code is to be shadowed."""
    return _library_named(str(module))


@functools.cache
def _library_named(name: str) -> str | None:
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


def call_library(
    shadows: Shadows, function: Any, arguments: Sequence[Any], options: dict[str, Any]
) -> Any:
    """Call a library's function or its traced form. Tells `shadows` if it may have state."""
    library = module_of(function)
    if function is issubclass:
        return issubclass(*original(arguments))
    if library in ("builtins", "math", "_bisect"):
        traced = function in (min, max) or has_symbols([*arguments, *options.values()])
        if traced and function not in FUNCTIONS and function is not math.prod:
            refuse(f"it uses {library}.{function.__name__}, which has no traced form")
        form = FUNCTIONS.get(function, function) if traced else function
        return form(*arguments, **options)
    given, arguments = arguments, [for_library(argument) for argument in arguments]
    options = {name: for_library(value) for name, value in options.items()}
    owner = getattr(function, "__self__", None)
    if isinstance(function, np.ufunc):
        return array_ufunc(function, "__call__", arguments, options)
    if isinstance(owner, np.ufunc):
        return array_ufunc(owner, function.__name__, arguments, options)
    if library is None and has_branched():
        name = getattr(function, "__name__", type(function).__name__)
        refuse(f"it calls {name} in a branch, and that is not known to be pure")
    named = str(getattr(function, "__module__", ""))
    shadows.opaque |= library not in PURE or "random" in named or named.endswith("io")
    if library == "numpy" and (hasattr(function, "_implementation") or _is_listed(function)):
        return array_function(function, arguments, options)
    if library not in LIBRARIES:
        result = function(*arguments, **options)
        # The function had a copy of each list, which it may have changed, as `heappush` does.
        for shadow, copy in zip(given, arguments, strict=True):
            if type(shadow) is READ_ONLY[list] and _has_changed(shadow, copy):
                hidden_state("changes a list that outlasts the call")
        return result
    name = getattr(function, "__name__", type(function).__name__)
    traced = has_symbols([*arguments, *options.values()])
    if traced and library == "scipy" and (spline := traced_spline(function)) and not options:
        return spline(*arguments)
    try:
        with sealed(f"{library}'s {name}" if library in NUMERICAL else None):
            options = {key: numeric(value) for key, value in options.items()}
            return lifted(function(*map(numeric, arguments), **options))
    except (TypeError, ValueError):
        if traced and library != "numpy":
            refuse(f"it uses {library}'s {name}, which has no traced form")
        raise


def _has_changed(shadow: list[Any], copy: list[Any]) -> bool:
    """Lists inside a list are copies themselves, and are not compared."""
    return len(shadow) != len(copy) or any(
        original(old) is not original(new) and not isinstance(old, list | tuple)
        for old, new in zip(shadow, copy, strict=True)
    )


class Joiner:
    """Stands for `np.r_` or `np.c_`."""

    def __init__(self, joiner: Any) -> None:
        self._joiner = joiner

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if not has_symbols(parts):
            return lifted(self._joiner[numeric(parts)])
        arrays = [lift(np.r_[part] if type(part) is slice else part) for part in parts]
        return (np.hstack if self._joiner is np.r_ else np.column_stack)(arrays)


def _is_listed(function: object) -> bool:
    return isinstance(function, Hashable) and function in FUNCTIONS


def module_of(function: object) -> str | None:
    if isinstance(function, np.ufunc) or isinstance(getattr(function, "__self__", None), np.ufunc):
        return "numpy"
    return library_of(getattr(function, "__module__", None) or type(function).__module__)


def for_library(value: Any) -> Any:
    """A library gets the real class, module or object, but the shadow of what it may call."""
    if type(value) in (READ_ONLY[list], READ_ONLY[tuple]):
        return BASES[type(value)](map(for_library, value))
    return value if callable(value) and not isinstance(original(value), type) else original(value)


def is_ours(module: object) -> bool:
    """This project's own functions, classes and globals do not change between runs."""
    return str(module).startswith("loopwright.")


def is_library_object(value: object) -> bool:
    """Whether this is a numerical library's object with attributes, and not a function."""
    kind = type(value)
    is_librarys = library_of(kind.__module__) in STATEFUL and bool(kind.__dictoffset__)
    return is_librarys and not (callable(value) and hasattr(value, "__name__"))
