"""What a program may rely on. After adding to it, run this file to rewrite public_api.txt.

A line may gain an optional argument at its end. Any other change to a line breaks a program.
"""

import dataclasses
import functools
import importlib
import inspect
import re
from pathlib import Path

import typer

from loopwright.cli.app import build_app
from loopwright.compose import Block

ROOT = Path(__file__).parents[2]
LISTING = Path(__file__).with_name("public_api.txt")
TOPS = ("compose", "blocks", "systems", "cli")
# The project makes these, so their constructors are no part of the promise.
GIVEN_BACK = """BatchResult Counterexample Equilibrium Estimate Fit LearningReport LoopTransfers
Fitted Margins Tuned OperatingPoint Outcome Plan Policy Result Verdict"""


def packages():
    files = [f for top in TOPS for f in ROOT.glob(f"{top}/**/*.py")]
    exporting = (f for f in files if re.search("^__all__", f.read_text(encoding="utf-8"), re.M))
    return sorted(".".join(["loopwright", *f.relative_to(ROOT).parent.parts]) for f in exporting)


def arguments(function):
    try:
        signature = inspect.signature(function)
    except ValueError:  # an exception with no constructor of its own
        return ""
    plain = [a.replace(annotation=a.empty) for a in signature.parameters.values()]
    plain = [argument for argument in plain if argument.name != "self"]
    text = str(signature.replace(parameters=plain, return_annotation=signature.empty))
    return re.sub("<.*?>", "...", text)


def members(kind):
    """A class's own methods and properties. Those that the engine calls are left out."""
    own = (base for base in kind.__mro__ if base.__module__.startswith("loopwright."))
    fields = {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else ()
    engine = "output|derivative|update|guard|reset|constrain|require|start|period|traceable"
    for name in sorted({name for base in own for name in vars(base)}):
        member = getattr(kind, name, None)
        inherited = issubclass(kind, Block) and kind is not Block
        if name[0] == "_" or name in fields:
            continue
        if inherited and (hasattr(Block, name) or re.match(engine, name)):
            continue
        if isinstance(member, property | functools.cached_property):
            yield name
        elif inspect.isroutine(member):
            yield name + arguments(member)


def listing():
    for package in packages():
        module = importlib.import_module(package)
        yield f"[{package}]"
        for name in sorted(module.__all__):
            item = getattr(module, name)
            is_ours = item.__module__.startswith("loopwright.")
            given_back = name in GIVEN_BACK.split()
            yield name + (arguments(item) if is_ours and not given_back else "")
            if given_back and dataclasses.is_dataclass(item):
                yield from (f"    .{f.name}" for f in dataclasses.fields(item) if f.name[0] != "_")
            if is_ours and inspect.isclass(item):
                yield from (f"    .{member}" for member in members(item))
    yield "[commands]"
    for name, command in typer.main.get_command(build_app()).commands.items():
        flags = [flag for option in command.params for flag in option.opts if flag[0] == "-"]
        yield " ".join([name, *flags])


def test_the_public_api_is_the_one_that_is_listed():
    assert list(listing()) == LISTING.read_text(encoding="utf-8").splitlines()


def test_the_manual_and_the_examples_import_only_public_names():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    text = re.sub(r" as \w+", "", text)
    imports = re.findall(r"^from (loopwright\S*) import (\([^)]*\)|.*)", text, re.M)
    used = {(module, name) for module, names in imports for name in re.findall(r"\w+", names)}
    public = {(p, name) for p in packages() for name in importlib.import_module(p).__all__}
    public |= {tuple(package.rsplit(".", 1)) for package in packages()}
    assert len(used) > 30 and used <= public


if __name__ == "__main__":
    LISTING.write_text("\n".join(listing()) + "\n", encoding="utf-8")
