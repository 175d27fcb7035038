import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

from loopwright.blocks import Integrator, Lookup, Lookup2D, Table
from loopwright.compose import DiagramError

TIMES, VALUES = [0.15, 0.4, 0.77], [1.0, -2.0, 4.0]


def test_a_held_table_keeps_each_row_until_the_next(drive):
    y = drive(Table([0.1, 0.3], [[1, 2], [3, 4]]), 0.4)["b.y"]
    assert y.tolist() == [[1, 2]] * 3 + [[3, 4]] * 2


@pytest.mark.parametrize(
    ("interpolation", "area"),
    [("hold", 0.4 - 2 * 0.37 + 4 * 0.23), ("linear", 0.15 - 0.5 * 0.25 + 0.37 + 4 * 0.23)],
)
def test_rows_between_instants_integrate_exactly(drive, interpolation, area):
    result = drive(Integrator(), u=Table(TIMES, VALUES, interpolation))
    assert result["b.y"][-1] == pytest.approx(area, abs=1e-13)


def test_a_very_long_table_matches_numpy(drive):
    times = np.linspace(0, 0.9, 50_000)
    result = drive(Table(times, np.sin(9 * times), "linear"))
    assert_allclose(result["b.y"], np.interp(result.t, times, np.sin(9 * times)), atol=1e-13)


def test_lookup_matches_numpy_for_each_element(drive):
    result = drive(Lookup(TIMES, VALUES), u=lambda t: np.array([t, 1 - t]))
    assert_allclose(result["b.y"], np.interp(result["u.y"], TIMES, VALUES), atol=1e-13)


def test_lookup_in_two_dimensions_matches_scipy(drive):
    columns, values = [0.0, 0.1, 0.5, 0.8], np.random.default_rng(0).normal(size=(3, 4))
    result = drive(Lookup2D(TIMES, columns, values), u1=lambda t: t, u2=lambda t: 1 - t * t)
    points = np.clip(np.c_[result["u1.y"], result["u2.y"]], [0.15, 0], [0.77, 0.8])
    assert_allclose(result["b.y"], RegularGridInterpolator((TIMES, columns), values)(points))


@pytest.mark.parametrize("jump", [0.3, 0.1 + 0.2, 0.37])
def test_a_time_given_twice_is_a_jump(drive, jump):
    saw = Table([0, jump, jump, 0.9, 0.9], [0, 1, -1, 0, 5], "linear")
    result = drive(Integrator(), u=saw)
    assert result["b.y"][-1] == pytest.approx(jump / 2 - (0.9 - jump) / 2 + 0.5, abs=1e-13)
    assert result["u.y"][[3, 9]] == pytest.approx([-1 if jump < 0.35 else 0.3 / jump, 5])
    assert drive(Table([0, jump, jump], [1, 2, 3]))["b.y"][[2, 4]].tolist() == [1, 3]
    with pytest.raises(DiagramError, match="three times"):
        Table([jump] * 3, [1, 2, 3])


def test_large_tables_of_rows_take_new_values_for_a_run(drive):
    random, grid = np.random.default_rng(0), np.linspace(0.1, 0.9, 60)
    values = random.normal(size=(60, 60, 2))
    block = Lookup2D(grid, grid**2, 0 * values)
    result = drive(block, u1=lambda t: t, u2=lambda t: 1 - t, params={"b.values": values})
    points = np.clip(np.c_[result.t, 1 - result.t], [0.1, grid[0] ** 2], [0.9, 0.81])
    exact = RegularGridInterpolator((grid, grid**2), values)(points)
    assert_allclose(result["b.y"], exact, atol=1e-12)
    rows = drive(Lookup(grid, values[0]), u=lambda t: np.array([t, t, 1 - t]))["b.y"]
    assert_allclose(rows[:, 2, 1], np.interp(1 - result.t, grid, values[0, :, 1]), atol=1e-12)
