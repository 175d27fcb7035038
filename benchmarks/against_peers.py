"""loopwright beside C and five libraries, in one run, after checking that the states agree."""

import argparse
import json
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diagrams
import numpy as np
from peers import workloads as w
from timing import at_least, best

from loopwright.compose import simulate, simulate_batch

MEASURE = Path(__file__).parent / "peers" / "measure.py"
WORKLOADS = ("mfd", "chain", "batch")
NAMES = {"c": "C, gcc -O2", "c-vector": "C, vectorised", "casadi": "CasADi"}
AGREEMENT = 1e-6
PYTHON_STEPS = {"mfd": 1000, "chain": 100}
# About a second in all, as each peer gets.
PYTHON_REPEATS = 12
Costs = dict[str, dict[str, float]]


def own_runs(engine: str) -> dict[str, tuple[Callable[[], np.ndarray], int]]:
    """Each workload as a function, and the number of member-steps in it."""
    city, chain, lags = diagrams.mfd(), diagrams.chain(w.LAGS), [f"x{i}.y" for i in range(w.LAGS)]
    steps = PYTHON_STEPS if engine == "python" else {"mfd": w.MFD_STEPS, "chain": w.CHAIN_STEPS}

    def mfd():
        return simulate(city, steps["mfd"] * w.MFD_DT, w.MFD_DT, record=["plant.n"], engine=engine)

    def lag():
        return simulate(chain, steps["chain"] * w.CHAIN_DT, w.CHAIN_DT, record=lags, engine=engine)

    return {"mfd": (mfd, steps["mfd"]), "chain": (lag, steps["chain"])}


def batch(threads: int) -> Callable[[], object]:
    city, settings = diagrams.mfd(), {"record": ["plant.n"], "every": w.EVERY, "progress": False}
    starts = {"plant.x0": w.BATCH_STARTS}
    return lambda: simulate_batch(
        city, w.MFD_STEPS, w.MFD_DT, params=starts, threads=threads, **settings
    )


def states_of(workload: str, result: Any) -> np.ndarray:
    if workload == "chain":
        return np.column_stack([result[name] for name in result])
    return result["plant.n"]


def check_agreement(peer: str, workload: str, theirs: np.ndarray, ours: np.ndarray) -> None:
    gap = np.abs(theirs - ours[: len(theirs)]).max() / np.abs(ours).max()
    if not gap < AGREEMENT:
        raise SystemExit(f"{peer} differs from loopwright on {workload} by {gap:.2g}")


def measure(peers: str, out: Path) -> Costs:
    """Microseconds for a step of one member, by tool and workload."""
    compiled = own_runs("compiled") | {"batch": (batch(1), w.MFD_STEPS * w.MEMBERS)}
    costs: Costs = {"loopwright": {}, "loopwright, Python engine": {}}
    listed = subprocess.run([peers, MEASURE, "--list"], capture_output=True, check=True).stdout
    for workload, (run, steps) in compiled.items():
        ours = states_of(workload, run())
        costs["loopwright"][workload] = 1e6 * best(run, 3 if workload == "batch" else 30) / steps
        for peer in [name for name, offered in json.loads(listed).items() if workload in offered]:
            file = out / f"{peer}-{workload}.npz"
            subprocess.run([peers, MEASURE, peer, workload, file], capture_output=True, check=True)
            with np.load(file) as theirs:
                check_agreement(peer, workload, theirs["states"], ours)
                cost = 1e6 * theirs["seconds"] / theirs["steps"] / theirs["members"]
            costs.setdefault(NAMES.get(peer, peer), {})[workload] = float(cost)
            if peer == "pathsim":  # next to its rival, so that both meet the same load
                slow, count = own_runs("python")[workload]
                cost = 1e6 * best(slow, PYTHON_REPEATS) / count
                costs["loopwright, Python engine"][workload] = cost
    return costs


def chart(costs: Costs, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    tools = sorted(costs, key=lambda tool: -costs[tool]["mfd"])
    for axes, workload in zip(figure.subplots(1, 3, sharey=True), WORKLOADS, strict=True):
        values = [costs[tool].get(workload, np.nan) for tool in tools]
        colours = ["C0" if tool.startswith("loopwright") else "0.7" for tool in tools]
        bars = axes.barh(tools, values, color=colours, log=True)
        axes.bar_label(
            bars, ["" if np.isnan(v) else f"{float(f'{v:.3g}'):g}" for v in values], padding=2
        )
        axes.set(title=workload, xlabel="µs a step", xlim=(0.01, 25 * np.nanmax(values)))
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="the Python that has the peers installed")
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    costs = measure(arguments.peers, arguments.out)
    print("| µs a step | `mfd` | `chain` | `batch` |\n|---|---|---|---|")
    for tool, row in costs.items():
        cells = (f"{float(f'{row[x]:.3g}'):g}" if x in row else "" for x in WORKLOADS)
        print(f"| {tool} | {' | '.join(cells)} |")
    chart(costs, arguments.out / "speed.png")
    ours, pathsim = costs["loopwright"], costs["pathsim"]["mfd"]
    print("\n| Ratio | Measured | Target | |\n|---|---|---|---|")
    at_least("`mfd`, times faster than jaxonomy", costs["jaxonomy"]["mfd"] / ours["mfd"], 5)
    at_least("`mfd`, times faster than pathsim", pathsim / ours["mfd"], 500)
    # In turns, so that both meet the same load from the rest of the machine.
    runs = batch(1), batch(2)
    one, two = np.min([[best(run, 1, time.perf_counter) for run in runs] for _ in range(12)], 0)
    at_least("`batch`, two threads over one (wall time)", one / two, 1.7)
    python = costs["loopwright, Python engine"]["mfd"]
    at_least("Python engine on `mfd`, times faster than pathsim", pathsim / python, 1)


if __name__ == "__main__":
    main()
