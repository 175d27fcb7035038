"""Noticing code whose trace would not mean what the code does, such as hidden state."""

from __future__ import annotations

import itertools
import math
import random
import types
from collections import deque
from functools import partial
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import is_record
from loopwright.compose.core.ports import Shape
from loopwright.compose.model.equations import BoundCall
from loopwright.compose.tracing.graph.nodes import OPERATIONS, Graph
from loopwright.compose.tracing.numpy.symbols import Untraceable, nodes_of, symbols
from loopwright.compose.tracing.traced import TracedCall

# The trial arguments lie near these: under 1, negative and large, to meet the usual branches.
TRIAL_LEVELS = (0.5, -1.3, 7.1)
# A snapshot follows this many references from a block, which bounds its time.
DEPTH = 5
# Of a longer container it takes the length and the last items, as logs grow at the end.
MAX_ITEMS = 256
# It does not look into the objects and globals of these.
LIBRARIES = ("loopwright", "numpy", "scipy", "control", "builtins", "typing", "functools")


def check_against_python(bound: BoundCall, block: Block, shapes: list[Shape]) -> None:
    """Refuse a method that takes another path on symbols, as through `except`."""
    graph, sizes = Graph(), [math.prod(shape) for shape in shapes]
    starts = itertools.accumulate(sizes, initial=0)
    arguments = [symbols(graph, start, shape) for start, shape in zip(starts, shapes, strict=False)]
    traced_call = TracedCall(graph, lambda shadow, a: bound.apply(shadow(block), a), arguments)
    roots = [node for value in traced_call.results() for node in nodes_of(graph, value)]
    for level in TRIAL_LEVELS:
        loads = level + 0.01 * np.arange(sum(sizes)) % 0.37
        parts = np.split(loads, np.cumsum(sizes))
        trial = [part.reshape(shape)[()] for part, shape in zip(parts, shapes, strict=False)]
        with np.errstate(all="ignore"):
            try:
                direct = [item for value in bound.apply(block, trial) for item in np.ravel(value)]
            except Exception:  # the trial values are outside its domain
                continue
            traced = graph.evaluate(roots, loads, OPERATIONS)
        if np.isfinite(direct).all() and not np.allclose(traced, direct):
            raise Untraceable("it gives other results on traced values than on numbers")


def snapshot(block: Block) -> object:
    """A summary of the changeable things that a block's methods can reach."""
    shared = np.random.get_state(legacy=False)["state"]
    return repr(shared["pos"]), hash(random.getstate()), _summary(block, DEPTH, set())


def _summary(value: object, depth: int, seen: set[int]) -> object:
    if isinstance(value, str | int | float | types.NoneType | itertools.count):
        return repr(value)
    if not depth or id(value) in seen:
        return None
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return hash(value.tobytes()) if value.flags.writeable else None
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return repr(value.get_state())
    if isinstance(value, random.Random):
        return hash(value.getstate())
    parts = _parts(value)
    return len(parts), [_summary(part, depth - 1, seen) for part in parts[-MAX_ITEMS:]]


def _parts(value: Any) -> list[object]:
    if isinstance(value, list | tuple | set | deque):
        return list(value)
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or () if _filled(cell)]
        names = () if _from_library(value) else value.__code__.co_names
        return [*closure, *(value.__defaults__ or ()), *map(value.__globals__.get, names)]
    if isinstance(value, type):
        classes = [kind for kind in value.__mro__ if not _from_library(kind)]
        return [v for kind in classes for name, v in vars(kind).items() if name[:2] != "__"]
    if is_record(value):
        return [type(value), *(getattr(value, n, None) for n in value.__dataclass_fields__)]
    if isinstance(value, types.ModuleType) or _from_library(type(value)):
        return []
    return [type(value), *getattr(value, "__dict__", {}).values()]


def _from_library(value: object) -> bool:
    return str(value.__module__).partition(".")[0] in LIBRARIES


def _filled(cell: types.CellType) -> bool:
    return cell != types.CellType()
