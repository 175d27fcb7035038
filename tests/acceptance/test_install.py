"""The installed product works away from the checkout, with no C compiler on PATH."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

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


def requirements():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    return list(map(Requirement, project["dependencies"]))


def test_each_dependency_has_a_floor_that_it_allows():
    floors = dict(
        line.split("==") for line in run(sys.executable, ".ci/floors.py", cwd=ROOT).split()
    )
    assert all(floors[needed.name] in needed.specifier for needed in requirements())


@pytest.mark.parametrize(
    ("system", "machine", "allowed"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True)],
)
def test_only_intel_macs_are_held_to_the_last_llvmlite_with_a_wheel(system, machine, allowed):
    platform = {"sys_platform": system, "platform_machine": machine}
    llvmlite = [needed for needed in requirements() if needed.name == "llvmlite"]
    active = [
        needed for needed in llvmlite if not needed.marker or needed.marker.evaluate(platform)
    ]
    assert all("0.46.0" in needed.specifier for needed in active) == allowed
