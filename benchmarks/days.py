"""`trained` against the other controllers and against hindsight, on 40 days that it never saw.

Give scenarios' names to run only those. Each day's TTS goes to docs/figures/days.json.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

from loopwright.systems.traffic import (
    Estimate,
    best_plan,
    hindsight,
    load_scenario,
    planned_reference,
    run_seeds,
    tracking_controller,
    train_actor,
)

DAYS, TRAINING_SEEDS = range(40), range(5)
RESULTS = Path(__file__).parents[1] / "docs" / "figures" / "days.json"
# The last is the one to beat.
# On seven regions, `mpc` would take hours, and hindsight is left out.
RIVALS = {
    "twin-peak-days": ("open", "greedy", "fixed plan", "tpc", "mpc"),
    "city-peak-days": ("open", "greedy", "fixed plan", "tpc", "mpc"),
    "seven-region-days": ("open", "greedy"),
}


def build(scenario, name):
    if name == "fixed plan":
        return tracking_controller(planned_reference(best_plan(scenario)), None)
    if name.startswith("trained"):
        return train_actor(scenario, seed=int(name[-1])).controller(scenario)
    return scenario.controller(name)


def run(scenario, label, rivals):
    """The runs of one controller, and the CPU time that it took to prepare."""
    began = time.process_time()
    if label == "hindsight":
        return hindsight(scenario, DAYS, rivals), time.process_time() - began
    controller = build(scenario, label)
    seconds = time.process_time() - began
    return run_seeds(scenario, controller, DAYS), seconds


def measure(name):
    scenario, runs, rows = load_scenario(name), [], {}
    bound = ["hindsight"] if "mpc" in RIVALS[name] else []
    for label in [*RIVALS[name], *(f"trained {seed}" for seed in TRAINING_SEEDS), *bound]:
        found, seconds = run(scenario, label, runs)
        runs.append(found)
        rows[label] = {
            "tts": found.samples["tts"].round().astype(int).tolist(),
            "preparing": round(seconds, 1),
            "deciding": float(f"{np.nan_to_num(found.seconds_per_decision):.2g}"),
        }
    return rows


def share(tts, baseline):
    found, whole = Estimate.difference(tts, baseline), np.mean(baseline)
    return f"{found.mean / whole:+7.2%} ± {found.margin / whole:.2%}"


def report(name, rows):
    rival = RIVALS[name][-1]
    print(f"{name}: TTS, against {rival}, against hindsight, CPU to prepare and to decide")
    for label, row in rows.items():
        others = [rows[other]["tts"] for other in (rival, "hindsight") if other in rows]
        shares = "  ".join(share(row["tts"], other) for other in others)
        print(
            f"  {label:11} {np.mean(row['tts']):.4g}  {shares}"
            f"  {row['preparing']:5.1f} s  {row['deciding']:.2g} s",
            flush=True,
        )
    saved = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    RESULTS.write_text(json.dumps(saved | {name: rows}, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    for name in sys.argv[1:] or RIVALS:
        report(name, measure(name))
