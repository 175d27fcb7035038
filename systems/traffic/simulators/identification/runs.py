"""Runs of a plant, in parallel, each kept on disk as soon as it is done."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from loopwright.compose import DataError, Diagram, DiagramError, Result, SimulationError, simulate
from loopwright.systems.traffic.controllers.design import Controller, run_settings
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.simulators.identification.fingerprint import fingerprint
from loopwright.systems.traffic.simulators.plants import SimulatorPlant

Job = tuple[str, Controller, int]
"""A name for the run's file, a controller and a seed."""


@dataclass
class Runner:
    """Runs a scenario's loops. `finished` is told of each run."""

    scenario: Scenario
    folder: Path | None = None
    workers: int | None = None
    executor: Any = None
    finished: Callable[[], object] = lambda: None
    count: int = field(default=0, init=False)
    warnings: dict[str, None] = field(default_factory=dict, init=False)

    def run(self, jobs: Sequence[Job]) -> list[Result]:
        results: dict[int, Result] = {}
        tasks, paths = {}, {}
        for index, (name, controller, seed) in enumerate(jobs):
            loop = self.scenario.diagram(controller)
            settings = run_settings(self.scenario, loop) | {"seed": seed}
            if self.folder is not None:
                stem = re.sub(r"\W+", "-", name).strip("-")
                paths[index] = self.folder / f"{stem}-{seed}-{fingerprint(loop, settings)}.npz"
                # A file that is missing or damaged is simply made again.
                with suppress(DataError):
                    results[index] = self._noted(Result.load(paths[index]))
            if index not in results:
                tasks[index] = loop, settings
        with self._pool(list(tasks.values())) as pool:
            for index, result in _completed(tasks, pool):
                if index in paths:
                    result.save(paths[index])
                results[index] = self._noted(result)
        return [results[index] for index in range(len(jobs))]

    def _noted(self, result: Result) -> Result:
        self.count += 1
        self.warnings |= dict.fromkeys(result.warnings)
        self.finished()
        return result

    @contextmanager
    def _pool(self, tasks: Sequence[Any]) -> Iterator[Any]:
        if self.executor is not None:
            given = self.executor
            given = given.get_executor(pure=False) if hasattr(given, "get_executor") else given
            if not hasattr(given, "submit"):
                raise DiagramError("executor must be a concurrent.futures executor or Dask client.")
            yield given
            return
        count = min(self.workers or _cores(), len(tasks))
        # Any other plant is done before a process has started.
        if count < 2 or not isinstance(self.scenario.plant, SimulatorPlant) or not _sendable(tasks):
            yield None
            return
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        others = set(multiprocessing.active_children())
        with ProcessPoolExecutor(count, context, _leave_interrupts_to_the_parent) as pool:
            try:
                yield pool
            except BaseException:
                for process in set(multiprocessing.active_children()) - others:
                    process.terminate()
                raise


def _completed(tasks: dict[int, Any], pool: Any) -> Iterator[tuple[int, Result]]:
    if pool is None:
        yield from ((index, _simulated(*task)) for index, task in tasks.items())
        return
    futures = {pool.submit(_simulated, *task): index for index, task in tasks.items()}
    try:
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    except BrokenExecutor as error:
        raise SimulationError(
            f"a worker was lost ({error}). The finished runs are kept: start again to go on."
        ) from error
    except Exception:
        for future in futures:
            future.cancel()
        raise


def _simulated(loop: Diagram, settings: dict[str, Any]) -> Result:
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", UserWarning)
        result = simulate(loop, **settings)
    told = [str(each.message) for each in seen if issubclass(each.category, UserWarning)]
    result.warnings = list(dict.fromkeys([*result.warnings, *told]))
    return result


def _cores() -> int:
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1


def _sendable(tasks: Sequence[Any]) -> bool:
    """Whether another process can rebuild these loops. One that is not forked imports anew."""
    try:
        data = pickle.dumps(tasks)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return sys.platform == "linux" or not (b"loopwright_user_" in data or b"__main__" in data)


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
