"""Python's rules for looking up an attribute, followed on a proxy."""

from __future__ import annotations

import functools
import types
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.tracing.numpy.symbols import FUNCTIONS
from loopwright.compose.tracing.python.libraries import is_library_object, is_ours
from loopwright.compose.tracing.python.proxies import (
    MISSING,
    Callee,
    Proxy,
    is_fresh,
    member_of,
    original,
    own_attributes,
    written_on,
)
from loopwright.compose.tracing.python.readings import same

if TYPE_CHECKING:
    from loopwright.compose.tracing.python.shadows import Shadows


def attribute(shadows: Shadows, proxy: Proxy, name: str) -> Any:
    """The shadow of an attribute, with methods and properties bound to the proxy."""
    target = original(proxy)
    kind = type(target)
    if name in (written := written_on(proxy)) and not is_fresh(proxy):
        # A spline that was made just now has a traced form too.
        is_curve = is_library_object(new := written[name]) and callable(new)
        return shadows.of(new) if is_curve else new
    if (id(proxy), name) in shadows.writes.kept:
        return shadows.writes.kept[id(proxy), name]
    if kind is types.ModuleType:
        found = shadows.readings.read(vars(target), name)
        return shadows.of(getattr(target, name) if found is MISSING else found)
    if isinstance(target, type):
        if name == "dtype" and target in FUNCTIONS:
            return np.dtype(target)
        find_member(shadows, target, name)
        return shadows.of(getattr(target, name))
    if type(proxy) is Callee and kind is not super:
        found = getattr(target, name)
        if type(found) is types.MethodType and is_library_object(target):
            return getattr(shadows.copy_of(target), name)
        is_ufunc_method = isinstance(target, np.ufunc) and callable(found)
        return Callee(shadows, found) if is_ufunc_method else found
    if kind is super:
        found = getattr(target, name)
        bound = type(found) is types.MethodType
        return shadows.bound(found.__func__, found.__self__) if bound else found
    own, fresh = own_attributes(target), is_fresh(proxy)
    if name == "__dict__":
        return own if fresh else shadows.of(own)
    member = find_member(shadows, kind, name)
    if isinstance(member, property) and type(shadows.of(member.fget)) is not Callee:
        return shadows.of(member.fget)(proxy)
    held = own.get(name, MISSING) if fresh else shadows.readings.read(own, name, target)
    if held is not MISSING and not hasattr(type(member), "__set__"):
        return held if fresh else shadows.of(held)
    if (filled := shadows.writes.on_classes(kind, name)) is not MISSING:
        return filled
    if isinstance(member, functools.cached_property):
        return shadows.of(member.func)(proxy)
    if type(member) is types.FunctionType:
        return shadows.bound(member, proxy)
    fallback = member_of(kind, "__getattr__") if member is MISSING else None
    if type(fallback) is types.FunctionType:
        return shadows.bound(fallback, proxy)(name)
    found = getattr(target, name)
    if fresh and hasattr(type(member), "__set__"):
        return found
    if found is not member and (type(member) is types.MemberDescriptorType or not callable(found)):
        shadows.readings.expect(lambda: same(getattr(target, name, MISSING), found))
    return shadows.of(found)


def find_member(shadows: Shadows, kind: type, name: str) -> Any:
    for base in kind.__mro__:
        names, is_fixed = vars(base), base is object or is_ours(base.__module__)
        member = names.get(name, MISSING) if is_fixed else shadows.readings.read(names, name, base)
        if member is not MISSING:
            return member
    return MISSING
