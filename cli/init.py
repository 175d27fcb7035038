"""`loopwright init`: a file to start from."""

import os
import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from loopwright.compose.errors import DataError
from loopwright.compose.support.atomic import atomic_path


def init(
    path: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("model.toml"),
    traffic: Annotated[bool, typer.Option("--traffic", help="Write a traffic study.")] = False,
) -> None:
    """Write a starter file: a feedback loop, or a traffic study."""
    if os.path.lexists(path):
        raise DataError(f"{path} already exists. Give another name.")
    starter = files(__package__) / "starters" / ("study.toml" if traffic else "loop.toml")
    with atomic_path(path) as scratch:
        scratch.write_bytes(starter.read_bytes())
    print(f"Wrote {path}. Next: loopwright run {shlex.quote(str(path))} --out results")
