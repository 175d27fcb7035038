"""`loopwright export`: a model, a part of one or a controller, as C or as an FMU."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from loopwright.cli.options import Imports, PolicyFile, Seed, Sets, Target, refuse_traffic_options
from loopwright.cli.targets import resolve
from loopwright.cli.terminal import note
from loopwright.compose import DataError
from loopwright.compose.files import ModelFile
from loopwright.compose.interchange.c import export_c
from loopwright.compose.interchange.fmu import export_fmu


def export(
    target: Target,
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="A folder for the C files, or a .fmu file.")
    ],
    part: Annotated[
        str | None, typer.Option(metavar="PATH", help="Only this block or subsystem.")
    ] = None,
    controller: Annotated[
        str | None, typer.Option(metavar="NAME", help="A scenario's controller.")
    ] = None,
    policy: PolicyFile = None,
    dt: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The step, in place of the model's.")
    ] = None,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="Starts each name in the code.")
    ] = None,
    single: Annotated[bool, typer.Option("--float", help="Compute in float, not double.")] = False,
    seed: Seed = None,
    sets: Sets = None,
    imports: Imports = None,
) -> None:
    """Write a model, a part of one or a scenario's controller as C99, or as an FMU."""
    is_unit = out.suffix.lower() == ".fmu"
    if is_unit and single:
        raise DataError("an FMU computes in double. Leave out --float, or export to a folder.")
    if out.suffix.lower() in (".c", ".h"):
        raise DataError(
            f"--out takes a folder or a .fmu file. Try: --out {out.parent} --name {out.stem}"
        )
    subject = resolve(target, sets, imports)
    options: dict[str, Any] = {"dt": subject.dt if dt is None else dt, "part": part}
    if isinstance(subject, ModelFile):
        refuse_traffic_options(target, controller, policy)
        diagram, own = subject.diagram, None if part else Path(target).stem
        options["solver"] = subject.solver
        if subject.rtol is not None:
            note("The code takes whole steps of dt: the model's rtol does not apply to it.")
    else:
        from loopwright.cli.lineup import Lineup

        if controller is None and part in (None, "controller"):
            raise DataError(
                f"name the controller to export, such as --controller {subject.defaults[-1]}."
            )
        chosen = controller or subject.defaults[0]
        diagram = subject.diagram(Lineup(subject, [chosen], seed or 0, policy).controllers[chosen])
        own, options["part"] = None if part else chosen, part or "controller"
    if is_unit:
        note(f"Wrote {export_fmu(diagram, out, name=name, **options)}")
        return
    precision = "float" if single else "double"
    code = export_c(diagram, out, name=name or own, precision=precision, **options)
    if code.noise:
        note(f"The code draws no random numbers. Feed them to its inputs {', '.join(code.noise)}.")
    note(f"Wrote {out / code.header.name} and {out / code.source.name}")
