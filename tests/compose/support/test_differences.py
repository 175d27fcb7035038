import numpy as np
from numpy.testing import assert_allclose

from loopwright.compose.support.differences import differences, one_by_one

OPEN = -np.inf, np.inf


def test_one_batch_gives_the_jacobian():
    batches = []

    def function(points):
        batches.append(points.shape)
        a, b = points.T
        return np.column_stack([a * b, np.sin(a), b**3])

    found = differences(function, np.array([0.5, 2e6]))
    assert_allclose(found, [[2e6, 0.5], [np.cos(0.5), 0], [0, 1.2e13]], rtol=1e-9)
    assert batches == [(4, 2)]


def test_a_value_may_have_any_shape():
    point = np.array([1.0, 2.0, 3.0])
    assert_allclose(differences(one_by_one(lambda x: x @ x), point), 2 * point)
    found = differences(one_by_one(lambda x: np.outer(x[:2], x)), point)
    assert found.shape == (2, 3, 3)
    assert_allclose(found[1, 2], [0, 3, 2])


def test_at_a_bound_the_difference_is_one_sided_and_between_equal_bounds_it_is_zero():
    bounds = [1.0, 0.0, 0.0, 1.0], [2.0, 1.0, 2.0, 1.0]
    found = differences(lambda x: np.sum(x**2, axis=1), np.ones(4), [0.1, 0.2, 0.3, 0.4], bounds)
    assert_allclose(found, [2.1, 1.8, 2.0, 0.0])


def test_only_with_bounds_is_a_failed_side_left_out():
    def function(points):
        return np.where((points[:, :1] > 1) | (points[:, 1:] != 1), np.nan, points**2)

    assert_allclose(differences(function, np.ones(2), 0.1, OPEN), [[1.9, 0], [0, 0]])
    assert np.isnan(differences(function, np.ones(2), 0.1)).all()
