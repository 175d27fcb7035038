"""What someone needs in order to repeat this run."""

import platform
import shlex
from importlib.metadata import version

PACKAGES = ("loopwright", "numpy", "scipy", "llvmlite", "control")

arguments: list[str] = []


def command_line() -> str:
    """The command that is running, as a shell would take it."""
    return shlex.join(["loopwright", *arguments])


def versions() -> dict[str, str]:
    """The versions of Python and of the packages that affect results."""
    python = f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    return {name: version(name) for name in PACKAGES} | {"Python": python}
