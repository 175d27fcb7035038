"""What a set of runs has left untested."""

from __future__ import annotations

import math
from dataclasses import dataclass

from loopwright.compose.errors import DiagramError
from loopwright.compose.support.arrays import Array
from loopwright.compose.verify.display import counted
from loopwright.compose.verify.spec.formula import Formula
from loopwright.compose.verify.spec.monitor import SpecMonitor

AMBIGUOUS_VECTOR = (
    "a comparison of a vector under `not` or before `implies` counts if any one element meets it, "
    "and that decides here. Write any(...) or all(...) around it to say which you mean."
)


@dataclass
class Coverage:
    """It is `ambiguous` if a violation rests on how a negated comparison of vectors is read."""

    idle_premises: list[str] | None = None
    open_since: float = math.inf
    ambiguous: bool = False
    refused: int = 0
    refusal: DiagramError | None = None
    chatter: str | None = None
    unmet: str | None = None

    def watch(self, monitor: SpecMonitor, formula: Formula, margins: Array) -> None:
        """Take in more runs, which have these margins."""
        if self.idle_premises != []:
            idle = monitor.idle_premises(formula)
            self.idle_premises = [p for p in self.idle_premises or idle if p in idle]
        self.open_since = min(self.open_since, monitor.open_since(formula))
        if (margins < 0).any() and any(n.kind in ("not", "implies") for n in formula.walk()):
            self.ambiguous |= bool((monitor.margins(formula, bare="any")[margins < 0] >= 0).any())

    def notes(self) -> list[str]:
        notes = [
            f"the premise {premise} never held, so what it implies was not tested (a vacuous pass)."
            for premise in self.idle_premises or ()
        ]
        if self.open_since < math.inf:
            notes.append(
                f"from t = {self.open_since:g}, a window reaches past the end of the run and is "
                "left open."
            )
        if self.refused:
            notes.append(f"{counted(self.refused)} refused, and so not run: {self.refusal}")
        if self.unmet:
            notes.append(f"some cases ran in fixed steps, as they {self.unmet}")
        return notes + ([f"in some cases, {self.chatter}"] if self.chatter else [])
