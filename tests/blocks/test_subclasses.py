"""A subclass of a library block runs, is designed for and is saved by its own equations."""

import warnings

import control
import numpy as np
import pytest

from loopwright import blocks as b
from loopwright.compose import DataError, Diagram, DiagramError, simulate
from loopwright.compose.files import ModelFile, save_model


class Swapped(b.TransferFunction):
    def derivative(self, u, x):
        return 3 * u - x


class Positional(b.StateSpace):
    def derivative(self, state, force):
        return 3 * force - state


class Timed(b.StateSpace):
    def derivative(self, t, x):
        return 2 * t + 0 * x


class Direct(b.StateSpace):
    def output(self, x, u):
        return x[0] + u


class Doubled(b.Integrator):
    def output(self, x):
        return 2 * x


class Tripled(b.StateSpace):
    def update(self, x, u):
        return 0 * x + 3 * u


class Tripling(control.StateSpace):
    def dynamics(self, t, x, u, params=None):
        return 3 * u - x


@pytest.fixture
def last(rig):
    return lambda block, **inputs: simulate(rig(block, **inputs), 1, 0.02, engine="python")["b.y"][
        -1
    ]


@pytest.mark.parametrize(
    ("block", "right"),
    [
        (Swapped([1], [1, 1]), 3 - 3 / np.e),
        (Positional(-1, 1), 3 - 3 / np.e),
        (b.NonlinearSystem(Tripling(-1, 1, 1, 0)), 3 - 3 / np.e),
        (Timed(-1, 1), 1.0),
        (Direct(-1, 1), 2 - 1 / np.e),
        (Doubled(0.5, upper=1.2), 2.4),
    ],
)
def test_a_run_uses_the_subclasss_methods_with_their_own_arguments(last, block, right):
    assert last(block, u=1) == pytest.approx(right)


def test_an_enable_passes_those_arguments_too():
    d = b.enabled(Swapped([1], [1, 1]))
    result = simulate(d, 1, 0.02, engine="python", params={"u": 1, "enable": 1})
    assert result["y"][-1] == pytest.approx(3 - 3 / np.e)


def test_a_copied_signature_keeps_its_feedthrough():
    class Offset(b.LowPass):
        def output(self, x, u=0.0):
            return super().output(x, u) + 1

    d = Diagram()
    d.series({"lag": Offset(1.0)}, "lag")
    assert simulate(d, 0, 1, engine="python")["lag.y"] == [1]


def test_a_design_from_matrices_warns_of_what_they_leave_out():
    for design in (b.lqr, b.KalmanFilter):
        with pytest.warns(UserWarning, match="this Swapped, and not its own `derivative`"):
            design(Swapped([1], [1, 1]), 1, 1)
    with warnings.catch_warnings(action="error"):
        b.lqr(type("Renamed", (b.StateSpace,), {})(-1, 1), 1, 1)


def test_an_observer_predicts_by_the_subclasss_update(last):
    assert last(b.Observer(Tripled(0, 1, period=0.1), 0), u=1, measurement=0) == 3
    with pytest.raises(DiagramError, match="may take only x and u"):
        b.Observer(Timed(-1, 1), 0)


def test_a_subclass_is_not_saved_as_its_parents_matrices(rig, tmp_path):
    class Limited(b.LTI):
        def output(self, x):
            return np.tanh(x[0])

    with pytest.raises(DataError, match="cannot save b"):
        save_model(ModelFile(rig(Limited(control.tf(1, [1, 1])), u=1), 1, 1), tmp_path / "m.toml")
