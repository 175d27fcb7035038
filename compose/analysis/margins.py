"""Gain, phase and delay margins of a loop, with its dead times and its sampling taken exactly."""

from __future__ import annotations

import contextlib
import io
import math
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.analysis.bode import bode
from loopwright.compose.analysis.crossings import Crossing, FrequencyGrid
from loopwright.compose.analysis.lifting import Lifted, TooLargeError
from loopwright.compose.analysis.linear import ELSEWHERE
from loopwright.compose.analysis.packing import as_names
from loopwright.compose.analysis.probe import Probe
from loopwright.compose.analysis.route import Point, Route
from loopwright.compose.analysis.signal_flow import (
    MAX_PADE_ANGLE,
    NodeKind,
    SignalFlow,
    signal_flow,
)
from loopwright.compose.core.names import position_of, split_element
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DiagramError
from loopwright.compose.support.notebook import html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Margins:
    """How far a loop is from instability. A margin with no crossover is infinite.

    Attributes
    ----------
    gain : float
        The factor on the loop gain, nearest to 1, that puts the loop on the edge of stability.
    phase : float
        The smallest change of phase that does, in degrees. It is negative if that is a lead.
    delay : float
        The least extra dead time that does, in seconds, or 0 if the loop is not stable.
    gain_range : tuple of float
        The nearest such factors below and above 1.
    gain_crossover, phase_crossover : float
        The frequencies of `phase` and of `gain`, in rad/s, or NaN.
    stable : bool or None
        Whether the closed loop is stable, or `None` if it was too large to tell.
    exact : bool
        False if aliases had to be left out.
    frequencies, response : numpy.ndarray
        The loop gain, signed for negative feedback, at frequencies in rad/s.
    wire : str
        Where the loop was cut.
    """

    gain: float
    phase: float
    delay: float
    gain_range: tuple[float, float]
    gain_crossover: float
    phase_crossover: float
    stable: bool | None
    exact: bool
    frequencies: np.ndarray
    response: np.ndarray
    wire: str
    _response_at: Callable[[np.ndarray], np.ndarray] = field(repr=False)

    def response_at(self, frequencies: ArrayLike) -> Any:
        """The loop gain at other frequencies.

        Parameters
        ----------
        frequencies : float or array_like
            Positive frequencies in rad/s.

        Returns
        -------
        complex or numpy.ndarray
        """
        given = np.asarray(frequencies, dtype=float)
        return self._response_at(given.ravel()).reshape(given.shape)[()]

    def plot(
        self, path: str | os.PathLike[str] | None = None, ax: Any = None, label: str | None = None
    ) -> Figure:
        """Draw the Bode plot, with the margins marked.

        Parameters
        ----------
        path : str or Path, optional
            A .png, .svg or .pdf file to write.
        ax : pair of Axes, optional
            Where to draw the gain and the phase, such as the `axes` of an earlier figure.
        label : str, optional
            This loop's name in the legend.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return bode(self, path, ax, label)

    def _rows(self) -> list[tuple[str, str]]:
        def where(frequency: float) -> str:
            return "" if math.isnan(frequency) else f" at {frequency:.4g} rad/s"

        decibels = f" ({20 * math.log10(self.gain):.3g} dB)" if self.gain < math.inf else ""
        verdict = {True: "stable", False: "UNSTABLE", None: "stability not known"}[self.stable]
        rows = [
            ("closed loop", verdict + ("" if self.exact else "; aliases are left out")),
            ("gain margin", f"{self.gain:.4g}{decibels}{where(self.phase_crossover)}"),
            ("phase margin", f"{self.phase:.4g}°{where(self.gain_crossover)}"),
            ("delay margin", f"{self.delay:.4g} s"),
        ]
        if self.stable and self.gain_range[0] > 0:
            rows.append(("gain range", "{:.4g} to {:.4g}".format(*self.gain_range)))
        return rows

    def __repr__(self) -> str:
        lines = [f"  {name:<13} {text.replace('°', ' deg')}" for name, text in self._rows()]
        return "\n".join([f"Margins at {self.wire}", *lines])

    def _repr_html_(self) -> str:
        from matplotlib.figure import Figure

        figure, picture = Figure(figsize=(6.4, 4.2), layout="constrained"), io.StringIO()
        self.plot(ax=figure.subplots(2, sharex=True))
        figure.savefig(picture, format="svg")
        table = html_table(f"Margins at {self.wire}", ("figure", "value"), self._rows())
        drawing = picture.getvalue()
        return table + drawing[drawing.index("<svg") :]


def margins(
    diagram: Diagram,
    wire: str,
    *,
    at: Point = None,
    opened: str | Iterable[str] = (),
    t: float | None = None,
    dt: float | None = None,
) -> Margins:
    """The gain, phase and delay margins of the loop through a wire, at its resting point.

    The loop may have dead times, and sampled blocks at several periods. Other loops stay closed.

    Parameters
    ----------
    diagram : Diagram
        The closed loop.
    wire : str
        An output, or one input that it drives. Of a vector, name one element: `"plant.u[0]"`.
    at : OperatingPoint or mapping, optional
        A point from `trim`, or values of states and signals by name. By default, the loop is
        trimmed first.
    opened : str or iterable of str
        Wires that pass no change, such as that of an outer loop.
    t : float, optional
        The time at which sources are read. By default that of the point, or 0.
    dt : float, optional
        The period of blocks that advance at each step.

    Returns
    -------
    Margins

    Examples
    --------
    >>> from loopwright.blocks import Delay, Gain, Integrator
    >>> d = Diagram()
    >>> k, plant, lag = d.add("k", Gain(-1.0)), d.add("plant", Integrator()), d.add("lag", Delay(1))
    >>> for source, target in [(k, plant), (plant, lag), (lag, k)]:
    ...     _ = d.connect(source.y, target.u)
    >>> margins(d, "plant.u")
    Margins at plant.u
      closed loop   stable
      gain margin   1.571 (3.92 dB) at 1.571 rad/s
      phase margin  32.7 deg at 1 rad/s
      delay margin  0.5708 s
    """
    (wire,) = as_names([wire])
    probe = Probe(diagram, f"find the margins at {wire}", at_rest=True)
    name, element = _element(probe, wire)
    route = Route(probe, [name], [name], [name, *as_names(opened)], returning=True)
    points = route.resting_values(t, dt) if at is None else [route.values_at(at, t, dt)]
    found = []
    for values in points:
        found.append(signal_flow(route, element, values, dt))
        if not found[-1][1].blocked:
            break
    flow, slope_warnings = found[0] if found[-1][1].blocked else found[-1]
    if not flow.gains[0].any():
        cause = " ".join(slope_warnings.sentences()) or "A gain or a slope on the way is 0."
        raise probe.refuse(
            f"no change comes back round the loop at {'rest' if at is None else 'this point'}. "
            f"{cause} Ask for a set-point that the loop can reach, or give another point as at=."
        )
    slope_warnings.warn(ELSEWHERE)
    with np.errstate(all="ignore"):
        result = _sampled(flow, wire) if flow.periods else _continuous(flow, wire)
    if not result.exact and _aliases_matter(flow, result):
        warnings.warn(
            f"the margins at {wire} leave out aliasing, which may matter, as a crossover is near "
            "the rate of a sampled block. Check them with a run, or cut the loop at that block.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def _element(probe: Probe, wire: str) -> tuple[str, int]:
    """The name of a wire, and the place of the element that it names."""
    name, element = split_element(wire, probe.signals.__contains__)
    kind = probe.model.types[probe.ports(name)[0]]
    if element is not None:
        try:
            return name, position_of(element, name, kind, label_first=True)
        except DiagramError as error:
            raise probe.refuse(str(error)) from None
    if (size := math.prod(kind.shape)) != 1:
        raise probe.refuse(
            f"it carries {size} values. Name one, as in '{name}[0]', or use open_loop."
        )
    return name, 0


def _grid(flow: SignalFlow) -> FrequencyGrid:
    """The response with no aliases, which is all there is to a continuous loop."""
    delays, memories = flow.nodes(NodeKind.DELAY), flow.nodes(NodeKind.MEMORY)
    rational = flow.with_rational_delays(delays, 0.0)
    sampled = np.linalg.eigvals(flow.gains[np.ix_(memories, memories)]) + 0j
    poles = [flow.poles(False), flow.poles(True), rational.poles(True), 1 / np.array(flow.periods)]
    poles += [np.log(sampled) / period for period in flow.periods]
    analogue = flow.on_cycles(flow.nodes(NodeKind.WIRE, NodeKind.STATE, NodeKind.DELAY))[0] >= 0
    nyquist = np.inf if analogue else np.pi / flow.periods[0]
    lag = flow.times[delays].sum() + (0 if analogue else flow.times[memories].sum())
    return FrequencyGrid(flow.response, np.concatenate(poles), lag, nyquist)


def _continuous(flow: SignalFlow, wire: str) -> Margins:
    grid = _grid(flow)
    gains, phases = grid.crossings()
    fastest = max((frequency for frequency, _ in gains), default=0.0)
    poles = flow.with_rational_delays(flow.nodes(NodeKind.DELAY), fastest).poles(closed=True)
    # A pole at 0 is an integrator that the loop cancels.
    poles = poles[abs(poles) > 1e-11 * abs(poles).max(initial=0.0)]
    growing, stable = poles[poles.real >= -1e-10 * abs(poles)], None
    longest = flow.times.max()
    if fastest * longest <= MAX_PADE_ANGLE:
        stable = not growing.size
    elif np.any(abs(growing) * longest <= MAX_PADE_ANGLE):
        stable = False
    return _summary(wire, flow.response, grid, gains, phases, stable, exact=True, rolls_off=False)


def _sampled(flow: SignalFlow, wire: str) -> Margins:
    cycles = flow.on_cycles(flow.nodes(NodeKind.WIRE, NodeKind.STATE, NodeKind.DELAY))
    looped = np.flatnonzero((cycles >= 0) & (flow.kinds == NodeKind.DELAY))
    rational = flow.with_rational_delays(looped, np.pi / flow.periods[0])
    lifted = None
    with contextlib.suppress(TooLargeError):
        lifted = Lifted(rational, closed=cycles[0] >= 0)
    if lifted is None or cycles[0] >= 0 or not lifted.solvable:
        grid = _grid(flow)
        gains, phases = grid.crossings()
        fastest = max((frequency for frequency, _ in gains), default=0.0)
        if lifted is None and fastest * flow.times.max() <= MAX_PADE_ANGLE:
            with contextlib.suppress(TooLargeError):
                lifted = Lifted(
                    flow.with_rational_delays(flow.nodes(NodeKind.DELAY), fastest), True
                )
        stable = None if lifted is None else lifted.stable
        return _summary(
            wire, flow.response, grid, gains, phases, stable, exact=False, rolls_off=cycles[0] < 0
        )
    poles = np.log(np.append(lifted.poles, np.linalg.eigvals(lifted.A)) + 0j) / lifted.frame
    poles = np.append(poles[abs(poles) * lifted.frame > 1e-7], flow.poles(closed=False))
    lag = flow.times[flow.nodes(NodeKind.DELAY, NodeKind.MEMORY)].sum() + sum(flow.periods)
    grid = FrequencyGrid(lifted.response, poles, lag, lifted.nyquist)
    gains, phases = grid.crossings() if lifted.scalar else lifted.crossings()
    return _summary(
        wire, lifted.response, grid, gains, phases, lifted.stable, exact=True, rolls_off=True
    )


def _summary(
    wire: str,
    response: Callable[[np.ndarray], np.ndarray],
    grid: FrequencyGrid,
    gains: list[Crossing],
    phases: list[Crossing],
    stable: bool | None,
    exact: bool,
    rolls_off: bool,
) -> Margins:
    factors = [(1 / abs(value), at) for at, value in phases]
    angles = [(math.degrees(np.angle(-value)), at) for at, value in gains]
    none = math.inf, math.nan
    gain, phase_crossover = min(factors, key=lambda f: round(abs(math.log(f[0])), 9), default=none)
    phase, gain_crossover = min(angles, key=lambda a: abs(a[0]), default=none)
    delay = min((math.radians(angle % 360) / at for angle, at in angles), default=math.inf)
    # With a gain of 1 or more at any frequency however high, the least dead time is too much.
    if stable is False or (not rolls_off and abs(grid.values[-1]) >= 1):
        delay = 0.0
    lowest = max((factor for factor, _ in factors if factor < 1), default=0.0)
    highest = min((factor for factor, _ in factors if factor >= 1), default=math.inf)
    return Margins(
        float(gain),
        float(phase),
        float(delay),
        (float(lowest), float(highest)),
        float(gain_crossover),
        float(phase_crossover),
        stable,
        exact,
        grid.frequencies,
        grid.values,
        str(wire),
        response,
    )


def _aliases_matter(flow: SignalFlow, result: Margins) -> bool:
    """Whether a sampled block carries part of the loop gain at a crossover near its own rate."""
    for period in flow.periods:
        gains = flow.gains * ~((flow.kinds == NodeKind.HOLD) & (flow.times == period))
        without = SignalFlow(gains, flow.kinds, flow.times)
        for at in (result.gain_crossover, result.phase_crossover):
            if 0.5 < at * period < math.inf:
                ratio = without.response(np.array([at]))[0] / result.response_at(at)
                if abs(ratio - 1) > 0.05:
                    return True
    return False
