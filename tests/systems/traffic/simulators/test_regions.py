import pytest

from loopwright.compose import DataError
from loopwright.systems.traffic.simulators.regions import region_indices

FILES = {
    "plain.csv": "id,region\n007,1\n-12#0,2\n1e3,2\n",
    "saved.csv": "\ufeffRegions of the city\r\nID;Region\r\n007;1\r\n\r\n-12#0;2\r\n1e3;2,0\r\n",
    "zones.xml": '<tazs><taz id="out" edges="007"/>'
    '<taz id="in"><tazSource id="-12#0"/><tazSink id="1e3"/></taz></tazs>',
}


@pytest.mark.parametrize("name", FILES)
def test_names_stay_text_in_every_kind_of_file(tmp_path, name):
    (tmp_path / name).write_text(FILES[name], encoding="utf-8")
    assert region_indices(tmp_path / name) == {"007": 0, "-12#0": 1, "1e3": 1}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1\nb,2\na,2", "'a' in two regions"),
        ("a,0\nb,1", "from 1, with no gap"),
        ("a,1\nb,1", "two or more"),
        ("a,1\nb,1.5", "'b' in region 1.5"),
    ],
)
def test_a_faulty_map_is_refused(tmp_path, rows, message):
    (tmp_path / "map.csv").write_text(f"id,region\n{rows}\n")
    with pytest.raises(DataError, match=message):
        region_indices(tmp_path / "map.csv")


def test_zones_are_told_by_their_content_and_read_in_their_encoding(tmp_path):
    text = '<?xml version="1.0" encoding="Shift_JIS"?>' + FILES["zones.xml"].replace("007", "北")
    (tmp_path / "city.taz").write_text(text, encoding="shift_jis")
    assert region_indices(tmp_path / "city.taz") == {"北": 0, "-12#0": 1, "1e3": 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,region\na,1\n,2", "line 3: the id is empty"),
        ('<tazs><taz id="2" edges="a"/><taz id="1" edges="b"/></tazs>', "Sort the zones"),
        ('<tazs><taz edges="Süd"/><taz edges="b"/></tazs>', "UTF-8"),
        ("<net/>", "no <taz>"),
    ],
)
def test_a_file_that_would_mislead_is_refused(tmp_path, text, message):
    (tmp_path / "map").write_text(text, encoding="cp1252")
    with pytest.raises(DataError, match=message):
        region_indices(tmp_path / "map")
