import contextlib
import datetime
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright.compose import DataError
from loopwright.compose.tables import table
from loopwright.compose.tables.table import TableFile, read_table

CLEAN = "t,flow\n0,1.5\n60,1234.25\n"


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("t", "flow"), **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return {k: v.tolist() for k, v in read_table(path, columns, **options).items()}

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Zählstelle Süd\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        "# t flow lanes\n0 1.5 2\n# a note of many words\n60 1234.25 2\n",
        "t (s)  flow (veh/h)\n0  1.5\n60  1234.25\n",
        "sep=;\nt;flow\n0;1,5\n60;1.234,25\n",
        't,flow\n0,"1,5"\n60,"1 234,25"\n',
        't,flow\n0,1.5\n60,"1,234.25"\n',
        "Flow, by hour,\n\n FLOW (veh/h) , T [s] ,\n1.5,0,\n,,\n# a note\n1234.25,60,\n\n",
        "t,flow\ns,veh/h\n0,1.5\nt,flow\n60,1234.25",
    ],
)
def test_a_table_as_people_save_it(read, content):
    assert read(content) == {"t": [0, 60], "flow": [1.5, 1234.25]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("t,flow\n", "no rows"),
        ("t,flwo\n0,1", "Did you mean 'flwo'"),
        ("t,flow,flow\n0,1,2", "2 columns named"),
        ("t,flow\n0,1,5", "line 2: it has 3 cells"),
        ("t;flow\n0;1.234", "line 2.*decimal option"),
        ("t\tflow\n0\t1.234", "line 2.*decimal option"),
        ("t flow lanes\n0      2", "line 2.*fewer cells"),
        ("t;flow\n0;e5", "line 2.*not a number"),
        ("t;flow\n0;1,5\n1;1.5", "line 3.*decimal mark ','"),
        ("t,flow\n0,1\n1,", "line 3.*no value"),
        ("t,flow\n0,1\n1,12 cars", "line 3.*not a number"),
        ("t,flow\n0,1\nTotal,1", "line 3.*summary"),
        ('t,flow,note\n0,1,"a\n1,2,b\n', "line 2.*not closed"),
        ("t,flow\n" + "1" * 200_000, "Is it a table"),
        (b"PK\x03\x04 broken", "xlsx"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_unclear_is_refused_with_its_line(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_options(read):
    assert read("t;flow\n0;1.234", decimal=",")["flow"] == [1234]
    assert np.isnan(read("t,flow\n0,NA\n1,\n2", missing=True)["flow"]).all()
    assert read("id,x\n007,1\n-12#0,2", ["id"], text=["id"]) == {"id": ["007", "-12#0"]}
    assert read("t\n07:30\n12:00:30 AM\n1:00 pm", ["t"], times=["t"])["t"] == [27000, 30, 46800]
    with pytest.raises(DataError, match="order is unclear"):
        read("t,x\n01/02/2024 07:00,1", ["t"], times=["t"])
    with pytest.raises(DataError, match="UTF-8"):
        read("id,x\nSüd,1".encode("cp1252"), ["id"], text=["id"])


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("counts")
    for row in (["Counts"], [], ["t", "flow"], [datetime.time(7), 1.234], ["07:15", "2,5"]):
        sheet.append(row)
    book.save(tmp_path / "counts.xlsx")
    found = read_table(tmp_path / "counts.xlsx", ["t", "flow"], times=["t"])
    assert (found["t"].tolist(), found["flow"].tolist()) == ([25200, 26100], [1.234, 2.5])


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "ROWS_AT_ONCE", 500)

    def peak(count):
        (tmp_path / "long.csv").write_text("t,flow\n" + "1,0.5\n" * count)
        tracemalloc.start()
        pieces = TableFile(tmp_path / "long.csv", ["flow"]).pieces(["flow"])
        assert sum(piece["flow"].sum() for _, piece in pieces) == count / 2
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(40_000) < 1.5 * peak(4000)


@settings(max_examples=200)
@given(st.text(' ,;.:"\n\t-e019#%t\x00', max_size=30).map(str.encode) | st.binary(max_size=12))
def test_any_content_gives_numbers_or_our_error(read, body):
    for head in (b"", b"t,flow\n", b"t;flow\n"):
        with contextlib.suppress(DataError):
            assert np.isfinite(list(read(head + body, times=["t"]).values())).all()


def test_what_spreadsheets_and_exports_leave_in_cells(read):
    assert np.isnan(read("t,flow\n0,#VALUE!\n1,#REF!", missing=True)["flow"]).all()
    assert read("id,x\na\0\0,1\n\u200bb,2", ["id"], text=["id"]) == {"id": ["a", "b"]}


def test_a_percentage_is_in_the_unit_of_its_heading(read, tmp_path):
    assert read("a (%),b\n10%,10%", ["a", "b"]) == {"a": [10], "b": [0.1]}
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["a (%)", "b", "c (%)"])
    book.active.append([0.1, 0.1, 10])
    for cell, shown in zip(book.active[2], ["0.0%", "0%", '0"%"'], strict=True):
        cell.number_format = shown
    book.save(tmp_path / "shares.xlsx")
    found = read((tmp_path / "shares.xlsx").read_bytes(), ["a", "b", "c"])
    assert found == {"a": [10], "b": [0.1], "c": [10]}


def test_clock_times_in_other_forms(read, tmp_path):
    assert read("t (mm:ss),x\n15:30.5,1", ["t"], times=["t"]) == {"t": [930.5]}
    with pytest.raises(DataError, match=r"line 3.*without a date"):
        read("t,x\n2024-03-01 07:00,1\n08:00,1", ["t"], times=["t"])
    book = pytest.importorskip("openpyxl").Workbook()
    for cell in ("t", datetime.time(23), 1.0):
        book.active.append([cell])
    book.active["A3"].number_format = "h:mm"
    book.save(tmp_path / "day.xlsx")
    assert read((tmp_path / "day.xlsx").read_bytes(), ["t"], times=["t"]) == {"t": [82800, 86400]}


@pytest.mark.parametrize(
    "content",
    [
        "n,g,note\n1,5,\n2,7,\n3,12,TOTAL:\n",
        ",when,n,g\n0,07:00,1,5\n1,07:05,2,7\n2,Gesamt,3,12\n",
        "day,n,g\nMon,1,5\nMon,2,7\nMon Total,3,12\nTue,1,1\n",
        "site,when,n,g\na,07:00,1,5\na,07:05,2,7\na,Mittelwert,1.5,6\n",
        "n,g,note\n1,5,\n2,7,\n1.5,6,average\n",
        "when,n,g\n07:00,1,5\n07:05,2,7\n,3,12\n",
        "when,n,g\n07:00,1,5\n07:05,2,7\nkokku,3,12\n",
        "n,g\n1,5\n2,7\n10,12\n13,24\n",
    ],
)
def test_a_summary_is_never_data(read, monkeypatch, content):
    for rows_at_once in (2, 100):
        monkeypatch.setattr(table, "ROWS_AT_ONCE", rows_at_once)
        with pytest.raises(DataError, match=r"line [45]: .*summary"):
            read(content, ["n", "g"])


@pytest.mark.parametrize(
    "content",
    [
        "n,g\n1,1\n2,2\n3,3\n",
        "n,g\n0,0\n1,1\n2,2\n3,3\n",
        "t,n,g\n0,1,1\n1,1,1\n2,1,1\n3,3,3\n",
        "class,n,g\nTotal,1,5\nTotal,2,7\n",
        "n,g,weather\n1,5,good\n2,7,average\n4,8,total closure\n",
    ],
)
def test_data_that_is_like_a_summary(read, content):
    assert len(read(content, ["n", "g"])["n"]) == content.count("\n") - 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file\0\0", "MATLAB.*writetable"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"\x89HDF\r\n", "HDF5"),
        (b"\x93NUMPY\x01", "NumPy"),
        (b"\xd0\xcf\x11\xe0", r"\.xls workbook"),
        (b"\x1f\x8b\x08", "compressed"),
        (b'[{"a": 0, "b": 1}]', "JSON"),
        (b"0,1.5e-3\n1,2\n", "no headings"),
        (b"0 1.5\n1 2\n", "no headings"),
    ],
)
def test_another_format_is_named(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_headings_in_a_code_page(read):
    assert read("t,Öffnung (°)\n0,1".encode("cp1252"), ["öffnung"]) == {"öffnung": [1]}
    with pytest.raises(DataError, match="not UTF-8"):
        read("t,поток\n0,1".encode("cp1251"), ["поток"])
