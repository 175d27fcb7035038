"""The commands, and how a run of one ends."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import typer

from loopwright.cli import invocation
from loopwright.cli.terminal import note
from loopwright.compose.errors import LoopwrightError

# Each is a module of this package with a function of the same name.
COMMANDS = ("run", "compare", "verify", "learn", "fit_mfd", "check", "draw", "blocks", "init")
BAD_INPUT = 2
INTERRUPTED = 130


def _show_version(asked: bool) -> None:
    if asked:
        print(f"loopwright {version('loopwright')}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Run, compare, verify and draw control loops. Try: loopwright run example1"""


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in COMMANDS:
        module = importlib.import_module(f"loopwright.cli.{name}")
        app.command(name.replace("_", "-"))(getattr(module, name))
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and give its exit status."""
    invocation.arguments[:] = sys.argv[1:] if arguments is None else arguments
    try:
        build_app()(list(invocation.arguments), prog_name="loopwright")
    except SystemExit as stop:
        return int(stop.code or 0)
    except LoopwrightError as error:
        note(f"error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0
