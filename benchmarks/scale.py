"""What it costs to start, to compile, to repeat and to verify."""

import gc
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import diagrams
from timing import at_least, at_most, best

from loopwright.blocks import Function
from loopwright.compose import Diagram, simulate, verify
from loopwright.systems.traffic import load_scenario
from loopwright.systems.traffic.studies.properties import loop_properties, search_options


def first_run(build: Callable[[], Diagram], record: list[str]) -> float:
    """Seconds to build, validate, compile and take one step."""
    return best(lambda: simulate(build(), 0.01, 0.01, record=record), 1)


def chain(lags: int) -> float:
    return first_run(lambda: diagrams.chain(lags), [f"x{i}.y" for i in range(lags)])


def command(*words: str) -> float:
    run = lambda: subprocess.run(words, check=True, capture_output=True)  # noqa: E731
    return best(run, 2, time.perf_counter)


def working_memory(steps: int) -> float:
    """Megabytes at the peak, beyond the recorded arrays."""
    d = diagrams.mfd()
    simulate(d, 1, 1, record=["plant.n"])
    tracemalloc.start()
    result = simulate(d, steps, 1, record=["plant.n"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - result.t.nbytes - result["plant.n"].nbytes) / 1e6


def growth_per_compilation() -> float:
    """Kilobytes that stay after each new compilation, once the caches are full."""

    def scaled(factor: int) -> Function:
        return Function(lambda u: factor * u)

    sizes = []
    for factor in range(400):
        simulate(diagrams.chain(1).replace("k0", scaled(factor)), 0, 1)
        if factor % 200 == 199:
            gc.collect()
            sizes.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    return (sizes[1] - sizes[0]) / 200


def scenarios_a_second() -> float:
    scenario = load_scenario("example1")
    d = scenario.diagram("tpc")
    spec = " and ".join(loop_properties(scenario, d.signals()).values())
    verify.assert_holds(d, spec, cases=100, **search_options(scenario))
    start = time.perf_counter()
    verdict = verify.assert_holds(d, spec, cases=1000, **search_options(scenario))
    return verdict.cases / (time.perf_counter() - start)


def main() -> None:
    import control  # noqa: F401 - imports are no part of the times below

    chain(1)
    print(f"Memory kept by a new compilation: {growth_per_compilation():.1f} kB\n")
    print("| Work | Measured | Target | |\n|---|---|---|---|")
    at_most("Compile `mfd` (s)", first_run(diagrams.mfd, ["plant.n"]), 0.3)
    thousand = chain(1000)
    at_most("Build, validate and compile 1000 lags (s)", thousand, 3)
    at_most("Cost of a lag at 10000 lags, over that at 1000", chain(10000) / thousand / 10, 1.5)
    at_most(
        "Compile a dense 200-state `LTI` (s)",
        first_run(lambda: diagrams.dense(200), ["plant.y"]),
        10,
    )
    at_most("Compile a 30-region city (s)", first_run(lambda: diagrams.city(5, 6), ["plant.n"]), 10)
    d, params = diagrams.mfd(), {"plant.x0": [1, 2, 3, 4], "demand.value": [1, 1, 1, 1]}
    repeat = best(lambda: simulate(d, 1, 1, params=params, record=["plant.n"]), 200)
    at_most("A repeat `simulate` with new `params` (ms)", 1e3 * repeat, 1)
    at_most("Memory beyond the recording, 180000 steps of `mfd` (MB)", working_memory(180_000), 1)
    at_most("The same at ten times the steps (MB)", working_memory(1_800_000), 1)
    imports = command(sys.executable, "-c", "import loopwright.compose, loopwright.blocks")
    at_most("Start Python and import `compose` and `blocks` (s)", imports, 0.5)
    with tempfile.TemporaryDirectory() as out:
        demo = command(
            str(Path(sys.executable).with_name("loopwright")), "run", "example1", "--out", out
        )
    at_most("The whole demo (s)", demo, 20)
    at_least("Five-hour Example 1 scenarios verified a second", scenarios_a_second(), 200)


if __name__ == "__main__":
    main()
