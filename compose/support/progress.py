"""The progress bar, on stderr."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeAlias

# Work that ends within this time shows no bar, unless one is asked for.
QUIET_SECONDS = 1.0
# A user's `progress=`: whether to show a bar, or a function that is told the share that is done.
Progress: TypeAlias = bool | Callable[[float], object] | None
# Takes the share that is done, and what is being done.
Show: TypeAlias = Callable[[float, str], object]


@contextmanager
def showing(wanted: Progress, *, transient: bool = False, endless: bool = False) -> Iterator[Show]:
    """Give the function that draws the bar. By default it appears after a second, on a terminal.

    A `transient` bar is erased at the end, and an `endless` one shows only that work goes on.
    """
    if callable(wanted):
        yield lambda share, text: wanted(share)
        return
    visible = sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted
    visible_from = time.monotonic() + (0 if wanted else QUIET_SECONDS)
    draw: Show | None = None
    with ExitStack() as stack:

        def show(share: float, text: str) -> None:
            nonlocal draw
            if visible and draw is None and time.monotonic() >= visible_from:
                draw = stack.enter_context(_bar(transient, endless))
            if draw is not None:
                draw(share, text)

        yield show


@contextmanager
def counting(
    label: str, total: int | None, wanted: Progress, *, transient: bool = False
) -> Iterator[Callable[..., None]]:
    """As `showing`, for work in `total` steps. Gives the function that counts one, or several."""
    done = 0
    with showing(wanted, transient=transient, endless=not total) as show:

        def advance(steps: int = 1) -> None:
            nonlocal done
            done += steps
            show(done / total if total else 0.0, label)

        advance(0)
        yield advance


@contextmanager
def _bar(transient: bool, endless: bool) -> Iterator[Show]:
    import rich.progress
    from rich.console import Console
    from rich.markup import escape

    console = Console(stderr=True)
    with rich.progress.Progress(console=console, transient=transient, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None if endless else 1.0)
        yield lambda share, text: bar.update(task, completed=share, description=escape(text))
