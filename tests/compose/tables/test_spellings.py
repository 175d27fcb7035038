import pytest

from loopwright.compose.support.units import convert
from loopwright.compose.tables.headings import split_unit
from loopwright.compose.tables.spellings import SECONDS, length_of
from loopwright.compose.tables.units import converted


def test_the_lengths_of_time_are_pints():
    assert {unit: convert(1.0, unit, "s") for unit in SECONDS} == pytest.approx(SECONDS)


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [("Hrs", 3600), ("15 Minuten", 900), ("µs", 1e-6), ("d", 86400), ("ds", None), ("m", None)],
)
def test_a_length_of_time(unit, seconds):
    assert length_of(unit) == seconds


@pytest.mark.parametrize(
    ("stated", "wanted", "factor"),
    [
        ("KMH", "m/s", 1 / 3.6),
        ("km/Std", "m/s", 1 / 3.6),
        ("vehicles per 15 min", "veh/h", 4),
        ("Vehicles", "veh", 1),
        ("mS", "S", 1e-3),
        ("mS", "s", None),
    ],
)
def test_a_spelling_is_converted_by_pint(stated, wanted, factor):
    assert converted(1.0, stated, wanted) == pytest.approx(factor)


@pytest.mark.parametrize(
    ("heading", "parts"),
    [("t_hours", ("t", "hours")), ("x_std", ("x_std", None)), ("n11_d", ("n11_d", None))],
)
def test_only_a_word_that_can_be_nothing_else_ends_a_heading_as_a_unit(heading, parts):
    assert split_unit(heading) == parts
