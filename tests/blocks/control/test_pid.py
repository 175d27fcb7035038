import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import PID, Noise, Pulse, Step, TransferFunction
from loopwright.compose import Diagram, linearize, simulate, simulate_batch

s = control.tf("s")


def response(system, result, signal):
    return control.forced_response(system, result.t, result[signal]).outputs


def test_set_point_weights_and_the_filter_match_the_transfer_functions(drive):
    pid = PID(2, 3, 0.5, tf=0.2, b=0.6, c=0.3)
    result = drive(pid, 1, 0.005, reference=1, measurement=lambda t: t)
    derivative = 0.5 * s / (0.2 * s + 1)
    forward = response(2 * 0.6 + 3 / s + 0.3 * derivative, result, "reference.y")
    back = response(2 + 3 / s + derivative, result, "measurement.y")
    assert_allclose(result["b.y"], forward - back, atol=1e-7)


@pytest.mark.parametrize("tf", [0.0, 0.3, None])
def test_the_sampled_form_matches_its_z_transform(drive, rig, tf):
    pid = PID(2, 3, 0.5, tf=tf, on_error=True, period=0.1)
    result = drive(pid, u=lambda t: np.sin(5 * t))
    z, lag = control.tf([1, 0], 1, 0.1), 0.025 if tf is None else tf
    backward = (z - 1) / (0.1 * z)
    law = 2 + 3 * 0.1 / (z - 1) + 0.5 * backward / (lag * backward + 1)
    assert_allclose(result["b.y"], response(law, result, "u.y"), atol=1e-10)
    assert linearize(rig(pid, u=0), ["b.u"], ["b.y"])(1j) == pytest.approx(law(1j))


def test_the_first_sample_has_no_derivative_kick(drive):
    assert_allclose(
        drive(PID(2, kd=9, period=0.1), reference=5, measurement=[1, 2])["b.y"][:, 1], 6
    )


def test_windup(drive_all):
    """The integral is clamped at 1, tracked to 1.2, or wound up to 4."""
    options, error = ({}, {"tracking_time": 0.2}, {"anti_windup": False}), Step(4, 1, -3)
    pids = [PID(1, 1, upper=2, on_error=True, period=p, **o) for p in (None, 0.01) for o in options]
    found = np.array(drive_all([(pid, {"u": error}) for pid in pids], 4, 0.01))
    assert (found.max(axis=1) == 2).all()
    assert found[:, -1] == pytest.approx(np.tile([1.0, 1.2, 4.0], 2) - 3, abs=0.011)


def test_a_sweep_of_gains_may_include_zero(rig, engine):
    diagram = rig(PID(1, 1, on_error=True), u=1)
    batch = simulate_batch(diagram, 1, 0.1, engine=engine, params={"b.ki": [0, 1, 2]})
    assert_allclose(batch["b.y"][:, -1], [1, 2, 3])


def test_the_integral_has_the_shape_of_the_wider_input(drive):
    assert_allclose(drive(PID(1, 1), reference=[1, 2], measurement=0)["b.y"][-1], [2, 4])


def test_each_element_has_its_own_gains(drive):
    noise = Noise(1, 0.1)
    both = drive(PID([1, 2], [3, 0], [0, 1], period=0.1, on_error=True), u=noise)["b.y"]
    for column, gains in enumerate([(1, 3, 0), (2, 0, 1)]):
        assert_allclose(
            both[:, column], drive(PID(*gains, period=0.1, on_error=True), u=noise)["b.y"]
        )


def test_a_short_tracking_time_does_not_throw_the_output_between_its_limits(drive_all):
    options = {"lower": -0.2, "upper": 0.2, "on_error": True, "period": 0.1}
    pids = [PID(2, 2, tracking_time=time, **options) for time in (0.001, 0.04, 0.07, 0.1)]
    assert_allclose(drive_all([(pid, {"u": 1}) for pid in pids]), 0.2)


@pytest.mark.parametrize(("period", "since"), [(None, 0.55), (0.1, 0.6)])
def test_the_return_from_manual_has_no_bump(drive, period, since):
    pid = PID(5, 2, manual=True, on_error=True, period=period)
    result = drive(pid, u=1.5, manual=Step(0.55, 1, 0), manual_value=7)
    assert_allclose(result["b.y"], 7 + 2 * 1.5 * np.maximum(result.t - since, 0))


def test_tracking_follows_what_was_applied(drive):
    pid = PID(1, 0, tracking=True, tracking_time=0.5, on_error=True)
    result = drive(pid, 1, 0.01, u=1, track=4)
    assert_allclose(result["b.y"], 4 - 3 * np.exp(-2 * result.t))


@pytest.mark.parametrize(("period", "since"), [(None, 0.57), (0.1, 0.6)])
def test_a_reset_holds_the_integral_at_its_start(drive, period, since):
    pid = PID(0, 1, integral0=3, resettable=True, on_error=True, period=period)
    result = drive(pid, u=1, reset=Pulse(0.45, 0.12))
    t = result.t
    assert_allclose(result["b.y"], 3 + np.where(t < 0.45, t, np.maximum(t - since, 0)))


def test_gains_can_be_inputs(drive):
    pid = PID(3, gain_inputs=["kp", "ki"], on_error=True)
    result = drive(pid, u=2, ki=lambda t: t, params={"b.kp": 4})
    assert_allclose(result["b.y"], 8 + result.t**2)


@pytest.mark.slow
def test_the_docstrings_remedies_give_the_ideal_overshoot():
    def overshoot(pid, start=0.0):
        d = Diagram()
        d.series({"r": Step(start), "c": pid, "ball": TransferFunction([0.21], [1, 0, 0])}, "c")
        return 100 * (simulate(d, 5, 0.001)["ball.y"].max() - 1)

    ideal = control.step_info(control.feedback(0.21 * (15 + 40 * s) / s**2))["Overshoot"]
    sampled = PID(15, 0, 40, tf=0, period=0.01)
    assert overshoot(PID(15, 0, 40)) == pytest.approx(42.5, abs=0.1) and overshoot(sampled) < 0
    assert_allclose(
        [overshoot(PID(15, 0, 40, tf=0.001)), overshoot(sampled, 0.01)], ideal, atol=0.1
    )
