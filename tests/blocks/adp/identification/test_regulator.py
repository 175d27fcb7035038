"""Stacks of linear-quadratic problems, against SciPy's Lyapunov and Riccati solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from loopwright.blocks.adp.identification.regulator import HUGE, Regulators

RANDOM = np.random.default_rng(0)
F, G = np.eye(3) + 0.3 * RANDOM.normal(size=(5, 3, 3)), RANDOM.normal(size=(5, 3, 2))
Q, R = np.diag([1.0, 2.0, 0.5]), np.array([[0.3, 0.1], [0.1, 2.0]])


def stage_cost(f, g):
    """The matrix of one step's cost in (z, u), by Gauss quadrature along the line to f z + g u."""
    start, end = np.eye(3, 5), np.hstack([f, g])
    points = [start + share * (end - start) for share in 0.5 + np.array([-1, 1]) / np.sqrt(12)]
    return sum(z.T @ Q @ z for z in points) / 2 + linalg.block_diag(0 * Q, R)


def optimum(f, g, factor):
    c, f, g = stage_cost(f, g), np.sqrt(factor) * f, np.sqrt(factor) * g
    value = linalg.solve_discrete_are(f, g, c[:3, :3], c[3:, 3:], s=c[:3, 3:])
    return np.linalg.solve(c[3:, 3:] + g.T @ value @ g, g.T @ value @ f + c[3:, :3])


@pytest.mark.parametrize("factor", [1.0, 0.8])
def test_the_best_gains_solve_the_discounted_riccati_equation(factor):
    expected = [optimum(f, g, factor) for f, g in zip(F, G, strict=True)]
    assert_allclose(Regulators(F, G, Q, R, factor).best, expected, atol=1e-8)


@pytest.mark.parametrize("factor", [1.0, 0.8])
def test_the_cost_of_a_gain_solves_the_discounted_lyapunov_equation(factor):
    gains = np.array([0.95 * optimum(f, g, 1.0) for f, g in zip(F, G, strict=True)])
    costs = Regulators(F, G, Q, R, factor).cost(gains)
    for f, g, gain, cost in zip(F, G, gains, costs, strict=True):
        both, loop = np.vstack([np.eye(3), -gain]), np.sqrt(factor) * (f - g @ gain)
        expected = linalg.solve_discrete_lyapunov(loop.T, both.T @ stage_cost(f, g) @ both)
        assert_allclose(cost, expected, rtol=1e-8)


def test_a_model_that_cannot_be_stabilized_does_not_spoil_the_others():
    f, g = np.array([F[0], np.diag([1.5, 0.5, 0.5])]), np.array([G[0], np.eye(3, 2, -1)])
    regulators = Regulators(f, g, Q, R, 1.0)
    assert_allclose(regulators.best[0], optimum(F[0], G[0], 1.0), atol=1e-8)
    assert np.isfinite(regulators.best).all()
    assert (regulators.cost(regulators.best)[:, 0, 0] == HUGE).tolist() == [False, True]


@pytest.mark.parametrize("discount", [0.0, 2.0])
def test_the_unheld_gain_is_that_of_continuous_time(discount):
    a, b, period = F[0] - np.eye(3), G[0], 0.05
    step = linalg.expm(period * np.block([[a, b], [np.zeros((2, 5))]]))
    held = Regulators(step[None, :3, :3], step[None, :3, 3:], Q, R, np.exp(-discount * period))
    value = linalg.solve_continuous_are(a - discount / 2 * np.eye(3), b, Q, R)
    assert_allclose(held.best_unheld[0], np.linalg.solve(R, b.T @ value), atol=3e-3)
