import gzip

import numpy as np
import pytest

from loopwright.compose import DataError
from loopwright.systems.traffic.data import read_scatter
from loopwright.systems.traffic.data.scatter import Scatter

LENGTHS = {"network_length": 10_000, "trip_length": 2000, "vehicle_length": 5}
UTD19 = """day,interval,detid,flow,occ,error,city,speed
2017-05-06,0,a,360,{0},,bern,
2017-05-06,0,b,1080,{1},0,bern,
2017-05-06,0,dead,0,0,,bern,
2017-05-07,0,a,720,{0},,bern,
2017-05-07,0,b,1800,{1},1,bern,
2017-05-07,300,b,inf,{1},,bern,
"""


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_scatter(tmp_path / name, **options)

    return read


def assert_points(scatter, expected):
    np.testing.assert_allclose(np.c_[scatter.accumulation, scatter.outflow], expected)


def dropped_lines(scatter):
    return sorted(line for rows in scatter.dropped.values() for line in rows.lines)


def test_a_table_in_its_own_units(read):
    scatter = read("Accumulation (veh),Outflow (veh/h)\n100,3600\n-1,5\n200,\n300,7200")
    assert_points(scatter, [[100, 1], [300, 2]])
    assert dropped_lines(scatter) == [3, 4]
    assert_points(read("n,production (veh·km/h)\n100,7200", trip_length=1000), [[100, 2]])


@pytest.mark.parametrize("occupancies", [(0.1, 0.3), (10, 30)])
def test_field_detectors(read, occupancies):
    scatter = read(UTD19.format(*occupancies), **LENGTHS)
    assert_points(scatter, [[0.2 / 5 * 10_000, 0.2 * 5], [0.1 / 5 * 10_000, 0.2 * 5]])
    assert dropped_lines(scatter) == [4, 6, 7]


def test_several_cities_need_a_choice(read):
    text = UTD19.format(0.1, 0.3) + "2017-05-06,0,z,360,0.5,,essen,\n"
    with pytest.raises(DataError, match=r"bern, essen.*--city"):
        read(text, **LENGTHS)
    assert_points(read(text, city="Essen", **LENGTHS), [[1000, 0.5]])


def test_sumo_detectors_are_in_percent_however_low(read):
    xml = '<detector><interval begin="0" id="a" flow="360" occupancy="0.5"/></detector>'
    table = "interval_begin;interval_id;interval_flow;interval_occupancy\n0.00;a;360.00;0.50"
    assert_points(read(xml, **LENGTHS), [[10, 0.5]])
    assert_points(read(table, **LENGTHS), [[10, 0.5]])


def test_a_sumo_summary_of_seconds_is_averaged_over_minutes(read):
    steps = "".join(f'<step time="{t}" running="{t}" arrived="{t // 2}"/>' for t in range(121))
    packed = gzip.compress(f"<summary>{steps}</summary>".encode())
    assert_points(read(packed, "summary.xml.gz"), [[30, 0.5], [90, 0.5]])


def test_sumo_edges(read):
    xml = """<meandata><interval begin="0" end="0:01:40">
        <edge sampledSeconds="1000" speed="10"/><edge sampledSeconds="0"/>
        <edge><lane sampledSeconds="500" speed="4"/></edge></interval></meandata>"""
    assert_points(read(xml, trip_length=600), [[15, 120 / 600]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (UTD19.format(0.1, 0.3), "--network-length.*--trip-length"),
        ("<meandata/>", "--trip-length"),
        ("<summary><step", "not complete XML"),
        ("<routes/>", "holds <routes>"),
        ('<!DOCTYPE s [<!ENTITY a "b">]><summary/>', "entities"),
        ("speed,density\n1,2", "It has: speed, density"),
    ],
)
def test_it_asks_for_what_is_lacking(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_very_many_points_are_sampled_evenly():
    scatter = Scatter("made up")
    for piece in np.split(np.arange(100_000.0), 10):
        scatter.add(piece, 2 * piece)
    assert (scatter.count, len(scatter.outflow)) == (100_000, 5000)
    assert scatter.accumulation.mean() == pytest.approx(50_000, rel=0.03)
    np.testing.assert_array_equal(scatter.outflow, 2 * scatter.accumulation)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("day,interval,detid,flow,occ\nMon,0,a,1,0.1\n,0,b,1,0.1", "line 3: day is empty"),
        ('<detector><interval begin="0" id="a" meanOccupancy="3"/></detector>', "loops"),
        ("n,outflow\n1,\n2,", r"no usable row.*missing.*line 2"),
    ],
)
def test_data_that_would_mislead_are_refused(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content, **LENGTHS)


def test_a_heading_settles_that_occupancy_is_a_fraction(read):
    text = "interval,detid,flow,occ (fraction)\n0,a,360,0.1\n0,b,360,1.5"
    assert_points(read(text, **LENGTHS), [[200, 0.5]])


def test_a_city_is_found_however_its_accents_are_stored(read):
    text = UTD19.format(0.1, 0.3).replace("bern", "zu\u0308rich")
    assert read(text, city="Zürich", **LENGTHS).count == 2


@pytest.mark.parametrize(("count", "noted"), [(4, True), (10, False)])
def test_few_detectors_are_noted(read, count, noted):
    text = "interval,detid,flow,occ\n" + "".join(f"0,d{i},360,0.1\n" for i in range(count))
    assert any(f"only {count}" in note for note in read(text, **LENGTHS).notes) == noted


def scatter_of(tmp_path, content, **options):
    (tmp_path / "data").write_text(content, encoding="utf-8")
    scatter = read_scatter(tmp_path / "data", **options)
    return [*zip(scatter.accumulation, scatter.outflow, strict=True)], " ".join(scatter.notes)


def test_outflow_is_preferred_and_trips_ended_are_noted(tmp_path):
    assert scatter_of(tmp_path, "n,completion,outflow\n9,1,3\n")[0] == [(9, 3)]
    assert "trips ended" in scatter_of(tmp_path, "n,completion\n9,1\n")[1]


@pytest.mark.parametrize(
    "table",
    [
        "density,flow\n20,900\n",
        "Density (veh/km/lane);Flow (veh/h/lane)\n20,0;900\n",
        "k (veh/m),q (veh/s)\n0.02,0.25\n",
        "interval,detid,density,flow\n0,a,10,600\n0,b,30,1200\n",
    ],
)
def test_density_and_flow(tmp_path, table):
    points, _ = scatter_of(tmp_path, table, network_length=5000, trip_length=500)
    assert points == [pytest.approx((100, 2.5))]


def test_density_and_flow_with_no_lengths_are_of_one_km(tmp_path):
    points, notes = scatter_of(tmp_path, "density,flow\n20,900\n")
    assert points == [pytest.approx((20, 0.25))] and "one km" in notes


@pytest.mark.parametrize("apart", [False, True])
def test_detectors_are_weighted_by_length_and_lanes(tmp_path, apart):
    table = "interval,detid,flow,occ,length,lanes\n0,a,360,0.1,100,1\n0,b,720,0.5,150,2\n"
    options = {"network_length": 1000, "trip_length": 1000, "vehicle_length": 5}
    if apart:
        table = "interval,detid,flow,occ\n0,a,360,0.1\n0,b,720,0.5\n0,unlisted,9,0.9\n"
        options["detectors"] = tmp_path / "sizes.csv"
        options["detectors"].write_text("detid,length,lanes\na,0.1,1\nb,0.15,2\n")
    assert scatter_of(tmp_path, table, **options)[0] == [pytest.approx((80, 0.175))]


def test_sumo_summary_as_csv(tmp_path):
    table = "step_time;step_running;step_arrived\n0.00;10;0\n30.00;20;3\n60.00;30;12\n"
    assert scatter_of(tmp_path, table)[0] == [pytest.approx((20, 0.2))]


@pytest.mark.parametrize(
    "content",
    [
        "interval_begin;interval_end;interval_id;edge_id;edge_sampledSeconds;edge_speed\n"
        "0.00;60.00;in;a;120;5\n0.00;60.00;in;b;60;10\n0.00;60.00;in;c;;\n0.00;60.00;out;d;6;1\n",
        '<meandata><interval begin="0" end="60" id="in"><edge sampledSeconds="120" speed="5"/>'
        '<edge sampledSeconds="60" speed="10"/></interval><interval begin="0" end="60" id="out">'
        '<edge sampledSeconds="6" speed="1"/></interval></meandata>',
    ],
)
def test_sets_of_edge_data_are_kept_apart(tmp_path, content):
    with pytest.raises(DataError, match=r"in, out.*--region"):
        scatter_of(tmp_path, content, trip_length=100)
    points, _ = scatter_of(tmp_path, content, trip_length=100, region="in")
    assert points == [pytest.approx((3, 0.2))]


def test_a_saved_run_gives_a_region_s_outflow(tmp_path):
    from loopwright.compose import Result, SignalType

    signals = {"plant.total": np.array([[0, 10.0], [0, 30]]), "plant.outflow": np.eye(2)}
    types = dict.fromkeys(signals, SignalType((2,)))
    Result(np.array([0, 60.0]), signals, types).save(tmp_path / "run.npz")
    scatter = read_scatter(tmp_path / "run.npz", region=2)
    assert (scatter.accumulation.tolist(), scatter.outflow.tolist()) == ([20], [1])
    with pytest.raises(DataError, match="--region"):
        read_scatter(tmp_path / "run.npz")
