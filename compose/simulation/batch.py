"""Running a batch: its arguments, its progress and its result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DiagramError, by_name
from loopwright.compose.results.batch import BatchResult
from loopwright.compose.runtime.settings import RunSettings, check_seed, check_whole
from loopwright.compose.simulation.members import Job, Members
from loopwright.compose.simulation.remote import run_members
from loopwright.compose.simulation.single import warn
from loopwright.compose.support.progress import counting


def simulate_batch(
    diagram: Diagram,
    t_end: float,
    dt: float,
    *,
    solver: str = "rk4",
    engine: str = "auto",
    seed: int | Sequence[int] = 0,
    params: Mapping[str, Any] | None = None,
    record: Sequence[str] | None = None,
    every: int = 1,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    substeps: int = 1,
    rtol: float | None = None,
) -> BatchResult:
    """Run a diagram many times with one compilation.

    Parameters
    ----------
    diagram, t_end, dt, solver, engine, record, every, substeps, rtol
        As for `simulate`. Under `rtol` each member takes its own steps, and fails if it cannot
        meet it.
    seed : int or sequence of int
        One seed for all members, or one for each.
    params : mapping, optional
        As for `simulate`, but each value has a leading member axis.
    threads : int, optional
        By default, every core.
    executor : optional
        A `concurrent.futures` executor or a Dask client, to run the members on.
    progress : bool, optional
        By default a batch that lasts over a second shows its progress, if stderr is a terminal.

    Returns
    -------
    BatchResult
        Each signal has a leading member axis. A member that fails is listed in `failures`.

    Warns
    -----
    AccuracyWarning
        Once, if the step is too long for some members. `BatchResult.warnings` has each one's.

    Examples
    --------
    >>> from loopwright.blocks import ODE
    >>> d = Diagram()
    >>> decay = d.add("decay", ODE(lambda x: -x, 1.0))
    >>> runs = simulate_batch(d, t_end=1.0, dt=0.01, params={"decay.x0": [1.0, 2.0]})
    >>> print(runs[decay.y][:, -1].round(3))
    [0.368 0.736]
    """
    params = by_name("params", params, '{"k.gain": [1.0, 2.0]}')
    seeds = _seeds(seed, params)
    settings = RunSettings(t_end, dt, solver, engine, every, substeps, rtol)
    for each in set(seeds):
        check_seed(each)
    if threads is not None:
        check_whole("threads", threads)
    members = Members(Job(diagram, settings, record, seeds, params))
    with counting(f"{members.size} runs", members.size, progress) as finished:
        run_members(members, executor, threads, finished)
    notes = members.notes
    if doubted := sorted(notes.warnings.keys() - notes.failures.keys()):
        warn(
            [
                f"{len(doubted)} of {members.size} members are in doubt. In member {doubted[0]},",
                *notes.warnings[doubted[0]],
            ]
        )
    return members.result()


def _seeds(seed: Any, params: Mapping[str, Any]) -> list[Any]:
    """One seed for each member, once all arguments agree on how many there are."""
    sizes = {}
    for name, values in (params if np.ndim(seed) == 0 else {**params, "seed": seed}).items():
        if not isinstance(values, list | tuple | range) and np.ndim(values) == 0:
            raise DiagramError(
                f"params: {name} needs one value for each member, not {values!r}. "
                "For a value that all share, use diagram.with_params(...)."
            )
        sizes[name] = len(values)
    counts = set(sizes.values()) or {1}
    if len(counts) > 1 or 0 in counts:
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise DiagramError(f"give the same number of members, at least one, for each: {listed}.")
    return [seed] * counts.pop() if np.ndim(seed) == 0 else np.asarray(seed).tolist()
