"""What `tune` and `fit` share: a model file in, ranges as text, and a new model file out."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from loopwright.cli.options import check_plot
from loopwright.cli.targets import resolve
from loopwright.cli.terminal import note
from loopwright.compose import DataError, Diagram
from loopwright.compose.files import ModelFile, save_model
from loopwright.compose.support.inputs import check_outputs
from loopwright.compose.tuning.box import current_value

# A parameter with more elements is left out of the printed table.
MAX_ROWS = 24

Model = Annotated[str, typer.Argument(metavar="FILE", help="A model file.")]
Params = Annotated[
    list[str],
    typer.Option("--param", metavar="PATH=LOW:HIGH", help="A value to find. May be repeated."),
]
NewFile = Annotated[
    Path | None,
    typer.Option("--out", metavar="FILE", dir_okay=False, help="The new model file."),
]
Plot = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE", dir_okay=False, help="Draw the result.")
]


def opened(
    target: str,
    sets: Sequence[str] | None,
    imports: Sequence[str] | None,
    out: Path | None,
    plot: Path | None,
    ending: str,
) -> tuple[ModelFile, Path]:
    """The model, and the file to write: by default beside it, with `ending` in its name."""
    model = resolve(target, sets, imports)
    if not isinstance(model, ModelFile):
        raise DataError(
            f"{target} is a traffic scenario, and this needs a block diagram. To train its gates: "
            f"loopwright learn {target} --controller trained"
        )
    check_plot(plot)
    out = out or Path(target).with_name(f"{Path(target).stem}-{ending}.toml")
    check_outputs(out, plot)
    return model, out


def parse_ranges(option: str, texts: Sequence[str]) -> dict[str, Any]:
    """PATH=LOW:HIGH, where a limit is a number or a [list], and open if it is left out."""
    found: dict[str, Any] = {}
    for text in texts:
        name, equals, limits = (part.strip() for part in text.partition("="))
        parts = limits.split(":") if ":" in limits else re.split(r"\.\.|,", limits.strip("[]()"))
        try:
            low, high = map(_limit, parts) if equals else (None, None)
        except ValueError:
            raise DataError(
                f"{option} takes PATH=LOW:HIGH, such as pid.kp=0:20, not {text!r}."
            ) from None
        if name in found:
            raise DataError(f"{option} names {name} twice. Keep one.")
        found[name] = low, high
    return found


def _limit(text: str) -> list[float] | float | None:
    if text.strip().startswith("["):
        return [float(item) for item in text.strip("[] ").split(",")]
    return float(text) if text.strip() else None


def by_element(values: Mapping[str, Any]) -> dict[str, float]:
    """A table's rows: each number under its own name. Long arrays are left out."""
    return {
        name + (str(list(index)) if index else ""): float(np.asarray(value)[index])
        for name, value in values.items()
        if np.size(value) <= MAX_ROWS
        for index in np.ndindex(np.shape(value))
    }


def write_model(
    model: ModelFile,
    diagram: Diagram,
    found: Mapping[str, Any],
    out: Path,
    imports: Sequence[str] | None,
) -> None:
    """Save the model with what was found, and say what a file cannot hold."""
    save_model(replace(model, diagram=diagram), out, imports=imports or ())
    if left := [name for name in found if not current_value(diagram, name)[1]]:
        note(f"No block has a field for {', '.join(left)}, so the file does not hold that.")
    note(f"Wrote {out}")
