"""Building a shared library with the system's C compiler."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from loopwright.compose.errors import DataError

SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
NO_COMPILER = "no C compiler was found. Install gcc or clang, or name one in the variable CC"


def compiler() -> list[str] | None:
    """The command in `CC`, or else the first usual one that is installed."""
    named = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    choices = [named] if named else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in choices if shutil.which(command[0])), None)


def build(folder: Path, sources: Sequence[str], includes: Sequence[Path] = ()) -> Path:
    """Compile some files of a folder into a library there."""
    command = compiler()
    if command is None:
        raise DataError(f"the exported code cannot be built: {NO_COMPILER}.")
    library = folder / f"library{SUFFIX}"
    # Symbols bind inside the library, so that no name of the user's meets one of the process.
    binding = ["-Wl,-Bsymbolic"] if sys.platform == "linux" else []
    flags = ["-std=c99", "-O1", "-ffp-contract=off", "-shared", "-fPIC", *binding]
    flags += [f"-I{path}" for path in includes]
    words = [*command, *flags, *sources, "-o", library.name, "-lm"]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode or not library.exists():
        raise DataError(f"{command[0]} cannot build the exported code:\n{done.stderr[-2000:]}")
    return library
