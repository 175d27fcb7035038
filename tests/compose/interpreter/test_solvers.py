"""One step of each solver in NumPy, against closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.compose.interpreter.solvers import step
from loopwright.compose.runtime.newton import NotConvergedError

ORDERS = {"euler": 1, "heun": 2, "rk4": 4, "implicit": 2}
A = np.array([[0.0, 1.0], [-4.0, -0.5]])
START = np.array([1.0, -2.0])


def linear(t, t_mid, x):
    return A @ x


@pytest.mark.parametrize("solver", ["euler", "heun", "rk4"])
def test_an_explicit_step_is_the_taylor_series_to_its_order(solver):
    powers = range(ORDERS[solver] + 1)
    series = sum(np.linalg.matrix_power(0.3 * A, n) / math.factorial(n) for n in powers)
    for known_rate in (None, A @ START):
        assert_allclose(step(solver, linear, 0.0, 0.15, START, 0.3, known_rate), series @ START)


@pytest.mark.parametrize("h", [0.3, 300.0])
def test_an_implicit_step_is_alexanders_stability_function(h):
    gamma, one = 1 - math.sqrt(0.5), np.eye(2)
    inverse = np.linalg.inv(one - gamma * h * A)
    exact = inverse @ inverse @ (one + (1 - 2 * gamma) * h * A) @ START
    assert_allclose(step("implicit", linear, 0.0, h / 2, START, h, None), exact, rtol=1e-9)


@pytest.mark.parametrize(("solver", "order"), ORDERS.items())
def test_each_stage_gets_its_own_time_and_the_middle_of_the_step(solver, order):
    def rates(t, t_mid, x):
        return np.array([order * t ** (order - 1), t_mid])

    found = step(solver, rates, 1.0, 1.25, np.zeros(2), 0.5, None)
    assert_allclose(found, [1.5**order - 1, 1.25 * 0.5])


def test_an_implicit_stage_with_no_solution_raises():
    with pytest.raises(NotConvergedError):
        step("implicit", lambda t, t_mid, x: x**2, 0.0, 5.0, np.ones(1), 10.0, None)
