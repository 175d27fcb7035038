import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from loopwright.blocks import LTI, TransferFunction
from loopwright.compose import simulate, simulate_batch

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
s = control.tf("s")
SEEDS = st.integers(0, 10**6)


def response(block, point):
    return block.C @ np.linalg.solve(point * np.eye(len(block.A)) - block.A, block.B) + block.D


def spread_roots(rng, count, decades):
    sizes = 10 ** rng.uniform(-decades / 2, decades / 2, count)
    pairs = rng.integers(0, count // 2 + 1)
    turned = -sizes[:pairs] * np.exp(1j * rng.uniform(0, 1.4, pairs))
    return np.concatenate([turned, turned.conj(), -sizes[2 * pairs :]])


@settings(max_examples=100)
@given(SEEDS, st.integers(1, 14), st.integers(0, 12))
def test_poles_and_zeros_over_many_decades_keep_their_response(seed, order, decades):
    rng = np.random.default_rng(seed)
    poles, zeros = (spread_roots(rng, n, decades) for n in (order, rng.integers(0, order + 1)))
    block = TransferFunction(np.atleast_1d(np.poly(zeros)).real, np.poly(poles).real)
    points = 1j * np.logspace(-decades / 2 - 1, decades / 2 + 1, 9)
    exact = np.array([np.prod(p - zeros) / np.prod(p - poles) for p in points])
    found = [response(block, p).item() for p in points]
    assert_allclose(found, exact, rtol=1e-5, atol=1e-8 * abs(exact).max())


def ladder(order):
    """Poles and zeros in turn, over six decades."""
    rungs = -np.logspace(-3, 2.5, 2 * order)
    return rungs[1::2], rungs[::2]


def test_a_step_response_matches_the_sum_of_residues(drive):
    zeros, poles = ladder(9)
    result = drive(TransferFunction(np.poly(zeros), np.poly(poles)), 2, 0.002, u=1)
    residues = [np.prod(p - zeros) / np.prod(p - poles[poles != p]) / p for p in poles]
    exact = np.prod(zeros / poles) + np.exp(np.outer(result.t, poles)) @ residues
    assert_allclose(result["b.y"], exact, rtol=1e-3)


def test_x0_starts_the_same_free_response_in_either_form(drive):
    zeros, poles = ladder(6)
    x0 = poles[-2] ** np.arange(6.0)
    for numerator in (1.0, np.poly(zeros[1:] / 1e4)):
        block = TransferFunction(numerator, np.poly(poles), x0)
        result = drive(block, 0.1, 0.001, u=0)
        assert_allclose(result["b.y"], np.exp(poles[-2] * result.t), rtol=1e-6)
    assert not np.allclose(block.first_state, x0)


def test_the_states_of_a_low_order_are_y_and_its_derivatives(rig):
    result = simulate(
        rig(TransferFunction([1, 3], [1, 0, 4], [1, 0]), u=0), 1, 0.01, record=["b.x"]
    )
    assert_allclose(result["b.x"], np.c_[np.cos(2 * result.t), -2 * np.sin(2 * result.t)], 0, 1e-7)


@pytest.mark.parametrize("order", [2, 9])
def test_the_matrices_follow_the_coefficients_smoothly(order):
    top, bottom = map(np.poly, ladder(order))
    low, middle, high = (
        TransferFunction(top, bottom * (1 + step * np.arange(order + 1)))
        for step in (-1e-7, 0, 1e-7)
    )
    assert_allclose((low.A + high.A) / 2, middle.A, rtol=1e-11)
    assert_allclose((low.B + high.B) / 2, middle.B, rtol=1e-9)


def test_params_change_the_coefficients_without_a_new_model(rig):
    d = rig(TransferFunction([1], [1, 1]), u=1)
    lags = np.array([0.5, 2.0])
    batch = simulate_batch(d, 1, 0.01, params={"b.denominator": np.c_[lags, [1, 1]]})
    assert_allclose(batch["b.y"][:, -1], 1 - np.exp(-1 / lags), rtol=1e-7)
    one = simulate(d, 1, 0.01, params={"b.numerator": [3], "b.x0": [1]})
    assert one["b.y"][-1] == pytest.approx(3 - 2 / np.e)


def test_coefficients_that_cannot_hold_their_filter_warn():
    TransferFunction(*signal.butter(8, 0.2), period=1)
    TransferFunction([1], [1, -3, 3, -1], period=1)
    with pytest.warns(RuntimeWarning, match="order 8 cannot hold.*in series"):
        TransferFunction(*signal.butter(8, 0.005), period=1)


@settings(max_examples=40)
@given(SEEDS, st.integers(1, 3), st.integers(2, 3), st.integers(0, 8))
def test_a_matrix_keeps_every_channel_whatever_its_speed_and_units(seed, rows, columns, decades):
    rng = np.random.default_rng(seed)
    lags = 10 ** rng.uniform(-decades / 2, decades / 2, 4)
    gains = 10 ** rng.uniform(-6, 6, (rows, columns))
    chosen = [[rng.choice(lags, rng.integers(1, 5)) for _ in row] for row in gains]
    tops = [
        [[g / c.prod()] for g, c in zip(*row, strict=True)]
        for row in zip(gains, chosen, strict=True)
    ]
    block = LTI(control.tf(tops, [[np.poly(-1 / c) for c in row] for row in chosen]))
    for point in [0, *(1j / lags)]:
        exact = [[1 / np.prod(c * point + 1) for c in row] for row in chosen]
        assert_allclose(response(block, point) / gains, exact, rtol=1e-6, atol=1e-9)


@settings(max_examples=40)
@given(SEEDS, st.integers(1, 5), st.integers(0, 4), st.booleans())
def test_a_matrix_of_partial_fractions_gets_its_least_order(seed, order, decades, sampled):
    rng = np.random.default_rng(seed)
    poles = np.logspace(-decades / 2, decades / 2 + 1, order) * rng.choice([-1, -1, 1], order)
    poles[0] *= rng.integers(0, 2)
    poles = np.exp(poles / abs(poles).max(initial=1.0))[-3:] if sampled else poles
    B, C = rng.normal(size=(len(poles), 2)), rng.normal(size=(3, len(poles)))
    others = np.array([np.atleast_1d(np.poly(np.delete(poles, k))) for k in range(len(poles))])
    tops = np.einsum("ik,kj,kc->ijc", C, B, others)
    system = control.tf(tops.tolist(), [[np.poly(poles)] * 2] * 3, 0.1 if sampled else 0)
    assert_allclose(np.sort(np.linalg.eigvals(LTI(system).A)), np.sort(poles), 1e-6, 1e-9)


@pytest.mark.parametrize(
    ("rows", "order"),
    [
        ([[1 / (1000 * s + 1) ** 4, 1 / (s + 1)], [1 / (10 * s + 1), 1 / (2 * s + 1)]], 7),
        ([[1 / s**2, 1 / (s**2 * (s + 1e3))]], 3),
        ([[1e-12 / (s - 1), 1 / (s + 1e4)], [1 / (s - 1), 0 * s]], 2),
        ([[1 / (s**2 + 4), s / (s**2 + 4)], [3 + 0 * s, 1 / (s + 1) + 1e-7 / s]], 4),
    ],
)
def test_known_orders(rows, order):
    assert len(LTI(control.combine_tf(rows)).A) == order
