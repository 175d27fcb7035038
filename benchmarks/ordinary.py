"""What tables, branches, events, delays and the implicit solver cost, beside a plain loop."""

import math
from collections.abc import Callable

import diagrams
import numpy as np
from timing import at_most, best, in_turns

from loopwright.blocks import Delay, Function, Lookup, Relay, Sine, Table
from loopwright.compose import Diagram, simulate, simulate_batch
from loopwright.compose.runtime import watch

DT, STEPS, POINTS, MEMBERS = 0.01, 100_000, 100_000, 1024


def run(d: Diagram, solver: str = "rk4") -> Callable[[], object]:
    return lambda: simulate(d, STEPS * DT, DT, solver=solver, record=["plant.y"])


def batch(d: Diagram, members: int, steps: int) -> Callable[[], object]:
    params = {"k.gain": np.linspace(0.4, 0.6, members)}
    options = {"record": ["plant.y"], "every": steps, "threads": 1, "progress": False}
    return lambda: simulate_batch(d, steps * DT, DT, params=params, **options)


def with_if(u: float) -> float:
    if u > 0.2:
        return 0.2 + math.tanh(u - 0.2)
    return max(u, -0.3)


def with_where(u: float) -> float:
    return np.where(u > 0.2, 0.2 + np.tanh(u - 0.2), np.maximum(u, -0.3))


def ratio(first: Callable[[], object], second: Callable[[], object]) -> float:
    return np.divide(*in_turns(first, second))


def unwatched(d: Diagram) -> Callable[[], object]:
    """A run of a copy whose list of steps to check is emptied."""
    copy = d.copy()
    run(copy)()
    for timetable in copy._model.cache.timetables.values():
        timetable.checks[:] = watch.NEVER
    return run(copy)


def main() -> None:
    plain, random = diagrams.plain, np.random.default_rng(0)
    base = run(plain())
    step = in_turns(base)[0] / STEPS
    print(f"A step of `plain` takes {1e9 * step:.3g} ns.\n")
    print("| Ratio | Measured | Target | |\n|---|---|---|---|")
    even = np.linspace(-1, 1, POINTS)
    for name, points in (("even", even), ("uneven", np.sort(random.uniform(-1, 1, POINTS)))):
        looked_up = run(plain(Lookup(points, np.tanh(points))))
        at_most(f"A lookup of 100,000 {name} points, over `plain`", ratio(looked_up, base), 5)
    times = np.sort(random.uniform(0, STEPS * DT, POINTS))
    logged = run(plain(source=Table(times, np.sin(times), "linear")))
    at_most("A source table of 100,000 uneven points, over `plain`", ratio(logged, base), 5)
    twins = (run(plain(Function(function))) for function in (with_if, with_where))
    at_most("A function with `if` and `math`, over its NumPy twin", ratio(*twins), 1.5)
    at_most("The implicit solver, over RK4", ratio(run(plain(), "implicit"), base), 30)
    # The same relay, with a band that the signal crosses and with one that it does not.
    busy, idle = (
        run(plain(Relay(-band, band, off=-1.0), Sine(frequency=5.0))) for band in (0.1, 9)
    )
    cost = np.subtract(*in_turns(busy, idle)) / len(busy().events)
    at_most("One event, in steps of `plain`", cost / step, 200)
    member = in_turns(batch(plain(), MEMBERS, 1))[0] / MEMBERS
    at_most("Setting up one member of a batch, in steps of `plain`", member / step, 500)
    late, prompt = (batch(plain(middle), 64, 20_000) for middle in (Delay(0.5), None))
    at_most("A batch with a `Delay`, over one without", ratio(late, prompt), 2)
    at_most("`plain` with its error watched, over without", ratio(base, unwatched(plain())), 1.1)
    many, few = (
        best(lambda: simulate(diagrams.gains(next(counts)), 1, 0.1), 3)  # noqa: B023
        for counts in (iter(range(3000, 3003)), iter(range(300, 303)))
    )
    at_most("Compiling 3000 gains in series, over 300", many / few, 12)


if __name__ == "__main__":
    main()
