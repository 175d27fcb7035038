"""Linear models of a diagram, and the transfer functions round one of its loops."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from loopwright.compose.analysis.packing import as_names
from loopwright.compose.analysis.probe import Probe
from loopwright.compose.analysis.route import Point, Route
from loopwright.compose.analysis.tangents import SlopeWarnings, Tangents
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.equations import Values
from loopwright.compose.support.arrays import Array

if TYPE_CHECKING:
    from control import StateSpace

ELSEWHERE = "For another point, give at=, such as at=trim(diagram)."


@dataclass(frozen=True, eq=False)
class LoopTransfers:
    """The loop gain `L`, signed for negative feedback, `S` = (I + L)⁻¹ and `T` = I - S.

    Attributes
    ----------
    L, S, T : control.StateSpace
        The loop gain, the sensitivity and the complementary sensitivity.
    """

    L: StateSpace
    S: StateSpace
    T: StateSpace


def linearize(
    diagram: Diagram,
    inputs: str | Iterable[str],
    outputs: str | Iterable[str],
    *,
    at: Point = None,
    opened: str | Iterable[str] = (),
    t: float | None = None,
    dt: float | None = None,
) -> StateSpace:
    """The linear model from small signals added at `inputs` to the changes in `outputs`.

    Loops stay closed. A slope that is taken at a kink, at an active limit or through a quantiser
    gives a warning.

    Parameters
    ----------
    diagram : Diagram
        The loop or the plant.
    inputs, outputs : str or iterable of str
        Names of signals.
    at : OperatingPoint or mapping, optional
        A point from `trim`, or values of states and signals by name. The rest come from the
        initial states.
    opened : str or iterable of str
        Wires that pass no change.
    t : float, optional
        The time at which sources are read. By default that of the point, or 0.
    dt : float, optional
        Gives a discrete model. Blocks that advance at each step need it.

    Returns
    -------
    control.StateSpace
        It has the states of the blocks between the inputs and the outputs, and is discrete if
        one of them is sampled.

    Examples
    --------
    >>> from loopwright.blocks import ODE
    >>> d = Diagram()
    >>> plant = d.add("plant", ODE(lambda x, u: u - x**2, 3.0))
    >>> d.expose_input("u", "plant.u")
    >>> linearize(d, "u", "plant.y").A.tolist()
    [[-6.0]]
    """
    probe = Probe(diagram, "linearize")
    route = Route(probe, as_names(inputs), as_names(outputs), as_names(opened))
    probe.refuse_delays(route.paths)
    period = probe.period(route.paths, dt)
    system, slope_warnings = _linear_model(route, route.values_at(at, t, period), period)
    slope_warnings.warn(ELSEWHERE)
    return system


def open_loop(
    diagram: Diagram,
    wire: str,
    *,
    at: Point = None,
    opened: str | Iterable[str] = (),
    t: float | None = None,
    dt: float | None = None,
) -> LoopTransfers:
    """L, S and T of the loop through a wire, which is named by its output or by one input.

    Parameters
    ----------
    diagram : Diagram
        The closed loop.
    wire : str
        Where to cut it.
    at : OperatingPoint or mapping, optional
        A point from `trim`, or values of states and signals by name. The rest come from the
        initial states. If there is none and a limit is active at the start, the loop is trimmed.
    opened : str or iterable of str
        Wires that pass no change.
    t : float, optional
        The time at which sources are read. By default that of the point, or 0.
    dt : float, optional
        Gives a discrete model. Blocks that advance at each step need it.

    Returns
    -------
    LoopTransfers

    See Also
    --------
    margins : Trims first, and takes dead time and several rates.

    Examples
    --------
    >>> from loopwright.blocks import Step, Sum, TransferFunction
    >>> d = Diagram()
    >>> _ = d.series({"r": Step(1), "e": Sum("+-"), "plant": TransferFunction([3], [1, 1])})
    >>> d.connect("plant", "e.u2")
    >>> print(round(open_loop(d, "plant.u").S.dcgain(), 6))
    0.25
    """
    import control

    probe = Probe(diagram, f"open the loop at {wire}")
    (wire,) = as_names([wire])
    route = Route(probe, [wire], [wire], [wire, *as_names(opened)], returning=True)
    probe.refuse_delays(route.paths)
    period = probe.period(route.paths, dt)
    returned, slope_warnings = _linear_model(route, route.values_at(at, t, period), period)
    if at is None and slope_warnings.blocked:
        with contextlib.suppress(DiagramError):
            for values in route.resting_values(t, dt):
                at_rest, remaining = _linear_model(route, values, period)
                if not remaining.blocked:
                    break
            if not remaining.blocked:
                warnings.warn(
                    f"at the start, {' '.join(slope_warnings.sentences())} So the loop was opened "
                    "at its resting point. Give at=trim(diagram) to say so.",
                    RuntimeWarning,
                    stacklevel=2,
                )
                returned, slope_warnings = at_rest, remaining
    slope_warnings.warn(ELSEWHERE)
    identity = control.ss([], [], [], np.eye(returned.ninputs), returned.dt)
    gain = -returned
    systems = {"L": gain, "S": identity.feedback(gain), "T": gain.feedback(identity)}
    labels = {"inputs": returned.input_labels, "outputs": returned.output_labels}
    return LoopTransfers(
        *(
            control.ss(system, name=name, states=returned.state_labels, **labels)
            for name, system in systems.items()
        )
    )


def _linear_model(
    route: Route, values: Values, period: float | None
) -> tuple[StateSpace, SlopeWarnings]:
    import control

    probe, paths, cut = route.probe, route.paths, route.cut
    continuous, sampled = probe.states(paths)
    x, u = probe.packing(continuous + sampled), probe.packing(route.inputs)
    width = x.size + u.size
    added = x.selectors(0, width)
    for name, selector in u.selectors(x.size, width).items():
        added |= {port: added.get(port, 0.0) + selector for port in probe.ports(name)}
    slope_warnings = SlopeWarnings(probe, paths, route.ends)
    tangents = Tangents(probe, paths, values, width, added, cut, slope_warnings=slope_warnings)
    if period is None:
        dynamics = tangents.stack(tangents.of("derivative").values())
    else:
        updated = tangents.of("update")
        held = {
            port: tangents.at(port)
            for path in paths
            if probe.model.nodes[path].period is not None
            for port in (f"{path}.{name}" for name in probe.model.nodes[path].outputs)
        }
        flow = _flow(route, values, added, held | updated, period, slope_warnings)
        dynamics = tangents.stack([flow, *updated.values()])
    readings = tangents.stack(
        map(tangents.arriving if route.returning else tangents.at, route.ends)
    )
    system = control.ss(
        *np.hsplit(dynamics, [x.size]),
        *np.hsplit(readings, [x.size]),
        period or 0,
        states=x.labels(),
        inputs=u.labels(),
        outputs=probe.packing(route.outputs).labels(),
        remove_useless_states=False,
    )
    return system, slope_warnings


def _flow(
    route: Route,
    values: Values,
    added: Mapping[str, Array],
    held: Mapping[str, Array],
    period: float,
    slope_warnings: SlopeWarnings,
) -> Array:
    """The continuous states one period after a tick, by the states and inputs at that tick."""
    from scipy.linalg import expm

    probe, paths = route.probe, route.paths
    x = probe.packing(probe.states(paths)[0])
    width = next(iter(added.values())).shape[1]
    # Between ticks the continuous states are new variables, and all else is constant.
    constant = {p: np.pad(rows, [(0, 0), (x.size, 0)]) for p, rows in {**added, **held}.items()}
    total = x.size + width
    variables, opened = constant | x.selectors(0, total), route.cut | set(held)
    between = Tangents(
        probe, paths, values, total, variables, opened, slope_warnings=slope_warnings
    )
    rates = between.stack(between.of("derivative").values())
    transition = expm(period * np.pad(rates, [(0, width), (0, 0)]))[: x.size]
    return transition[:, : x.size] @ np.eye(x.size, width) + transition[:, x.size :]
