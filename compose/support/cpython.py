"""All that leans on CPython's frames and opcodes, which change from release to release.

A test keeps these out of every other module. `mark` is a key in the globals of the functions that
the caller cares about.
"""

from __future__ import annotations

import dis
import functools
import itertools
import sys
import traceback
from collections.abc import Container, Iterator
from types import CodeType, FrameType, TracebackType
from typing import Any, TypeAlias

# A call in progress.
Frame: TypeAlias = FrameType
# One instruction of such a call.
Instruction: TypeAlias = tuple[Frame, int]
# The functions whose opcodes are remembered, which is more than most models have.
MAX_CACHED = 1024


def this_frame() -> Frame:
    return sys._getframe(1)


def calling_instruction() -> Instruction:
    """What called the function that asks."""
    frame = sys._getframe(2)
    return frame, frame.f_lasti


def caller_has(mark: str) -> bool:
    """Whether the function that asks was called by a marked one."""
    return mark in sys._getframe(2).f_globals


def _callers() -> Iterator[Frame]:
    """The calls in progress outside this module, innermost first."""
    frame: Frame | None = sys._getframe(1)
    while frame is not None:
        if frame.f_globals is not globals():
            yield frame
        frame = frame.f_back


def is_handler_waiting(mark: str, outermost: Frame) -> bool:
    """Whether a marked function that handles exceptions is running inside `outermost`."""
    frame: Frame | None = sys._getframe(1)
    while frame is not None and frame is not outermost:
        if mark in frame.f_globals and handles_exceptions(frame.f_code):
            return True
        frame = frame.f_back
    return False


def marked_globals(mark: str, barriers: tuple[str, ...]) -> dict[str, Any] | None:
    """Those of the innermost marked function, unless a module among `barriers` is further in.

    So is a finalizer a barrier, as the collector may run one anywhere.
    """
    for frame in _callers():
        if dict.__contains__(frame.f_globals, mark):
            return frame.f_globals
        module = str(frame.f_globals.get("__name__"))
        if module.startswith(barriers) or frame.f_code.co_name == "__del__":
            break
    return None


def super_arguments(mark: str) -> tuple[type, object]:
    """What a bare `super()` stands for in the innermost marked function."""
    frame = next(frame for frame in _callers() if mark in frame.f_globals)
    return frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]


def caller_names(skipped: Container[str]) -> tuple[dict[str, Any], Any]:
    """The globals and the locals of the innermost function whose name is not among `skipped`."""
    frame = next((f for f in _callers() if f.f_code.co_name not in skipped), None)
    return (frame.f_globals, frame.f_locals) if frame else ({}, {})


def stacklevel_outside(package: str) -> int:
    """The `stacklevel` at which a warning of the caller's names a line outside this package."""
    inside = itertools.takewhile(
        lambda frame: frame.f_globals.get("__name__", "").startswith(f"{package}."), _callers()
    )
    return 1 + len(list(inside))


def _last_entry(error: BaseException) -> TracebackType | None:
    entry = error.__traceback__
    while entry is not None and entry.tb_next is not None:
        entry = entry.tb_next
    return entry


def raising_instruction(error: BaseException) -> Instruction | None:
    last = _last_entry(error)
    return last and (last.tb_frame, last.tb_lasti)


def arose_in(error: BaseException, mark: str) -> bool:
    """Whether an error began in a marked function, or in C code that it called."""
    last = _last_entry(error)
    return last is not None and mark in last.tb_frame.f_globals


def arose_at_raise(error: BaseException, mark: str) -> bool:
    """Whether an error began at a `raise` or an `assert` of a marked function."""
    last = _last_entry(error)
    if last is None or mark not in last.tb_frame.f_globals:
        return False
    return last.tb_frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]


def last_line_in(error: BaseException, mark: str) -> tuple[str, int] | None:
    """The name of the last marked function that an error came through, and the line."""
    frames = traceback.walk_tb(error.__traceback__)
    places = [(frame.f_code.co_name, line) for frame, line in frames if mark in frame.f_globals]
    return places[-1] if places else None


def nested_codes(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of all the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_codes(constant)


def fingerprint(code: CodeType) -> list[tuple[object, ...]]:
    """Equal for two compilations of one source."""
    return [
        (
            c.co_firstlineno,
            c.co_code,
            c.co_names,
            c.co_varnames,
            c.co_freevars,
            *tuple(repr(k) for k in c.co_consts if not isinstance(k, CodeType)),
        )
        for c in nested_codes(code)
    ]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    return (step for inner in nested_codes(code) for step in dis.get_instructions(inner))


@functools.lru_cache(maxsize=MAX_CACHED)
def handles_exceptions(code: CodeType) -> bool:
    """Whether a function has a `try` or a `with` of its own.

    A table of exceptions does not show that: from 3.12 on, a comprehension or a generator has one.
    """
    return bool(code.co_exceptiontable) and dis.opmap["PUSH_EXC_INFO"] in code.co_code[::2]


@functools.lru_cache(maxsize=MAX_CACHED)
def may_swallow(code: CodeType) -> bool:
    """Whether a function, or one inside it, has a `try`, or a `with` that suppresses errors."""
    for inner in filter(handles_exceptions, nested_codes(code)):
        count = inner.co_code[::2].count
        is_all_with = count(dis.opmap["PUSH_EXC_INFO"]) == count(dis.opmap["WITH_EXCEPT_START"])
        if not is_all_with or "suppress" in inner.co_names:
            return True
    return False


@functools.lru_cache(maxsize=MAX_CACHED)
def tests_identity(code: CodeType) -> bool:
    """Whether a function may test a truth value with `is` or `case`, which no stand-in passes."""
    steps = list(_instructions(code))
    has_truths = any(
        type(step.argval) is bool or step.argval == "bool"
        for step in steps
        if "LOAD" in step.opname
    )
    return has_truths and any(
        second.opname == "IS_OP" and not (first.opname == "LOAD_CONST" and first.argval is None)
        for first, second in itertools.pairwise(steps)
    )


@functools.lru_cache(maxsize=MAX_CACHED)
def swallows_blindly(code: CodeType) -> bool:
    """Whether a function has a bare `except:`, or suppresses errors, and so looks up no name."""
    return may_swallow(code) and any(
        (first.opname, second.opname) == ("PUSH_EXC_INFO", "POP_TOP") or "suppress" in code.co_names
        for first, second in itertools.pairwise(_instructions(code))
    )


@functools.lru_cache(maxsize=MAX_CACHED)
def assigned_names(code: CodeType) -> frozenset[str]:
    """The attributes, globals and variables of a closure that a function may assign to."""
    stores = ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF")
    return frozenset(step.argval for step in _instructions(code) if step.opname in stores)


@functools.lru_cache(maxsize=MAX_CACHED)
def assigns_items(code: CodeType) -> bool:
    """Whether a function has a statement such as `a[i] = b` or `del a[i]`."""
    stores = ("STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR")
    return any(step.opname in stores for step in _instructions(code))


@functools.lru_cache(maxsize=MAX_CACHED)
def imported_names(code: CodeType) -> frozenset[str]:
    """The modules that a function imports itself."""
    return frozenset(step.argval for step in _instructions(code) if step.opname == "IMPORT_NAME")


def attributes_of_self(code: CodeType) -> set[str]:
    """The names that a method reads as `self.name`."""
    return {
        second.argval
        for first, second in itertools.pairwise(dis.get_instructions(code))
        if "self" in str(first.argval) and second.opname in ("LOAD_ATTR", "LOAD_METHOD")
    }
