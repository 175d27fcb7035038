import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.compose import Diagram, DiagramError, linearize, simulate, trim
from loopwright.systems import CartPole, CruiseCar, DCMotor, QuadrupleTank


def alone(plant):
    diagram = Diagram()
    diagram.add("plant", plant)
    diagram.expose_input("u", "plant.u")
    diagram.expose_output("y", "plant.y")
    return diagram


def test_the_car_trims_to_python_controls_documented_point(engine):
    car = alone(CruiseCar(gear=4))
    point = trim(car, inputs={"u": 0.5}, outputs={"y": 20})
    model = linearize(car, ["u"], ["y"], at=point)
    assert point.inputs["u"] == pytest.approx(0.168749, abs=5e-7)
    assert model.A.item() == pytest.approx(-0.0101244, abs=5e-8)
    assert model.B.item() == pytest.approx(1.320306, abs=5e-7)
    assert_allclose(simulate(car, 10, 1, engine=engine, params=point.inputs)["y"], 20)


def test_a_coasting_car_slows_as_the_closed_form_says(engine):
    result = simulate(alone(CruiseCar(30)), 20, 0.5, engine=engine, params={"u": -1})
    road, air = 9.8 * 0.01, 0.5 * 1.3 * 0.32 * 2.4 / 1600
    scale = np.sqrt(road / air)
    assert_allclose(result["y"], scale * np.tan(np.arctan(30 / scale) - air * scale * result.t))


def test_a_falling_pole_keeps_its_energy_and_momentum(engine):
    result = simulate(alone(CartPole([0, 1, 0.5, 0])), 2, 0.005, engine=engine, params={"u": 0})
    _, angle, velocity, turning = result["y"].T
    across, up = velocity + 0.5 * turning * np.cos(angle), 0.5 * turning * np.sin(angle)
    energy = velocity**2 / 2 + 0.1 * ((across**2 + up**2) / 2 + 9.81 * 0.5 * np.cos(angle))
    assert angle.max() > 4
    assert_allclose(energy, energy[0], atol=1e-6)
    assert_allclose(velocity + 0.1 * across, 0.55, atol=1e-6)


def test_the_upright_pole_has_the_textbook_model():
    model = linearize(alone(CartPole(cart_mass=2, friction=0.4)), ["u"], ["y"])
    assert_allclose(model.A[2:], [[0, -0.981 / 2, -0.2, 0], [0, 2.1 * 9.81, 0.4, 0]])
    assert_allclose(model.B.ravel(), [0, 0, 0.5, -1])


def test_the_motor_matches_its_transfer_function(engine):
    result = simulate(alone(DCMotor(constant=0.2)), 2, 0.01, engine=engine, params={"u": 1})
    s = control.tf("s")
    speed = 0.2 / ((0.01 * s + 0.1) * (0.5 * s + 1) + 0.2**2)
    assert_allclose(
        result["plant.speed"], control.step_response(speed, result.t).outputs, atol=1e-6
    )


def test_a_load_turns_an_unpowered_motor_backwards():
    model = linearize(alone(DCMotor(constant=0.2)), ["plant.load"], ["plant.speed"])
    assert model.dcgain() == pytest.approx(-1 / (0.1 + 0.2**2))


@pytest.mark.parametrize("splits", [(0.7, 0.6), (0.43, 0.34)])
def test_the_tanks_have_an_unstable_zero_when_most_flow_goes_up(splits):
    tanks = alone(QuadrupleTank(splits=splits))
    point = trim(tanks, inputs={"u": [3, 3]}, outputs={"y": [12.4, 12.7]})
    upper = np.array([28 / 0.071, 32 / 0.057]) * np.sqrt(2 * point["plant.h"][2:] / 981)
    crossing = np.prod(1 / np.array(splits) - 1)
    expected = np.roots([upper.prod(), upper.sum(), 1 - crossing])
    zeros = linearize(tanks, ["u"], ["y"], at=point).zeros()
    assert_allclose(np.sort(zeros.real), np.sort(expected))
    assert (zeros.real.max() > 0) == (sum(splits) < 1)


def test_a_tank_drains_by_torricellis_law_and_stays_empty(engine):
    result = simulate(alone(QuadrupleTank()), 40, 0.25, engine=engine, params={"u": 0})
    root = np.sqrt(1.8) - 0.071 / 28 * np.sqrt(981 / 2) * result.t
    assert_allclose(result["plant.levels", "h3"], np.maximum(root, 0) ** 2, atol=1e-4)
    assert result["plant.levels"].min() == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CruiseCar(gear=0), "from 1 to 5"),
        (lambda: CartPole(0.1), "each of the 4 states"),
        (lambda: DCMotor(inductance=0), "inductance must be positive"),
        (lambda: QuadrupleTank(splits=[70, 60]), "shares from 0 to 1"),
    ],
)
def test_impossible_plants_are_refused(build, message):
    with pytest.raises(DiagramError, match=message):
        build()
