"""A python-control nonlinear system as a block."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, field
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, vector_shape
from loopwright.blocks.external.interconnections import params_of, part_of
from loopwright.blocks.linear.systems import labels_of, period_of
from loopwright.compose import Block, Input, Output, SampledState, Signal, State
from loopwright.compose.core.parameters import Parameters, same_structure


class _Analysis:
    """What was found out about a system, which blocks with other values of `params` share."""

    def __init__(self, system: Any, given: Mapping[str, Any]) -> None:
        self.system = system
        self.inherited = {k: value for k, value in system.params.items() if k not in given}
        self.params = Parameters(params_of(system) | dict(given))
        self.part = part_of(system, self.params)


class NonlinearSystem(Block):
    """A python-control `NonlinearIOSystem` or interconnection, with its labels and its period.

        x' = updfcn(t, x, u, params),   or x[k+1] if it is discrete
        y = outfcn(t, x, u, params)

    The numbers among its parameters can be set for a run, as `"plant.params.mass"` or
    `"plant.mass"`.

    Parameters
    ----------
    system : control.NonlinearIOSystem
        It must list its inputs, outputs and states.
    x0 : array_like
        The initial state.
    params : mapping, optional
        Overrides the system's own parameters.
    feedthrough : bool, optional
        Whether `y` reads `u` at once. By default tracing `outfcn` shows that, and if it cannot be
        traced it is assumed.
    period : float, optional
        The period of a discrete system that states none.

    Examples
    --------
    >>> import control
    >>> from loopwright.compose import Diagram, simulate
    >>> cooling = control.nlsys(
    ...     lambda t, x, u, p: -x / p["tau"], inputs=0, states=1, params={"tau": 1.0}
    ... )
    >>> d = Diagram()
    >>> _ = d.add("plant", NonlinearSystem(cooling, 1.0))
    >>> print(simulate(d, 2, 0.01, params={"plant.tau": 2})["plant.y"][-1].round(4))
    0.3679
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
        checks.kind(self, "params", Mapping | None, "a dictionary")
        given = self.params or {}
        analysis = getattr(self.params, "origin", None)
        if not (analysis and analysis.system is system and same_structure(given, analysis.params)):
            analysis = _Analysis(system, given)
            given = analysis.params
        direct = analysis.part.direct.any() if self.feedthrough is None else self.feedthrough
        checks.store(
            self,
            params=Parameters(given, analysis),
            period=period_of(system, self.period, "NonlinearSystem"),
            reads_input=bool(direct and system.ninputs),
            _analysis=analysis,
        )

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
        names = ("t", "x") if self.system.nstates else ("t",)
        return (*names, "u") if driven else names

    def output(self, t: Signal, *values: Signal) -> Signal:
        return self._call("output", t, *(values if self.system.nstates else (np.zeros(0), *values)))

    def derivative(self, *values: Signal) -> Signal:
        return self._call("dynamics", *values)

    update = derivative

    def _call(self, method: str, t: Signal, x: Signal, u: Signal = None) -> Signal:
        analysis, params = vars(self)["_analysis"], dict(self.params or {})
        for name, before in analysis.inherited.items():
            # The system's own value has been changed since, and no run overrides it.
            now = self.system.params.get(name, before)
            if now is not before and np.array_equal(params[name], before):
                params[name] = now
        # A function that was found not to read u must not get a plausible one if it now does.
        is_unread = self.feedthrough is None and analysis.part.ordinary
        unwired = np.full(self.system.ninputs, np.nan if is_unread else 0.0)
        u = unwired if u is None else np.atleast_1d(u)
        return getattr(analysis.part, method)(t, np.ravel(x), u, params)
