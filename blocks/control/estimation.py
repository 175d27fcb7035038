"""Observers and Kalman filters. They read the plant's input `u` and its `measurement` m.

The output `y` is the estimate of the state, and the Kalman filters also give its `covariance`.
`Q`, `R` and `P0` each take a matrix, its diagonal, or one number.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, field
from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, named_arguments, specialized, vector_shape
from loopwright.blocks.linear.systems import as_model
from loopwright.compose import (
    Block,
    DiagramError,
    Input,
    Output,
    SampledState,
    Signal,
    SignalType,
    State,
    jacobian,
)
from loopwright.compose.runtime.tableaux import TABLEAUX, explicit_step
from loopwright.compose.support.arrays import Array
from loopwright.compose.tracing.numpy.symbols import as_value


class _LinearEstimator(Block):
    system: Any

    def _check_model(self, *called: str) -> None:
        checks.store(self, system=as_model(self.system, type(self).__name__, called))
        checks.initial_state(self, len(self.system.A))
        if not {"x", "u"}.issuperset(self.system._lw_arguments(self._law)):
            checks.refuse(self, f"the system's `{self._law}` may take only x and u.")

    @property
    def _law(self) -> str:
        return "derivative" if self.period is None else "update"

    @property
    def period(self) -> float | None:
        return self.system.period

    def declare(self) -> dict[str, Any]:
        outputs, inputs = self.system.D.shape
        labels = self.system.state_labels
        return {
            "u": Input(vector_shape(inputs)),
            "measurement": Input(vector_shape(outputs)),
            "y": Output(vector_shape(len(self.system.A)), labels=labels),
            "x": (State if self.period is None else SampledState)("x0", labels=labels),
        }

    def _predicted(self, x: Signal, u: Signal) -> Signal:
        """The system's rate, or its next state if it is discrete."""
        names = self.system._lw_arguments(self._law)
        return getattr(self.system, self._law)(*({"x": x, "u": u}[name] for name in names))

    def _innovation(self, x: Signal, measurement: Signal, u: Signal = None) -> Signal:
        error = measurement - self.system.C @ x
        return error - self.system.D @ np.atleast_1d(u) if self.system.feedthrough else error


class Observer(_LinearEstimator):
    """A Luenberger observer of a linear `system`, continuous or discrete as that is.

    x' = A x + B u + L (m − C x − D u),   or x[k+1] if discrete
    y = x

    `Observer.from_poles(system, poles)` finds the `L` that gives the error those poles.

    Parameters
    ----------
    system : control.StateSpace, control.TransferFunction or linear block
        The plant's model.
    L : array_like
        The gain, with a row for each state and a column for each measurement.
    x0 : array_like
        The first estimate, or 0.
    """

    L: Numbers
    x0: Numbers = 0.0

    def __post_init__(self) -> None:
        self._check_model("derivative", "update")
        checks.matrix(self, "L", *self.system.C.T.shape)

    @classmethod
    def from_poles(cls, system: Any, poles: Sequence[complex], *, x0: Numbers = 0.0) -> Observer:
        """The observer whose error has these poles.

        Parameters
        ----------
        system : control.StateSpace, control.TransferFunction or linear block
            The plant's model.
        poles : sequence of complex
            One for each state, in s or in z as the system is.
        x0 : array_like
            The first estimate, or 0.

        Returns
        -------
        Observer
        """
        import control

        model = as_model(system, "Observer")
        try:
            place = control.acker if len(model.C) == 1 else control.place
            if len(poles) != len(model.A) or np.iscomplexobj(np.poly(poles)):
                raise ValueError(f"give {len(model.A)}, the complex ones in conjugate pairs")
            gain = np.reshape(place(model.A.T, model.C.T, poles), model.C.shape)
        except ValueError as error:
            raise DiagramError(
                f"Observer: the poles cannot be placed ({error}). The system must be observable."
            ) from error
        return cls(model, gain.T, x0)

    def output(self, x: Signal) -> Signal:
        return x

    def derivative(self, x: Signal, u: Signal, measurement: Signal) -> Signal:
        return self._predicted(x, u) + self.L @ self._innovation(x, measurement, u)

    update = derivative


class KalmanFilter(_LinearEstimator):
    """The Kalman filter of a linear `system`, with noise `Q` on its states and `R` on m.

    discrete:    L = P Cᵀ (C P Cᵀ + R)⁻¹,   y = x + L (m − C x − D u),   covariance = P − L C P
                 x[k+1] = A y + B u,   P[k+1] = A covariance Aᵀ + Q
    continuous:  L = P Cᵀ R⁻¹,   y = x,   covariance = P
                 x' = A x + B u + L (m − C x − D u),   P' = A P + P Aᵀ + Q − L C P

    In continuous time, `Q` and `R` are spectral densities. `P0` defaults to the steady value of P,
    which makes the gain constant. `u` feeds through only if D is not zero.

    Parameters
    ----------
    system : control.StateSpace, control.TransferFunction or linear block
        The plant's model.
    Q, R : float or array_like
        The covariances of the noise on the states and on the measurement.
    x0 : array_like
        The first estimate, or 0.
    P0 : float or array_like, optional
        The covariance of the first estimate.

    Examples
    --------
    >>> from loopwright.blocks import StateSpace
    >>> KalmanFilter(StateSpace(0, 1), Q=4, R=1).first_covariance.round(9)
    array([[2.]])
    """

    Q: Numbers
    R: Numbers
    x0: Numbers = 0.0
    P0: Numbers = None
    first_covariance: Numbers = field(init=False, repr=False)

    _lw_derived_starts = (("P0", "first_covariance"),)

    def __post_init__(self) -> None:
        self._check_model()
        outputs, size = self.system.C.shape
        Q = checks.symmetric("KalmanFilter: Q", self.Q, size)
        checks.store(self, Q=Q, R=checks.symmetric("KalmanFilter: R", self.R, outputs, True))
        first = self._steady_covariance() if self.P0 is None else self.P0
        checks.store(self, first_covariance=checks.symmetric("KalmanFilter: P0", first, size))

    def _steady_covariance(self) -> Array:
        from scipy.linalg import solve_continuous_are, solve_discrete_are

        solve = solve_continuous_are if self.period is None else solve_discrete_are
        try:
            return solve(self.system.A.T, self.system.C.T, self.Q, self.R)
        except ValueError:
            checks.refuse(
                self, "there is no steady covariance, as a mode is not detectable. Give P0."
            )

    def declare(self) -> dict[str, Any]:
        kind = State if self.period is None else SampledState
        return super().declare() | {"covariance": Output(), "P": kind("first_covariance")}

    def reads(self, method: str) -> tuple[str, ...]:
        if method == "output" and self.period is None:
            return "x", "P"
        direct = self.system.feedthrough or method != "output"
        return ("x", "P", "measurement", "u") if direct else ("x", "P", "measurement")

    def output(self, x: Signal, P: Signal, *inputs: Signal) -> Signal:
        if self.period is None:
            return x, P
        return self._corrected(x, P, *inputs)

    def _corrected(self, x: Signal, P: Signal, *inputs: Signal) -> Signal:
        return _corrected(x, P, self.system.C, self.R, self._innovation(x, *inputs))

    def update(self, x: Signal, P: Signal, measurement: Signal, u: Signal) -> Signal:
        x, P = self._corrected(x, P, measurement, u)
        return self._predicted(x, u), self.system.A @ P @ self.system.A.T + self.Q

    def derivative(self, x: Signal, P: Signal, measurement: Signal, u: Signal) -> Signal:
        A, C = self.system.A, self.system.C
        gain = np.linalg.solve(self.R, C @ P).T
        half = (A - gain @ C / 2) @ P
        rate = self._predicted(x, u) + gain @ self._innovation(x, measurement, u)
        return rate, half + half.T + self.Q


class ExtendedKalmanFilter(Block):
    """The Kalman filter of a nonlinear model. `f` and `h` take any of `t`, `x` and `u`, by name.

    L = P Hᵀ (H P Hᵀ + R)⁻¹,   y = x + L (m − h(x)),   covariance = P − L H P,   H = ∂h/∂x
    x[k+1] = f(y, u),   P[k+1] = F covariance Fᵀ + Q,   F = ∂f/∂x

    With `continuous=True`, `f` gives x', and `substeps` RK4 steps cover each period. `Q` is always
    the covariance added in one period. The Jacobians are exact if `f` and `h` can be traced, and
    central differences otherwise.

    Parameters
    ----------
    f, h : callable
        The model's next state or rate, and its measurement.
    Q, R : float or array_like
        The covariances of the noise on the states and on the measurement.
    x0 : float or array_like
        The first estimate.
    period : float
        The time between measurements.
    P0 : float or array_like
        The covariance of the first estimate.
    continuous : bool
        Whether `f` gives a rate.
    substeps : int
        Runge-Kutta steps in a period, if so.
    labels : sequence of str, optional
        A name for each state.
    """

    f: Callable[..., Any]
    h: Callable[..., Any]
    Q: Numbers
    R: Numbers
    x0: Numbers
    period: float
    P0: Numbers = 1.0
    _: KW_ONLY
    continuous: bool = False
    substeps: int = 1
    labels: Sequence[str] | None = None
    f_reads: tuple[str, ...] = field(init=False, repr=False)
    h_reads: tuple[str, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        checks.numbers(self, "x0")
        checks.numbers(self, "R")
        checks.period(self)
        checks.flags(self, "continuous")
        checks.count(self, "substeps", most=100)
        if np.ndim(self.x0) > 1:
            checks.refuse(self, "x0 must be a number or a vector.")
        size = np.size(self.x0)
        checks.semidefinite(self, "Q", size)
        checks.semidefinite(self, "P0", size)
        checks.store(
            self,
            f_reads=named_arguments(self, "f", ("t", "x", "u")),
            h_reads=named_arguments(self, "h", ("t", "x", "u")),
        )

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        size = int(np.prod(inputs["measurement"].shape))
        return specialized(self, R=checks.symmetric("R", self.R, size, definite=True))

    def declare(self) -> dict[str, Any]:
        driven = {"u": Input()} if "u" in self.f_reads + self.h_reads else {}
        return driven | {
            "measurement": Input(),
            "y": Output(np.shape(self.x0), labels=self.labels),
            "covariance": Output(self.P0.shape),
            "x": SampledState("x0", labels=self.labels),
            "P": SampledState("P0"),
        }

    def reads(self, method: str) -> tuple[str, ...]:
        if method == "output":
            names = "t", "x", "P", "measurement"
            return (*names, "u") if "u" in self.h_reads else names
        return ("t", "y", "covariance", "u") if "u" in self.f_reads else ("t", "y", "covariance")

    def output(self, t: Signal, x: Signal, P: Signal, m: Signal, u: Signal = 0.0) -> Signal:
        expected, H = self._measured(x, u, t), jacobian(self._measured, x, u, t)
        if np.size(m) != len(H):
            raise ValueError(f"h gives {len(H)} values, but measurement has the size {np.size(m)}")
        estimate, P = _corrected(np.ravel(x), P, H, self.R, np.ravel(m) - np.ravel(expected))
        return estimate.reshape(np.shape(x)), P

    def update(self, t: Signal, x: Signal, P: Signal, u: Signal = 0.0) -> Signal:
        x, F = self._advanced(x, u, t), jacobian(self._advanced, x, u, t)
        return x, F @ P @ F.T + self.Q

    def _measured(self, x: Signal, u: Signal, t: Signal) -> Signal:
        return _by_name(self.h, self.h_reads, x=x, u=u, t=t)

    def _advanced(self, x: Signal, u: Signal, t: Signal) -> Signal:
        def model(t: Signal, x: Signal) -> Signal:
            return _by_name(self.f, self.f_reads, x=x, u=u, t=t)

        if not self.continuous:
            return model(t, x)
        step = self.period / self.substeps
        for index in range(self.substeps):
            x = explicit_step(TABLEAUX["rk4"], model, t + index * step, x, step)
        return x


def _by_name(function: Callable[..., Any], names: Sequence[str], **values: Signal) -> Signal:
    return as_value(function(*(values[name] for name in names)))


def _corrected(x: Signal, P: Signal, C: Signal, R: Signal, innovation: Signal) -> Signal:
    """The estimate and its covariance after a measurement. Joseph's form keeps P positive."""
    gain = np.linalg.solve(C @ P @ C.T + R, C @ P).T
    kept = np.eye(len(x)) - gain @ C
    P = kept @ P @ kept.T + gain @ R @ gain.T
    return x + gain @ innovation, (P + P.T) / 2
