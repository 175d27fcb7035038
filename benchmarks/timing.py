"""Timing, and printing a figure beside its target."""

import time
from collections.abc import Callable
from typing import Any


def best(
    work: Callable[[], Any], repeats: int, clock: Callable[[], float] = time.process_time
) -> float:
    """The least time that the work takes, in CPU seconds unless another clock is given."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def at_most(what: str, figure: float, limit: float) -> None:
    print(
        f"| {what} | {figure:.3g} | at most {limit:g} | {'met' if figure <= limit else 'missed'} |"
    )


def at_least(what: str, figure: float, limit: float) -> None:
    print(
        f"| {what} | {figure:.4g} | at least {limit:g} | {'met' if figure >= limit else 'missed'} |"
    )


def shown(what: str, figure: float) -> None:
    print(f"| {what} | {figure:.3g} | none | |")


def in_turns(*works: Callable[[], Any], repeats: int = 12) -> list[float]:
    """The least CPU time of each work. They take turns, so that all meet the same load."""
    for work in works:
        work()
    rounds = [[best(work, 1) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]
