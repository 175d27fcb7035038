"""Exporting a diagram as C99."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from loopwright.compose.compiler.c.source import MARK, Source
from loopwright.compose.core.block import Block
from loopwright.compose.core.names import Handle
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DataError
from loopwright.compose.interchange.c_block import block_of
from loopwright.compose.interchange.parts import source_of
from loopwright.compose.support.atomic import atomic_path


class ExportedC:
    """The files that `export_c` wrote.

    Attributes
    ----------
    header, source : Path
        The .h and the .c file.
    fixed : dict
        The parameters that the code cannot change, each with the reason.
    noise : list of str
        The inputs that stand for random numbers.
    """

    def __init__(self, made: Source, folder: Path) -> None:
        self._made = made
        self.header, self.source = (folder / f"{made.name}.{suffix}" for suffix in "hc")
        self.fixed = {name: reason for name, (_, reason) in made.storage.fixed.items()}
        self.noise = [member.name for member in made.storage.noise.values()]

    def block(self) -> Block | Diagram:
        """The files as they are now, built by the system's C compiler, as a block for `replace`.

        It has the original's ports and parameters, and ticks every `dt`. With noise it is a
        subsystem, which draws the numbers that the original would draw in its place.
        """
        try:
            texts = [path.read_text(encoding="utf-8") for path in (self.header, self.source)]
        except (OSError, UnicodeError) as error:
            raise DataError(f"cannot read the exported code: {error}. Export it again.") from error
        return block_of(self._made, *texts)

    def __repr__(self) -> str:
        return f"<ExportedC: {self.header} and {self.source.name}>"


def export_c(
    diagram: Diagram | Block,
    folder: str | os.PathLike[str],
    *,
    dt: float,
    name: str | None = None,
    part: str | Handle | None = None,
    outputs: Sequence[str] | None = None,
    solver: str = "rk4",
    precision: str = "double",
) -> ExportedC:
    """Write a diagram as a header and a C99 source, which need no heap and only libm.

    Parameters
    ----------
    diagram : Diagram or Block
        Its exposed ports become the inputs and outputs. Random numbers become inputs too.
    folder : path
        Where `name`.h and `name`.c go. A file there that loopwright did not write is not replaced.
    dt : float
        The time between two calls of `step`. It must divide every period.
    name : str, optional
        Starts the names of the files, types and functions. By default the part's, or "model".
    part : str or Handle, optional
        Export only this block or subsystem. Its inputs keep the shapes and units of their wires.
    outputs : sequence of str, optional
        The signals to give. By default the exposed outputs or, with none, those of every block.
    solver : {"rk4", "heun", "euler", "implicit"}
        For the continuous states, as in `simulate`.
    precision : {"double", "float"}
        The type of signals, states and parameters. Time is always a `double`.

    Returns
    -------
    ExportedC
        `header` and `source` are the paths. `fixed` gives the reason for each parameter that the
        code cannot change, and `noise` lists the inputs that stand for random numbers. `block()`
        builds the files with the system's C compiler, as a block for `Diagram.replace`.

    Raises
    ------
    DiagramError
        With each block that cannot be exported, before anything is written.

    Examples
    --------
    >>> import tempfile
    >>> from loopwright.blocks import PID
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     code = export_c(PID(2.0, 1.0, period=0.1), folder, dt=0.1, name="pid")
    ...     print(code.source.name, "double kp;" in code.header.read_text())
    pid.c True
    """
    made = source_of(diagram, dt, name, part, outputs, solver, precision)
    exported = ExportedC(made, Path(folder).absolute())
    files = {exported.header: made.header, exported.source: made.code}
    for path in files:
        if path.is_file() and not path.read_bytes().startswith(MARK.encode()):
            raise DataError(
                f"{path} was not written by loopwright, so it is not replaced. Move it, or "
                "choose another name or folder."
            )
    # Both are written before either takes its place.
    with ExitStack() as stack:
        for path, text in files.items():
            stack.enter_context(atomic_path(path)).write_bytes(text.encode())
    return exported
