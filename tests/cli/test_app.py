import io
import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from loopwright.cli import main
from loopwright.cli.terminal import progress

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.toml"))


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command in a folder with the starter model.toml, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    command("init")
    return command


def test_version(command):
    assert command("--version").out == f"loopwright {version('loopwright')}\n"


def test_the_starter_runs_to_its_closed_form_and_writes_a_report(command):
    printed = command("run", "model.toml", "--set", "k.gain=18", "--set", "t_end=10", "--json")
    found = json.loads(printed.out)
    assert printed.err == ""
    assert found["signals"]["plant.y"]["final"] == pytest.approx(9 / (1 + 9))
    assert found["properties"]["no_overshoot"]["robustness"] == pytest.approx(0.1)
    assert found["properties"]["settles"]["result"] == "violated"
    command("run", "model.toml", "--seed", 5, "--out", "out")
    assert len(Path("out/signals.csv").read_text().splitlines()) == 502
    assert "loopwright run model.toml --seed 5" in Path("out/report.html").read_text("utf-8")


def test_properties_see_the_steps_and_signals_that_are_not_recorded(command):
    full = json.loads(command("run", "model.toml", "--json").out)
    sparse = ["--set", "every=500", "--set", "record=k.y"]
    found = json.loads(command("run", "model.toml", "--json", *sparse).out)
    assert list(found["signals"]) == ["k.y"]
    assert found["properties"] == full["properties"]


def test_compare_summarises_the_runs_of_each_seed(command):
    Path("noise.toml").write_text(
        'version = 1\nrun = { t_end = 1, dt = 1, seed = 4 }\nproperties.p = "always(w.y > 0)"\n'
        'blocks.w = { type = "Noise", std = 1, period = 1 }'
    )
    runs = [json.loads(command("run", "noise.toml", "--json", "--seed", s).out) for s in (4, 5, 6)]
    finals = [run["signals"]["w.y"]["final"] for run in runs]
    found = json.loads(command("compare", "noise.toml", "--seeds", 3, "--json", "--out", "o").out)
    assert found["final w.y"]["mean"] == pytest.approx(np.mean(finals))
    assert found["final w.y"]["ci95"] == pytest.approx(4.302653 * np.std(finals, ddof=1) / 3**0.5)
    violations = sum(run["signals"]["w.y"]["min"] < 0 for run in runs)
    assert found["robustness of p"]["violations"] == violations


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
@pytest.mark.filterwarnings("error::loopwright.compose.AccuracyWarning")
def test_each_example_checks_draws_and_runs(command, path):
    assert "is valid" in command("check", path).out
    assert ElementTree.fromstring(command("draw", path, "--flat").out).tag.endswith("svg")
    assert "violated" not in command("run", path).out


def test_the_traffic_starter_takes_set(command, interpreted):
    command("init", "--traffic", "study.toml")
    arguments = ["run", "study.toml", "--controller", "open", "--json", "--set", "t_end=600"]
    usual = json.loads(command(*arguments).out)
    slower = json.loads(command(*arguments, "--set", "regions.0.mfd.scale=0.85").out)
    assert slower["open"]["ctc"] < usual["open"]["ctc"]


def test_blocks_lists_and_describes(command):
    assert "  Integrator " in command("blocks").out
    assert "inputs: u (V), load (N*m)" in command("blocks", "DCMotor").out
    assert "gain (required)" in command("blocks", "Gain").out


def test_check_finds_a_property_of_no_signal(command):
    model = Path("model.toml")
    model.write_text(model.read_text().replace("(plant.y <", "(plant.yy <"))
    error = command("check", model, status=2).err
    assert "line 36, properties.no_overshoot" in error
    assert "Did you mean 'plant.y'?" in error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("init", "already exists"),
        ("check missing.toml", "there is no file missing.toml"),
        ("check exampel1", "Did you mean 'example1'?"),
        ("check model.toml --set k.gian=1", "Did you mean 'gain'?"),
        ("check model.toml --set k.gain", "PATH=VALUE"),
        ("check model.toml --set k.gain=1,5", "takes numbers"),
        ("check model.toml --set t_end=soon", "t_end"),
        ("check model.toml --set tend=1", "Did you mean 't_end'?"),
        ("check example1 --set t_end=soon", "t_end"),
        ("check model.toml --import nowhere.py", "cannot import nowhere.py"),
        ("draw model.toml --out a.png", ".svg or .dot"),
        ("run model.toml --out model.toml/x", "cannot write"),
        ("blocks Gian", "Did you mean 'Gain'?"),
        ("run", "Missing argument"),
    ],
)
def test_bad_input_gives_a_message_and_status_2(command, arguments, message):
    assert message in command(*arguments.split(), status=2).err


def test_ctrl_c_leaves_no_traceback(command):
    # A shell's background job inherits an ignored SIGINT, which a terminal's does not.
    listen = "signal.signal(signal.SIGINT, signal.default_int_handler)"
    Path("stop.py").write_text(f"import signal\n{listen}\nsignal.raise_signal(signal.SIGINT)")
    launcher = "from loopwright.cli import main; raise SystemExit(main())"
    arguments = [sys.executable, "-c", launcher, "check", "model.toml", "--import", "stop.py"]
    stopped = subprocess.run(arguments, capture_output=True, text=True, check=False)
    assert (stopped.returncode, stopped.stderr.strip()) == (130, "")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    with progress("[/slow]", total=2) as advance:
        advance()
    assert ("[/slow]" in stream.getvalue()) == terminal


def test_rtol_mends_a_step_that_is_too_long_and_says_how(command):
    fast = ["run", "model.toml", "--json", "--set", "k.gain=1100"]
    coarse = command(*fast)
    (line,) = coarse.err.splitlines()
    assert line == f"warning: {' '.join(json.loads(coarse.out)['warnings'][0].split())}"
    for option in (["--rtol", "1e-6"], ["--set", "rtol=1e-6"]):
        fine = command(*fast, *option)
        found = json.loads(fine.out)
        assert found["signals"]["plant.y"]["final"] == pytest.approx(550 / 551, rel=1e-5)
        assert fine.err.startswith(
            f"rtol = 1e-06 is met with each step cut into {found['substeps']}"
        )
    assert "rtol must be a number from" in command(*fast, "--rtol", "0", status=2).err
