import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import ExtendedKalmanFilter, KalmanFilter, Noise, Observer, Table, lqr
from loopwright.compose import simulate

PLANT = control.ss([[0, 1], [-2, -0.5]], [[0], [1]], [[1, 0]], 0.3, states=["p", "v"])
SAMPLED = PLANT.sample(0.1)


def test_a_deadbeat_observer_is_exact_after_two_samples(drive):
    t = np.arange(11) / 10
    truth = control.forced_response(SAMPLED, t, t, [1, -1])
    observer = Observer.from_poles(SAMPLED, [0, 0])
    result = drive(observer, u=lambda t: t, measurement=Table(t, truth.outputs))
    assert_allclose(result["b.y"][2:], truth.states.T[2:], atol=1e-12)
    assert result.types["b.y"].labels == ("p", "v")


def test_steady_continuous_estimators_match_lqe(drive):
    L, P, _ = control.lqe(PLANT.A, np.eye(2), PLANT.C, np.diag([1, 2]), 0.5)
    exact = control.ss(PLANT.A - L @ PLANT.C, np.c_[PLANT.B - 0.3 * L, L], np.eye(2), 0)
    for block in (Observer(PLANT, L), KalmanFilter(PLANT, [1, 2], 0.5)):
        result = drive(block, 1, 0.02, u=1, measurement=lambda t: t)
        expected = control.forced_response(exact, result.t, [np.ones(51), result.t]).outputs
        assert_allclose(result["b.y"], expected.T, atol=1e-7)
    assert_allclose(result["b.covariance"][-1], P)


def test_the_continuous_covariance_solves_the_riccati_equation(drive):
    result = drive(KalmanFilter(control.ss(0, 1, 1, 0), 1, 1, P0=0), 1, 0.02, u=0, measurement=0)
    assert_allclose(result["b.covariance"].ravel(), np.tanh(result.t), atol=1e-8)


def test_with_no_process_noise_the_filter_is_least_squares(drive):
    result = drive(KalmanFilter(SAMPLED, 0, 0.5, P0=4), u=0, measurement=Noise(1, 0.1))
    powers = [np.linalg.matrix_power(SAMPLED.A, k) for k in range(11)]
    seen = np.vstack([SAMPLED.C @ power for power in powers])
    covariance = np.linalg.inv(np.eye(2) / 4 + seen.T @ seen / 0.5)
    start = covariance @ seen.T @ result["measurement.y"] / 0.5
    assert_allclose(result["b.y"][-1], powers[-1] @ start)
    assert_allclose(result["b.covariance"][-1], powers[-1] @ covariance @ powers[-1].T)


def test_the_discrete_covariance_settles_where_dlqe_says(rig, engine):
    diagram = rig(KalmanFilter(SAMPLED, 0.2, 0.5, P0=9), u=0, measurement=0)
    P = simulate(diagram, 10, 0.1, engine=engine, record=["b.P"])["b.P"][-1]
    assert_allclose(P, control.dlqe(SAMPLED.A, np.eye(2), SAMPLED.C, 0.2 * np.eye(2), 0.5)[1])


def test_an_estimate_can_be_fed_back_with_no_algebraic_loop(rig):
    model = control.ss(SAMPLED.A, SAMPLED.B, SAMPLED.C, 0, 0.1)
    diagram = rig(KalmanFilter(model, 1, 1), measurement=0)
    diagram.add("law", lqr(model, 1, 1))
    diagram.connect("b.y", "law.x")
    diagram.connect("law.y", "b.u")
    assert diagram.signals()["law.y"].shape == ()


def test_on_a_linear_model_the_extended_filter_is_the_plain_one(drive):
    extended = ExtendedKalmanFilter(
        lambda x, u: PLANT.A @ x + PLANT.B[:, 0] * u,
        lambda x, u: x[0] + 0.3 * u,
        *(0.2, 0.5, [1, 0], 0.1),
        continuous=True,
        substeps=3,
    )
    inputs = {"u": Noise(1, 0.1), "measurement": Noise(1, 0.1)}
    plain = drive(KalmanFilter(SAMPLED, 0.2, 0.5, [1, 0], P0=1), **inputs)
    assert_allclose(drive(extended, **inputs)["b.y"], plain["b.y"], atol=1e-6)


@pytest.mark.parametrize(("sin", "tolerance"), [(np.sin, 1e-13), (math.sin, 1e-8)])
def test_the_extended_filter_matches_derivatives_worked_by_hand(drive, sin, tolerance):
    block = ExtendedKalmanFilter(lambda x, t: sin(x) + t, lambda x: x**3, 0.1, 0.5, 1.0, 0.1)
    result = drive(block, measurement=Noise(1, 0.1), traced=sin is np.sin)
    x, P = 1.0, 1.0
    for t, seen, estimate in zip(result.t, result["measurement.y"], result["b.y"], strict=True):
        H = 3 * x**2
        gain = P * H / (H * P * H + 0.5)
        x, P = x + gain * (seen - x**3), (1 - gain * H) * P
        assert estimate == pytest.approx(x, abs=tolerance)
        x, P = np.sin(x) + t, np.cos(x) ** 2 * P + 0.1


def test_the_extended_filter_integrates_a_model_that_reads_the_time():
    block = ExtendedKalmanFilter(
        lambda t: 4 * t**3, lambda x: x, 0, 1, 0.0, 0.5, continuous=True, substeps=2
    )
    # RK4 is exact for a cubic.
    assert block.update(1.0, 0.0, block.P0)[0] == pytest.approx(1.5**4 - 1)
