import runpy
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def test_the_page_matches_the_docstrings():
    page = runpy.run_path(str(DOCS / "generate_blocks.py"))["page"]()
    current = (DOCS / "blocks.md").read_text(encoding="utf-8") == page
    assert current, "docs/blocks.md is out of date. Run: python docs/generate_blocks.py"
