import pytest

from loopwright.compose import DataError
from loopwright.systems.traffic.data.units import density_factor, production_factor


@pytest.mark.parametrize(
    ("factor", "unit", "value"),
    [
        (density_factor, "veh/mi", 1 / 1609.344),
        (density_factor, "vehicles per ft", 1 / 0.3048),
        (production_factor, "veh·km/h", 1 / 3.6),
        (production_factor, "veh km/15min", 1000 / 900),
    ],
)
def test_factors(factor, unit, value):
    assert factor(unit, "x") == pytest.approx(value)


@pytest.mark.parametrize(
    ("factor", "unit"), [(density_factor, "veh/h"), (production_factor, "1000 veh·km/h")]
)
def test_a_unit_of_another_kind_or_size_is_refused(factor, unit):
    with pytest.raises(DataError, match=f"x is in {unit}"):
        factor(unit, "x")
