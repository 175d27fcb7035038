"""Writing a file so that a failure never leaves half of it."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from loopwright.compose.errors import DataError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a scratch path with the same suffix, which replaces `path` once it is written."""
    target = Path(path)
    scratch = target.parent / f".{target.stem}.{secrets.token_hex(4)}{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        blocking = next((parent for parent in target.parents if os.path.isfile(parent)), None)
        cause = f"{blocking} is a file, not a folder" if blocking else error.strerror or error
        raise DataError(f"cannot write {target}: {cause}. Choose another path.") from error


def saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    """Give a figure back. With a path, write it there and close it first."""
    if path is not None:
        import matplotlib.pyplot as plt

        plt.close(figure)
        if Path(path).suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise DataError(f"cannot draw to {path}. End its name with .png, .svg or .pdf.")
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=120)
    return figure
