"""A diagram as the pair of functions x' = f(t, x, u) and y = g(t, x, u)."""

from __future__ import annotations

import contextlib

import numpy as np

from loopwright.compose.analysis.probe import Probe, UnsolvedLoopError
from loopwright.compose.core.ports import Signal
from loopwright.compose.model.equations import Values


class StateEquations:
    """The equations of some blocks on flat vectors, numeric or traced.

    `period` is `None` if `advance` gives rates, and the time step if it gives the next state.
    """

    def __init__(self, probe: Probe, paths: list[str], inputs: list[str], dt: float | None) -> None:
        self.probe, self.paths = probe, paths
        probe.refuse_delays(paths)
        for path in paths:
            node = probe.model.nodes[path]
            if "reset" in node.calls:
                raise probe.refuse(
                    f"{path} resets its state at events, which a state equation cannot express. "
                    "Replace it with a block that has none."
                )
            if node.randoms:
                raise probe.refuse(
                    f"{path} draws random numbers. Make its output an input, or replace it."
                )
        self.period = probe.period(paths, dt)
        continuous, sampled = probe.states(paths)
        if continuous and self.period is not None:
            raise probe.refuse(
                f"{continuous[0]} is a continuous state, but the diagram is sampled every "
                f"{self.period:g} s. Make all its blocks continuous, or all of them sampled."
            )
        self.states = probe.packing(continuous + sampled)
        self.inputs = probe.packing(inputs)
        self.x0 = self.states.pack(probe.equations.initial())
        with np.errstate(all="ignore"), contextlib.suppress(UnsolvedLoopError):
            self.signals(0.0, self.x0, np.full(self.inputs.size, 0.5))

    def signals(self, t: Signal, x: Signal, u: Signal, t_mid: Signal = None) -> Values:
        given = self.states.unpack(x) | self.probe.by_port(self.inputs.unpack(u))
        return self.probe.evaluate(self.paths, t, given, self.period, t_mid)

    def advance(self, t: Signal, x: Signal, u: Signal, t_mid: Signal = None) -> Signal:
        method = "derivative" if self.period is None else "update"
        return self.states.pack(self.probe.apply(method, self.paths, self.signals(t, x, u, t_mid)))

    def constrain(self, t: Signal, x: Signal, u: Signal) -> Signal:
        """The nearest state that the blocks allow."""
        if not self.probe.calls("constrain", self.paths):
            return x
        values = self.signals(t, x, u)
        return self.states.pack(values | self.probe.apply("constrain", self.paths, values))
