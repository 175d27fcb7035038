"""What a plant does over one period, and what that costs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from loopwright.compose import Block, Diagram, DiagramError, Input, Signal, SignalType
from loopwright.compose.analysis.dynamics import StateEquations
from loopwright.compose.analysis.packing import Packing
from loopwright.compose.analysis.probe import Probe
from loopwright.compose.errors import suggest
from loopwright.compose.model.equations import BoundLoop
from loopwright.compose.runtime.tableaux import TABLEAUX, explicit_step
from loopwright.compose.support.arrays import Array
from loopwright.compose.tracing.numpy.symbols import Untraceable
from loopwright.compose.tracing.traced import Traced, trace

Cost = Callable[..., Signal]

SOLVER = TABLEAUX["rk4"]
# What one substep may multiply a mode by that, in the plant, does not grow.
MAX_GROWTH = 1.01


class Prediction:
    """A traced plant and its costs, on flat vectors.

    `known` lays out what is measured at a decision and held over the horizon: the plant's other
    inputs, and the reference `r` if a cost reads one.
    """

    def __init__(
        self,
        plant: Block | Diagram,
        control: str,
        cost: Cost,
        terminal: Cost | None,
        period: float,
        substeps: int,
    ) -> None:
        diagram = _with_exposed_inputs(plant, control)
        probe = Probe(diagram, "predict with the MPC's plant")
        if control not in diagram.inputs:
            raise probe.refuse(
                f"it exposes no input {control!r} to control. {suggest(control, diagram.inputs)}"
            )
        measured = [name for name in diagram.inputs if name != control]
        if taken := {"x", "u", "t", "r", "failures", "optimiser"}.intersection(measured):
            raise probe.refuse(f"the MPC uses the name {taken.pop()!r}. Rename that input.")
        paths = list(probe.model.nodes)
        for path in paths:
            if probe.model.nodes[path].opaque:
                raise probe.refuse(f"{path} cannot be traced. Use a model with equations.")
        for step, _ in probe.steps(paths):
            if isinstance(step, BoundLoop) and step.tears:
                raise probe.refuse(
                    f"it has the algebraic loop {step.ports}. Write its solution in one block."
                )
        self._dynamics = dynamics = StateEquations(probe, paths, [control, *measured], None)
        if not dynamics.states.size:
            raise probe.refuse("it has no state.")
        if dynamics.period is not None:
            substeps = round(period / dynamics.period)
            if not np.isclose(substeps * dynamics.period, period, rtol=1e-9, atol=0):
                raise probe.refuse(
                    f"the period {period:g} s is not a multiple of its own, {dynamics.period:g} s."
                )
        self.period, self._substeps, self.x0 = period, substeps, dynamics.x0
        kinds = list(dynamics.states.types.values())
        single = len(kinds) == 1 and len(kinds[0].shape) < 2
        self.state = kinds[0] if single else SignalType((dynamics.states.size,))
        self.control = dynamics.inputs.types[control]
        self.size = dynamics.inputs.slices[control].stop
        known = {name: dynamics.inputs.types[name] for name in measured}
        self._cost = _by_name(cost, "cost", ["x", "u", "t", "r", *measured])
        self._terminal = _by_name(terminal or (lambda: 0.0), "terminal", ["x", "t", "r", *measured])
        if any("r" in inspect.signature(f).parameters for f in (cost, terminal) if f):
            known["r"] = self.state
        self.known = Packing(known)
        self.step = self._traced(self._step, (), self.x0.size, self.size, self.known.size)
        self.final = self._traced(self._final, (), self.x0.size, self.known.size)
        if dynamics.period is None:
            self._check_stability()

    def reference(self, known: Array) -> Array:
        """The reference among the known values, or zeros if there is none."""
        return known[self.known.slices["r"]] if "r" in self.known.slices else 0 * self.x0

    def _check_stability(self) -> None:
        """Refuse substeps that make a mode grow which, in the plant as it starts, decays."""
        dynamics = self._dynamics
        rates = self._traced(
            lambda x: dynamics.advance(0.0, x, np.zeros(dynamics.inputs.size)), self.x0.size
        )
        jacobian = rates.jacobian(self.x0)
        if not np.isfinite(jacobian).all():
            return
        modes = np.linalg.eigvals(jacobian) * self.period
        decaying = modes[modes.real <= 0]
        z = decaying / self._substeps
        growth = explicit_step(SOLVER, lambda t, x: z * x, 0.0, np.ones_like(z), 1.0)
        if (abs(growth) > MAX_GROWTH).any():
            raise DiagramError(
                f"the MPC's plant is too fast for {self._substeps} substeps a period, so its "
                f"prediction would diverge. Give substeps={int(np.ceil(abs(decaying).max()))}."
            )

    def _traced(self, function: Callable[..., Signal], *shapes: int | tuple[()]) -> Traced:
        try:
            return trace(function, *shapes)
        except Untraceable as error:
            raise DiagramError(
                f"the MPC's plant or cost cannot be traced: {error}. "
                "Write it in plain NumPy, and let the cost return a number."
            ) from error

    def _named(self, t: Signal, x: Signal, known: Signal) -> dict[str, Signal]:
        return {"t": t, "x": x.reshape(self.state.shape)[()], **self.known.unpack(known)}

    def _final(self, t: Signal, x: Signal, known: Signal) -> Signal:
        return self._terminal(self._named(t, x, known))

    def _step(self, t: Signal, x: Signal, u: Signal, known: Signal) -> tuple[Signal, Signal]:
        """The state after a period and the integral of the cost, by Runge-Kutta if continuous."""
        dynamics, h = self._dynamics, self.period / self._substeps
        inputs = np.concatenate([u, known])[: dynamics.inputs.size]
        control = {"u": u.reshape(self.control.shape)[()]}

        def with_cost(middle: Signal, time: Signal, both: Signal) -> Signal:
            """The states' rates or next values, and then the running cost."""
            cost = self._cost(self._named(time, both[:-1], known) | control)
            return np.append(dynamics.advance(time, both[:-1], inputs, middle), cost)

        total = 0.0
        for index in range(self._substeps):
            start, rate = t + index * h, partial(with_cost, t + (index + 0.5) * h)
            if dynamics.period is None:
                both = explicit_step(SOLVER, rate, start, np.append(x, total), h)
                x, total = dynamics.constrain(start + h, both[:-1], inputs), both[-1]
            else:
                both = rate(start, np.append(x, total))
                x, total = both[:-1], total + h * both[-1]
        return x, total


def _with_exposed_inputs(plant: Block | Diagram, control: str) -> Diagram:
    if isinstance(plant, Diagram):
        return plant
    diagram = Diagram()
    diagram.add("plant", plant)
    for name, port in plant.declare().items():
        if isinstance(port, Input) and (port.default is None or name == control):
            diagram.expose_input(name, f"plant.{name}")
    return diagram


def _by_name(
    function: Cost, role: str, known: Iterable[str]
) -> Callable[[dict[str, Signal]], Signal]:
    """A cost as a function of all the named values. The elements of its result are summed."""
    parameters = inspect.signature(function).parameters
    names = [n for n, p in parameters.items() if n in known or p.default is p.empty]
    for name in names:
        if name not in known:
            raise DiagramError(f"the MPC's {role} cannot read {name!r}. {suggest(name, known)}")
    return lambda values: np.sum(function(**{name: values[name] for name in names}))
