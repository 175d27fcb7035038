import contextlib
import errno
import io
import os
import subprocess
import sys
import unicodedata
from pathlib import Path
from xml.etree import ElementTree

import pytest

from loopwright.cli import app, main

TABLE = "t,v\n0,1\n1,2\n"
MODEL = """version = 1
run = { t_end = 1, dt = 0.5 }
[blocks."Süd→北"]
type = "Table"
times = { file = "NAME", column = "t" }
values = { file = "NAME", column = "v" }
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("v.csv").write_text(TABLE)
    Path("m.toml").write_text(MODEL.replace("NAME", "v.csv"), encoding="utf-8")


def importing(code):
    Path("own.py").write_text(code)
    return ["check", "m.toml", "--import", "own.py"]


def in_a_process(arguments, before=""):
    code = f"{before}\nfrom loopwright.cli import main\nraise SystemExit(main())"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=120)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("signals.csv", "run m.toml --out ."),
        ("report.html", "compare m.toml --out ."),
        ("v.svg", "draw m.toml --out v.svg"),
    ],
)
def test_no_command_writes_over_its_input(capsys, name, arguments):
    Path(name).write_text(TABLE)
    Path("m.toml").write_text(MODEL.replace("NAME", name), encoding="utf-8")
    assert main(arguments.split()) == 2
    printed = capsys.readouterr()
    assert f"overwrite the input {name}" in printed.err
    assert (printed.out, Path(name).read_text()) == ("", TABLE)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437", "cp932", "utf-16"])
def test_any_console_encoding(encoding):
    def printed(*arguments, status=0):
        stream = io.TextIOWrapper(io.BytesIO(), encoding)
        with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream):
            assert main(arguments) == status
        assert stream.errors == "strict"
        stream.seek(0)
        return stream.read()

    assert "Table" in printed("blocks")
    formula = printed("blocks", "Table")
    assert "times[k] ≤ t" in formula or "times[k] <= t" in formula
    assert len(set(map(len, printed("run", "m.toml").splitlines()))) == 1
    assert "Süd→北" in "".join(ElementTree.fromstring(printed("draw", "m.toml")).itertext())
    assert "no file" in printed("check", unicodedata.normalize("NFD", "ñ\udcff.toml"), status=2)


def test_drawing_to_a_stream_of_text():
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        assert main(["draw", "m.toml"]) == 0
    assert "<svg" in stream.getvalue()


def test_a_warning_is_one_clean_line(capsys):
    code = """import warnings
from loopwright.compose import AccuracyWarning
from loopwright.compose.errors import Kind, Message
for state, t in (("b1.x", 0.5), ("b1.x", 1.25), ("b2.x", 1)):
    text = f"{state} is too fast\\n at t = {t}"
    warnings.warn(Message(text, Kind.STEP_TOO_LONG, subject=state), AccuracyWarning)
"""
    assert main(importing(code)) == 0
    assert capsys.readouterr().err.splitlines() == [
        "warning: b1.x is too fast at t = 0.5",
        "warning: b2.x is too fast at t = 1",
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_running_out_of_memory_under_a_ulimit():
    limit = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))"
    done = in_a_process(importing("bytearray(2**32)"), limit)
    assert done.returncode == 2
    assert done.stderr.startswith("error: out of memory under this shell's ulimit")


@pytest.mark.skipif(sys.platform != "linux", reason="containers are Linux's")
def test_a_command_stops_short_of_a_containers_limit():
    limit = "from loopwright.compose.support import memory; memory.container_limit = lambda: 2e8"
    done = in_a_process(importing("import time; held = b'x' * 200_000_000; time.sleep(60)"), limit)
    assert done.returncode == 2
    assert "container's limit of 0.2 GB" in done.stderr


def test_a_fault_of_our_own_is_not_taken_for_a_violation(monkeypatch, capsys):
    monkeypatch.setattr("loopwright.cli.commands.check.resolve", lambda *_: 1 / 0)
    assert main(["check", "m.toml"]) == 3
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_commands_are_found_and_only_the_wanted_one_is_built():
    assert app.commands()[0] == "run"
    assert "terminal" not in app.commands()
    assert [command.name for command in app.build_app("fit-mfd").registered_commands] == ["fit-mfd"]


@pytest.mark.parametrize(("number", "status"), [(errno.ENOSPC, 2), (errno.EPIPE, 141)])
def test_output_that_fails_is_not_taken_for_a_violation(monkeypatch, number, status):
    class Failing(io.StringIO):
        def write(self, text):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(sys, "stdout", Failing())
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    assert main(["check", "m.toml"]) == status
