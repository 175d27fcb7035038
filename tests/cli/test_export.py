from pathlib import Path

import pytest

from loopwright.cli.app import main
from loopwright.compose.interchange.toolchain import compiler

CRUISE = str(Path(__file__).parents[2] / "examples" / "cruise.toml")


def test_a_model_and_a_part_of_it(tmp_path, capsys):
    assert main(["export", CRUISE, "--out", str(tmp_path)]) == 0
    options = ["--part", "pi", "--float", "--set", "pi.kp=123"]
    assert main(["export", CRUISE, "--out", str(tmp_path), *options]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"cruise.c", "cruise.h", "pi.c", "pi.h"}
    assert ".kp = 123.0f" in (tmp_path / "pi.c").read_text()
    assert "Wrote" in capsys.readouterr().err


@pytest.mark.skipif(compiler() is None, reason="needs a C compiler")
def test_the_controller_of_a_scenario_as_a_unit(tmp_path):
    fmpy = pytest.importorskip("fmpy")
    unit = tmp_path / "gates.FMU"
    assert main(["export", "example1", "--controller", "pi", "--out", str(unit)]) == 0
    ports = {v.name: v.causality for v in fmpy.read_model_description(unit).modelVariables}
    assert (ports["n"], ports["u"]) == ("input", "output")


@pytest.mark.parametrize(
    ("words", "out", "message"),
    [
        (["example1"], "c", "name the controller"),
        ([CRUISE, "--controller", "pi"], "c", "is a block diagram"),
        ([CRUISE, "--part", "pid"], "c", "Did you mean 'pi'"),
        ([CRUISE, "--float"], "a.fmu", "Leave out --float"),
        ([CRUISE, "--dt", "0"], "c", "dt must be a positive"),
        ([CRUISE], "pid.c", "--name pid"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(words, out, message, tmp_path, capsys):
    assert main(["export", *words, "--out", str(tmp_path / out)]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
