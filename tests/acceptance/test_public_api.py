"""What a program may rely on. After adding to it, run this file to rewrite public_api.txt.

A line may gain an optional argument at its end. Any other change to a line breaks a program.
The listing of each release is kept beside it, and is never edited.
"""

import ast
import dataclasses
import importlib
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer

from loopwright.cli.app import build_app

ROOT = Path(__file__).parents[2]
LISTING = Path(__file__).with_name("public_api.txt")
RELEASES = sorted(LISTING.parent.glob("public_api_*.txt"))
api = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "generate_reference.py")))

# What release 0.1.0 took as **options.
RUN = "t_end dt solver engine params record every"
SEARCH = "params t_end dt seed inputs cases solver engine every"
OPTIONS = {
    "lqr": "offset lower upper period unit labels",
    "lqi": "x_eq offset lower upper period unit labels",
    "setting": "default_factory init repr hash compare kw_only",
    "to_gym": "observation reward score terminated period limits params ranges record "
    "solver engine",
    "run": f"{RUN} seed",
    "assert_holds": SEARCH,
    "falsify": SEARCH,
}


def commands():
    return {
        name: [flag for option in command.params for flag in option.opts if flag[0] == "-"]
        for name, command in typer.main.get_command(build_app()).commands.items()
    }


def fields(item):
    own = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    return [field.name for field in own if field.name[0] != "_"]


def listing():
    for package in api.packages():
        yield f"[{package}]"
        for name, item in api.exports(package).items():
            yield api.call(name, item)
            if name in api.GIVEN_BACK:
                yield from (f"    .{field}" for field in fields(item))
            yield from (f"    .{api.call(*member)}" for member in api.members(item).items())
    yield "[commands]"
    yield from (" ".join([name, *flags]) for name, flags in commands().items())


def parsed(line):
    """The positional names, each name's default as text or `None`, and the starred arguments."""
    given = ast.parse(f"def {line}: pass").body[0].args
    positional = [a.arg for a in given.posonlyargs + given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults + given.kw_defaults
    names = positional + [a.arg for a in given.kwonlyargs]
    texts = {
        n: default and ast.unparse(default) for n, default in zip(names, defaults, strict=True)
    }
    return positional, texts, given.vararg, given.kwarg


def keeps_calls(old, new):
    """Whether each call that fits the old line fits the new one, and means the same."""
    if "(" not in old or "(" not in new:
        return "(" not in old
    order, defaults, star, options = parsed(old)
    new_order, new_defaults, new_star, new_options = parsed(new)
    spelled_out = OPTIONS[old.partition("(")[0]].split() if options and not new_options else []
    return (
        new_order[: len(order)] == order
        and (not star or (new_star and new_order == order))
        and {*defaults, *spelled_out} <= set(new_defaults)
        and all(text in (None, new_defaults[name]) for name, text in defaults.items())
        and all(text or name in {*defaults, *spelled_out} for name, text in new_defaults.items())
    )


def broken(lines):
    """The lines of a listing that no longer work."""
    split = lines.index("[commands]")
    for line in lines[:split]:
        if line[0] == "[":
            exported = api.exports(line[1:-1])
            continue
        old = line.strip(" .")
        name = old.partition("(")[0]
        if line[0] != " ":
            title, owner = name, exported.get(name)
            if owner is None or not keeps_calls(old, api.call(name, owner)):
                yield line
        elif owner is not None and name not in fields(owner):
            member = getattr(owner, name, None)
            is_same_kind = member is not None and callable(member) == ("(" in old)
            if not is_same_kind or not keeps_calls(old, api.call(name, member)):
                yield f"{title}.{old}"
    flags = commands()
    for name, *old_flags in map(str.split, lines[split + 1 :]):
        if name not in flags or not set(old_flags) <= set(flags[name]):
            yield " ".join([name, *old_flags])


def test_the_public_api_is_the_one_that_is_listed():
    assert list(listing()) == LISTING.read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_line_of_a_release_still_works(release):
    assert list(broken(release.read_text(encoding="utf-8").splitlines())) == []


@pytest.mark.parametrize(
    "new",
    [
        "f",
        "f(b, a=1, *, c=2)",
        "f(a, *, b=1, c=2)",
        "f(a, b=1)",
        "f(a, b=1, *, c=3)",
        "f(a, b, *, c=2)",
        "f(a, x=0, b=1, *, c=2)",
        "f(a, b=1, *, c=2, x)",
    ],
)
def test_a_changed_signature_is_noticed(new):
    assert keeps_calls("f(a, b=1, *, c=2)", "f(a=0, b=1, x=0, *, y=0, c=2)")
    assert not keeps_calls("f(a, b=1, *, c=2)", new)


def test_lost_names_members_and_flags_are_noticed():
    lines = ["[loopwright.compose]", "gone", "Diagram()", "    .gone", "    .add", "[commands]"]
    lost = ["gone", "Diagram.gone", "Diagram.add", "run --gone", "gone"]
    assert list(broken([*lines, "run --gone", "run --seed", "gone"])) == lost


def test_the_manual_and_the_examples_import_only_public_names():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    text = re.sub(r" as \w+", "", text)
    imports = re.findall(r"^from (loopwright\S*) import (\([^)]*\)|.*)", text, re.M)
    used = {(module, name) for module, names in imports for name in re.findall(r"\w+", names)}
    packages = ["loopwright", *api.packages()]
    public = {(p, name) for p in packages for name in importlib.import_module(p).__all__}
    public |= {tuple(package.rsplit(".", 1)) for package in packages}
    assert len(used) > 30 and used - public == set()


if __name__ == "__main__":
    LISTING.write_text("\n".join(listing()) + "\n", encoding="utf-8")
