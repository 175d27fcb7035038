import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

from loopwright.blocks import Integrator, Lookup, Lookup2D, Table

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
    result = drive(Table(times, np.sin(9 * times), "linear"), traced=False)
    assert_allclose(result["b.y"], np.interp(result.t, times, np.sin(9 * times)), atol=1e-13)


def test_lookup_matches_numpy_for_each_element(drive):
    result = drive(Lookup(TIMES, VALUES), u=lambda t: np.array([t, 1 - t]))
    assert_allclose(result["b.y"], np.interp(result["u.y"], TIMES, VALUES), atol=1e-13)


def test_lookup_in_two_dimensions_matches_scipy(drive):
    columns, values = [0.0, 0.1, 0.5, 0.8], np.random.default_rng(0).normal(size=(3, 4))
    result = drive(Lookup2D(TIMES, columns, values), u1=lambda t: t, u2=lambda t: 1 - t * t)
    points = np.clip(np.c_[result["u1.y"], result["u2.y"]], [0.15, 0], [0.77, 0.8])
    assert_allclose(result["b.y"], RegularGridInterpolator((TIMES, columns), values)(points))
