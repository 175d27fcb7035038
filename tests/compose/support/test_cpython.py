"""What leans on CPython's frames and opcodes stays in one module."""

import ast
from pathlib import Path

import pytest

from loopwright.compose.support import cpython

ROOT = Path(__file__).parents[3]
MODULES = {"dis", "opcode"}
ATTRIBUTES = {"_getframe", "currentframe", "settrace", "setprofile", "walk_tb", "walk_stack"}
ATTRIBUTES |= {"f_back", "f_code", "f_globals", "f_locals", "f_lasti", "tb_frame", "tb_lasti"}
ATTRIBUTES |= {"co_code", "co_exceptiontable", "gi_frame"}


def uses_in(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Attribute):
            yield from {node.attr} & ATTRIBUTES
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = {getattr(node, "module", None), *(alias.name for alias in node.names)}
            yield from names & (MODULES | ATTRIBUTES)


def test_no_other_module_reads_frames_or_opcodes():
    tops = ("compose", "blocks", "systems", "cli", "loopwright")
    files = [path for top in tops for path in (ROOT / top).rglob("*.py")]
    users = {path.relative_to(ROOT).as_posix() for path in files if any(uses_in(path))}
    assert users == {"compose/support/cpython.py"}


@pytest.mark.parametrize(
    ("body", "handles", "swallows"),
    [
        ("return [v for v in x]", False, False),
        ("yield x", False, False),
        ("with x: return x()", True, False),
        ("with suppress(x): return x()", True, True),
        ("try: return x()\n  except: return 0", True, True),
    ],
)
def test_only_a_real_handler_counts_as_one(body, handles, swallows):
    names = {}
    exec(f"def f(x):\n  {body}", names)
    code = names["f"].__code__
    assert (cpython.handles_exceptions(code), cpython.may_swallow(code)) == (handles, swallows)
