"""Draws the pictures of first-loop.md by running the page's own code."""

import re
from contextlib import chdir
from pathlib import Path

HERE = Path(__file__).resolve().parent
page = (HERE.parent / "first-loop.md").read_text(encoding="utf-8")
names = {}
with chdir(HERE):
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), names)
(HERE / "loop.csv").unlink()
(HERE / "loop.svg").write_text(names["d"].to_svg(), encoding="utf-8")
(HERE / "subsystem.svg").write_text(names["picture"], encoding="utf-8")
