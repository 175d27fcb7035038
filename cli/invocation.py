"""What someone needs in order to repeat this run."""

import os
import platform
import shlex
import subprocess
from importlib.metadata import version

PACKAGES = ("loopwright", "numpy", "scipy", "llvmlite", "control")

arguments: list[str] = []


def command_line() -> str:
    """The command that is running, as a shell would take it."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["loopwright", *arguments])


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that affect results."""
    python = f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    return {name: version(name) for name in PACKAGES} | {"Python": python}
