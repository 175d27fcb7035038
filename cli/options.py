"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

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
    typer.Option("--rtol", metavar="X", help="Cut each step until this tolerance is met."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on stdout.")]
