"""Running many cases for a search: a chunk at a time in bounded memory, where some may fail."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from loopwright.compose.diagram import model_of
from loopwright.compose.errors import DiagramError, LoopwrightError
from loopwright.compose.results.batch import BatchResult
from loopwright.compose.simulation.lanes import LANES
from loopwright.compose.simulation.members import Job, Members
from loopwright.compose.support.arrays import Array

# The values that one chunk may record: 64 MB.
MAX_VALUES = 2**23
# More members than this in a chunk gain no speed.
MAX_MEMBERS = 1024


def map_cases(
    job: Job, measure: Callable[[BatchResult], Array], shape: tuple[int, ...] = ()
) -> tuple[Array, LoopwrightError | None]:
    """What `measure` gives for each member, of this `shape`, and one failure if there was any.

    A member that fails, or that a block refuses, gets NaN. The failure is a `DiagramError` if a
    whole chunk could not start. No warning is given, as a search tries wild values.
    """
    found = np.full((len(job.seeds), *shape), np.nan)
    failure: LoopwrightError | None = None
    for part in chunks([job]):
        try:
            with warnings.catch_warnings(action="ignore"):
                members = Members(job.part(part))
                members.run(None)
                failed = sorted(members.notes.failures)
                if len(failed) == members.size:
                    # The search may end with this failure, so let it say if the step is to blame.
                    members.judge(failed[-1:])
        except DiagramError as error:
            failure = error
            continue
        found[part] = measure(members.result())
        if failed:
            found[part][failed], failure = np.nan, members.notes.failures[failed[-1]]
    return found, failure


def chunks(jobs: Sequence[Job], max_values: int = MAX_VALUES) -> Iterator[slice]:
    """The members to run at once, in jobs that have the same members."""
    values = sum(job.settings.rows * _width(job) for job in jobs)
    size = min(max_values // max(values, 1), MAX_MEMBERS)
    # Whole groups of lanes, so that no result depends on the size of the chunks.
    size = size // LANES * LANES or max(size, 1)
    return (slice(start, start + size) for start in range(0, len(jobs[0].seeds), size))


def _width(job: Job) -> int:
    """The values in a row. A name that is unknown counts for nothing, as its batch refuses it."""
    model = model_of(job.diagram)
    aliases = model.aliases | model.input_aliases
    kinds = (model.types.get(aliases.get(name, name)) for name in job.record or ())
    return sum(math.prod(kind.shape) for kind in kinds if kind is not None)
