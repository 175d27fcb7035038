import casadi as ca
import numpy as np
import pytest

from loopwright.blocks.mpc.descent import descend

BOUNDS = np.array([-1.0, 0.0]), np.array([1.0, 500.0])
GOAL = np.array([[0.3, 100.0], [2.0, 250.0], [-0.5, -40.0]])


def distance(u):
    gaps = (u - GOAL.T) / np.array([[1.0] * 3, [250.0] * 3])
    return ca.sumsqr(gaps) + 0.1 * ca.fabs(gaps[0, 0])


def test_it_ends_on_the_kink_and_within_the_bounds():
    u, cost, _ = descend(distance, np.zeros((3, 2)), BOUNDS, 200)
    assert u == pytest.approx(np.clip(GOAL, *BOUNDS), rel=0.01, abs=0.01)
    assert cost == pytest.approx(1 + 0.16**2, rel=1e-3)


def test_a_descent_that_is_cut_short_gives_no_plan():
    assert descend(distance, np.zeros((3, 2)), BOUNDS, 1) is None
