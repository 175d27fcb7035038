"""Draws days.png from days.json, which `python benchmarks/days.py` writes."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

HERE = Path(__file__).parent
measured = json.loads((HERE / "days.json").read_text())
results = {name: measured[name] for name in ("twin-peak-days", "city-peak-days")}
figure, panels = plt.subplots(1, len(results), figsize=(9, 3.2), layout="constrained")
jitter = np.random.default_rng(0).uniform(-0.22, 0.22, 40)
for axes, name in zip(panels, results, strict=True):
    tts = {label: np.array(row["tts"]) for label, row in results[name].items()}
    best = tts.pop("hindsight")
    shown = {k: v for k, v in tts.items() if not k.startswith("trained")}
    shown = dict(sorted(shown.items(), key=lambda item: -item[1].mean()))
    shown["trained"] = tts["trained 0"]
    for row, (label, values) in enumerate(shown.items()):
        colour = "C0" if label == "trained" else "0.6"
        mean = 100 * (values.mean() / best.mean() - 1)
        axes.barh(row, mean, 0.7, color=colour, alpha=0.35)
        axes.plot(100 * (values / best - 1), row + jitter, ".", color=colour, ms=4)
        text = f"{mean:.2f}%" if mean < 1 else f"{mean:.1f}%"
        axes.text(1.01, row, text, transform=axes.get_yaxis_transform(), va="center", size=9)
    axes.set_yticks(range(len(shown)), shown)
    axes.invert_yaxis()
    axes.set_xlim(left=0)
    axes.set_title(name, size=11)
    axes.spines[["top", "right"]].set_visible(False)
figure.supxlabel(
    "Time spent over the best gates with hindsight (%). A dot is a day, a bar all 40.",
    size=10,
)
figure.savefig(HERE / "days.png", dpi=110)
