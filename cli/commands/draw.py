"""`loopwright draw`: a picture of a model."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli.options import Imports, Sets, Target
from loopwright.cli.targets import resolve
from loopwright.cli.terminal import note
from loopwright.compose import DataError, Diagram
from loopwright.compose.files import ModelFile
from loopwright.compose.support.atomic import atomic_path

FORMATS = {".svg": Diagram.to_svg, ".dot": Diagram.to_dot, ".gv": Diagram.to_dot}


def draw(
    target: Target,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .svg or .dot file. Without it, SVG goes to stdout."),
    ] = None,
    controller: Annotated[
        str | None, typer.Option(metavar="NAME", help="A scenario's controller.")
    ] = None,
    flat: Annotated[bool, typer.Option("--flat", help="Show the blocks of subsystems.")] = False,
    sets: Sets = None,
    imports: Imports = None,
) -> None:
    """Draw the block diagram, as SVG or DOT."""
    suffix = out.suffix.lower() if out else ".svg"
    if suffix not in FORMATS:
        raise DataError(f"cannot draw to {out}. End its name with .svg or .dot.")
    subject = resolve(target, sets, imports)
    if not isinstance(subject, ModelFile):
        diagram = subject.diagram(controller or subject.defaults[0])
    elif controller:
        raise DataError(f"--controller is for traffic scenarios, and {target} is a block diagram.")
    else:
        diagram = subject.diagram
    picture = FORMATS[suffix](diagram, opened=flat)
    if out is None:
        # ASCII passes through any console's encoding, and any shell's redirection.
        sys.stdout.write(picture.encode("ascii", "xmlcharrefreplace").decode())
        return
    with atomic_path(out) as scratch:
        scratch.write_bytes(picture.encode())
    note(f"Wrote {out}")
