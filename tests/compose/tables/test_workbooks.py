import zipfile

import pytest

from loopwright.compose import DataError
from loopwright.compose.tables.table import TableFile, read_table

openpyxl = pytest.importorskip("openpyxl")


@pytest.fixture
def save(tmp_path):
    def save(*sheets, edits=()):
        book = openpyxl.Workbook()
        for number, rows in enumerate(sheets):
            sheet = book.create_sheet(f"run {number}")
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "plain.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
            zipfile.ZipFile(tmp_path / "book.xlsx", "w") as edited,
        ):
            for name in plain.namelist():
                text = (
                    plain.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
                )
                for old, new in edits:
                    text = text.replace(old, new)
                edited.writestr(name, text)
        return tmp_path / "book.xlsx"

    return save


FORMULA = [["t", "x"], [1, "=A2-1"]]
CALCULATED = (' fullCalcOnLoad="1"', "")


@pytest.mark.parametrize("edits", [[], [CALCULATED], [("<v></v>", "<v>0</v>")]])
def test_a_formula_that_was_never_worked_out_is_refused(save, edits):
    path = save(FORMULA, edits=edits)
    with pytest.raises(DataError, match="line 2: '=A2-1' under x is a formula"):
        read_table(path, ["t", "x"], missing=True)
    assert read_table(path, ["t"])["t"] == [1]


@pytest.mark.parametrize(
    ("edits", "value"),
    [
        ([("<v></v>", "<v>0</v>"), CALCULATED], 0.0),
        ([("<v></v>", "<v>7</v>")], 7.0),
        ([('r="B2"', 'r="B2" t="str"'), CALCULATED], float("nan")),
    ],
)
def test_a_stored_result_is_read(save, edits, value):
    found = read_table(save(FORMULA, edits=edits), ["x"], missing=True)["x"]
    assert found == pytest.approx([value], nan_ok=True)


def test_a_sheet_must_be_chosen_if_two_would_serve(save):
    path = save([["x", "u"], [1, 2]], [["t", "x", "u"], [0, 3, 4]])
    with pytest.raises(DataError, match="all fit"):
        TableFile(path, ["t", "x", "u"]).read(["x", "u"])
    assert read_table(path, ["t", "x"])["x"] == [3]
    assert read_table(path, ["x"], sheet="Run 0")["x"] == [1]
    with pytest.raises(DataError, match=r"no sheet 'run0'.*'run 0'"):
        read_table(path, ["x"], sheet="run0")


@pytest.mark.parametrize("epoch", ["CALENDAR_MAC_1904", "CALENDAR_WINDOWS_1900"])
def test_clock_times_pass_midnight_in_both_calendars(tmp_path, epoch):
    book = openpyxl.Workbook()
    book.epoch = getattr(openpyxl.utils.datetime, epoch)
    book.active.append(["t"])
    for line, days in enumerate([0.75, 1.0, 2.5], 2):
        book.active.cell(line, 1, days).number_format = "h:mm"
    book.save(tmp_path / "t.xlsx")
    found = read_table(tmp_path / "t.xlsx", ["t"], times=["t"])["t"]
    assert found.tolist() == [64800, 86400, 216000]
