"""Writing a file so that a failure never leaves half of it."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from loopwright.compose.errors import DataError
from loopwright.compose.support.inputs import check_outputs, mark_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OPEN_STREAMS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a scratch path with the same suffix, which replaces `path` once it is written.

    A symbolic link is followed, and the file keeps its mode and owner. A pipe, a device or a file
    with hard links would not survive a rename, so the finished content is copied into it.

    Parameters
    ----------
    path : path
        The file to write. Its folder is made if need be.
    """
    target = Path(path)
    check_outputs(target)
    try:
        old = _status(target)
        with _copied(target) if _must_stay(target, old) else _renamed(target, old) as scratch:
            yield scratch
    except OSError as error:
        blocking = next((parent for parent in target.parents if os.path.isfile(parent)), None)
        cause = f"{blocking} is a file, not a folder" if blocking else error.strerror or error
        locked = os.name == "nt" and isinstance(error, PermissionError)
        remedy = "Close it in other programs, or choose" if locked else "Choose"
        raise DataError(f"cannot write {target}: {cause}. {remedy} another path.") from error
    mark_output(target)


def _status(target: Path) -> os.stat_result | None:
    try:
        status = target.stat()
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise OSError(errno.EISDIR, "it is a folder")
    if not (status.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError(errno.EROFS, "it is read-only")
    return status


def _must_stay(target: Path, old: os.stat_result | None) -> bool:
    return old is not None and (
        not stat.S_ISREG(old.st_mode)
        or old.st_nlink > 1
        or str(target).startswith(OPEN_STREAMS)
        or not os.access(target.resolve().parent, os.W_OK)
    )


@contextmanager
def _renamed(target: Path, old: os.stat_result | None) -> Iterator[Path]:
    real = Path(os.path.realpath(target))
    scratch = real.with_name(f".{real.stem[:40]}.{secrets.token_hex(4)}{target.suffix}")
    real.parent.mkdir(parents=True, exist_ok=True)
    try:
        if old:
            scratch.touch(0o600)
        yield scratch
        if old:
            # The old content must not go before the new is on the disk.
            with scratch.open("ab") as file:
                os.fsync(file.fileno())
            for owner in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
                with suppress(OSError):
                    os.chown(scratch, *owner)
            with suppress(OSError):  # some file systems have no modes
                scratch.chmod(stat.S_IMODE(old.st_mode))
        try:
            scratch.replace(real)
        except OSError as error:
            if error.errno != errno.EBUSY:  # a single file that is mounted into a container
                raise
            shutil.copyfile(scratch, real)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def _copied(target: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield (scratch := Path(folder, f"part{target.suffix}"))
        mode = "ab" if str(target).startswith(OPEN_STREAMS) else "wb"
        with scratch.open("rb") as source, target.open(mode) as sink:
            shutil.copyfileobj(source, sink)


def saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    """Give a figure back. With a path, write it there and close it first.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        The figure.
    path : path or None
        A file whose suffix names a format of matplotlib.
    """
    if path is not None:
        import matplotlib.pyplot as plt

        plt.close(figure)
        if Path(path).suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            raise DataError(f"cannot draw to {path}. End its name with .png, .svg or .pdf.")
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=120)
    return figure
