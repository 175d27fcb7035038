"""Stopping a trial before it reaches a file, a process or the network, through whatever library.

Python announces each such act to its audit hooks before it happens (PEP 578), and a hook that
raises prevents it. A hook cannot be removed, so this one returns at once for all other code.
"""

from __future__ import annotations

import functools
import os
import sys
from typing import Any

from loopwright.compose.support import cpython
from loopwright.compose.tracing.paths import SHADOW_MARK

# How the names of those events begin.
ACTS = ("open", "os.", "shutil.", "subprocess.", "socket.", "sqlite3.", "winreg.")
# These among them change nothing.
LOOKS = frozenset(["os.listdir", "os.scandir", "os.walk", "os.fwalk", "socket.gethostname"])
# A file that is opened with one of these flags may change.
WRITING = os.O_WRONLY | os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_TRUNC
# What these modules do is not the doing of the code that called them.
HOUSEKEEPING = (
    "weakref",
    "importlib._boot",
    "_frozen_importlib",
    "linecache",
    "loopwright.compose.compiler",
)


@functools.cache
def keep_trials_inside() -> None:
    """From now on, tell the shadows of any shadowed code that is about to act outside Python."""
    sys.addaudithook(_hook)


def _hook(event: str, details: tuple[Any, ...]) -> None:
    if event == "builtins.id" or not event.startswith(ACTS):
        return
    names: Any = cpython.marked_globals(SHADOW_MARK, HOUSEKEEPING)
    if shadows := getattr(names, "shadows", None):
        only_looks = not details[2] & WRITING if event == "open" else event in LOOKS
        shadows.reaches_outside(None if only_looks else event)
