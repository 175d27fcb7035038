import runpy
from pathlib import Path

from loopwright.compose import Block
from loopwright.compose.files.registry import known_types

DOCS = Path(__file__).parents[2] / "docs"


def test_the_page_matches_the_docstrings():
    page = runpy.run_path(str(DOCS / "generate_blocks.py"))["page"]()
    current = (DOCS / "blocks.md").read_text(encoding="utf-8") == page
    assert current, "docs/blocks.md is out of date. Run: python docs/generate_blocks.py"


def test_every_type_that_the_command_lists_has_an_entry():
    page = (DOCS / "blocks.md").read_text(encoding="utf-8")
    blocks = [name for name, kind in known_types().items() if issubclass(kind, Block)]
    assert blocks and not [name for name in blocks if f"### {name}\n" not in page]
