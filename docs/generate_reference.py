"""Writes reference.md from the docstrings of the public names: python docs/generate_reference.py

The tests of the public API also find those names here.
"""

import dataclasses
import functools
import importlib
import inspect
import re
import runpy
import textwrap
from pathlib import Path

from loopwright.compose import Block
from loopwright.compose.support.atomic import atomic_path

DOCS = Path(__file__).parent
TOPS = ("compose", "blocks", "systems", "cli")
# The project makes these, so their constructors are no part of the promise.
GIVEN_BACK = """Advice BatchResult Counterexample Equilibrium Estimate Fit Fitted LearningReport
LoopTransfers Margins OperatingPoint Outcome Plan Policy Probability Proof Result Tuned
Verdict""".split()  # noqa: SIM905
ENGINE_METHODS = "output|derivative|update|guard|reset|constrain|require|start|period|traceable"
HEADING = re.compile(r"^([A-Z][\w ]+)\n-{3,}\n", re.MULTILINE)
LISTS = ("Parameters", "Other Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")

INTRODUCTION = """\
# API reference

<!-- Generated from the docstrings by `python docs/generate_reference.py`. Edit those. -->

Every public name but the blocks, which have [a page of their own](blocks.md). These names are kept
in later releases; any other may change. Those of `loopwright.compose` and `loopwright.blocks` also
import from `loopwright`, as does `verify`. The examples leave out some of their imports."""


def packages():
    """The modules that have an `__all__`."""
    root = DOCS.parent
    files = [f for top in TOPS for f in root.glob(f"{top}/**/*.py")]
    exporting = (f for f in files if re.search("^__all__", f.read_text(encoding="utf-8"), re.M))
    names = (".".join(f.relative_to(root).with_suffix("").parts) for f in exporting)
    return sorted(f"loopwright.{name.removesuffix('.__init__')}" for name in names)


def exports(package):
    module = importlib.import_module(package)
    return {name: getattr(module, name) for name in sorted(module.__all__)}


def is_ours(item):
    return item.__module__.startswith("loopwright.")


def members(item):
    """A class's own methods and properties. Those that the engine calls are left out."""
    if not (inspect.isclass(item) and is_ours(item)):
        return {}
    fields = {f.name for f in dataclasses.fields(item)} if dataclasses.is_dataclass(item) else ()
    inherited = issubclass(item, Block) and item is not Block
    found = {}
    for name in sorted({name for base in filter(is_ours, item.__mro__) for name in vars(base)}):
        member = getattr(item, name, None)
        if name[0] == "_" or name in fields:
            continue
        if inherited and (hasattr(Block, name) or re.match(ENGINE_METHODS, name)):
            continue
        if isinstance(member, property | functools.cached_property) or inspect.isroutine(member):
            found[name] = member
    return found


def signature(item):
    """How a user calls it, with no annotations, or `None` if users do not."""
    if not callable(item) or not is_ours(item) or item.__name__ in GIVEN_BACK:
        return None
    try:
        whole = inspect.signature(item)
    except ValueError:  # an exception with no constructor of its own
        return None
    plain = [a.replace(annotation=a.empty) for a in whole.parameters.values() if a.name != "self"]
    return whole.replace(parameters=plain, return_annotation=whole.empty)


def call(name, item):
    return name + re.sub(r"<.*?>|\bEllipsis\b", "...", str(signature(item) or ""))


def parts(item):
    """The text of a docstring, and its sections by heading."""
    text, *rest = HEADING.split((inspect.getdoc(item) or "") + "\n")
    return text.strip(), dict(zip(rest[::2], rest[1::2], strict=True))


def entries(section):
    """The names, type and meaning of each entry in a NumPy-style list."""
    found = re.findall(r"^(\S.*?)(?: : (.*))?\n((?: +.*\n|\n)*)", section, re.MULTILINE)
    return [(names, kind, " ".join(meaning.split())) for names, kind, meaning in found]


def fenced(text, language="text"):
    return f"```{language}\n{textwrap.dedent(text).strip()}\n```"


def prose(text):
    return [fenced(p) if p.startswith("    ") else p for p in text.strip("\n").split("\n\n")]


def bullet(names, kind, meaning):
    kind = f" ({kind})" if kind else ""
    return f"- `{names}`{kind}{': ' if meaning else ''}{meaning}"


def described(title, name, item):
    text, sections = parts(item)
    yield title
    if signature(item) is not None:
        yield fenced(textwrap.fill(call(name, item), 100, subsequent_indent="    "))
    yield from prose(text)
    for heading, section in sections.items():
        if heading == "Examples":
            yield fenced(section, "pycon")
        elif heading in LISTS:
            yield from [] if heading == "Parameters" else [f"{heading}:"]
            yield "\n".join(bullet(*entry) for entry in entries(section))
        else:
            yield from prose(section)


def entry(name, item, is_block, seen):
    """A member that several classes inherit is described under the first of them."""
    own = {key: member for key, member in members(item).items() if member not in seen}
    shared = {}
    for key, member in members(item).items():
        if seen.setdefault(member, name) != name:
            shared.setdefault(seen[member], []).append(f"`{key}`")
    if is_block and not own:
        return
    if is_block:
        yield from [f"### {name}", f"[A block](blocks.md#{name.lower()}), which also has:"]
    elif is_ours(item):
        yield from described(f"### {name}", name, item)
    else:
        yield from [f"### {name}", "An alias for annotations."]
    for first, keys in shared.items():
        yield f"It shares {', '.join(keys)} with [{first}](#{first.lower()})."
    values = [(key, "", " ".join(parts(m)[0].split())) for key, m in own.items() if not callable(m)]
    if values:
        yield from ["Properties:", "\n".join(bullet(*value) for value in values)]
    for key, member in own.items():
        if callable(member):
            yield from described(f"#### {name}.{key}", key, member)


def page():
    sections = runpy.run_path(str(DOCS / "generate_blocks.py"))["sections"]()
    blocks = [item for _, _, items in sections for item in items]
    index, body, seen = ["| Package | Names |", "|---|---|"], [], {}
    for package in sorted(packages(), key=lambda name: TOPS.index(name.split(".")[1])):
        found = {
            name: list(entry(name, item, item in blocks, seen))
            for name, item in exports(package).items()
        }
        if links := [f"[{name}](#{name.lower()})" for name in found if found[name]]:
            index.append(f"| `{package}` | {', '.join(links)} |")
            body += [f"## {package}", inspect.getdoc(importlib.import_module(package))]
            body += [part for name in found for part in found[name]]
    return "\n\n".join([INTRODUCTION, "\n".join(index), *body]) + "\n"


if __name__ == "__main__":
    with atomic_path(DOCS / "reference.md") as scratch:
        scratch.write_text(page(), encoding="utf-8")
