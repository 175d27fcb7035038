"""A diagram as a python-control nonlinear system."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from loopwright.compose.analysis.dynamics import StateEquations
from loopwright.compose.analysis.packing import as_names
from loopwright.compose.analysis.probe import Probe
from loopwright.compose.diagram import Diagram
from loopwright.compose.support.arrays import Array

if TYPE_CHECKING:
    from control import NonlinearIOSystem

# How far ahead, in seconds, a rate is followed to see whether it runs into a limit.
LOOK_AHEAD = 1e-6


def to_iosystem(
    diagram: Diagram,
    inputs: str | Iterable[str] | None = None,
    outputs: str | Iterable[str] | None = None,
    *,
    dt: float | None = None,
    name: str | None = None,
) -> NonlinearIOSystem:
    """The blocks that `outputs` depend on, as a system whose inputs take the place of `inputs`.

    Parameters
    ----------
    diagram : Diagram
        All continuous, or all sampled at one period.
    inputs, outputs : str or iterable of str, optional
        Names of signals. By default, the exposed ports.
    dt : float, optional
        The period of blocks that advance at each step.
    name : str, optional
        The system's name.

    Returns
    -------
    control.NonlinearIOSystem
        Its `x0` is the diagram's initial state. With no state and no period it has no time base,
        so it can join continuous and discrete systems alike.

    Examples
    --------
    >>> from loopwright.blocks import Gain
    >>> d = Diagram()
    >>> k = d.add("k", Gain(3.0))
    >>> d.expose_input("u", "k.u")
    >>> float(to_iosystem(d, "u", "k.y")(2.0))
    6.0
    """
    import control

    probe = Probe(diagram, "convert to a NonlinearIOSystem")
    inputs = as_names(diagram.inputs if inputs is None else inputs)
    outputs = as_names(diagram.outputs if outputs is None else outputs)
    if not outputs:
        raise probe.refuse("it has no outputs. Name some, or use expose_output.")
    dynamics = StateEquations(probe, probe.upstream(outputs, probe.wires(inputs)), inputs, dt)
    readings = probe.packing(outputs)

    def update(t: float, x: Array, u: Array, params: object) -> Array:
        x = dynamics.constrain(t, x, u)
        rates = dynamics.advance(t, x, u)
        if dynamics.period is not None:
            return rates
        ahead = x + LOOK_AHEAD * rates
        allowed = dynamics.constrain(t, ahead, u)
        return np.where(allowed == ahead, rates, (allowed - x) / LOOK_AHEAD)

    def output(t: float, x: Array, u: Array, params: object) -> Array:
        values = dynamics.signals(t, dynamics.constrain(t, x, u), u)
        return readings.pack({signal: probe.read(values, signal) for signal in outputs})

    system = control.NonlinearIOSystem(
        update if dynamics.states.size else None,
        output,
        inputs=dynamics.inputs.labels(),
        outputs=readings.labels(),
        states=dynamics.states.labels() or None,
        dt=dynamics.period or (0 if dynamics.states.size else None),
        name=name,
    )
    system.x0 = dynamics.x0
    return system
