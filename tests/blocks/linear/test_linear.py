import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from loopwright.blocks import LTI, StateSpace, TransferFunction
from loopwright.compose import Diagram

MIMO = control.ss(
    [[-1, 2], [0, -3]],
    [[1, 0], [1, 1]],
    [[1, 0], [2, 1], [0, 1]],
    [[0, 1], [0, 0], [2, 0]],
    inputs=["a", "b"],
    outputs=["p", "q", "r"],
)


@pytest.mark.parametrize(
    "system",
    [
        control.tf([1, 2], [3, 5, 26]),
        control.tf([2, 0, 1], [1, 3, 2]),
        control.tf([1, -0.2], [1, -0.9, 0.3], 0.01),
        control.tf(3, 2),
    ],
    ids=["strictly proper", "feedthrough", "discrete", "static"],
)
def test_a_transfer_function_matches_python_control(drive_all, system):
    t = np.arange(101) / 100
    expected = control.forced_response(system, t, 1 + t).outputs
    plain = TransferFunction(system.num[0][0], system.den[0][0], period=system.dt or None)
    blocks = LTI(system), plain, LTI(system).as_state_space()
    found = drive_all([(block, {"u": lambda t: 1 + t}) for block in blocks], 1, 0.01)
    assert_allclose(found, [expected] * 3, atol=1e-8)


@pytest.mark.parametrize("system", [MIMO, MIMO.sample(0.01)], ids=["continuous", "discrete"])
def test_a_state_space_system_matches_python_control_and_keeps_its_labels(drive, system):
    result = drive(LTI(system, x0=[1, -1]), 1, 0.01, u=lambda t: np.array([t, 1 - t]))
    expected = control.forced_response(system, result.t, result["u.y"].T, [1, -1]).outputs
    assert_allclose(result["b.y"], expected.T, atol=1e-7)
    assert result.types["b.y"].labels == ("p", "q", "r")


def test_a_large_dense_system_matches_python_control(drive):
    rng = np.random.default_rng(0)
    A, B, C = (rng.normal(size=shape) / 9 for shape in [(30, 30), (30, 2), (2, 30)])
    result = drive(StateSpace(A, B, C, period=0.1), u=[1, 2])
    expected = control.forced_response(control.ss(A, B, C, 0, 0.1), result.t, result["u.y"].T)
    assert_allclose(result["b.y"], expected.outputs.T, atol=1e-12)


def test_params_change_matrices_and_the_initial_state(drive):
    result = drive(StateSpace(-1, 1), 1, 0.01, u=0, params={"b.A": -2, "b.x0": 3})
    assert result["b.y"][-1] == pytest.approx(3 * np.exp(-2))


def test_a_strictly_proper_system_may_feed_itself():
    d = Diagram()
    d.add("b", LTI(control.tf(-1, [1, 1])))
    d.connect("b.y", "b.u")
    assert d.signals()["b.y"].shape == ()


def test_a_pole_that_channels_share_is_realised_once():
    shared = control.tf([[[1], [2]], [[3], [6]]], [[[1, -1]] * 2] * 2)
    assert_allclose(LTI(shared).A, [[1]])


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.floats(-2, 2))
def test_a_matrix_of_transfer_functions_keeps_its_frequency_response(seed, rows, columns, decade):
    rng, speed = np.random.default_rng(seed), 10**decade
    poles = -speed * rng.choice([0, 0.3, 1, 2, 7], (rows, columns, 3))
    denominators = [[np.poly(p) for p in row] for row in poles]
    numerators = [[d * rng.normal(size=4) + [0, 0, 0, speed**3] for d in r] for r in denominators]
    system = control.tf(numerators, denominators)
    block = LTI(system)
    for s in speed * np.array([0.1j, 1j, 10j]):
        realised = control.ss(block.A, block.B, block.C, block.D)
        assert_allclose(realised(s), system(s), rtol=1e-6)
