"""What a gradient of `mfd` costs, in runs, beside JAX."""

import argparse
import json
import subprocess
from pathlib import Path

import diagrams
import numpy as np
from peers import workloads as w
from timing import at_most, best, in_turns

from loopwright.blocks import Gain
from loopwright.compose import Diagram, gradient, simulate

WITH_JAX = Path(__file__).parent / "peers" / "with_jax.py"
COST, AGREEMENT = "plant.time_spent", 1e-6


def with_hidden_layer() -> Diagram:
    """`mfd` whose gain is the product of a 2 × 167 and a 167 × 4 matrix: 1002 parameters."""
    d = diagrams.mfd()
    d.disconnect("gain.u")
    d.connect("error.y", d.add("hidden", Gain(w.HIDDEN)).u)
    d.connect("hidden.y", "gain.u")
    return d.with_params({"gain.gain": w.GAIN @ np.linalg.pinv(w.HIDDEN)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", help="the Python that has JAX installed")
    peers = parser.parse_args().peers
    settings = {"t_end": w.MFD_STEPS * w.MFD_DT, "dt": w.MFD_DT}
    cases = {
        8: (diagrams.mfd(), ["gain.gain"]),
        1002: (with_hidden_layer(), ["gain.gain", "hidden.gain"]),
    }
    ratios = {}
    print("| Parameters | Tool | First gradient (s) | Each later one (ms) |\n|---|---|---|---|")
    for count, (d, wrt) in cases.items():

        def slopes(d: Diagram = d, wrt: list[str] = wrt) -> np.ndarray:
            return gradient(d, COST, wrt, **settings)[1]["gain.gain"]

        first = best(slopes, 1)
        later, run = in_turns(slopes, lambda d=d: simulate(d, record=["plant.n"], **settings))
        ratios[count] = later / run
        print(f"| {count} | loopwright | {first:.2g} | {1e3 * later:.3g} |")
        if peers:
            output = subprocess.run([peers, WITH_JAX, str(count)], capture_output=True, check=True)
            jax = json.loads(output.stdout)
            gap = np.abs(slopes() - jax["slopes"]).max() / np.abs(slopes()).max()
            if not gap < AGREEMENT:
                raise SystemExit(f"JAX's slopes differ from loopwright's by {gap:.2g}")
            print(f"| {count} | JAX | {jax['first']:.2g} | {1e3 * jax['later']:.3g} |")
    print("\n| Ratio | Measured | Target | |\n|---|---|---|---|")
    for count, ratio in ratios.items():
        at_most(f"A gradient by {count} parameters, in runs of the same diagram", ratio, 8)


if __name__ == "__main__":
    main()
