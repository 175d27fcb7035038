"""Running the parts of a batch on an executor or a Dask cluster."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from typing import Any

import numpy as np

from loopwright.compose.errors import DiagramError, SimulationError
from loopwright.compose.simulation.lanes import LANES
from loopwright.compose.simulation.members import Job, Members, Notes, refused
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.workers import as_executor

# Enough parts to balance the workers' load, and few enough that sending each costs little.
MAX_PARTS = 64


def run_members(
    members: Members,
    executor: Any = None,
    threads: int | None = None,
    finished: Callable[[int], None] = lambda count: None,
) -> None:
    """Run all members and judge their accuracy: on the executor, or else in this process."""
    if executor is None:
        members.run(threads, finished)
        members.judge()
    else:
        _run_remotely(members, as_executor(executor), threads, finished)


def _run_remotely(
    members: Members, executor: Executor, threads: int | None, finished: Callable[[int], None]
) -> None:
    """Dask runs a part again if its worker is lost, so every member arrives."""
    # Whole groups of lanes, so that the results do not depend on where they ran.
    group = LANES if members.vectorised else 1
    size = group * -(-members.size // (group * MAX_PARTS))
    starts: dict[Future[tuple[Array | float, Notes]], int] = {}
    try:
        for start in range(0, members.size, size):
            part = members.job.part(slice(start, start + size))
            starts[executor.submit(_run_part, part, threads or 1)] = start
        for future in as_completed(list(starts)):
            start = starts.pop(future)
            table, notes = future.result()
            members.table[start : start + size] = table
            members.notes.merge(notes, start)
            finished(min(size, members.size - start))
    except BrokenExecutor as error:
        raise SimulationError(
            f"a worker was lost ({error}). A Dask client runs its members again; a pool cannot."
        ) from error
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        # Python's pickle has no one error for this, so only its text tells.
        if "pickle" not in str(error).lower():
            raise
        raise DiagramError(
            f"the diagram cannot be sent to another process ({error}). Define its blocks and "
            "functions at the top level of a module, or use threads= or a Dask client."
        ) from error
    finally:
        for future in starts:
            future.cancel()


def _run_part(job: Job, threads: int) -> tuple[Array | float, Notes]:
    try:
        members = Members(job)
    except DiagramError as error:
        # The batch as a whole was accepted, so only these members' own values are at fault.
        failure = refused("this member", error)
        return np.nan, Notes(failures=dict.fromkeys(range(len(job.seeds)), failure))
    reason = members.reason
    run_members(members, threads=threads)
    if members.reason != reason:  # a check failed here, of which the caller knows nothing
        members.notes.reasons.setdefault(0, members.reason)
    return members.table, members.notes
