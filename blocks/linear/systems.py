"""Linear systems. A port with one element is a scalar, and the state `x` is always a vector."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, vector_shape
from loopwright.blocks.basic.arithmetic import Gain
from loopwright.blocks.linear.minimal import realise_matrix
from loopwright.blocks.linear.realisation import Matrices, Ratio
from loopwright.compose import Block, DiagramError, Input, Output, SampledState, Signal, State
from loopwright.compose.core.parameters import is_ours
from loopwright.compose.core.protocol import changed_equations
from loopwright.compose.drawing import captions

Labels = Sequence[str] | None


class _Linear(Block):
    """The equations, for subclasses that have the fields `A`, `B`, `C`, `D`, `x0` and `period`."""

    feedthrough: bool = field(init=False, repr=False)

    # The field that holds the initial state.
    _start: ClassVar[str] = "x0"

    def _keep(self, matrices: Matrices) -> None:
        A, B, C, D = matrices
        if not all(np.isfinite(matrix).all() for matrix in matrices):
            checks.refuse(self, "the system's coefficients must be finite.")
        checks.store(self, A=A, B=B, C=C, D=D, feedthrough=bool(D.any()) or not A.size)
        checks.initial_state(self, len(A))
        checks.period(self, optional=True)

    def _labels(self) -> tuple[Labels, Labels, Labels]:
        """Those of the inputs, the outputs and the states."""
        return None, None, None

    def declare(self) -> dict[str, Any]:
        fields = vars(self)
        outputs, inputs = fields["D"].shape
        input_labels, output_labels, state_labels = self._labels()
        ports: dict[str, Any] = {
            "u": Input(vector_shape(inputs), labels=input_labels),
            "y": Output(vector_shape(outputs), labels=output_labels),
        }
        if fields["A"].size:
            kind = State if fields["period"] is None else SampledState
            ports["x"] = kind(self._start, labels=state_labels)
        return ports

    def reads(self, method: str) -> tuple[str, ...]:
        if not vars(self)["A"].size:
            return ("u",)
        return ("x", "u") if self.feedthrough or method != "output" else ("x",)

    def output(self: Any, *values: Signal) -> Signal:
        if not self.feedthrough:
            return self.C @ values[0]
        direct = self.D @ np.atleast_1d(values[-1])
        return self.C @ values[0] + direct if self.A.size else direct

    def derivative(self: Any, x: Signal, u: Signal) -> Signal:
        return self.A @ x + self.B @ np.atleast_1d(u)

    update = derivative


class _Realised(_Linear):
    A: Numbers = field(init=False, repr=False)
    B: Numbers = field(init=False, repr=False)
    C: Numbers = field(init=False, repr=False)
    D: Numbers = field(init=False, repr=False)
    first_state: Numbers = field(init=False, repr=False)

    _start: ClassVar[str] = "first_state"
    _lw_derived_starts = (("x0", "first_state"),)

    def _realise(self: Any, ratio: Ratio) -> None:
        if type(self.x0) is float and not self.x0:
            checks.store(self, x0=np.zeros(ratio.order))
        elif not (type(self.x0) is np.ndarray and self.x0.tolist() == [0.0] * ratio.order):
            checks.initial_state(self, ratio.order)
        (A, B, C, D), start = ratio.realise(self.x0)
        feedthrough = ratio.top[0] != 0 or not ratio.order
        checks.store(self, A=A, B=B, C=C, D=D, first_state=start, feedthrough=feedthrough)


class StateSpace(_Linear):
    """A linear system from its matrices, which `params` can change. With a `period` it is discrete.

        x' = A x + B u   or   x[k+1] = A x[k] + B u[k]
        y = C x + D u

    Without `C`, the output is the state.

    Parameters
    ----------
    A, B : array_like
        The state and input matrices. A flat list stands for one row or one column.
    C, D : array_like, optional
        The output and feedthrough matrices.
    x0 : array_like
        The initial state, or 0.
    period : float, optional
        Makes the system discrete.
    input_labels, output_labels, state_labels : sequence of str, optional
        A name for each element.

    Examples
    --------
    >>> StateSpace([[0, 1], [-2, -3]], [0, 1], [1, 0]).B.shape
    (2, 1)
    """

    A: Numbers
    B: Numbers
    C: Numbers = None
    D: Numbers = 0.0
    x0: Numbers = 0.0
    _: KW_ONLY
    period: float | None = None
    input_labels: Labels = None
    output_labels: Labels = None
    state_labels: Labels = None

    def __post_init__(self) -> None:
        self._keep(_checked_matrices(self))
        for kind, size in zip(
            ("output", "input", "state"), (*self.D.shape, len(self.A)), strict=True
        ):
            labels = getattr(self, f"{kind}_labels")
            if labels is not None and (not isinstance(labels, tuple) or len(labels) != size):
                checks.refuse(self, f"{kind}_labels must be a list of {size} names.")

    def _labels(self) -> tuple[Labels, Labels, Labels]:
        return self.input_labels, self.output_labels, self.state_labels

    def caption(self) -> list[str]:
        return [type(self).__name__, f"order {len(self.A)}"]


class TransferFunction(_Realised):
    """A ratio of polynomials in s, or in z with a `period`. The highest power comes first.

        y = numerator(s) / denominator(s) · u

    `x0` is (y, y', y'', ...) of the response with no input, or its first samples if discrete.
    So is the state `x`, unless poles and zeros decades apart call for the observer form. `params`
    changes `numerator` and `denominator`, also named `num` and `den`, without compiling again.

    Parameters
    ----------
    numerator, denominator : array_like
        The coefficients. The numerator's degree is at most the denominator's.
    x0 : array_like
        The start of the free response, or 0.
    period : float, optional
        Makes the system discrete.

    Examples
    --------
    >>> TransferFunction([1], [1, 2, 1]).A.tolist()
    [[0.0, 1.0], [-1.0, -2.0]]
    """

    numerator: Numbers
    denominator: Numbers
    x0: Numbers = 0.0
    _: KW_ONLY
    period: float | None = None

    _lw_aliases = (("num", "numerator"), ("den", "denominator"))

    def __post_init__(self) -> None:
        for name in ("numerator", "denominator"):
            value = getattr(self, name)
            flat = type(value) is np.ndarray and value.dtype == float and value.ndim == 1
            if not (flat and value.size and math.isfinite(sum(value.tolist()))):
                checks.numbers(self, name)
                if np.ndim(value) > 1:
                    checks.refuse(self, f"{name} must be one list. For several channels, use LTI.")
        checks.period(self, optional=True)
        self._realise(Ratio(self.numerator, self.denominator, self.period is not None))

    def output(self, *values: Signal) -> Signal:
        # The first state is y, but for the feedthrough.
        return super().output(*values) if self.feedthrough else values[0][0]

    def caption(self) -> list[str]:
        return captions.ratio(self.numerator, self.denominator, self.period)


class LTI(_Realised):
    """A python-control `StateSpace` or `TransferFunction`, with its labels and its period.

        x' = A x + B u   or   x[k+1] = A x[k] + B u[k]
        y = C x + D u

    For a transfer function with one input and one output, `x0` is (y, y', y'', ...) of the
    response with no input. One with several starts at rest. A pole that its channels share is
    one state.

    Parameters
    ----------
    system : control.StateSpace or control.TransferFunction
        The system.
    x0 : array_like
        The initial state, or 0.
    period : float, optional
        The period of a system whose `dt` is `True`.
    """

    system: Any
    x0: Numbers = 0.0
    _: KW_ONLY
    period: float | None = None

    def __post_init__(self) -> None:
        system = _checked_system(self.system, "LTI")
        checks.period(self, optional=True)
        checks.store(self, period=period_of(system, self.period, "LTI"))
        sampled = self.period is not None
        if hasattr(system, "A"):
            self._keep((system.A, system.B, system.C, system.D))
        elif system.issiso():
            return self._realise(Ratio(system.num[0][0], system.den[0][0], sampled))
        else:
            self._keep(realise_matrix(system.num, system.den, sampled))
        checks.store(self, first_state=self.x0)
        if self.x0.any() and not hasattr(system, "A"):
            checks.refuse(
                self,
                "a matrix of transfer functions has no states of its own, so x0 has no meaning. "
                "Give a control.StateSpace.",
            )

    def _labels(self) -> tuple[Labels, Labels, Labels]:
        return labels_of(self.system)

    def as_state_space(self) -> Block:
        """The same block from plain numbers: a `StateSpace`, or a `Gain` if it has no states."""
        if self.A.size:
            return as_model(self, "LTI")
        if self.period is not None:
            checks.refuse(self, "this is a sampled gain. Use a Gain and a ZeroOrderHold.")
        return Gain(self.D.item() if self.D.size == 1 else self.D, labels=self._labels()[1])

    def _lw_saved(self) -> Block:
        return self if changed_equations(type(self), LTI) else self.as_state_space()

    def caption(self) -> list[str]:
        if not hasattr(self.system, "A") and self.system.issiso():
            return captions.ratio(self.system.num[0][0], self.system.den[0][0], self.period)
        return [type(self).__name__, f"order {len(self.A)}"]


def _checked_matrices(block: Any) -> Matrices:
    """Store a block's `A`, `B`, `C` and `D` as matrices that fit each other, and give them."""
    size = len(checks.matrix(block, "A"))
    A, B = checks.matrix(block, "A", size, size), checks.matrix(block, "B", rows=size)
    if block.C is None:
        checks.store(block, C=np.eye(size))
    C = checks.matrix(block, "C", columns=size)
    if isinstance(block.D, float) and block.D == 0:
        checks.store(block, D=np.zeros((len(C), B.shape[1])))
    return A, B, C, checks.matrix(block, "D", len(C), B.shape[1])


def _checked_system(system: Any, user: str) -> Any:
    import control

    if isinstance(system, control.StateSpace | control.TransferFunction):
        return system
    nonlinear = isinstance(system, control.NonlinearIOSystem)
    raise DiagramError(
        f"{user} takes a control.StateSpace or control.TransferFunction, not "
        f"{type(system).__name__}. "
        + (
            "Use NonlinearSystem, or linearize it."
            if nonlinear
            else "Use control.ss or control.tf."
        )
    )


def period_of(system: Any, period: float | None, user: str) -> float | None:
    """The period of a python-control system, which `period` gives if the system leaves it open."""
    if system.dt is True and period is None:
        raise DiagramError(f"{user}: the system is discrete with no stated dt. Give period=.")
    if system.dt is True or system.dt is None:
        return period
    if period is not None and period != system.dt:
        raise DiagramError(
            f"{user}: period is {period}, but the system's dt is {system.dt}. "
            "To change its time base, use control.sample_system."
        )
    return system.dt or None


def labels_of(system: Any) -> tuple[Labels, Labels, Labels]:
    """The input, output and state labels that someone chose: not u[0], y[0] and x[0]."""

    def chosen(labels: Sequence[str], letter: str) -> Labels:
        generic = all(label == f"{letter}[{i}]" for i, label in enumerate(labels))
        return None if generic else tuple(labels)

    return (
        chosen(system.input_labels, "u"),
        chosen(system.output_labels, "y"),
        chosen(system.state_labels, "x"),
    )


def as_model(system: Any, user: str, called: Collection[str] = ()) -> StateSpace:
    """A python-control system or a linear block, as the `StateSpace` block with the same states.

    It warns of a subclass's own equations, which the matrices do not hold. The user calls the
    methods `called` of a `StateSpace`, so those need no warning.
    """
    if isinstance(system, _Linear):
        parent = next(filter(is_ours, type(system).__mro__))
        seen = {"require", *(called if isinstance(system, StateSpace) else ())}
        if unseen := [m for m in changed_equations(type(system), parent) if m not in seen]:
            warnings.warn(
                f"{user} uses the matrices of this {type(system).__name__}, and not its own "
                f"`{'`, `'.join(unseen)}`. To design for those, give it what `linearize` finds.",
                stacklevel=3,
            )
    if isinstance(system, StateSpace):
        return system
    if not isinstance(system, _Linear):
        system = LTI(_checked_system(system, user))
    if not system.A.size:
        raise DiagramError(f"{user}: the system has no states.")
    inputs, outputs, states = system._labels()
    return StateSpace(
        system.A,
        system.B,
        system.C,
        system.D,
        getattr(system, system._start),
        period=system.period,
        input_labels=inputs,
        output_labels=outputs,
        state_labels=states,
    )
