"""Judging a run, or a batch, that is already there."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from loopwright.compose.results.batch import BatchResult
from loopwright.compose.results.result import Result, Signals
from loopwright.compose.verify.display import counted, html_table, with_notes
from loopwright.compose.verify.formula import Formula, SpecError, parse
from loopwright.compose.verify.logic import warn_of_parts_at_start
from loopwright.compose.verify.monitor import Array, Monitor

AMBIGUOUS_VECTOR = (
    "a comparison of a vector under `not` or before `implies` counts if any one element meets it, "
    "and that decides here. Write any(...) or all(...) around it to say which you mean."
)


@dataclass(frozen=True)
class Outcome:
    """A specification on a run. It is true if the specification `holds`.

    Attributes
    ----------
    robustness : float
        The margin by which it holds. It is negative if it fails.
    time, signal : float, str
        Where that is decided: for `always`, the first violation.
    notes : tuple of str
        What the run did not put to the test.
    """

    robustness: float
    time: float
    signal: str
    notes: tuple[str, ...] = ()

    @property
    def holds(self) -> bool:
        """Whether the robustness is 0 or more."""
        return self.robustness >= 0

    def __bool__(self) -> bool:
        return self.holds

    def _repr_html_(self) -> str:
        rows = {"robustness": f"{self.robustness:.3g}", "signal": self.signal}
        title = "Holds" if self else "Violated"
        return html_table(title, [*rows.items(), ("time", f"{self.time:g}")], self.notes)


class Outcomes(Sequence[Outcome]):
    """A specification on a batch: an `Outcome` for each member. It is true if all hold.

    Attributes
    ----------
    robustness, holds, time, signal : ndarray
        Those of each member. A member whose run failed has the robustness -inf.
    notes : tuple of str
        What no member put to the test.
    """

    def __init__(self, members: Iterable[Outcome], notes: Iterable[str] = ()) -> None:
        self._members, self.notes = list(members), tuple(notes)
        self.robustness, self.holds, self.time, self.signal = (
            np.array([getattr(member, name) for member in self._members])
            for name in ("robustness", "holds", "time", "signal")
        )

    def __getitem__(self, index: Any) -> Any:
        return self._members[index]

    def __len__(self) -> int:
        return len(self._members)

    def __bool__(self) -> bool:
        return bool(self.holds.all())

    def __repr__(self) -> str:
        least = f"the least margin is {self.robustness.min():.3g}."
        return with_notes(f"{self._title()}; {least}", self.notes)

    def _repr_html_(self) -> str:
        worst = int(self.robustness.argmin())
        rows = [("least margin", f"{self.robustness[worst]:.3g}"), ("in member", worst)]
        return html_table(self._title(), rows, self.notes)

    def _title(self) -> str:
        return f"It holds in {self.holds.sum()} of {counted(len(self), 'member')}"


@overload
def check(result: Result, spec: str) -> Outcome: ...
@overload
def check(result: BatchResult, spec: str) -> Outcomes: ...
def check(result: Result | BatchResult, spec: str) -> Outcome | Outcomes:
    """Judge a run, or every member of a batch.

    Parameters
    ----------
    result : Result or BatchResult
        It must have recorded the specification's signals.
    spec : str
        A condition in signal temporal logic, judged at t = 0 on the recorded rows.

    Returns
    -------
    Outcome, or Outcomes for a batch

    Examples
    --------
    >>> from loopwright.blocks import Ramp
    >>> from loopwright.compose import Diagram, simulate, verify
    >>> d = Diagram()
    >>> _ = d.add("r", Ramp(2.0))
    >>> verify.check(simulate(d, 5.0, 1.0), "always(r.y <= 7)")
    Outcome(robustness=-3.0, time=4.0, signal='r.y', notes=())
    """
    if not isinstance(result, Signals):
        raise SpecError(f"check takes a run or a batch first, not {type(result).__name__}.")
    formula, batch = parse(spec), isinstance(result, BatchResult)
    if not len(result.t):
        raise SpecError("the run has no rows to judge.")
    monitor = Monitor(result, int(batch))
    margins = monitor.margins(formula)
    if len(result.t) > 1:
        warn_of_parts_at_start(formula, stacklevel=2)
    if is_ambiguous(monitor, formula, margins):
        warnings.warn(AMBIGUOUS_VECTOR, stacklevel=2)
    notes = blind_spots(monitor.idle_premises(formula), monitor.open_since(formula))
    if not isinstance(result, BatchResult):
        return Outcome(float(margins[0]), *monitor.witness(formula), notes)
    members = [
        Outcome(float(margin), *monitor.witness(formula, member))
        for member, margin in enumerate(np.resize(margins, result.size))
    ]
    for member, error in result.failures.items():
        members[member] = Outcome(-np.inf, error.time or 0.0, error.block or "", (str(error),))
    return Outcomes(members, notes)


def is_ambiguous(monitor: Monitor, formula: Formula, margins: Array) -> bool:
    """Whether a violation rests on how a negated comparison of vectors is read."""
    if (margins >= 0).all() or not any(n.kind in ("not", "implies") for n in formula.walk()):
        return False
    return bool(((margins < 0) & (monitor.margins(formula, bare="any") >= 0)).any())


def blind_spots(idle_premises: Iterable[str], open_since: float) -> tuple[str, ...]:
    """Notes on the premises that never held, and on windows that the end of the run left open."""
    notes = [
        f"the premise {premise} never held, so what it implies was not tested (a vacuous pass)."
        for premise in idle_premises
    ]
    if open_since < math.inf:
        notes.append(
            f"from t = {open_since:g}, a window reaches past the end of the run and is left open."
        )
    return tuple(notes)
