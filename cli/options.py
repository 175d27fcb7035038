"""The arguments and options that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from loopwright.compose.errors import DataError, DiagramError
from loopwright.compose.support.inputs import mark_input

PLOT_SUFFIXES = (".png", ".svg", ".pdf")

Target = Annotated[
    str, typer.Argument(metavar="NAME_OR_FILE", help="A scenario's name, or a model file.")
]
Sets = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PATH=VALUE", help="Change a value. May be repeated."),
]
Imports = Annotated[
    list[str] | None,
    typer.Option(
        "--import",
        metavar="MODULE",
        help="Run this module or .py file and use its blocks. May be repeated.",
    ),
]
Seed = Annotated[
    int | None, typer.Option("--seed", min=0, metavar="N", help="The seed of all random numbers.")
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", file_okay=False, help="Write the results here."),
]
Rtol = Annotated[
    float | None,
    typer.Option("--rtol", metavar="X", help="Vary the steps to meet this tolerance."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on stdout.")]


def _marked_as_input(path: Path | None) -> Path | None:
    if path is not None:
        mark_input(path)
    return path


Controllers = Annotated[
    list[str] | None,
    typer.Option("--controller", metavar="NAME", help="A controller to run. May be repeated."),
]
PolicyFile = Annotated[
    Path | None,
    typer.Option(
        "--policy",
        metavar="FILE",
        callback=_marked_as_input,
        help="Use this saved policy instead of learning.",
    ),
]


def refuse_traffic_options(
    target: str, controllers: Sequence[str] | str | None, policy: Path | None
) -> None:
    """Refuse the options that a block diagram has no use for."""
    if controllers or policy:
        raise DiagramError(
            f"{target} is a block diagram; --controller and --policy are for traffic scenarios. "
            "Change a block with --set."
        )


def check_plot(plot: Path | None) -> None:
    if plot is not None and plot.suffix.lower() not in PLOT_SUFFIXES:
        raise DataError(f"--plot takes a file that ends in one of {', '.join(PLOT_SUFFIXES)}.")
