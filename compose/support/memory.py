"""How much memory a run may take."""

from __future__ import annotations

import functools
import math
import mmap
import os
import sys
from contextlib import suppress
from pathlib import Path

USABLE_SHARE = 0.8
ASSUMED_BYTES = 20e9
PROCESS = Path("/proc/self")
CGROUPS = Path("/sys/fs/cgroup")


def memory_budget() -> float:
    """The bytes that a run may take: most of what the machine, a container and ulimits leave."""
    container = container_limit()
    left = container - resident_bytes() if container < math.inf else math.inf
    return USABLE_SHARE * max(0.0, min(_physical_bytes(), left, ulimit_headroom()))


def ulimit_headroom() -> float:
    """The bytes left under `ulimit -v` and `ulimit -d`, or infinity."""
    if sys.platform == "win32":
        return math.inf
    import resource

    left = math.inf
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = min(left, limit - _usage()[field])
    return left


def resident_bytes() -> int:
    """The memory that this process holds and no file backs, or 0 where that is not known."""
    usage = _usage()
    return usage[1] - usage[2]


@functools.cache
def container_limit() -> float:
    """The lowest limit of this process's control group and those above it, or infinity."""
    limit = math.inf
    for line in _text(PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        # Inside a container, the group itself is mounted at the root.
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            with suppress(ValueError):
                limit = min(limit, int(_text(CGROUPS / controllers / folder / name)))
    return limit if limit < _physical_bytes() else math.inf


def _physical_bytes() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return ASSUMED_BYTES


def _usage() -> list[int]:
    """The fields of Linux's statm in bytes: size, resident, shared, text, library, data."""
    return [int(pages) * mmap.PAGESIZE for pages in _text(PROCESS / "statm").split()] or [0] * 6


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
