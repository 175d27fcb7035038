"""What the checks of a run cost, beside the same run with them patched out."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any
from unittest.mock import patch

import diagrams
from timing import at_most, best, shown

from loopwright.blocks import ODE, AdditiveNoise
from loopwright.compose import Diagram, simulate
from loopwright.compose.compiler import program
from loopwright.compose.compiler.step import frame, kernels
from loopwright.compose.simulation import single

# Each turn is brief, so that some meet no load from the rest of the machine.
TURNS = 150


def no_second_look() -> AbstractContextManager[object]:
    return patch.object(single, "is_suspect", lambda run: False)


@contextmanager
def no_checks() -> Iterator[None]:
    """What is compiled and run inside has no watch, no test for NaN and no check of its traces."""
    with (
        no_second_look(),
        patch.object(program, "Budget", lambda *arguments: None),
        patch.object(program.Compilation, "holds", lambda *arguments, **options: True),
        patch.object(frame, "Watch", lambda *arguments: None),
        patch.object(frame.Frame, "fail", lambda *arguments: None),
        patch.object(kernels.Kernels, "_all_finite", lambda self, values: 1.0),
    ):
        yield


def ratio(
    build: Callable[[], Diagram],
    without: Callable[[], AbstractContextManager[object]],
    runs: int,
    turns: int = TURNS,
    **settings: Any,
) -> float:
    """Time with the checks over time `without`. A check may come only once in several `runs`."""

    def seconds(d: Diagram) -> float:
        return best(lambda: [simulate(d, **settings).seed for _ in range(runs)], 1)

    # Each diagram keeps the code that it was first compiled to.
    checked, bare, times = build(), build(), []
    for _ in range(turns):
        with without():
            plain = seconds(bare)
        times.append((seconds(checked), plain))
    with_them, without_them = map(min, zip(*times, strict=True))
    return with_them / without_them


def van_der_pol() -> Diagram:
    d = Diagram()
    d.add("plant", ODE(lambda x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], [2.0, 0.0]))
    return d


def noisy() -> Diagram:
    return diagrams.plain(AdditiveNoise(1.0, period=0.01))


def main() -> None:
    print("| Ratio | Measured | Target | |\n|---|---|---|---|")
    mfd = {"dt": 1.0, "record": ["plant.n"]}
    long = ratio(diagrams.mfd, no_checks, 3, t_end=18_000, **mfd)
    at_most("18,000 steps of `mfd` with all checks, over none", long, 1.1)
    params = {"plant.x0": [1, 2, 3, 4], "demand.value": [1, 1, 1, 1]}
    swept = ratio(diagrams.mfd, no_checks, 50, t_end=10, params=params, **mfd)
    at_most("A repeated run of 10 steps with new `params`, with all checks, over none", swept, 1.5)
    short = ratio(diagrams.mfd, no_checks, 50, t_end=10, **mfd)
    at_most("The same with no `params`", short, 1.5)
    euler = {"solver": "euler", "record": ["plant.y"]}
    nonlinear = ratio(van_der_pol, no_second_look, 1, turns=15, t_end=100, dt=1e-4, **euler)
    shown("A million `euler` steps of Van der Pol with the second look, over without", nonlinear)
    linear = ratio(noisy, no_second_look, 1, turns=15, t_end=10_000, dt=0.01, **euler)
    shown("The same for `plain` with noise", linear)


if __name__ == "__main__":
    main()
