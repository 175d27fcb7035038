"""Keeping a command from writing over a file that it has read."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from loopwright.compose.errors import DataError

# By a file's identity, which is the same through any link or spelling: the path under which it
# was read, or `None` if the command wrote it itself.
_files: ContextVar[dict[object, str | None] | None] = ContextVar("files", default=None)


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Within this context, `atomic_path` refuses to replace any file that was read in it."""
    token = _files.set({})
    try:
        yield
    finally:
        _files.reset(token)


def mark_input(path: str | os.PathLike[str]) -> None:
    """Remember that a file was read. The readers of tables, XML and model files do so.

    Parameters
    ----------
    path : path
        The file.
    """
    if (files := _files.get()) is not None and (key := _identity(path)):
        files.setdefault(key, os.fspath(path))


def mark_output(path: str | os.PathLike[str]) -> None:
    """Remember that a file was written, so that reading it back does not make it an input.

    Parameters
    ----------
    path : path
        The file.
    """
    if (files := _files.get()) is not None and (key := _identity(path)):
        files[key] = None


def check_outputs(*paths: str | os.PathLike[str] | None) -> None:
    """Refuse to write over an input. Call it before long work, to refuse early.

    Parameters
    ----------
    *paths : path or None
        The files that will be written.
    """
    files = _files.get() or {}
    for path in paths:
        if path is not None and (source := files.get(_identity(path))):
            raise DataError(
                f"writing {path} would overwrite the input {source}. "
                "Write somewhere else, or rename the input."
            )


def _identity(path: str | os.PathLike[str]) -> object:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    # Some network drives number every file 0.
    return (status.st_dev, status.st_ino or os.path.normcase(os.path.realpath(path)))
