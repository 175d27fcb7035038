"""A python-control nonlinear system as a block."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, field
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, vector_shape
from loopwright.blocks.linear import labels_of, period_of
from loopwright.compose import Block, Input, Output, SampledState, Signal, State
from loopwright.compose.tracing.graph import OPERATIONS
from loopwright.compose.tracing.symbols import Untraceable
from loopwright.compose.tracing.traced import trace


class NonlinearSystem(Block):
    """A python-control `NonlinearIOSystem`, with its labels and its period.

    x' = updfcn(t, x, u, params),   or x[k+1] if it is discrete
    y = outfcn(t, x, u, params)

    `params` overrides the system's own. Tracing `outfcn` shows whether `u` feeds through. If it
    cannot be traced, feedthrough is assumed: say `feedthrough=False` if it does not use `u`.
    """

    system: Any
    x0: Numbers = 0.0
    _: KW_ONLY
    params: Mapping[str, Any] | None = None
    feedthrough: bool | None = None
    period: float | None = None
    reads_input: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        import control

        system = self.system
        if not isinstance(system, control.NonlinearIOSystem):
            kind = type(system).__name__
            checks.refuse(self, f"it takes a control.NonlinearIOSystem, not {kind}. Try LTI.")
        for kind in ("inputs", "outputs", "states"):
            if getattr(system, f"n{kind}") is None:
                checks.refuse(self, f"the system does not list its {kind}. Build it with {kind}=.")
        checks.initial_state(self, system.nstates)
        checks.period(self, optional=True)
        checks.kind(self, "feedthrough", bool | None, "True, False or None")
        direct = self._uses_input() if self.feedthrough is None else self.feedthrough
        checks.store(
            self,
            period=period_of(system, self.period, "NonlinearSystem"),
            reads_input=bool(direct and system.ninputs),
        )

    def _uses_input(self) -> bool:
        states, inputs = self.system.nstates, self.system.ninputs
        try:
            traced = trace(lambda *values: self._call("output", *values), (), states, inputs)
        except Untraceable:
            return True
        marked = object()
        spread = dict.fromkeys(OPERATIONS, lambda *parts: marked if marked in parts else 0.0)
        return marked in traced.evaluate([0.0, [0.0] * states, [marked] * inputs], spread)

    def declare(self) -> dict[str, Any]:
        system = self.system
        inputs, outputs, states = labels_of(system)
        ports: dict[str, Any] = {}
        if system.ninputs:
            ports["u"] = Input(vector_shape(system.ninputs), labels=inputs)
        if system.noutputs:
            ports["y"] = Output(vector_shape(system.noutputs), labels=outputs)
        if system.nstates:
            ports["x"] = (State if self.period is None else SampledState)("x0", labels=states)
        return ports

    def reads(self, method: str) -> tuple[str, ...]:
        driven = self.reads_input if method == "output" else self.system.ninputs
        return ("t",) + ("x",) * bool(self.system.nstates) + ("u",) * bool(driven)

    def output(self, t: Signal, *values: Signal) -> Signal:
        return self._call("output", t, *(values if self.system.nstates else (self.x0, *values)))

    def derivative(self, *values: Signal) -> Signal:
        return self._call("dynamics", *values)

    update = derivative

    def _call(self, method: str, t: Signal, x: Signal, u: Signal = None) -> Signal:
        u = np.zeros(self.system.ninputs) if u is None else np.atleast_1d(u)
        return getattr(self.system, method)(t, x, u, self.params)
