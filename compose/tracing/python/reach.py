"""What a block's code can reach, found without running it."""

from __future__ import annotations

import array
import collections
import functools
import itertools
import random
import sys
import types
from typing import Any

import numpy as np

from loopwright.compose.core.parameters import is_record
from loopwright.compose.support import cpython
from loopwright.compose.tracing.python.libraries import library_of
from loopwright.compose.tracing.python.proxies import MISSING, contents, own_attributes

# The most objects that are looked into, nearest first, which bounds the time.
MAX_OBJECTS = 2000
# Of a longer container, only its length and this many last items count, as logs grow at the end.
MAX_ITEMS = 256
# These hold nothing that can change.
PLAIN = (str, bytes, int, float, complex, np.generic, types.NoneType)
# The libraries whose objects hold the user's own values.
HOLDING = (None, "loopwright", "control", "types", "collections")
# Code that names one of these may change a container or an array.
CHANGING = frozenset(
    {"append", "appendleft", "extend", "insert", "pop", "popleft", "remove", "clear", "update"}
    | {"setdefault", "add", "fill", "copyto", "put", "sort", "rotate", "heappush", "heappop"}
)
# Code that names one of these may set an attribute or a global that it does not name.
ASSIGNING = frozenset(["setattr", "__setattr__", "__dict__", "vars", "globals"])
# What these assign to belongs to an object that is only being made.
CONSTRUCTORS = ("__init__", "__post_init__")
# The reason for a call-back if nothing more is known.
CHANGES_SOMETHING = "it has hidden state: calling it changes something"


class Reach:
    """The objects that some code can reach, as they are now.

    It looks `into_libraries`' objects only if asked, as those may share their parts with others.

    Attributes
    ----------
    objects : dict
        Each by its `id`. The globals of a function, and the cells of its closure, are among them.
    assigned : set of str
        The attributes and variables that the user's code among them may assign to.
    changes_items : bool
        Whether that code may change some container or array.
    """

    def __init__(self, root: object, into_libraries: bool = False) -> None:
        self.objects: dict[int, object] = {}
        self.assigned: set[str] = set()
        self.changes_items = False
        self._assigns_any = False
        self._named: set[str] = set()
        self._parts: list[tuple[object, list[object]]] = []
        waiting = collections.deque([root])
        while waiting and len(self._parts) < MAX_OBJECTS:
            value = waiting.popleft()
            if not isinstance(value, PLAIN) and id(value) not in self.objects:
                self.objects[id(value)] = value
                if type(value) is types.FunctionType and not library_of(value.__module__):
                    waiting += self._read_code(value)
                if into_libraries and (attributes := _library_attributes(value)):
                    waiting.append(attributes)
                self._parts.append((value, parts := _parts(value)))
                waiting += parts
        self._draws = self._shared_generators()

    def has_changed(self) -> bool:
        """Whether any of them holds something else by now."""
        return self._draws != self._shared_generators() or not all(
            len(now := _parts(value)) == len(before) and all(map(_is_same, before, now))
            for value, before in self._parts
        )

    def may_assign(self, owner: int, name: str) -> bool:
        """Whether the code may set a name of the object that has this `id`."""
        if owner not in self.objects:
            return False
        held = self.objects[owner]
        if name in self.assigned or not self._assigns_any:
            return name in self.assigned
        if type(held) is dict:
            is_named = not self._named.isdisjoint(("globals", "setattr"))
            return is_named and name in held and not _is_code(held[name])
        # A class holds code, and a frozen record never changes.
        return not (isinstance(held, type | types.CellType) or is_record(held))

    def _read_code(self, function: types.FunctionType) -> list[object]:
        """Note what a function may change. Gives what it names in the user's modules."""
        code, names = function.__code__, _names(function.__code__)
        self._named.update(names)
        self.objects[id(function.__globals__)] = function.__globals__
        if code.co_name not in CONSTRUCTORS:
            self.assigned |= cpython.assigned_names(code)
            self.changes_items |= cpython.assigns_items(code) or not CHANGING.isdisjoint(names)
            if not ASSIGNING.isdisjoint(names):
                self._assigns_any = True
                self.assigned.update(text for text in code.co_consts if isinstance(text, str))
        named = [*_parts(function), *map(sys.modules.get, cpython.imported_names(code))]
        modules = [vars(value) for value in named if _is_users_module(value)]
        self.objects |= {id(module): module for module in modules}
        return [_Variables(module, names) for module in modules]

    def _shared_generators(self) -> object:
        if self._named.isdisjoint(("random", "rvs")):
            return None
        return random.getstate(), shared_numpy_state()


class _Variables:
    """Some of a module's variables."""

    def __init__(self, module: dict[str, Any], names: tuple[str, ...]) -> None:
        self.module, self.names = module, names


def _library_attributes(value: object) -> _Variables | None:
    """Those that are set by now. A private one that is not is a cache, which fills with use."""
    kind = type(value)
    if library_of(kind.__module__) in (*HOLDING, "builtins", "pandas"):
        return None
    if isinstance(value, type) or not (own := own_attributes(value)):
        return None
    return _Variables(own, tuple(n for n, held in own.items() if n[0] != "_" or held is not None))


def _is_code(value: object) -> bool:
    return callable(value) or type(value) is types.ModuleType


def parts_of(value: object) -> list[object]:
    """All that an object holds, however long it is and whoever wrote its class."""
    if isinstance(value, dict):
        return [*dict.keys(value), *dict.values(value)]
    if isinstance(value, list | tuple | set | frozenset | collections.deque):
        return list(value)
    attributes = _library_attributes(value)
    return _parts(attributes or value)


def shared_numpy_state() -> object:
    """Changes with each draw from the generator behind `np.random.rand`."""
    return _comparable(np.random.get_state(legacy=False))


def _comparable(state: Any) -> object:
    if isinstance(state, dict):
        return [*map(_comparable, state.values())]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _is_users_module(value: object) -> bool:
    return type(value) is types.ModuleType and not library_of(value.__name__)


@functools.lru_cache(maxsize=cpython.MAX_CACHED)
def _names(code: types.CodeType) -> tuple[str, ...]:
    return tuple({name: None for inner in cpython.nested_codes(code) for name in inner.co_names})


def _is_same(first: object, second: object) -> bool:
    return first is second or (
        type(first) is type(second) and isinstance(first, PLAIN) and bool(first == second)
    )


def _parts(value: Any) -> list[object]:
    """What an object holds. A summary stands for what is not an object of its own."""
    kind = type(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return [*value.flat[-MAX_ITEMS:]]
    if isinstance(value, np.ndarray):
        return [hash(value.tobytes())] if value.flags.writeable else []
    if isinstance(value, array.array | bytearray):
        return [hash(bytes(value))]
    if isinstance(value, np.random.Generator):
        return [repr(_comparable(value.bit_generator.state))]
    if isinstance(value, np.random.RandomState):
        return [repr(_comparable(value.get_state(legacy=False)))]
    if kind is random.Random:
        return [hash(value.getstate())]
    if kind is itertools.count:
        return [repr(value)]
    if kind is _Variables:
        return [value.module.get(name) for name in value.names]
    if kind is types.CellType:
        return [] if (held := contents(value)) is MISSING else [held]
    if kind is types.MethodType:
        return [value.__self__, value.__func__]
    if kind is types.BuiltinMethodType:
        return [value.__self__]
    if kind is functools.partial:
        return [value.func, value.args, value.keywords]
    if kind is np.vectorize:
        return [value.pyfunc]
    if kind is property:
        return [value.fget, value.fset]
    if kind in (staticmethod, classmethod, functools._lru_cache_wrapper):
        return [value.__wrapped__]
    if kind is types.FunctionType:
        names = () if library_of(value.__module__) else _names(value.__code__)
        named = map(value.__globals__.get, names)
        return [*(value.__closure__ or ()), value.__defaults__, vars(value), *named]
    if isinstance(value, type):
        bases = [base for base in value.__mro__ if _is_users_class(base)]
        members = (item for base in bases for item in vars(base).items())
        return [member for name, member in members if name[:2] != "__" or callable(member)]
    return [*_items(value), *_attributes(value)]


def _is_users_class(kind: type) -> bool:
    return not library_of(kind.__module__) and not kind.__module__.startswith("loopwright.")


def _items(value: object) -> list[object]:
    if not isinstance(value, list | tuple | set | dict | collections.deque):
        return []
    items = list(dict.values(value) if isinstance(value, dict) else value)
    return [len(items), *items[-MAX_ITEMS:]]


def _attributes(value: object) -> list[object]:
    kind = type(value)
    library = library_of(kind.__module__)
    if library not in HOLDING:
        return []
    slots = [m for m in vars(kind).values() if type(m) is types.MemberDescriptorType]
    own = {m.__name__: getattr(value, m.__name__, None) for m in slots if not library}
    own |= own_attributes(value)
    # Caches fill as an object is used, and python-control keeps its scratch work in private.
    return [kind] + [
        held
        for name, held in own.items()
        if not isinstance(getattr(kind, name, None), functools.cached_property)
        and not (library == "control" and name.startswith("_"))
    ]
