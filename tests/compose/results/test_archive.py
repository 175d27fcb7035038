import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from loopwright.blocks import Clock, Constant, Relay, Saturation
from loopwright.compose import DataError, Diagram, Result, simulate

VERSION_1 = Path(__file__).with_name("result-1.npz")


@pytest.fixture
def result():
    d = Diagram()
    d.add("clock", Clock(unit="s"))
    d.add("pair", Constant([1, 2], unit="µm", labels=["a", "é"]))
    d.add("grid", Constant(np.eye(2)))
    d.add("limit", Saturation(None, [1, 1.5]))
    d.add("relay", Relay(0, 0.75))
    d.connect("pair.y", "limit.u")
    d.connect("clock.y", "relay.u")
    d.expose_output("t", "relay.y")
    return simulate(d, 1, 0.5, seed=7)


def test_a_round_trip_keeps_everything(result, tmp_path):
    result.save(tmp_path / "run.dat")
    loaded = Result.load(tmp_path / "run.dat")
    for name in ("names", "engine", "engine_reason", "seed", "events"):
        assert getattr(loaded, name) == getattr(result, name)
    assert_array_equal(loaded.t, result.t)
    for name in result:
        assert_array_equal(loaded[name], result[name], strict=True)
        np.testing.assert_equal(vars(loaded.types[name]), vars(result.types[name]))


def test_version_1_still_loads():
    loaded = Result.load(VERSION_1)
    assert loaded["limit.y", "é"].tolist() == [1.5] * 3
    assert (loaded.types["pair.y"].unit, loaded.seed) == ("µm", 7)
    assert loaded.events == [(pytest.approx(0.75), "relay")]


def test_warnings_substeps_and_the_stop_are_kept(result, tmp_path):
    result.warnings, result.substeps, result.stopped = ["dt is too long"], 4, "done"
    result.save(tmp_path / "run.npz")
    new, old = Result.load(tmp_path / "run.npz"), Result.load(VERSION_1)
    assert (new.warnings, new.substeps, new.stopped) == (["dt is too long"], 4, "done")
    assert (old.warnings, old.substeps, old.stopped) == ([], 1, None)


def rewritten(path, **changes):
    with np.load(VERSION_1) as archive:
        np.savez(path, **dict(archive) | changes)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "cannot read"),
        (lambda path: path.write_text("t,x\n0,1\n"), "not written by Result.save"),
        (lambda path: path.write_bytes(VERSION_1.read_bytes()[:-40]), "damaged.*save it again"),
        (lambda path: np.savez(path, x=[1]), "not written by Result.save"),
        (lambda path: rewritten(path, t=[0.0]), "does not fit its times"),
        (lambda path: rewritten(path, t=np.array([print, 1, 2])), "allow_pickle=False"),
        (
            lambda path: rewritten(
                path, header=json.dumps({"format": "loopwright-result", "version": 2})
            ),
            "format version 2",
        ),
    ],
)
def test_other_files_are_refused_with_the_cause(tmp_path, write, message):
    write(tmp_path / "bad.npz")
    with pytest.raises(DataError, match=message):
        Result.load(tmp_path / "bad.npz")


def test_a_frame_has_labelled_columns_with_their_units(result):
    frame = result.to_pandas("clock.y", "pair.y")
    assert frame.loc[0.5].to_dict() == {"clock.y": 0.5, "pair.y[a]": 1, "pair.y[é]": 2}
    assert frame.attrs["units"] == {"clock.y": "s", "pair.y[a]": "µm", "pair.y[é]": "µm"}
    assert result.to_pandas().shape == (3, 11)
