"""Every public name has a whole docstring, whose examples print what they say."""

import doctest
import importlib
import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[2]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for top in ("compose", "blocks", "systems", "cli")
    for path in sorted((ROOT / top).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
api = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "generate_reference.py")))
# These keywords are names that the user chose, not options.
BY_USERS_NAMES = {"MPC.plan"}


def faults(name, item):
    text, sections = api.parts(item)
    # With no docstring, a class inherits one, and a dataclass gets its signature.
    if not text or (inspect.isclass(item) and (item.__doc__ or name).split("(")[0] == name):
        yield f"{name} has no docstring"
    lists = "".join(sections.get(heading, "") for heading in api.LISTS[:3])
    named = {word for names, _, _ in api.entries(lists) for word in re.findall(r"\w+", names)}
    inherits = (
        inspect.isclass(item) and issubclass(item, Exception) and "__init__" not in vars(item)
    )
    signature = None if inherits else api.signature(item)
    for parameter in signature.parameters.values() if signature else ():
        if parameter.kind is parameter.VAR_KEYWORD and name not in BY_USERS_NAMES:
            yield f"{name} hides its options in {parameter}"
        elif parameter.name not in named:
            yield f"{name} does not describe {parameter.name}"


@pytest.mark.parametrize("package", api.packages())
def test_each_public_callable_describes_its_parameters(package):
    found = []
    for name, item in api.exports(package).items():
        found += faults(name, item) if api.is_ours(item) else ()
        for key, member in api.members(item).items():
            found += faults(f"{name}.{key}", member)
    assert not found, "\n".join(found)


def test_a_gap_in_a_docstring_is_noticed():
    def f(a, b, **options):
        """Mentions b.

        Parameters
        ----------
        a : float
            Not b.
        """

    f.__module__ = "loopwright.compose"
    assert list(faults("f", f)) == ["f does not describe b", "f hides its options in **options"]


def test_the_reference_matches_the_docstrings():
    current = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8") == api.page()
    assert current, "docs/reference.md is out of date. Run: python docs/generate_reference.py"


@pytest.mark.slow
@pytest.mark.filterwarnings("error::loopwright.compose.AccuracyWarning")
@pytest.mark.parametrize("name", MODULES)
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(f"loopwright.{name}")
    assert doctest.testmod(module, optionflags=doctest.ELLIPSIS).failed == 0
