"""Judging a run, or a batch, that is already there."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from loopwright.compose.results.batch import BatchResult
from loopwright.compose.results.result import Result
from loopwright.compose.results.signals import Signals
from loopwright.compose.support.arrays import Array, Indices
from loopwright.compose.verify.display import counted, html_table, with_notes
from loopwright.compose.verify.spec.coverage import AMBIGUOUS_VECTOR, Coverage
from loopwright.compose.verify.spec.formula import Formula, SpecError, parse
from loopwright.compose.verify.spec.logic import warn_of_parts_at_start
from loopwright.compose.verify.spec.monitor import SpecMonitor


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
    formula = parse(spec)
    if not len(result.t):
        raise SpecError("the run has no rows to judge.")
    coverage, outcomes = Coverage(), {}
    groups: Iterable[tuple[list[int], SpecMonitor]] = [([0], SpecMonitor(result, 0))]
    if isinstance(result, BatchResult):
        for member, error in result.failures.items():
            outcomes[member] = Outcome(-np.inf, error.time or 0.0, error.block or "", (str(error),))
        ran = [member for member in range(result.size) if member not in outcomes]
        groups = monitors(result, ran, result.stopped, formula)
    for members, monitor in groups:
        margins = monitor.margins(formula)
        coverage.watch(monitor, formula, margins)
        for row, (member, margin) in enumerate(zip(members, itertools.cycle(margins))):
            outcomes[member] = Outcome(float(margin), *monitor.witness(formula, row))
    if len(result.t) > 1:
        warn_of_parts_at_start(formula, stacklevel=2)
    if coverage.ambiguous:
        warnings.warn(AMBIGUOUS_VECTOR, stacklevel=2)
    if isinstance(result, BatchResult):
        return Outcomes((outcomes[member] for member in range(result.size)), coverage.notes())
    return replace(outcomes[0], notes=tuple(coverage.notes()))


def monitors(
    batch: Signals, members: Sequence[int], stopped: Collection[int], formula: Formula
) -> Iterator[tuple[list[int], SpecMonitor]]:
    """Monitors for these members of a batch. One that a block stopped is judged on its own rows.

    If those are too few for a window, its last row is taken to last.
    """
    names = batch.names

    def monitor(
        which: list[int], rows: slice | Indices = slice(None), t: Array = batch.t
    ) -> SpecMonitor:
        return SpecMonitor(Signals(t, {n: batch[n][which][:, rows] for n in names}, batch.types), 1)

    if whole := [member for member in members if member not in stopped or not names]:
        yield (
            whole,
            monitor(whole)
            if names and len(whole) < len(batch[names[0]])
            else SpecMonitor(batch, 1),
        )
    for member in sorted({*members} - {*whole}):
        gone = np.isnan(batch[names[0]][member].reshape(len(batch.t), -1)).any(axis=1)
        rows = len(gone) - int(gone.sum())
        try:
            own = monitor([member], slice(rows), batch.t[:rows])
            own.margins(formula)
        except SpecError:
            own = monitor([member], np.minimum(np.arange(len(gone)), rows - 1))
        yield [member], own
