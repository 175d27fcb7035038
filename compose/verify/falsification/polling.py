"""Whether the blocks that act once a step stand for something in continuous time.

A relay that looks at its input each step switches late, and a smaller `dt` mends that. A counter of
steps would become another block, so for it the step may only be cut inside. A block says which it
is by `polls`. One that does not say is judged by what it does in the cases at hand.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.diagram import model_of
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.equations import BoundCall, Equations, Values
from loopwright.compose.results.result import Result
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.simulation.cases import chunks
from loopwright.compose.simulation.lanes import LANES
from loopwright.compose.simulation.members import Job, Members

# An update polls if it changes nothing more after this many calls with the same inputs.
REPEATS = 6
# It is tried at up to this many of a run's rows, since each try calls Python.
TRIED_ROWS = 8
# And in this many cases, which cost no more than one.
TRIED_CASES = LANES
# The most steps of a run that are recorded for it.
MAX_STEPS = 1_000_000


def needs_smaller_dt(jobs: Sequence[Job]) -> bool:
    """Whether some block polls in these runs, so that cutting the step inside is not enough."""
    nodes = [node for job in jobs for node in model_of(job.diagram).nodes.values()]
    each_step = any(node.period is None and "update" in node.calls for node in nodes)
    return each_step and allows_smaller_dt(jobs)


def allows_smaller_dt(jobs: Sequence[Job]) -> bool:
    """Whether a smaller `dt` leaves the meaning of every block as it is in these runs."""
    return not any(map(_counts_steps, jobs))


def _counts_steps(job: Job) -> bool:
    model = model_of(job.diagram)
    if any(node.period is None and node.randoms for node in model.nodes.values()):
        return True
    undeclared = []
    for update in Equations(model).of("update"):
        node = model.nodes[update.call.path]
        if node.period is not None or "dt" in update.call.reads or node.polls:
            continue
        if node.polls is False or node.opaque or node.effect:
            return True
        undeclared.append(update)
    return bool(undeclared) and not _all_come_to_rest(job, undeclared)


def _all_come_to_rest(job: Job, updates: list[BoundCall]) -> bool:
    """Run some of the cases, and try each update on values that it met there."""
    model, settings = model_of(job.diagram), job.settings
    names = {name for update in updates for name in (*update.sources, *update.targets)}
    t_end = settings.t_end if settings.steps <= MAX_STEPS else MAX_STEPS * settings.dt
    tried = replace(
        job.part(slice(TRIED_CASES)),
        settings=replace(settings, t_end=t_end, every=1),
        record=sorted(names - {"t", "t_mid"}),
    )
    for part in map(tried.part, chunks([tried])):
        try:
            members = Members(part)
            members.run(None)
        except DiagramError:
            return False
        batch = members.result()
        for member in range(batch.size):
            if member in batch.failures and batch.failures[member].block is None:
                continue  # its blocks refused it, so it has no rows
            run, blocks = batch.member(member), RunConfig(model, part.params_of(member)).blocks
            for update in updates:
                for values in _where_it_acted(update, run, settings.dt):
                    if not _comes_to_rest(update, blocks[update.call.path], values):
                        return False
    return True


def _where_it_acted(update: BoundCall, run: Result, dt: float) -> Iterator[Values]:
    """What an update read at some of the rows at which it changed its states."""
    states = np.hstack([run[name].reshape(len(run.t), -1) for name in update.targets])
    rows = np.flatnonzero((abs(np.diff(states, axis=0)) > 0).any(axis=1))
    for row in rows[:: max(1, math.ceil(len(rows) / TRIED_ROWS))]:
        t = run.t[row]
        yield {"t": t, "t_mid": t + dt / 2} | {name: run[name][row] for name in run}


def _comes_to_rest(update: BoundCall, block: Block, values: Values) -> bool:
    """Whether an update soon changes nothing more, while what else it reads stays the same."""
    for _ in range(REPEATS):
        try:
            with np.errstate(all="ignore"):
                states = update.apply(block, [values[name] for name in update.sources])
        except (ArithmeticError, LookupError, ValueError):
            return False
        if all(map(np.array_equal, states, (values[name] for name in update.targets))):
            return True
        values = values | dict(zip(update.targets, states, strict=True))
    return False
