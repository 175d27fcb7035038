"""The options of a run, and the checks of such arguments."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from loopwright.compose.errors import DiagramError, suggest
from loopwright.compose.runtime.clock import check_span
from loopwright.compose.runtime.tableaux import SOLVERS

ENGINES = ("auto", "compiled", "python")
# Rounding makes a tighter tolerance impossible to meet.
MIN_RTOL = 1e-13


@dataclass(frozen=True)
class RunSettings:
    """The arguments of `simulate` that all cases of a search share. Making one checks them.

    Whether `dt` divides `t_end` and the periods is for `Clock` to say, as that needs the diagram.
    """

    t_end: float
    dt: float
    solver: str = "rk4"
    engine: str = "auto"
    every: int = 1
    substeps: int = 1
    rtol: float | None = None

    def __post_init__(self) -> None:
        check_solver(self.solver)
        check_choice("engine", self.engine, ENGINES)
        check_whole("every", self.every)
        check_whole("substeps", self.substeps)
        check_span(self.t_end, self.dt, self.substeps)
        check_rtol(self.rtol)

    @property
    def steps(self) -> int:
        """The number of steps of `dt`."""
        return round(self.t_end / self.dt)

    @property
    def rows(self) -> int:
        """The number of rows that are recorded."""
        return -(-self.steps // self.every) + 1

    def ends_only(self) -> RunSettings:
        """The same run, recording only its first row and its last."""
        return replace(self, every=max(self.steps, 1))

    def cut(self, parts: int) -> RunSettings:
        """The same rows, ticks and noise, with each step cut into this many more."""
        return replace(self, substeps=self.substeps * parts) if parts > 1 else self

    def arguments(self) -> dict[str, Any]:
        """As keywords of `simulate`. They have `substeps` and `rtol` only if those act."""
        idle = ("substeps", 1), ("rtol", None)
        return {name: x for name, x in vars(self).items() if (name, x) not in idle}


def check_solver(solver: str) -> None:
    check_choice("solver", solver, SOLVERS)


def check_rtol(rtol: object) -> None:
    is_number = isinstance(rtol, numbers.Real) and not isinstance(rtol, bool)
    if rtol is not None and not (is_number and MIN_RTOL <= rtol < 1):  # type: ignore[operator]
        raise DiagramError(
            f"rtol must be a number from {MIN_RTOL:g} up to 1, such as 1e-6, not {rtol!r}."
        )


def check_choice(what: str, name: str, known: Sequence[str]) -> None:
    if name not in known:
        raise DiagramError(f"there is no {what} {name!r}. {suggest(name, known)}")


def check_seed(seed: object) -> None:
    check_whole("seed", seed, least=0)


def check_whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    # `int` comes first because the abstract type is slow to test.
    if not isinstance(value, int | numbers.Integral) or not least <= int(value) <= most:
        limits = f"{least} or more" if most == math.inf else f"{least} to {most}"
        raise DiagramError(f"{name} must be a whole number, {limits}, not {value!r}.")
