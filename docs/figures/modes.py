"""Draws the pictures of modes.md by running the page's own code."""

import re
from contextlib import chdir
from pathlib import Path

HERE = Path(__file__).resolve().parent
page = (HERE.parent / "modes.md").read_text(encoding="utf-8")
first, *others = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
names = {}
with chdir(HERE):
    exec(first, names)
    (HERE / "thermostat.svg").write_text(names["d"].to_svg(), encoding="utf-8")
    exec("\n".join(others), names)
