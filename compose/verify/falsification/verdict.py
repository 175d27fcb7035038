"""What a search found, and what it did not see."""

from __future__ import annotations

from dataclasses import dataclass

from loopwright.compose.verify.display import counted, html_table, with_notes
from loopwright.compose.verify.falsification.counterexample import Counterexample


@dataclass(frozen=True)
class Verdict:
    """The end of a search. It is true if the specification `holds` in every case.

    Attributes
    ----------
    cases : int
        How many ran, up to the batch with the first violation.
    robustness : float
        Their least margin.
    counterexample : Counterexample or None
    notes : tuple of str
        What the search did not see, and where the solver misled it.
    conclusive : bool
        False for a pass that is no evidence: one whose premise never held, or whose runs the solver
        left in doubt.
    """

    cases: int
    robustness: float
    counterexample: Counterexample | None
    notes: tuple[str, ...] = ()
    conclusive: bool = True

    @property
    def holds(self) -> bool:
        """Whether no counterexample was found."""
        return self.counterexample is None

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        text = self.counterexample or (
            f"no violation in {counted(self.cases)}; the least margin was "
            f"{self.robustness:.3g}. This is evidence, not a proof."
        )
        return with_notes(str(text), self.notes)

    def _repr_html_(self) -> str:
        rows = [("cases", str(self.cases)), ("least margin", f"{self.robustness:.3g}")]
        if (found := self.counterexample) is None:
            return html_table("No violation found: evidence, not a proof", rows, self.notes)
        rows = [("what", found._event()), *found._values(), *rows]
        return html_table(found._title(), rows, found.notes + self.notes)
