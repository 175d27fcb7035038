"""Draws the pictures of tuning.md by running that page's own code."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from loopwright.compose import simulate_batch

HERE = Path(__file__).parent
page = {}
text = (HERE.parent / "tuning.md").read_text(encoding="utf-8")
exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)), page)

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
masses = {"plant.mass": np.linspace(0.8, 1.2, 9)}
for label, diagram, colour in (("start", page["d"], "0.6"), ("tuned", page["best"].diagram, "C0")):
    runs = simulate_batch(diagram, 10, 0.04, params=masses)
    axes.plot(runs.t, runs["plant.y"].T, color=colour, linewidth=0.8)[0].set_label(label)
axes.axhline(1.02, color="C3", linestyle="--", linewidth=1, label="limit")
axes.set(xlabel="t (s)", ylabel="plant.y", xlim=(0, 10))
axes.legend(frameon=False, loc="lower right")
figure.savefig(HERE / "tuned.png", dpi=110)
page["found"].plot(HERE / "fitted.png")
