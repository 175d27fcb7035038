"""Ready properties. All but `agree` are plain specifications, to print, store or combine."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from loopwright.compose.diagram import Diagram

OTHER = "other."


def within_bounds(signal: str, lower: float | None = None, upper: float | None = None) -> str:
    """The signal stays within these limits or, if neither is given, its port's bounds."""
    name = _quoted(signal)
    if lower is None and upper is None:
        return f"always({name} >= lower({name}) and {name} <= upper({name}))"
    sides = [(">=", lower), ("<=", upper)]
    return f"always({' and '.join(f'{name} {s} {float(x)}' for s, x in sides if x is not None)})"


def non_negative(signal: str, *, tolerance: float = 0.0) -> str:
    return within_bounds(signal, 0.0 - tolerance)


def rate_limited(signal: str, limit: float) -> str:
    """From each row to the next, the signal changes by at most `limit` a second."""
    return f"always(abs(rate({_quoted(signal)})) <= {float(limit)})"


def settles(signal: str, target: float | str, *, band: float, by: float) -> str:
    """From the time `by` on, the signal is within `band` of a number or another signal."""
    goal = _quoted(target) if isinstance(target, str) else float(target)
    return f"always[{float(by)}, inf](abs({_quoted(signal)} - {goal}) <= {float(band)})"


def does_not_increase(signal: str, *, tolerance: float = 0.0) -> str:
    """No row exceeds the one before by more than `tolerance`, as for a Lyapunov function."""
    return f"always(change({_quoted(signal)}) <= {float(tolerance)})"


def conserves(
    stocks: str | Sequence[str],
    inflows: str | Sequence[str] = (),
    outflows: str | Sequence[str] = (),
    *,
    cumulative: bool = False,
    tolerance: float = 1e-3,
) -> str:
    """What was there plus what came in equals what is there plus what went out.

    Flows are rates, integrated over the rows by trapezoids. With `cumulative` they are totals
    that the diagram integrates, which is exact. `tolerance` is relative to what has been there.
    """
    stock, gained, lost = map(_total, (stocks, inflows, outflows))
    gained, lost = (
        f"({flow} - initial({flow}))" if cumulative else f"integral({flow})"
        for flow in (gained, lost)
    )
    supply = f"initial({stock}) + {gained}"
    return f"always(abs({stock} + {lost} - ({supply})) <= {float(tolerance)} * abs({supply}))"


@dataclass(frozen=True)
class Agreement:
    """A specification over two diagrams. The second one's signals start with "other."."""

    other: Diagram
    spec: str


def agree(other: Diagram, signals: str | Sequence[str], *, tolerance: float = 1e-9) -> Agreement:
    """These signals are the same in `other`, given the same parameters, inputs and noise."""
    gaps = (f"abs({_quoted(name)} - {_quoted(OTHER + name)})" for name in _listed(signals))
    return Agreement(other, f"always({' and '.join(f'{g} <= {float(tolerance)}' for g in gaps)})")


def _listed(signals: str | Sequence[str]) -> Sequence[str]:
    return [signals] if isinstance(signals, str) else signals


def _total(signals: str | Sequence[str]) -> str:
    return " + ".join(f"sum({_quoted(name)})" for name in _listed(signals)) or "0"


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d]\w*(\.\w+)*(\[\w+\])?", name) else f"`{name}`"
