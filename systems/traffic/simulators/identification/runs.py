"""Runs of a plant, in parallel, each kept on disk as soon as it is done."""

from __future__ import annotations

import multiprocessing
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from loopwright.compose import Result, SimulationError, simulate
from loopwright.compose.errors import Message
from loopwright.compose.support.workers import as_executor, cores
from loopwright.systems.traffic.controllers.design import Controller, simulate_options
from loopwright.systems.traffic.plants.parts import blocks_of
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.simulators.identification.store import RunStore, Task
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

    def __post_init__(self) -> None:
        self._store = (
            None if self.folder is None else RunStore(self.folder, self.warnings.setdefault)
        )

    def run(self, jobs: Sequence[Job]) -> list[Result]:
        results: dict[int, Result] = {}
        tasks: dict[int, Task] = {}
        # A controller's seeds share its loop, which is then digested and compiled once.
        controllers = {id(controller): controller for _, controller, _ in jobs}
        loops = {key: self.scenario.diagram(each) for key, each in controllers.items()}
        for index, (name, controller, seed) in enumerate(jobs):
            loop = loops[id(controller)]
            task = Task(name, loop, seed, simulate_options(self.scenario, loop))
            if self._store and (stored := self._store.load(task)) is not None:
                results[index] = self._noted(stored)
            else:
                tasks[index] = task
        with self._pool(list(tasks.values())) as pool:
            for index, result in _completed(tasks, pool):
                if self._store:
                    self._store.save(tasks[index], result)
                results[index] = self._noted(result)
        return [results[index] for index in range(len(jobs))]

    def _noted(self, result: Result) -> Result:
        self.count += 1
        self.warnings |= dict.fromkeys(result.warnings)
        self.finished()
        return result

    @contextmanager
    def _pool(self, tasks: Sequence[Task]) -> Iterator[Executor | None]:
        if self.executor is not None:
            yield as_executor(self.executor)
            return
        count = min(self.workers or cores(), len(tasks))
        # Any other plant is done before a process has started.
        slow = any(isinstance(b, SimulatorPlant) for b in blocks_of(self.scenario.plant).values())
        if count < 2 or not slow or not _sendable(tasks):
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


def _completed(tasks: dict[int, Task], pool: Executor | None) -> Iterator[tuple[int, Result]]:
    if pool is None:
        yield from ((index, _simulated(task)) for index, task in tasks.items())
        return
    futures = {pool.submit(_simulated, task): index for index, task in tasks.items()}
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


def _simulated(task: Task) -> Result:
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", UserWarning)
        result = simulate(task.loop, seed=task.seed, **task.settings)
    told = [Message.of(each.message) for each in seen if issubclass(each.category, UserWarning)]
    result.warnings = list(dict.fromkeys([*result.warnings, *told]))
    return result


def _sendable(tasks: Sequence[Task]) -> bool:
    """Whether another process can rebuild these loops. One that is not forked imports anew."""
    try:
        data = pickle.dumps(tasks)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return sys.platform == "linux" or not (b"loopwright_user_" in data or b"__main__" in data)


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
