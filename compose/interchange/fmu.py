"""Exporting a diagram as an FMI 3 co-simulation unit."""

from __future__ import annotations

import os
import tempfile
import warnings
import zipfile
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from loopwright.compose.core.block import Block
from loopwright.compose.core.names import Handle
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import import_extra
from loopwright.compose.interchange import toolchain
from loopwright.compose.interchange.fmu_description import Description
from loopwright.compose.interchange.parts import source_of
from loopwright.compose.support.atomic import atomic_path

# No identifier has a dash, so these are never the model's own files.
WRAPPER = "fmi-wrapper.c"
TABLE = "fmi-variables.h"


def export_fmu(
    diagram: Diagram | Block,
    path: str | os.PathLike[str],
    *,
    dt: float,
    name: str | None = None,
    part: str | Handle | None = None,
    outputs: Sequence[str] | None = None,
    solver: str = "rk4",
) -> Path:
    """Write a diagram as an FMI 3 co-simulation unit, around the code of `export_c`.

    The unit holds its sources, and a binary for this platform, which needs a C compiler and the
    extra `fmi`. With no compiler it holds only the sources, and a warning says so.

    Parameters
    ----------
    diagram : Diagram or Block
        Each exposed port and each parameter becomes a variable of the same name. Random numbers
        become inputs, with a warning.
    path : path
        The .fmu file.
    dt : float
        The unit's own step. A communication step should be a multiple of it.
    name : str, optional
        The model's identifier. By default the name of the file.
    part, outputs, solver
        As for `export_c`.

    Returns
    -------
    Path

    Examples
    --------
    >>> import fmpy, tempfile
    >>> from loopwright.blocks import Gain
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     unit = export_fmu(Gain(2.0), f"{folder}/double.fmu", dt=0.5)
    ...     print(fmpy.simulate_fmu(unit, stop_time=1, start_values={"u": 4, "gain": 3})["y"])
    [12. 12. 12.]
    """
    target = Path(path)
    made = source_of(diagram, dt, name or target.stem, part, outputs, solver, "double")
    description, units = Description(made), [f"{made.name}.c", WRAPPER]
    sources = {
        f"{made.name}.h": made.header.encode(),
        f"{made.name}.c": made.code.encode(),
        WRAPPER: resources.files(__package__).joinpath("fmu_wrapper.c").read_bytes(),
        TABLE: description.table().encode(),
        "buildDescription.xml": description.build(units),
    }
    files = {"modelDescription.xml": description.model()}
    files |= {f"sources/{file}": data for file, data in sources.items()}
    notes = []
    if toolchain.compiler():
        fmpy = import_extra("fmpy", "fmi")
        with tempfile.TemporaryDirectory() as folder:
            for file, data in sources.items():
                Path(folder, file).write_bytes(data)
            library = toolchain.build(Path(folder), units, [Path(fmpy.__path__[0], "c-code")])
            binary = f"binaries/{fmpy.platform_tuple}/{made.name}{library.suffix}"
            files[binary] = library.read_bytes()
    else:
        notes.append(
            f"{target.name} holds the sources but no binary, as {toolchain.NO_COMPILER}. "
            "Or build it where it will run: fmpy compile"
        )
    if noise := [member.name for member in made.storage.noise.values()]:
        notes.append(
            f"the unit draws no random numbers. Feed them to its inputs {', '.join(noise)}"
        )
    with atomic_path(target) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for file, data in files.items():
            # With no date, the same model gives the same file.
            entry = zipfile.ZipInfo(file)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    for note in notes:
        warnings.warn(f"{note}.", stacklevel=2)
    return target
