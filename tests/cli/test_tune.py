import json

import numpy as np
import pytest

from loopwright.cli import main
from loopwright.compose.files import load_model

MODEL = """version = 1
wires = ["x.y -> k.u", "k.y -> x.u"]
[run]
t_end = 6.0
dt = 0.02
[blocks.x]
type = "Integrator"
x0 = 1.0
[blocks.k]
type = "Gain"
gain = -1.0
"""
TUNE = [
    "tune",
    "lag.toml",
    "--cost",
    "integral(9 * x.y * x.y + k.y * k.y)",
    "--param",
    "k.gain=-9:0",
]


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "lag.toml").write_text(MODEL)
    return path


def gain(path):
    return load_model(path).diagram.parameters()["k.gain"]


def test_tune_keeps_the_files_properties_over_its_ranges(model, capsys):
    model.write_text(
        MODEL + '[properties]\ngentle = "always(k.y > -3)"\n[ranges]\n"x.x0" = [1, 1.5]\n'
    )
    assert main([*TUNE, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["params"]["k.gain"] == gain("lag-tuned.toml")
    assert gain("lag-tuned.toml") == pytest.approx(-2, rel=1e-3)
    assert main([*TUNE, "--nominal", "--out", "free.toml"]) == 0
    assert gain("free.toml") == pytest.approx(-3, rel=1e-2)


def test_tune_writes_nothing_if_no_candidate_passes(model, capsys):
    assert main([*TUNE, "--subject-to", "always(x.y > 2)"]) == 1
    assert "no candidate" in capsys.readouterr().err
    assert list(model.parent.iterdir()) == [model]


def test_fit_writes_the_calibrated_model(model, capsys):
    rows = (f"{t:.2f},{2 * np.exp(-0.4 * t):.4f}" for t in np.arange(40) / 10)
    model.with_name("log.csv").write_text("\n".join(["time,level", *rows]))
    command = [
        "fit",
        "lag.toml",
        "log.csv",
        "--output",
        "x.y=level",
        "--param",
        "k.gain",
        "--param",
        "x.x0=0:5",
    ]
    assert main(command) == 0
    assert "95% from" in capsys.readouterr().out
    assert gain("lag-fitted.toml") == pytest.approx(-0.4, rel=1e-3)
    assert main([*command, "--out", "log.csv"]) == 2


@pytest.mark.parametrize(
    ("more", "words"), [(["--param", "x.x0=3"], "LOW:HIGH"), (["--out", "lag.toml"], "overwrite")]
)
def test_mistakes_are_explained(more, words, capsys):
    assert main([*TUNE, *more]) == 2
    assert words in capsys.readouterr().err
