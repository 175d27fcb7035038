"""What traced code has written to its shadows: hidden state, or a blank that it fills in once.

Lazy initialisation gives a constant to a name that had none. Code that does so is traced twice:
cold, with each path finding the blanks, and warm, with all of them filled. It is pure if the warm
trace writes nothing and is the same as the cold one.
"""

from __future__ import annotations

import collections
import functools
import inspect
import itertools
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from loopwright.compose.tracing.numpy.symbols import NUMBERS, Symbol, has_symbols
from loopwright.compose.tracing.python.proxies import (
    MISSING,
    Proxy,
    contents,
    hidden_state,
    is_fresh,
    original,
    written_on,
)
from loopwright.compose.tracing.python.reach import parts_of


class Write(NamedTuple):
    """One name, attribute or key of `owner` that was set. `keep(shadow)` makes that last."""

    what: str
    owner: object
    name: Hashable
    old: object
    new: object
    undo: Callable[[], object]
    keep: Callable[[Any], object]

    @property
    def place(self) -> tuple[int, Hashable]:
        return id(self.owner), self.name

    @property
    def looks_like_a_cache(self) -> bool:
        """A public number or flag that only some branch sets is there for others to see."""
        return str(self.name).startswith("_") or not isinstance(self.new, (*NUMBERS, str))


class Writes:
    """Watches the shadows of one trace. `filled` has the blanks that some path has filled in."""

    def __init__(self, may_fill: bool, is_merging: bool) -> None:
        self.may_fill = may_fill
        self.filled: dict[tuple[int, Hashable], Write] = {}
        # What the warm trace finds in place of a blank global or attribute.
        self.kept: dict[tuple[int, Hashable], Any] = {}
        self.globals: dict[int, Any] = {}
        # For each cell of a closure: itself, its shadow, what that was given, and its name.
        self.cells: dict[int, tuple[types.CellType, types.CellType, Any, str]] = {}
        self.functions: list[tuple[Any, dict[str, Any]]] = []
        self.proxies: list[Proxy] = []
        # The proxies of the classes on which an attribute was set.
        self.classes: dict[type, Proxy] = {}
        # The keys that each shadow of a dictionary had.
        self._sizes: dict[int, tuple[dict[Any, Any], int]] = {}
        # What each copy is, and a test that it is still as it was made.
        self.copies: list[tuple[str, Callable[[], bool]]] = []
        self._is_merging = is_merging
        # What this path had written when it met its first branch.
        self._early: set[tuple[int, Hashable]] | None = None

    def watch_keys(self, shadow: dict[Any, Any]) -> None:
        self._sizes[id(shadow)] = shadow, dict.__len__(shadow)

    def on_classes(self, kind: type, name: str) -> object:
        """What the code has set on a class, as its instances find it, or `MISSING`."""
        for base in kind.__mro__ if self.classes else ():
            if (proxy := self.classes.get(base)) is not None:
                kept = self.kept.get((id(proxy), name), MISSING)
                if (found := written_on(proxy).get(name, kept)) is not MISSING:
                    return found
            if name in vars(base):
                break
        return MISSING

    def branches(self) -> None:
        """The path is about to depend on a signal."""
        if self._early is None:
            self._early = {write.place for write in self._found()}

    def refuse_state(self, ends_call: bool = True) -> None:
        """Refuse code that has done more than fill blanks. The next call finds them blank again."""
        early, found = self._early, list(self._found())
        for write in found:
            is_blank = any(write.old is blank for blank in (MISSING, None, False))
            is_early = early is None or write.place in early
            # Paths that are merged on the way would see one another's writes.
            is_apart = is_early or (write.looks_like_a_cache and not self._is_merging)
            if not (self.may_fill and is_blank and is_apart and _is_constant(write.new, {})):
                hidden_state(write.what)
        for what, is_intact in self.copies:
            if not is_intact():
                hidden_state(f"changes {what} that outlasts the call")
        if ends_call:
            self._early = None
            for write in found:
                self.filled[write.place] = write
                write.undo()

    def warm_up(self, shadow_of: Callable[[Any], Any]) -> None:
        """Fill the blanks for good. From here on, any write is hidden state."""
        self.may_fill = False
        for write in self.filled.values():
            write.keep(shadow_of(_lasting(write.new)))

    def _found(self) -> Iterator[Write]:
        for names in self.globals.values():
            for name, new in _added(names, names.size):
                if name[:2] != "__":
                    old = names.real.get(name, MISSING)
                    yield self._named(f"sets the global {name}", names.real, names, name, old, new)
        for proxy in self.proxies:
            for name, new in (written := written_on(proxy)).items():
                old = attribute_before(proxy, name)
                yield self._named(f"sets the attribute {name}", proxy, written, name, old, new)
        for function, had in self.functions:
            for name, new in (held := vars(function)).items():
                if (old := had.get(name, MISSING)) is not new:
                    undo = functools.partial(_put, [held], name, old)
                    keep = functools.partial(_put, [held, had], name)
                    yield Write("sets an attribute of a function", had, name, old, new, undo, keep)
        for cell, shadow, old, name in self.cells.values():
            if (new := contents(shadow)) is not old:
                keep = functools.partial(self.give, cell)
                undo = functools.partial(keep, old)
                yield Write("sets a nonlocal variable", cell, name, old, new, undo, keep)
        for table, size in self._sizes.values():
            for key, new in _added(table, size):
                what = f"changes a {type(table).__name__} that outlasts the call"
                undo = functools.partial(dict_base(table).__delitem__, table, key)
                keep = functools.partial(self._keep_item, table, key)
                yield Write(what, table, key, MISSING, new, undo, keep)

    def _named(
        self, what: str, owner: object, held: dict[str, Any], name: str, old: object, new: object
    ) -> Write:
        keep = functools.partial(self.kept.__setitem__, (id(owner), name))
        return Write(what, owner, name, old, new, lambda: held.pop(name), keep)

    def give(self, cell: types.CellType, value: object) -> None:
        """Set what the shadow of a cell holds before a call."""
        _, shadow, _, name = self.cells[id(cell)]
        shadow.cell_contents = value
        if value is MISSING:
            del shadow.cell_contents
        self.cells[id(cell)] = cell, shadow, value, name

    def _keep_item(self, table: dict[Any, Any], key: Hashable, value: object) -> None:
        dict_base(table).__setitem__(table, key, value)
        self.watch_keys(table)
        what = f"a {type(table).__name__}"
        self.copies.append((what, lambda: dict.get(table, key, MISSING) is value))


def attribute_before(proxy: Proxy, name: str) -> object:
    """What the real object has under a name, found without running any of its code."""
    return inspect.getattr_static(original(proxy), name, MISSING)


def dict_base(table: object) -> Any:
    """The class whose own methods set a dictionary's items, past those of any subclass."""
    return collections.OrderedDict if isinstance(table, collections.OrderedDict) else dict


def _added(table: dict[Any, Any], size: int) -> list[tuple[Any, Any]]:
    return [*itertools.islice(dict.items(table), size, None)] if dict.__len__(table) > size else []


def _put(tables: list[dict[str, Any]], name: str, value: object) -> None:
    for table in tables:
        table[name] = value
        if value is MISSING:
            del table[name]


def _is_constant(value: Any, seen: dict[int, object]) -> bool:
    """Whether no signal or parameter went into a value."""
    kind = type(value)
    if id(value) in seen or (issubclass(kind, Proxy) and not is_fresh(value)):
        return True
    seen[id(value)] = value
    if kind is Symbol or (issubclass(kind, np.ndarray) and has_symbols(value)):
        return False
    if issubclass(kind, Proxy):
        parts = list(vars(original(value)).values())
    elif kind is types.FunctionType:
        parts = [*map(contents, value.__closure__ or ()), *(value.__defaults__ or ())]
    elif isinstance(value, Iterator):
        return False
    else:
        parts = [] if isinstance(value, type) else parts_of(value)
    return all(_is_constant(part, seen) for part in parts)


def _lasting(value: Any) -> Any:
    """A value with the objects that the code made in place of their changeable proxies."""
    if is_fresh(value):
        made = original(value)
        object.__setattr__(value, "_fresh", False)
        vars(made).update({name: _lasting(held) for name, held in vars(made).items()})
        return made
    if type(value) is dict:
        return {key: _lasting(item) for key, item in value.items()}
    return type(value)(map(_lasting, value)) if type(value) in (list, tuple) else value
