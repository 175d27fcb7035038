"""The closed-loop check, on given gains whose poles and costs are known."""

import numpy as np
import pytest

from loopwright.blocks import adp
from loopwright.blocks.adp.bases import Features
from loopwright.blocks.adp.check.closed_loop import Check
from loopwright.blocks.adp.data.episodes import Intervals
from loopwright.blocks.adp.identification.surrogate import local_plants
from loopwright.blocks.adp.problem import Problem

FEATURES = Features(adp.Polynomial(2), adp.Polynomial(1))
PENDULUM = [[0, 1], [4, -0.1]], [[0], [1]]


def check_of(episodes, discount=0.0, bound=None):
    data = Intervals.of(episodes)
    cost = (lambda x: (x**2).sum(axis=-1)), 1.0, bound
    problem = Problem(data.error[0], data.reference[0], 1, FEATURES, *cost)
    return Check(local_plants(problem, data, discount), data.regulating)


def linear(gain, bound=None):
    gain = np.atleast_2d(gain)
    n = gain.shape[1]
    return adp.Policy(FEATURES, n, np.zeros(n * (n + 1) // 2), -gain.T, bound=bound)


@pytest.fixture(scope="module")
def pendulum(linear_plant):
    plant = linear_plant(*PENDULUM, 0.05)
    return plant, check_of(plant.record(runs=20, steps=10))


@pytest.mark.parametrize(("share", "stable"), [(0.4, False), (1.0, True), (12.0, False)])
def test_the_growth_is_the_slowest_pole_with_the_input_held(pendulum, share, stable):
    plant, check = pendulum
    assessment = check(linear(share * plant.best))
    poles = np.linalg.eigvals(plant.f - plant.g @ (share * plant.best))
    assert assessment.growth == pytest.approx(np.log(abs(poles).max()) / 0.05, rel=1e-6)
    assert (
        assessment.fault is None if stable else "unstable with the input held" in assessment.fault
    )


# A bounded policy is simulated, in steps of about a seventh of the loop's time constant.
@pytest.mark.parametrize(("bound", "tolerance"), [(None, 0.01), (1e3, 0.1)])
@pytest.mark.parametrize("discount", [0.0, 0.6])
def test_costs_compare_as_in_closed_form(linear_plant, discount, bound, tolerance):
    check = check_of(linear_plant([[1]], [[1]], 0.005).record(runs=10), discount, bound)
    gains = np.array([1.2, 2.0, 3.0])
    costs = np.array([check(linear(gain, bound)).cost for gain in gains])
    expected = (1 + gains**2) / (2 * (gains - 1) + discount)
    assert costs / costs[1] == pytest.approx(expected / expected[1], rel=tolerance)


def test_the_uncertainty_is_a_little_over_the_distance_from_the_optimum(linear_plant):
    plant = linear_plant([[1]], [[1]], 0.001)
    assert 0.2 < check_of(plant.record(runs=10)).uncertainty(linear(1.2 * plant.best)) < 0.3


def test_a_discount_does_not_excuse_growth_that_feedback_could_stop(linear_plant):
    check = check_of(linear_plant([[1]], [[1]], 0.02).record(runs=10), discount=4.0)
    assert "discount is so heavy" in check(linear(0.5)).fault
    assert check(linear(1.5)).fault is None


def test_a_loop_that_is_stable_only_near_zero_is_refused(record):
    check = check_of(record(lambda x, u: 6 * x**3 + u, 1, steps=5, dt=0.005))
    assert "runs away" in check(linear(0.5)).fault
    assert check(linear(20.0)).fault is None


def test_a_load_is_refused_noted_or_passed_by_the_offset_that_it_leaves(linear_plant):
    check = check_of(linear_plant([[-1]], [[1]], 0.02).record(runs=10, load=0.5))
    weak, middling, strong = (check(linear(gain)) for gain in (0.5, 6.0, 40.0))
    assert "unknown constant load" in weak.fault
    assert middling.fault is None and "anchored=False" in middling.notes[0]
    assert (strong.fault, strong.notes) == (None, ())
