import csv

import numpy as np
import pytest

from loopwright.compose import DataError, Result, SignalType


@pytest.fixture
def result():
    signals = {"p.y": np.array([[1.0, 2.0], [3.0, 1 / 3]]), "=$evil$": np.array([5.0, 6.0])}
    types = {"p.y": SignalType((2,), "m", ("left", "right")), "=$evil$": SignalType()}
    return Result(np.array([0.0, 0.1]), signals, types)


def test_csv_keeps_every_digit_and_no_formula(result, tmp_path):
    result.to_csv(tmp_path / "new" / "run.csv")
    header, _, last = csv.reader((tmp_path / "new" / "run.csv").read_text().splitlines())
    assert header == ["t", "p.y[left]", "p.y[right]", "'=$evil$"]
    assert list(map(float, last)) == [0.1, 3, 1 / 3, 6]


def test_a_path_that_cannot_be_written_is_named(result, tmp_path):
    with pytest.raises(DataError, match="cannot write"):
        result.to_csv(tmp_path)
    assert not list(tmp_path.parent.glob(f".{tmp_path.name}*"))


def test_plot_shows_units_and_labels(result, tmp_path):
    top = result.plot(path=tmp_path / "run.png").axes[0]
    assert top.get_ylabel() == "p.y (m)"
    assert [text.get_text() for text in top.get_legend().get_texts()] == ["left", "right"]
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_unknown_names_get_the_nearest(result):
    with pytest.raises(KeyError, match=r"Did you mean 'p\.y'"):
        result["p.yy"]
    with pytest.raises(KeyError, match="Did you mean 'left'"):
        result["p.y", "lft"]
