"""The installed product works away from the checkout, with no C compiler on PATH."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.wheel
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_example1_runs_from_a_fresh_install(source, tmp_path):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", ROOT)
        (package,) = (tmp_path / "dist").glob("*.whl")
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    tools = tmp_path / "venv" / "bin"
    run(tools / "pip", "install", "--quiet", package)
    bare = {"PATH": str(tools), "HOME": str(tmp_path)}
    command = ("run", "example1", "--json", "--out", "out")
    indices = json.loads(run(tools / "loopwright", *command, cwd=tmp_path, env=bare))
    assert -0.215 < indices["tpc"]["tts"] / indices["spc"]["tts"] - 1 < -0.185
    assert (tmp_path / "out" / "report.html").exists()
