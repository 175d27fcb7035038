import pytest

from loopwright.compose import DataError
from loopwright.systems.traffic.data import read_demand

PLAIN = "t,q11,q12,q21,q22\n"
HOURLY = "Time,q11 (veh/h),q12 (veh/h),q21 (veh/h),q22 (veh/h)\n"
ROW = "3600,7200,0,1800"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "demand.csv").write_text(text)
        return read_demand(tmp_path / "demand.csv", **options)

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (PLAIN + "0,1,2,0,0.5\n900,1,2,0,0.5", {}),
        ("q_22,Q21,q12,q11,time (min)\n0.5,0,2,1,0\n0.5,0,2,1,15", {}),
        (f"{PLAIN}0,{ROW}\n900,{ROW}", {"unit": "veh/h"}),
        (f"{HOURLY}07:00,{ROW}\n07:15,{ROW}", {}),
        (f"{HOURLY}23:50,{ROW}\n00:05,{ROW}", {}),
        (f"{HOURLY}2024-03-01 23:50,{ROW}\n2024-03-02T00:05,{ROW}", {}),
        (f"date,{HOURLY}1.3.2024,07:00,{ROW}\n1.3.2024,07:15,{ROW}", {}),
        (PLAIN + "s,veh/15min,veh/min,veh/s,vph\n0,900,120,0,1800\n900,900,120,0,1800", {}),
    ],
)
def test_times_become_seconds_and_flows_veh_per_second(read, text, options):
    demand = read(text, **options)
    assert demand.times.tolist() == [0, 900]
    assert demand.values[1] == pytest.approx([1, 2, 0, 0.5])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"{PLAIN}0,{ROW}", {}, "line 2.*State the unit"),
        (f"{HOURLY}0,{ROW}", {"unit": "veh/s"}, "Remove one"),
        (PLAIN + "0,1,1,1,1\n0,1,1,1,1", {}, "line 3.*does not increase"),
        (f"{HOURLY}45352.29,{ROW}\n45352.31,{ROW}", {}, "45352.29.*state the unit"),
        (f"{HOURLY}7,{ROW}\n8,{ROW}", {}, "from 7 to 8"),
        (f"{HOURLY}1709276400,{ROW}\n1709277300,{ROW}", {}, "unlike the seconds"),
        (f"date,{HOURLY}1.3.2024,07:00,{ROW}\n2.3.2024,08:00,{ROW}", {}, "line 2.*the date"),
        (PLAIN + "0,1,-1,1,1", {}, "line 2.*negative"),
        ("t,q11 (veh/h),q12,q21,q22\n0,1,1,1,1", {}, "q12 has no unit"),
        (PLAIN + "0,1,1,1,1", {"unit": "mph"}, "veh/s or veh/h"),
        ("t,q11,q12,q21\n0,1,1,1", {}, "no column 'q22'"),
    ],
)
def test_faults(read, text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


def test_a_column_of_dates_counts(read):
    demand = read(f"Date,{HOURLY}2024-03-01,07:00,{ROW}\n2024-03-02,08:00,{ROW}")
    assert demand.times.tolist() == [0, 25 * 3600]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,q11,q12,q21,q22,q31\n0,1,1,1,1,1\n", "column q31, but there are 2 regions"),
        ("t,q11,q12,q21,q22\n0715,1,1,1,1\n0800,2,2,2,2\n", "runs from 715 to 800"),
    ],
)
def test_a_table_that_would_be_read_as_something_else_is_refused(tmp_path, text, message):
    (tmp_path / "demand.csv").write_text(text)
    with pytest.raises(DataError, match=message):
        read_demand(tmp_path / "demand.csv")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "above",
    [
        "Demand in vehicles per minute, time in minutes",
        "Morning peak 2024 (veh/min)\nTimes in min",
        "# flows: veh/min; t: min; free speed 50 km/h; capacity 1800 veh/h",
        "1-minute counts\ntime [min]",
        "Demand per minute\nt in min",
        "Demand (veh min⁻¹)\nt in min",
        "min,veh/min,veh/min,veh/min,veh/min",
        "Time (min),Flow (veh/min),,,",
        "(min),veh/min,,,",
    ],
)
def test_units_above_the_headings(read, above):
    demand = read(f"{above}\n{PLAIN}0,30,6,6,6\n15,30,6,6,12\n")
    assert demand.times.tolist() == [0, 900]
    assert demand.values[1] == pytest.approx([0.5, 0.1, 0.1, 0.2])


def test_titles_that_leave_the_unit_of_flow_open(read):
    body = f"\n{PLAIN}0,36,1,1,1"
    for title in ("Demand (1000 veh/h)", "Demand in thousands of vehicles per hour", "In pcu/h"):
        with pytest.raises(DataError, match="has the unit"):
            read(title + body)
    assert read("In pcu/h" + body, unit="veh/h").values[0, 0] == pytest.approx(0.01)
    with pytest.warns(UserWarning, match="'Hourly'"):
        read("Hourly demand" + body)


def test_a_title_with_two_units_of_flow(read):
    with pytest.raises(DataError, match="veh/h and veh/min"):
        read(f"Cars in veh/h, buses in veh/min\n{PLAIN}0,1,1,1,1")


@pytest.mark.filterwarnings("error")
def test_bare_times_that_may_be_minutes(read):
    text = PLAIN + "".join(f"{t},1,1,1,1\n" for t in (0, 25, 60, 180))
    with pytest.raises(DataError, match="unlike the seconds of a run of 10800 s"):
        read(text, t_end=10800)
    with pytest.warns(UserWarning, match="read as seconds"):
        read(text)
    assert read(text, t_end=200).times[-1] == 180
    assert read(text.replace("t,", "t (s),"), t_end=10800).times[-1] == 180
