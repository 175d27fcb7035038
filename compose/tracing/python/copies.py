"""Copies of the objects that have no read-only shadow, each with a test that it is unchanged."""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
import operator
import types
from collections.abc import Callable
from typing import Any

from loopwright.compose.tracing.python.libraries import library_of
from loopwright.compose.tracing.python.proxies import own_attributes
from loopwright.compose.tracing.python.reach import Reach
from loopwright.compose.tracing.python.writes import dict_base

# A copy, and whether it is still as it was made.
Copy = tuple[Any, Callable[[], bool]]


def deep_copy(value: Any) -> Copy | None:
    """`None` if there is none to be had, as of an object of a C library."""
    # `deepcopy` asks each object for `__deepcopy__`, which a `__getattr__` may take for a key.
    held = Reach(value, into_libraries=True).objects
    memo = {key: item for key, item in held.items() if _answers_any_name(type(item))}
    try:
        twin = copy.deepcopy(value, memo)
    except (TypeError, ValueError, copy.Error):
        return None
    if library_of(type(value).__module__) == "pandas" and hasattr(value, "equals"):
        return twin, lambda: twin.equals(value)
    reach = Reach(twin, into_libraries=True)
    return twin, lambda: not reach.has_changed()


def _answers_any_name(kind: type) -> bool:
    return not library_of(kind.__module__) and hasattr(kind, "__getattr__")


def _is_cached(kind: type, name: str) -> bool:
    return isinstance(getattr(kind, name, None), functools.cached_property)


def dict_copy(value: dict[Any, Any], shadow_of: Callable[[Any], Any]) -> Copy:
    """One of a subclass of `dict`, made without running its code. New keys are not a change."""
    kind, base = type(value), dict_base(value)
    twin = base.__new__(kind)
    for key, item in base.items(value):
        base.__setitem__(twin, key, shadow_of(item))
    for member in (member for owner in kind.__mro__ for member in vars(owner).values()):
        if type(member) is types.MemberDescriptorType:
            with contextlib.suppress(AttributeError):
                member.__set__(twin, member.__get__(value))
    own = own_attributes(twin)
    if (attributes := own_attributes(value)) is value:
        object.__setattr__(twin, "__dict__", twin)
    else:
        own.update({name: shadow_of(held) for name, held in attributes.items()})

    def parts() -> list[object]:
        items = itertools.islice(base.items(twin), dict.__len__(value))
        kept = (held for name, held in own.items() if not _is_cached(kind, name))
        return [*itertools.chain(*items), *kept]

    was = parts()
    return twin, lambda: len(now := parts()) == len(was) and all(map(operator.is_, was, now))
