"""What traced code has read, which shows later whether its trace still holds."""

from __future__ import annotations

from collections.abc import Callable, Mapping, MutableMapping, MutableSequence, MutableSet
from typing import Any

import numpy as np

from loopwright.compose.tracing.python.libraries import STATEFUL, library_of
from loopwright.compose.tracing.python.proxies import MISSING
from loopwright.compose.tracing.python.reach import Reach

# The containers that can change.
MUTABLE = (MutableMapping, MutableSequence, MutableSet)
# In rough microseconds, it costs this much to compare an object with what it was,
CHECK_COST = 1.0
# this much more for each item of a container,
ITEM_COST = 0.04
# and this much more for each byte of an array.
BYTE_COST = 4e-4
# A quick look makes the checks that fit in this, which is about the cost of taking a step.
QUICK_COST = 40.0


class Readings:
    """The names and the data that one trace has read. `bulk` is the cost of the larger checks."""

    def __init__(self) -> None:
        self.cell_names: dict[int, str] = {}
        self.bulk = 0.0
        self._names: dict[tuple[int, str], tuple[Mapping[str, Any], Any]] = {}
        self._data: list[Any] = []
        self._quick: list[Callable[[], bool]] = []
        self._slow: list[Callable[[], bool]] = []
        self._room = QUICK_COST

    def read(self, names: Mapping[str, Any], name: str, owner: object = None) -> Any:
        """Look up a name, and note what was found."""
        value = names.get(name, MISSING)
        self._names[id(names if owner is None else owner), name] = names, value
        return value

    def reached(self, value: object) -> None:
        """Note an object, if it is one whose items other code may set."""
        kind = type(value)
        is_library_data = library_of(kind.__module__) in STATEFUL and not callable(value)
        if issubclass(kind, (np.ndarray, *MUTABLE)) or is_library_data:
            self._data.append(value)

    def expect(self, is_as_it_was: Callable[[], bool], cost: float = 0.0) -> None:
        cost += CHECK_COST
        if cost <= self._room:
            self._room -= cost
            self._quick.append(is_as_it_was)
        else:
            self.bulk += cost
            self._slow.append(is_as_it_was)

    def have_changed(self, quick: bool = False) -> bool:
        """Whether any is known to have changed. A `quick` look leaves out the bulk."""
        for (_, name), (names, value) in self._names.items():
            if (now := names.get(name, MISSING)) is not value and not same(now, value):
                return True
        checks = self._quick if quick else self._quick + self._slow
        return not all(check() for check in checks)

    def shared_with(self, reach: Reach, items: bool) -> str | None:
        """Something that this code read and other code may set. Containers count if `items`."""
        for owner, name in (*self._names, *self.cell_names.items()):
            if reach.may_assign(owner, name):
                return name
        arrays = [held for held in reach.objects.values() if isinstance(held, np.ndarray)]
        for value in self._data if items else ():
            if isinstance(value, np.ndarray):
                if any(a.flags.writeable and np.may_share_memory(a, value) for a in arrays):
                    return "an array"
            elif id(value) in reach.objects:
                return f"a {type(value).__name__}"
        return None


def same(first: object, second: object) -> bool:
    return first is second or (
        type(first) is type(second) and isinstance(first, int | str) and first == second
    )
