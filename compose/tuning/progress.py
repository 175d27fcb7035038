"""Showing how far a search has come."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

QUIET_SECONDS = 1.0
Progress = bool | Callable[[float], object] | None


@contextmanager
def showing(wanted: Progress) -> Iterator[Callable[[float, str], object]]:
    """Give a function of the share that is done and of a text, which draws a bar on stderr.

    By default the bar appears after a second, on a terminal. A function is told the share instead.
    """
    if callable(wanted):
        yield lambda share, text: wanted(share)
        return
    show = sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted
    show_from = time.monotonic() + (0 if wanted else QUIET_SECONDS)
    bar: Any = None
    with ExitStack() as stack:

        def reach(share: float, text: str) -> None:
            nonlocal bar
            if show and bar is None and time.monotonic() >= show_from:
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(Progress(console=Console(stderr=True)))
                bar.add_task(text, total=1.0)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=share, description=text)

        yield reach
