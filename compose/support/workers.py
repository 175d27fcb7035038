"""Where parallel work runs: this machine's cores, or the user's executor."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, TypeVar

from loopwright.compose.errors import DiagramError

Item = TypeVar("Item")


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def as_executor(given: Any) -> Executor:
    """A user's `executor=`, which may be a Dask client."""
    if hasattr(given, "get_executor"):
        # Not pure, or Dask would take equal arguments for one task.
        given = given.get_executor(pure=False)
    if not hasattr(given, "submit"):
        raise DiagramError("executor must be a concurrent.futures executor or a Dask client.")
    return given


def run_in_threads(
    work: Callable[[Item], object],
    items: Sequence[Item],
    threads: int,
    cancelled: threading.Event,
    finished: Callable[[Item], object] = lambda item: None,
) -> None:
    """Do the work for each item, and tell `finished` in order, on the calling thread.

    After an error or Ctrl-C, `cancelled` is set, so that the work under way can stop early.
    """
    if min(threads, len(items)) <= 1:
        for item in items:
            work(item)
            finished(item)
        return
    pool = ThreadPoolExecutor(min(threads, len(items)))
    try:
        for item, _ in zip(items, pool.map(work, items), strict=True):
            finished(item)
    except BaseException:
        cancelled.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
