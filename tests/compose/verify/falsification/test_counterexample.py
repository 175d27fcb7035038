from pathlib import Path

import pytest

from loopwright.blocks import Constant
from loopwright.compose import LoopwrightError, verify
from loopwright.compose.verify.falsification.counterexample import FORMAT

SAVED = Path(__file__).parent / "counterexample-1.json"


def test_version_2_opens_whole(kit):
    diagram = kit.series(r=Constant(1.0), lag=kit.Lag())
    found = verify.Counterexample.load(SAVED.with_name("counterexample-2.json"), diagram)
    assert (found.seed, found.settings["substeps"]) == (7, 4)
    assert found.time == 3.9  # 2 (1 - exp(2.5 - t)) passes 1.5 at 2.5 + ln 4


def test_version_3_opens_whole(kit):
    diagram = kit.series(r=Constant(1.0), lag=kit.Lag())
    found = verify.Counterexample.load(SAVED.with_name("counterexample-3.json"), diagram)
    assert (found.seed, found.settings["rtol"]) == (7, 1e-6)
    assert (found.time, found.robustness) == (2.55, pytest.approx(-0.5))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"auto"', '"AUTO"', "no engine"),
        ("< 1.5", "<", "spec: column"),
        ('"spec"', '"note"', "lacks 'spec'"),
        ("0.05", "1" + "0" * 400, "dt must be"),
        ('"spec"', " " * FORMAT.max_bytes + '"spec"', "over 10 MB"),
    ],
    ids=["setting", "spec", "key", "overflow", "size"],
)
def test_a_fault_names_the_file(kit, tmp_path, old, new, message):
    (tmp_path / "case.json").write_text(SAVED.read_text().replace(old, new))
    diagram = kit.series(r=Constant(1.0), lag=kit.Lag())
    with pytest.raises(LoopwrightError, match=f"case.json.*{message}"):
        verify.Counterexample.load(tmp_path / "case.json", diagram)
