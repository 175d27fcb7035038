"""Print the path of the newest CPython on PATH or under pyenv, if it is newer than this one."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

# Prints the version of a final release of CPython that can make a virtual environment.
PROBE = """
import ensurepip, sys
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
print(*sys.version_info[:3])
"""


def output_of(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.stdout.strip() if done.returncode == 0 else ""


folders = [Path(folder) for folder in os.get_exec_path()]
if shutil.which("pyenv") and (root := output_of("pyenv", "root")):
    folders += Path(root).glob("versions/*/bin")
found = {}
for path in (path for folder in folders for path in folder.glob("python3.*")):
    minor = re.fullmatch(r"python3\.(\d+)", path.name)
    is_newer = minor and int(minor[1]) > sys.version_info.minor and os.access(path, os.X_OK)
    # pyenv's shim of a version that is not selected fails, and so gives nothing.
    if is_newer and (version := output_of(path, "-c", PROBE)):
        found[tuple(map(int, version.split()))] = path
if found:
    print(found[max(found)])
