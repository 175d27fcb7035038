"""Draws the picture of python-control.md by running the page's own code."""

import re
from contextlib import chdir
from pathlib import Path

HERE = Path(__file__).resolve().parent
page = (HERE.parent / "python-control.md").read_text(encoding="utf-8")
with chdir(HERE):
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), {})
