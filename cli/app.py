"""The commands, and how a run of one ends."""

from __future__ import annotations

import importlib
import inspect
import re
import sys
import traceback
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from loopwright.cli import guards, invocation
from loopwright.cli.terminal import any_encoding, note
from loopwright.compose.errors import LoopwrightError
from loopwright.compose.support.inputs import protecting_inputs

# The help lists these first, and any others after them.
ORDER = ("run", "compare", "verify", "advise", "learn", "tune", "fit", "fit_mfd", "export", "check")
BAD_INPUT = 2
OWN_FAULT = 3
INTERRUPTED = 130
CLOSED_PIPE = 141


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


def commands() -> list[str]:
    """The modules in `commands/`. None is imported."""
    found = sorted(path.stem for path in Path(__file__).with_name("commands").glob("[a-z]*.py"))
    return sorted(found, key=lambda name: (*ORDER, name).index(name))


def build_app(wanted: str | None = None) -> typer.Typer:
    """The command line's parser. If `wanted` is a command, no other is imported."""
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    names = commands()
    for name in [name for name in names if name.replace("_", "-") == wanted] or names:
        module = importlib.import_module(f"loopwright.cli.commands.{name}")
        command = getattr(module, name)
        # The options explain themselves, so the docstring's sections are left out of the help.
        summary = re.split(r"\n\w+\n-{3,}\n", inspect.getdoc(command) or "")[0]
        app.command(name.replace("_", "-"), help=summary)(command)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and give its exit status.

    Parameters
    ----------
    arguments : sequence of str, optional
        The words after `loopwright`. By default those of this process.

    Examples
    --------
    >>> main(["--version"])  # doctest: +ELLIPSIS
    loopwright ...
    0
    """
    invocation.arguments[:] = words = list(sys.argv[1:] if arguments is None else arguments)
    with any_encoding(), guards.plain_warnings(), protecting_inputs():
        try:
            with guards.watching_memory(BAD_INPUT):
                build_app(words[0] if words else None)(words, prog_name="loopwright")
        except SystemExit as stop:
            # Typer ends with 1 when the reader of a pipe has left.
            return (
                CLOSED_PIPE
                if isinstance(stop.__context__, BrokenPipeError)
                else int(stop.code or 0)
            )
        except KeyboardInterrupt:
            return INTERRUPTED
        except Exception as error:
            return _failed(error)
    return 0


def _failed(error: Exception) -> int:
    """Tell of an error. Python's own status for one is 1, which here means a violation."""
    if guards.lacks_memory(error):
        traceback.clear_frames(error.__traceback__)
        guards.note_no_memory()
        return BAD_INPUT
    if isinstance(error, LoopwrightError | OSError):
        note(f"error: {error}")
        return BAD_INPUT
    traceback.print_exception(error)
    return OWN_FAULT
