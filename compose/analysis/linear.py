"""Linear models of a diagram, and the transfer functions round one of its loops."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.analysis.equilibrium import OperatingPoint
from loopwright.compose.analysis.packing import as_names, as_signal
from loopwright.compose.analysis.probe import Probe
from loopwright.compose.analysis.tangents import Jacobians, Tangents
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import by_name
from loopwright.compose.model.equations import Values

if TYPE_CHECKING:
    from control import StateSpace

Point = OperatingPoint | Mapping[str, Any] | None


@dataclass(frozen=True, eq=False)
class LoopTransfers:
    """The loop gain `L`, signed for negative feedback, `S` = (I + L)⁻¹ and `T` = I - S."""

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

    Loops stay closed, but for the wires in `opened`. `at` is a point from `trim`, or values of
    states and signals by name; the rest come from the initial states at time `t`. Only the blocks
    between the inputs and the outputs give states. The model is discrete if one of them is
    sampled or `dt` is given.
    """
    probe = Probe(diagram, "linearize")
    return _linear_model(probe, as_names(inputs), as_names(outputs), as_names(opened), at, t, dt)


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

    The options are those of `linearize`.
    """
    import control

    probe = Probe(diagram, f"open the loop at {wire}")
    (wire,) = as_names([wire])
    returned = _linear_model(probe, [wire], [wire], [wire, *as_names(opened)], at, t, dt, True)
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
    probe: Probe,
    inputs: list[str],
    outputs: list[str],
    opened: list[str],
    at: Point,
    t: float | None,
    dt: float | None,
    returning: bool = False,
) -> StateSpace:
    """With `returning`, the outputs are what comes back to the opened wires."""
    import control

    if not inputs or not outputs:
        raise probe.refuse("name at least one input and one output.")
    cut = set(probe.wires(opened))
    ends = [probe.ports(name)[0] for name in outputs]
    reached = probe.downstream(probe.wires(inputs), cut)
    sources = probe.upstream(ends, cut - set(ends) if returning else cut)
    paths = [path for path in sources if path in reached]
    if returning and not paths:
        raise probe.refuse("no loop passes through it. Name a wire inside the feedback loop.")
    probe.refuse_delays(paths)
    period = probe.period(paths, dt)
    values = _values_at(probe, paths, at, t, period)

    continuous, sampled = probe.states(paths)
    x, u = probe.packing(continuous + sampled), probe.packing(inputs)
    width = x.size + u.size
    added = x.selectors(0, width)
    for name, selector in u.selectors(x.size, width).items():
        added |= {port: added.get(port, 0.0) + selector for port in probe.ports(name)}
    jacobians = Jacobians(probe)
    tangents = Tangents(jacobians, paths, values, width, added, cut)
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
        flow = _flow(jacobians, paths, values, added, held | updated, cut, period)
        dynamics = tangents.stack([flow, *updated.values()])
    readings = tangents.stack(map(tangents.arriving if returning else tangents.at, ends))
    return control.ss(
        *np.hsplit(dynamics, [x.size]),
        *np.hsplit(readings, [x.size]),
        period or 0,
        states=x.labels(),
        inputs=u.labels(),
        outputs=probe.packing(outputs).labels(),
        remove_useless_states=False,
    )


def _flow(
    jacobians: Jacobians,
    paths: list[str],
    values: Values,
    added: Mapping[str, np.ndarray],
    held: Mapping[str, np.ndarray],
    cut: set[str],
    period: float,
) -> np.ndarray:
    """The continuous states one period after a tick, by the states and inputs at that tick."""
    from scipy.linalg import expm

    x = jacobians.probe.packing(jacobians.probe.states(paths)[0])
    width = next(iter(added.values())).shape[1]
    # Between ticks the continuous states are new variables, and all else is constant.
    constant = {p: np.pad(rows, [(0, 0), (x.size, 0)]) for p, rows in {**added, **held}.items()}
    total = x.size + width
    between = Tangents(
        jacobians, paths, values, total, constant | x.selectors(0, total), cut | set(held)
    )
    rates = between.stack(between.of("derivative").values())
    transition = expm(period * np.pad(rates, [(0, width), (0, 0)]))[: x.size]
    return transition[:, : x.size] @ np.eye(x.size, width) + transition[:, x.size :]


def _values_at(
    probe: Probe, paths: list[str], at: Point, t: float | None, period: float | None
) -> Values:
    if isinstance(at, OperatingPoint):
        t = at.t if t is None else t
        delayed = [f"{p}.{n}" for p, node in probe.model.nodes.items() for n in node.delays]
        at = {**at.states, **at.inputs, **{n: at[n] for n in delayed if n in at.signals}}
    at = by_name("at", at, '{"plant.x": 1.0}, or a point from trim')
    types = probe.packing(at).types
    given = probe.by_port({name: as_signal(name, at[name], types[name]) for name in at})
    read = [f"{path}.{name}" for path in paths for name in probe.model.nodes[path].inputs]
    needed = [*dict.fromkeys([*paths, *probe.upstream(read, given)])]
    return probe.evaluate(needed, t or 0.0, given, period)
