import numpy as np
from numpy.testing import assert_allclose

from loopwright.blocks.mpc.symbolic import to_casadi, with_forecast
from loopwright.compose.tracing.traced import trace


def test_tables_read_as_in_numpy_also_one_through_another():
    def read(x, heights):
        inner = np.interp(x, [0, 1, 2, 4], [3, 1, 5, 0])
        return np.interp(inner, [0, 2, 5], heights) + np.searchsorted([0, 1, 2], x, "right")

    converted, heights = to_casadi("f", trace(read, (), 3)), np.array([1.0, -2.0, 7.0])
    points = [-1, 0, 0.3, 1, 1.7, 2, 3.5, 4, 9]
    assert_allclose([float(converted(x, heights)) for x in points], read(points, heights))


def test_a_step_and_its_forecast_give_what_the_whole_did():
    def whole(t, x, u, known):
        load = np.interp(t, [0, 1, 3], known) * np.sin(t)
        mixed = np.interp(t, [0, 2], [x[0], known[1] ** 2]) + np.interp(u[0], [-1, 0, 1], known)
        return np.array([load + mixed, np.interp(t, [0, 4], x), 3.0, t]), x @ x + load

    forecast, step = with_forecast(trace(whole, (), 2, 1, 3))
    x, u, known = np.array([0.3, -2.0]), np.array([0.4]), np.array([1.0, 5.0, -4.0])
    for t in (0.5, 1.0, 2.5):
        for found, expected in zip(
            step(x, u, forecast(t, known)), whole(t, x, u, known), strict=True
        ):
            assert_allclose(found.full().ravel(), expected)


def test_a_table_of_time_is_read_only_in_the_forecast():
    def whole(t, x, u, known):
        return x + u * np.interp(t, np.arange(50), np.arange(50) ** 2), 0.0

    forecast, step = with_forecast(trace(whole, (), 1, 1, 0))
    assert forecast(3.5, np.zeros(0)).full().tolist() == [[12.5]]
    assert step.n_instructions() < 10
