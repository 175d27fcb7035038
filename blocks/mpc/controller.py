"""The model predictive controller as a block."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.mpc.optimiser import Plan, Planner, PlanningError
from loopwright.blocks.mpc.prediction import Cost, Prediction
from loopwright.blocks.mpc.scaling import Bounds
from loopwright.compose import (
    Block,
    Diagram,
    DiagramError,
    Input,
    Output,
    Resource,
    Signal,
    SignalType,
    setting,
)
from loopwright.compose.analysis.packing import as_signal
from loopwright.compose.errors import Message, suggest
from loopwright.compose.support.arrays import Array

# The largest value of each count, beyond which it is surely a mistake.
LIMITS = {"horizon": 10_000, "substeps": 1000, "max_iterations": 1_000_000}


@dataclass
class _Decisions:
    """What the block keeps from one decision to the next."""

    optimiser: Planner
    last: Array
    failures: int = 0


class MPC(Block):
    """At each period, applies the first of the inputs that minimise, over `horizon` periods,

        ∫ cost dt + terminal,   with lower ≤ u ≤ upper and state_lower ≤ x ≤ state_upper.

    `plant` is a block or a diagram, and `control` is its input to choose. The input `x` takes the
    plant's states, joined in order. The plant's other inputs become inputs of this block, held
    over the horizon. `cost` and `terminal` take what they need by name: those inputs, `x`, `u`,
    `t`, and a reference `r`, which adds an input shaped like `x`.

    When a solve fails, `u` is `safe` (by default the last input), the output `failures` goes up
    by one, and the first time there is a warning. The plan does not depend on the units of the
    states, the inputs or the cost.

    Parameters
    ----------
    plant : Block or Diagram
        The model: continuous, or sampled at a period that divides `period`.
    cost : callable
        The running cost, in plain NumPy. The elements of its result are summed.
    horizon : int
        The number of periods to look ahead.
    period : float
        The time between decisions.
    control : str
        The plant's input to choose.
    lower, upper : float or array_like, optional
        Bounds on that input. By default, those of its port.
    state_lower, state_upper : float or array_like, optional
        Bounds on the state at the end of each period.
    terminal : callable, optional
        The cost of the last state.
    safe : float or array_like, optional
        The input after a failed solve.
    substeps : int
        Runge-Kutta steps in a period.
    max_iterations : int
        IPOPT's limit for one attempt.

    Examples
    --------
    >>> from loopwright.blocks import Integrator
    >>> mpc = MPC(Integrator(5.0), lambda x: x**2, horizon=3, period=1.0, lower=-1, upper=1)
    >>> mpc.plan().x.round(3).tolist()
    [5.0, 4.0, 3.0, 2.0]
    """

    plant: Block | Diagram = setting()
    cost: Cost = setting()
    horizon: int = setting()
    period: float = setting()
    _: KW_ONLY
    control: str = "u"
    lower: Any = None
    upper: Any = None
    state_lower: Any = None
    state_upper: Any = None
    terminal: Cost | None = None
    safe: Any = None
    substeps: int = 2
    max_iterations: int = 200

    def __post_init__(self) -> None:
        checks.kind(self, "plant", Block | Diagram, "a block or a diagram")
        checks.kind(self, "control", str, "the name of an input")
        checks.functions(self, "cost", *([] if self.terminal is None else ["terminal"]))
        checks.period(self)
        for name, most in LIMITS.items():
            checks.count(self, name, most=most)
        self._state_bounds()
        self._resting_input()

    @cached_property
    def _prediction(self) -> Prediction:
        return Prediction(
            self.plant, self.control, self.cost, self.terminal, self.period, self.substeps
        )

    def declare(self) -> dict[str, Any]:
        prediction = self._prediction
        inputs, u = {"x": prediction.state} | prediction.known.types, prediction.control
        return {
            **{name: Input(kind.shape, unit=kind.unit) for name, kind in inputs.items()},
            "u": Output(u.shape, unit=u.unit, labels=u.labels, bounds=u.bounds),
            "failures": Output(()),
            "optimiser": Resource(),
        }

    def reads(self, method: str) -> tuple[str, ...]:
        return ("optimiser", "t", "x", *self._prediction.known.types)

    @contextmanager
    def start(self, seed: int) -> Iterator[_Decisions]:
        yield _Decisions(self._optimiser(), self._resting_input())

    def output(
        self, run: _Decisions, t: Signal, x: Signal, *known: Signal
    ) -> tuple[Signal, Signal]:
        packing = self._prediction.known
        measured = packing.pack(dict(zip(packing.types, known, strict=True)))
        try:
            run.last = run.optimiser.solve(float(t), np.ravel(x), measured).u[0]
        except PlanningError as error:
            run.failures += 1
            if self.safe is not None:
                run.last = self._resting_input()
            if run.failures == 1:
                warnings.warn(
                    f"the MPC found no plan at t = {t:g} s ({error}) and holds u = {run.last}. "
                    "Its output `failures` counts the failed solves.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return run.last, run.failures

    def plan(self, x0: Any = None, *, t: float = 0.0, **known: Any) -> Plan:
        """The best inputs over one horizon from `x0`, by default the plant's initial state.

        Parameters
        ----------
        x0 : array_like, optional
            The state to start from.
        t : float
            The time to start at.
        **known : array_like
            The value of each of this block's other inputs, by its name.

        Returns
        -------
        Plan

        Raises
        ------
        PlanningError
            If no plan is found.
        """
        prediction, types = self._prediction, self._prediction.known.types
        for name in known.keys() - types.keys():
            raise DiagramError(f"the MPC has no input {name!r}. {suggest(name, types)}")
        for name in types.keys() - known.keys():
            raise DiagramError(f"the plan needs the input {name}. Give it as {name}=.")
        start = prediction.x0 if x0 is None else np.ravel(as_signal("x0", x0, prediction.state))
        measured = prediction.known.pack({n: as_signal(n, known[n], k) for n, k in types.items()})
        try:
            return self._optimiser().solve(t, start, measured)
        except PlanningError as error:
            remedy = "Check that the bounds can be kept, or raise max_iterations."
            message = Message.of(error).reworded(f"no plan was found: {error}. {remedy}")
            raise PlanningError(message) from None

    def _optimiser(self) -> Planner:
        return Planner(
            self._prediction,
            self.horizon,
            self._input_bounds(),
            self._state_bounds(),
            self.max_iterations,
        )

    def _input_bounds(self) -> Bounds:
        kind = self._prediction.control
        return self._bounds(("lower", "upper"), kind, kind.bounds or (None, None))

    def _state_bounds(self) -> Bounds:
        return self._bounds(("state_lower", "state_upper"), self._prediction.state, (None, None))

    def _bounds(self, names: tuple[str, str], kind: SignalType, declared: Any) -> Bounds:
        ends = []
        for name, own, unbounded in zip(names, declared, (-np.inf, np.inf), strict=True):
            value = next(v for v in (getattr(self, name), own, unbounded) if v is not None)
            ends.append(np.ravel(as_signal(f"the MPC's {name}", value, kind)))
        if not np.all(ends[0] <= ends[1]):
            raise DiagramError(f"the MPC's {names[0]} must not be above its {names[1]}.")
        return ends[0], ends[1]

    def _resting_input(self) -> Array:
        """`safe`, or else the allowed input that is nearest to zero."""
        kind, (lower, upper) = self._prediction.control, self._input_bounds()
        if self.safe is None:
            return np.clip(0.0, lower, upper).reshape(kind.shape)
        safe = as_signal("the MPC's safe input", self.safe, kind)
        if not np.all((lower <= np.ravel(safe)) & (np.ravel(safe) <= upper)):
            raise DiagramError("the MPC's safe input must lie between its lower and upper.")
        return safe
