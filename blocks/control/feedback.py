"""State feedback, and its design by python-control."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, Typed, limited, vector_shape
from loopwright.blocks.control.pid import without_windup
from loopwright.blocks.linear.systems import StateSpace, as_model
from loopwright.compose import DiagramError, Input, SampledState, Signal, State
from loopwright.compose.support.arrays import Array

# The default of an option for which `None` has a meaning of its own.
_OF_SYSTEM: Any = ...


class _Feedback(Typed):
    K: Numbers
    _: KW_ONLY
    offset: Numbers = 0.0
    lower: Numbers = None
    upper: Numbers = None
    period: float | None = None

    def __post_init__(self) -> None:
        checks.matrix(self, "K")
        checks.numbers(self, "offset")
        checks.limits(self)
        checks.period(self, optional=True)

    def declare(self) -> dict[str, Any]:
        return {"x": Input(vector_shape(self.K.shape[1]))} | super().declare()

    def _limited(self, wanted: Signal) -> Signal:
        return limited(wanted, self.lower, self.upper).reshape(vector_shape(len(self.K)))


class StateFeedback(_Feedback):
    """Linear feedback of the input `x`. With no wire, the input `reference` is 0.

        y = min(max(offset + K (reference − x), lower), upper)

    Parameters
    ----------
    K : array_like
        The gain, with a row for each output and a column for each state.
    offset : float or array_like
        The output with no error.
    lower, upper : float or array_like, optional
        Limits on the output.
    period : float, optional
        Makes the block sampled.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.
    """

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"reference": Input(like="x", default=0.0)}

    def output(self, x: Signal, reference: Signal) -> Signal:
        return self._limited(self.offset + self.K @ np.atleast_1d(reference - x))


class IntegralFeedback(_Feedback):
    """State feedback with integral action, from the inputs `x` and `reference`, the goal for C x.

    y = min(max(offset − K (x − x_eq) − Ki z, lower), upper)
    z' = C x − reference,   or z[k+1] = z[k] + C x[k] − reference[k] with a period

    An element of z stops while it would push `y` further past a limit.

    Parameters
    ----------
    K : array_like
        The gain, with a row for each output and a column for each state.
    Ki : array_like
        The gain on the integrals, with a column for each.
    C : array_like
        What to track, with a row for each integral.
    x_eq : float or array_like
        The state at which the output is `offset`.
    offset : float or array_like
        The output with no error.
    lower, upper : float or array_like, optional
        Limits on the output.
    period : float, optional
        Makes the block sampled.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`.
    """

    Ki: Numbers
    C: Numbers
    _: KW_ONLY
    x_eq: Numbers = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        C = checks.matrix(self, "C", columns=self.K.shape[1])
        checks.matrix(self, "Ki", len(self.K), len(C))
        checks.numbers(self, "x_eq")

    def declare(self) -> dict[str, Any]:
        kind = State if self.period is None else SampledState
        reference = Input(vector_shape(len(self.C)))
        return super().declare() | {"reference": reference, "z": kind(np.zeros(len(self.C)))}

    def output(self, x: Signal, z: Signal) -> Signal:
        return self._limited(self._wanted(x, z))

    def derivative(self, x: Signal, z: Signal, reference: Signal) -> Signal:
        excess = self._wanted(x, z) - self.output(x, z)
        return without_windup(self.C @ np.atleast_1d(x) - reference, -excess @ self.Ki)

    def update(self, x: Signal, z: Signal, reference: Signal) -> Signal:
        return z + self.derivative(x, z, reference)

    def _wanted(self, x: Signal, z: Signal) -> Signal:
        return self.offset - self.K @ np.atleast_1d(x - self.x_eq) - self.Ki @ z


def lqr(
    system: Any,
    Q: Numbers,
    R: Numbers,
    *,
    offset: Numbers = 0.0,
    lower: Numbers = None,
    upper: Numbers = None,
    period: float | None = _OF_SYSTEM,
    unit: str | None = None,
    labels: Sequence[str] | None = _OF_SYSTEM,
) -> StateFeedback:
    """The `StateFeedback` that is optimal for a continuous or discrete state-space system.

    minimise ∫ xᵀ Q x + uᵀ R u dt,   or the sum if discrete

    Parameters
    ----------
    system : control.StateSpace, control.TransferFunction or linear block
        The plant.
    Q, R : float or array_like
        The weights: each a matrix, its diagonal, or one number.
    offset : float or array_like
        The output with no error.
    lower, upper : float or array_like, optional
        Limits on the output.
    period : float, optional
        Makes the block sampled. By default, the system's.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`. By default, those of the system's inputs.

    Returns
    -------
    StateFeedback

    Examples
    --------
    >>> lqr(StateSpace([[0, 1], [0, 0]], [0, 1]), Q=1, R=1).K.round(3)
    array([[1.   , 1.732]])
    """
    model = as_model(system, "lqr")
    gain = _optimal_gain("lqr", model, Q, R, np.zeros((0, len(model.A))))
    return StateFeedback(
        gain,
        offset=offset,
        lower=lower,
        upper=upper,
        period=model.period if period is _OF_SYSTEM else period,
        unit=unit,
        labels=model.input_labels if labels is _OF_SYSTEM else labels,
    )


def lqi(
    system: Any,
    Q: Numbers,
    R: Numbers,
    *,
    C: Numbers = None,
    x_eq: Numbers = 0.0,
    offset: Numbers = 0.0,
    lower: Numbers = None,
    upper: Numbers = None,
    period: float | None = _OF_SYSTEM,
    unit: str | None = None,
    labels: Sequence[str] | None = _OF_SYSTEM,
) -> IntegralFeedback:
    """The optimal `IntegralFeedback` that tracks C x, by default the system's output.

    minimise ∫ (x, z)ᵀ Q (x, z) + uᵀ R u dt,   or the sum if discrete

    Parameters
    ----------
    system : control.StateSpace, control.TransferFunction or linear block
        The plant.
    Q, R : float or array_like
        The weights: each a matrix, its diagonal, or one number.
    C : array_like, optional
        What to track, with a row for each integral.
    x_eq : float or array_like
        The state at which the output is `offset`.
    offset : float or array_like
        The output with no error.
    lower, upper : float or array_like, optional
        Limits on the output.
    period : float, optional
        Makes the block sampled. By default, the system's.
    unit : str, optional
        The unit of `y`.
    labels : sequence of str, optional
        A name for each element of `y`. By default, those of the system's inputs.

    Returns
    -------
    IntegralFeedback
    """
    model = as_model(system, "lqi")
    size = len(model.A)
    if C is None and model.feedthrough:
        raise DiagramError("lqi: the system's D is not zero. Give C, the states to track.")
    tracked = np.atleast_2d(model.C if C is None else C)
    if tracked.shape[1] != size:
        raise DiagramError(f"lqi: C needs a column for each of the {size} states.")
    if period is not _OF_SYSTEM and period != model.period:
        raise DiagramError("lqi: for a period, design on control.sample_system(system, period).")
    gain = _optimal_gain("lqi", model, Q, R, tracked)
    return IntegralFeedback(
        gain[:, :size],
        gain[:, size:],
        tracked,
        x_eq=x_eq,
        offset=offset,
        lower=lower,
        upper=upper,
        period=model.period,
        unit=unit,
        labels=model.input_labels if labels is _OF_SYSTEM else labels,
    )


def _optimal_gain(user: str, model: StateSpace, Q: Numbers, R: Numbers, tracked: Array) -> Array:
    import control

    Q = checks.symmetric(f"{user}: Q", Q, len(model.A) + len(tracked))
    R = checks.symmetric(f"{user}: R", R, model.B.shape[1], definite=True)
    design = control.lqr if model.period is None else control.dlqr
    integral = {"integral_action": tracked} if len(tracked) else {}
    try:
        gain, _, poles = design(model.A, model.B, Q, R, **integral)
        if np.all(poles.real < 0 if model.period is None else abs(poles) < 1):
            return gain
    except (ValueError, ArithmeticError):
        pass
    raise DiagramError(
        f"{user}: no optimal feedback stabilises this system. Check that the inputs can move each "
        "mode that is not stable, and that Q weighs it."
        + (" It cannot track more outputs than it has inputs." if integral else "")
    )
