import pytest

from loopwright.compose import DataError
from loopwright.compose.files import load_model

pytestmark = pytest.mark.filterwarnings("error")

MODEL = """version = 1
run = { t_end = 60, dt = 30 }
[blocks.v]
type = "Table"
times = { file = "drive.csv", column = "time" }
values = { file = "drive.csv", column = "v" }
"""


@pytest.mark.parametrize(
    ("head", "value", "unit", "expected"),
    [
        ("time (min),v (km/h)", 36, "m/s", 10),
        ("time_min,v_kmh", 36, "m/s", 10),
        ("time,v\nmin,kPa", 2, "Pa", 2000),
        ("min,MW\ntime,v", 2, "kW", 2000),
        ("time (min),v [mW]", 2, "W", 0.002),
        ("Time in minutes; v in mph\ntime,v", 100, "m/s", 44.704),
        ("Drive cycle (km/h)\ntime (min),v", 36, "m/s", 10),
        ("time (min),v (°C)", 20, "K", 293.15),
        ("time (min),v (vehicles per 15 min)", 900, "veh/s", 1),
        ("time (min),v (m/s²)", 1, "cm/s^2", 100),
        ("time (min),v (%)", 40, "1", 0.4),
        ("time (min),v", 36, "m/s", 36),
    ],
)
def test_a_column_comes_in_the_unit_of_its_block(write, head, value, unit, expected):
    write(f"{head}\n0,0\n1,{value}\n", "drive.csv")
    table = load_model(write(f'{MODEL}unit = "{unit}"')).diagram.blocks["v"]
    assert table.times.tolist() == [0, 60]
    assert table.values[1] == pytest.approx(expected)


def test_clock_times_and_a_unit_to_convert_to(write):
    write("time,v (km/h)\n07:00,0\n07:01,36\n", "drive.csv")
    model = load_model(write(MODEL.replace('"v" }', '"v", to = "m/s" }')))
    assert model.run()["v.y"] == pytest.approx([0, 0, 10])
    with pytest.raises(DataError, match="does not convert to kg"):
        load_model(write(MODEL.replace('"v" }', '"v", to = "kg" }')))


def test_a_unit_that_does_not_convert_is_told(write):
    write("time,v (measured)\n0,36\n", "drive.csv")
    with pytest.warns(UserWarning, match="'measured', which does not convert to m/s"):
        assert load_model(write(f'{MODEL}unit = "m/s"')).diagram.blocks["v"].values == [36]


def test_a_column_in_another_unit_than_its_wire_is_told(write):
    wired = MODEL.replace("run =", 'wires = ["v.y -> c.u"]\nrun =')
    wired += '[blocks.c]\ntype = "Convert"\nsource = "m/s"\ntarget = "mph"'
    write("time,v (m/s)\n0,36\n", "drive.csv")
    load_model(write(wired))
    write("time,v (km/h)\n0,36\n", "drive.csv")
    with pytest.warns(UserWarning, match="line 7.*v is in km/h, but its wire"):
        load_model(write(wired))


def test_the_points_of_a_lookup_in_another_unit_than_its_input_are_told(write):
    write("w (rpm),y\n0,0\n60,1\n", "map.csv")
    text = """version = 1
        wires = ["w.y -> f.u"]
        run = { t_end = 1, dt = 1 }
        blocks.w = { type = "Constant", value = 3.141592653589793, unit = "rad/s" }
        [blocks.f]
        type = "Lookup"
        points = { file = "map.csv", column = "w" }
        values = { file = "map.csv", column = "y" }"""
    with pytest.warns(UserWarning, match='Add to = "rad/s"'):
        load_model(write(text))
    mended = load_model(write(text.replace('"w" }', '"w", to = "rad/s" }')))
    assert mended.run()["f.y"][0] == pytest.approx(0.5)
