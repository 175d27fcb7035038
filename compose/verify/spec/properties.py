"""Ready properties. All but `agree` are plain specifications, to print, store or combine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from loopwright.compose.diagram import Diagram
from loopwright.compose.verify.spec.formula import quoted

OTHER = "other."


def within_bounds(signal: str, lower: float | None = None, upper: float | None = None) -> str:
    """The signal stays within these limits or, if neither is given, its port's bounds.

    Parameters
    ----------
    signal : str
        A name such as "plant.n" or "plant.n[n12]".
    lower, upper : float, optional

    Examples
    --------
    >>> within_bounds("gate.y", 0, 1)
    'always(gate.y >= 0.0 and gate.y <= 1.0)'
    """
    name = quoted(signal)
    if lower is None and upper is None:
        return f"always({name} >= lower({name}) and {name} <= upper({name}))"
    sides = [(">=", lower), ("<=", upper)]
    return f"always({' and '.join(f'{name} {s} {float(x)}' for s, x in sides if x is not None)})"


def non_negative(signal: str, *, tolerance: float = 0.0) -> str:
    """The signal never falls below 0.

    Parameters
    ----------
    signal : str
        A name such as "plant.n" or "plant.n[n12]".
    tolerance : float
        How far below it may go, for rounding.
    """
    return within_bounds(signal, 0.0 - tolerance)


def rate_limited(signal: str, limit: float) -> str:
    """From each row to the next, the signal changes by at most `limit` a second.

    Parameters
    ----------
    signal : str
        A name such as "plant.n" or "plant.n[n12]".
    limit : float
    """
    return f"always(abs(rate({quoted(signal)})) <= {float(limit)})"


def settles(signal: str, target: float | str, *, band: float, by: float) -> str:
    """From the time `by` on, the signal is within `band` of a number or another signal.

    Parameters
    ----------
    signal : str
        A name such as "plant.n" or "plant.n[n12]".
    target : float or str
    band : float
        The greatest distance from the target.
    by : float
        The settling time.
    """
    goal = quoted(target) if isinstance(target, str) else float(target)
    return f"always[{float(by)}, inf](abs({quoted(signal)} - {goal}) <= {float(band)})"


def does_not_increase(signal: str, *, tolerance: float = 0.0) -> str:
    """No row exceeds the one before by more than `tolerance`, as for a Lyapunov function.

    Parameters
    ----------
    signal : str
        A name such as "plant.n" or "plant.n[n12]".
    tolerance : float
    """
    return f"always(change({quoted(signal)}) <= {float(tolerance)})"


def conserves(
    stocks: str | Sequence[str],
    inflows: str | Sequence[str] = (),
    outflows: str | Sequence[str] = (),
    *,
    cumulative: bool = False,
    tolerance: float = 1e-3,
) -> str:
    """What was there plus what came in equals what is there plus what went out.

    Parameters
    ----------
    stocks, inflows, outflows : str or sequence of str
        Signals, whose elements are all added up.
    cumulative : bool
        Whether the flows are totals that the diagram integrates, which is exact. By default they
        are rates, integrated over the rows by trapezoids.
    tolerance : float
        The error allowed, as a share of what has been there.

    Examples
    --------
    >>> from loopwright.blocks import Constant, Integrator
    >>> from loopwright.compose import Diagram, simulate, verify
    >>> d = Diagram()
    >>> d.connect(d.add("flow", Constant(2.0)).y, d.add("tank", Integrator(1.0)).u)
    >>> verify.check(simulate(d, 5.0, 1.0), conserves("tank.y", "flow.y")).holds
    True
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
    """These signals are the same in `other`, given the same parameters, inputs and noise.

    Parameters
    ----------
    other : Diagram
        Often one that `replace` gave.
    signals : str or sequence of str
    tolerance : float
        The greatest difference allowed.
    """
    gaps = (f"abs({quoted(name)} - {quoted(OTHER + name)})" for name in _listed(signals))
    return Agreement(other, f"always({' and '.join(f'{g} <= {float(tolerance)}' for g in gaps)})")


def _listed(signals: str | Sequence[str]) -> Sequence[str]:
    return [signals] if isinstance(signals, str) else signals


def _total(signals: str | Sequence[str]) -> str:
    return " + ".join(f"sum({quoted(name)})" for name in _listed(signals)) or "0"
