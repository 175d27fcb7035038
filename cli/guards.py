"""What surrounds every command: clean warnings, and a word when memory runs out."""

from __future__ import annotations

import errno
import math
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from loopwright.cli.terminal import note
from loopwright.compose.errors import Message
from loopwright.compose.support import memory

FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
# How often the memory in use is read.
WATCH_SECONDS = 0.02
# The share of a container's limit at which a command ends, with room left to say so.
FULL_SHARE = 0.9
# How loading a library or starting a thread fails under a ulimit. Only their text shows it.
_NO_ROOM = re.compile(
    r"failed to map segment|cannot allocate|can't start new thread|bad_alloc", re.I
)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, as one line on stderr."""
    shown: set[object] = set()
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, FOR_DEVELOPERS):
            return usual(message, category, *place, **more)
        text = " ".join(str(message).split())
        # The runs of one command find the same state too fast, each at its own time.
        about = Message.of(message)
        key = (about.kind, about.fields.get("subject")) if about.kind else text
        if key not in shown:
            shown.add(key)
            note(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def lacks_memory(error: BaseException | None) -> bool:
    """Whether an error, or one that caused it, means that memory ran out."""
    if error is None:
        return False
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (memory.ulimit_headroom() < math.inf and bool(_NO_ROOM.search(str(error))))
        or lacks_memory(error.__cause__ or error.__context__)
    )


def note_no_memory() -> None:
    """Say that memory ran out, which limit was in force, and what helps."""
    limit = ""
    if memory.ulimit_headroom() < math.inf:
        limit = " under this shell's ulimit"
    elif memory.container_limit() < math.inf:
        limit = f" under this container's limit of {memory.container_limit() / 1e9:.3g} GB"
    note(
        f"error: out of memory{limit}. Shorten the run, record less of it (every, record), "
        "use less data, or allow more memory."
    )


@contextmanager
def watching_memory(status: int) -> Iterator[None]:
    """Exit with a message just short of a container's limit, where Linux would kill with none."""
    limit, done = memory.container_limit(), threading.Event()

    def watch() -> None:
        while not done.wait(WATCH_SECONDS):
            if memory.resident_bytes() > FULL_SHARE * limit:
                note_no_memory()
                os._exit(status)

    if limit < math.inf:
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
