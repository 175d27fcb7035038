"""The examples and the code in the manual run as they are written."""

import functools
import re
import runpy
import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer

from loopwright.cli.app import build_app
from loopwright.systems.traffic import load_scenario
from loopwright.systems.traffic.scenarios.catalogue import SCENARIOS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
# test_worked_examples.py runs the others, and checks their answers.
WORKED = {"dead_time", "swap_plant_and_controller", "thermostat"}
SCRIPTS = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.stem not in WORKED]
EQUATION_SCENARIOS = [name for name in SCENARIOS if not name.startswith("grid")]
# These take minutes, and have tests of their own.
COSTLY = {"mpc", "trained"}

# These learn or tune for ten seconds or more.
LONG = {"online_learning.py", "simulators.md", "traffic.md", "tuning.md"}

pytestmark = pytest.mark.filterwarnings("error::loopwright.compose.AccuracyWarning")


def cases(paths):
    return [
        pytest.param(path, id=path.name, marks=[pytest.mark.slow] * (path.name in LONG))
        for path in paths
    ]


def read(page):
    return page.read_text(encoding="utf-8")


@functools.cache
def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script"])
    yield tmp_path
    plt.close("all")


@pytest.mark.parametrize("script", cases(SCRIPTS))
def test_example_runs_and_reports(script, scratch, capsys):
    runpy.run_path(str(scratch / "examples" / script.name), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("page", cases(p for p in PAGES if CODE.search(read(p))))
def test_page_code_runs(page, scratch):
    script = scratch / "page.py"
    script.write_text("\n".join(CODE.findall(read(page))), encoding="utf-8")
    runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parametrize("name", EQUATION_SCENARIOS)
def test_a_scenario_runs_with_no_accuracy_warning(name):
    assert not load_scenario(name).run("greedy", seed=1).warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", EQUATION_SCENARIOS)
def test_so_do_its_own_controllers(name):
    scenario = load_scenario(name)
    for controller in sorted(set(scenario.defaults) - COSTLY):
        assert not scenario.run(controller, seed=1).warnings


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", read(page), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", prose):
        file = page.parent / target if target else page
        assert file.exists(), target
        assert not anchor or anchor in anchors(file), f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in read(PAGES[0])] == []


def test_every_command_has_a_row():
    page = read(ROOT / "docs" / "command-line.md")
    assert set(typer.main.get_command(build_app()).commands) <= set(
        re.findall(r"^\| `([\w-]+)", page, re.MULTILINE)
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_quoted_commands_have_their_flags(page):
    commands = typer.main.get_command(build_app()).commands
    for name, rest in re.findall(
        r"(?:^|`)loopwright ([a-z-]+) ([^`\n]*--[^`\n]*)", read(page), re.M
    ):
        known = {flag for option in commands[name].params for flag in option.opts}
        assert set(re.findall(r"--[\w-]+", rest)) <= {*known, "--help"}, f"{name} {rest}"
