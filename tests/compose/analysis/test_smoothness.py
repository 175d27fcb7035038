import control
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

from loopwright import systems
from loopwright.blocks import (
    LTI,
    ODE,
    PID,
    DeadZone,
    Function,
    Integrator,
    Lookup,
    Quantizer,
    RateLimit,
    Saturation,
)
from loopwright.compose import linearize, open_loop, trim

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def untraceable(function):
    return Function(lambda u: function(float(scipy.special.jv(0, 0 * u)) * u))


def slope(driven, block, at):
    block = block if hasattr(block, "declare") else Function(block)
    return linearize(driven(block), "u", "y", at={"u": at}).D.item()


@pytest.mark.parametrize(
    ("block", "at", "expected"),
    [
        (lambda u: np.sign(u) * np.minimum(abs(u), 1), 0, 1),
        (lambda u: np.maximum(u, 0) + np.minimum(u, 0), 0, 1),
        (lambda u: np.sign(u - 300) * abs(u - 300) * 1e-12, 300, 1e-12),
        (lambda u: np.where(u == 0, 0.0, 3 * u), 0, 3),
        (lambda u: u * abs(u), 0, 0),
        (lambda u: u * np.sqrt(u * u), 0, 0),
        (lambda u: u * u + abs(u + 1), 0, 1),
        (lambda u: np.tanh(1e7 * abs(u)), 1e-7, 1e7 / np.cosh(1) ** 2),
        (lambda u: u - 2 * np.pi * np.rint(u / (2 * np.pi)), 7, 1),
        (lambda u: (u + np.pi) % (2 * np.pi) - np.pi, 0, 1),
        (Saturation(-1, 1), 0.5, 1),
        (DeadZone(-1, 1), 2, 1),
        (Lookup([0, 1, 2], [0, 2, 4]), 1, 2),
        (untraceable(lambda u: u**3), 2, 12),
        (untraceable(lambda u: u + u**2), 0, 1),
    ],
)
def test_a_smooth_function_gives_its_slope_with_no_word(driven, block, at, expected):
    assert slope(driven, block, at) == pytest.approx(expected, rel=1e-8, abs=1e-20)


@pytest.mark.parametrize(
    ("block", "at", "expected", "word"),
    [
        (np.abs, 0, 0, "kink here, with the slopes -1 and 1"),
        (Saturation(-1, 1), 1, 1, "slopes 0 and 1"),
        (Lookup([0, 1, 2], [0, 2, 5]), 1, 3, "slopes 2 and 3"),
        (Saturation(-1, 1), 2, 0, "passes no small change"),
        (DeadZone(-1, 1), 0, 0, "dead zone"),
        (Lookup([0, 1], [0, 2]), 3, 0, "passes no small change"),
        (np.sign, 1, 0, "passes no small change"),
        (lambda u: u + np.sign(u), 0, 1, "jumps by 2"),
        (lambda u: np.sign(u) * np.sqrt(abs(u)), 0, 0, "without bound"),
        (Quantizer(0.1), 0.52, 1, "rounds its signal"),
        (lambda u: 3 * np.floor(8 * u), 0, 24, "rounds its signal"),
        (untraceable(lambda u: max(u, 0)), 0, 0.5, "kink"),
        (untraceable(lambda u: min(u, 1)), 2, 0, "passes no small change"),
    ],
)
def test_a_slope_that_misleads_gives_a_word(driven, block, at, expected, word):
    with pytest.warns(RuntimeWarning, match=f"plant .*{word}"):
        assert slope(driven, block, at) == pytest.approx(expected)


def test_a_limit_inside_a_plant_names_the_input(driven):
    d = driven(ODE(lambda x, u: np.clip(u, -1, 1) - x, 0.0))
    with pytest.warns(RuntimeWarning, match="no small change of u"):
        linearize(d, "u", "y", at={"u": 2.0})


def test_a_state_that_is_pushed_against_its_limit_does_not_move(driven):
    with pytest.warns(RuntimeWarning, match="x held at a limit"):
        system = linearize(driven(Integrator(1.0, upper=1.0)), "u", "y", at={"u": 2.0})
    assert system.B.item() == 0


@pytest.mark.parametrize(
    "block",
    [
        PID(2, 1, 0.1, lower=-3, upper=3, on_error=True),
        PID(2, 1, lower=-3, upper=3, on_error=True, period=0.1, tracking_time=1),
        Integrator(lower=-3, upper=3),
    ],
)
def test_limits_that_are_not_active_give_no_word(loop, block):
    d = loop(k=block, slew=RateLimit(1.0, period=0.1), plant=LTI(control.tf(1, [1, 1])))
    assert open_loop(d, "plant.u", at=trim(d)).S.dcgain() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", ["CartPole", "DCMotor", "QuadrupleTank"])
def test_the_shipped_plants_give_no_word(driven, name):
    d = driven(getattr(systems, name)())
    assert linearize(d, "u", "y", at={"u": 1.0}).B.any()


def test_a_loop_that_starts_saturated_is_opened_at_rest(loop):
    plant = control.tf(4, [1, 3, 2, 0])
    d = loop(limit=Saturation(-0.1, 0.1), plant=LTI(plant))
    with pytest.warns(RuntimeWarning, match="opened at its resting point"):
        assert_allclose(open_loop(d, "plant.u").L(1j), plant(1j))
