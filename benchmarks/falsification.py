"""The chasing cars of the ARCH competition: `search` beside uniform sampling and CMA-ES.

CMA-ES needs the package `cma`. Give the names of specifications to run only those.
"""

import importlib.util
import sys
import warnings

import numpy as np

from loopwright.blocks import Constant, Table
from loopwright.compose import AccuracyWarning, Diagram, simulate_batch, verify
from loopwright.systems import ChasingCars

SEEDS, BUDGET, PIECES, BATCH = range(10), 1500, 20, 16
RUN = {"t_end": 100.0, "dt": 0.1}
PEDALS = ("throttle", "brake")
FIRST, LAST = "cars.gap[car2]", "cars.gap[car5]"
SPECS = {
    "CC1": f"always[0,100]({LAST} <= 40)",
    "CC2": f"always[0,70] eventually[0,30]({LAST} >= 15)",
    "CC3": f"always[0,80](always[0,20]({FIRST} <= 20) or eventually[0,20]({LAST} >= 40))",
    "CC4": f"always[0,65] eventually[0,30] always[0,5]({LAST} >= 8)",
    "CC5": f"always[0,72] eventually[0,8](always[0,5]({FIRST} >= 9) -> always[5,20]({LAST} >= 9))",
    "CCx": "always[0,50](cars.gap > 7.5)",
}


def platoon(source: Constant | Table) -> Diagram:
    d = Diagram()
    d.add("cars", ChasingCars())
    for pedal in PEDALS:
        d.connect(d.add(pedal, source).y, f"cars.{pedal}")
    return d


FREE = platoon(Constant(0.0))
TABLED = platoon(Table(np.arange(PIECES) * RUN["t_end"] / PIECES, np.zeros(PIECES)))


def margins(spec: str, points: np.ndarray) -> np.ndarray:
    params = {f"{p}.values": x for p, x in zip(PEDALS, np.hsplit(points, 2), strict=True)}
    batch = simulate_batch(TABLED, **RUN, params=params, record=["cars.gap"])
    return verify.check(batch, spec).robustness


def searched(spec: str, seed: int) -> int | None:
    inputs = dict.fromkeys(PEDALS, verify.Pieces(0, 1, PIECES))
    verdict = verify.search(FREE, spec, inputs=inputs, cases=BUDGET, seed=seed, **RUN)
    return None if verdict else verdict.cases


def uniform(spec: str, seed: int) -> int | None:
    random = np.random.default_rng(seed)
    for runs in range(BATCH, BUDGET + 1, BATCH):
        if margins(spec, random.random((BATCH, 2 * PIECES))).min() < 0:
            return runs
    return None


def cma_es(spec: str, seed: int) -> int | None:
    import cma

    options = {"bounds": [0, 1], "popsize": BATCH, "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(np.full(2 * PIECES, 0.5), 0.3, options)
    for runs in range(BATCH, BUDGET + 1, BATCH):
        points = strategy.ask()
        found = margins(spec, np.array(points))
        if found.min() < 0:
            return runs
        strategy.tell(points, found.tolist())
    return None


def main() -> None:
    warnings.simplefilter("ignore", AccuracyWarning)
    methods = {
        "`search`": searched,
        "Uniform": uniform,
    } | ({"CMA-ES": cma_es} if importlib.util.find_spec("cma") else {})
    print(f"Seeds falsified of {len(SEEDS)}, and their mean runs to the end of the batch:\n")
    print(f"| | {' | '.join(methods)} |\n|---{'|---' * len(methods)}|")
    for name in sys.argv[1:] or SPECS:
        cells = []
        for method in methods.values():
            runs = [count for seed in SEEDS if (count := method(SPECS[name], seed))]
            cells.append(f"{len(runs)} ({np.mean(runs):.0f})" if runs else "0")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
