"""Episodes from a log, which may have gaps."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from loopwright.blocks.adp.data.episodes import Episode, as_rows
from loopwright.blocks.adp.errors import LearningError
from loopwright.compose import DataError
from loopwright.compose.support.arrays import Array
from loopwright.compose.tables.log import read_rows
from loopwright.compose.tables.table import TableFile
from loopwright.compose.tables.times import time_column

# A longer step, against the median one, means that a row is missing.
GAP_OVER_USUAL_STEP = 1.5
# A change of the reference that is this many times those around it is a jump.
JUMP_OVER_USUAL_CHANGE = 10.0


def read_log(
    path: str | os.PathLike[str],
    *,
    state: str | Sequence[str],
    input: str | Sequence[str],
    time: str = "t",
    reference: str | Sequence[str] = (),
    feedforward: str | Sequence[str] = (),
    longest_step: float | None = None,
    breaks: ArrayLike = (),
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[Episode]:
    """Episodes from the named columns of a CSV or xlsx file, cut as `split_log` does.

    An empty cell is a gap. Times keep the log's unit, with a warning if that is not seconds: a
    discount, `longest_step`, `breaks` and the learned value are then in that unit too.

    Parameters
    ----------
    path : path
        The file.
    state, input : str or sequence of str
        The columns of the states, and of the inputs that were applied.
    time : str
        The column of times. By default `t`, `time` or the like. Clock times become seconds.
    reference : str or sequence of str
        A column for each state, or none.
    feedforward : str or sequence of str
        A column to subtract from each input, or none.
    longest_step, breaks
        As for `split_log`.
    decimal : {".", ","}, optional
        The decimal mark, for a file that leaves it open.
    sheet : str, optional
        A workbook's sheet. By default the one that has the columns.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "log.csv")
    ...     _ = path.write_text("t,x,u\\n0,1,0\\n1,2,0\\n2,,0\\n3,4,0\\n4,5,0\\n")
    ...     [episode.t.tolist() for episode in read_log(path, state="x", input="u")]
    [[0.0, 1.0], [3.0, 4.0]]
    """
    states, inputs, references, steady = (
        [names] if isinstance(names, str) else list(names)
        for names in (state, input, reference, feedforward)
    )
    if not (states and inputs):
        raise LearningError("name at least one state column and one input column.")
    if len(references) not in (0, len(states)) or len(steady) not in (0, len(inputs)):
        raise LearningError(
            "name a reference column for each state, or none, "
            "and a feedforward column for each input, or none."
        )
    names = list(dict.fromkeys([*states, *inputs, *references, *steady]))
    file = TableFile(path, [time, *names], decimal=decimal, sheet=sheet)
    clock = time_column(file, time)
    log = read_rows(file, names, time=clock, times_in="own unit")
    for name in names:
        if name != time and file.heading(name) == file.heading(clock):
            raise DataError(
                f"{path}: the column {file.heading(name)} would be both {name!r} and the time. "
                "Give each a column of its own."
            )

    def columns(wanted: list[str]) -> Array:
        return log.values[:, [names.index(name) for name in wanted]]

    try:
        return split_log(
            log.t,
            columns(states),
            columns(inputs) - (columns(steady) if steady else 0.0),
            columns(references) if references else None,
            longest_step=longest_step,
            breaks=breaks,
        )
    except LearningError as error:
        raise LearningError(f"{path}: {error}") from None


def split_log(
    t: ArrayLike,
    x: ArrayLike,
    u: ArrayLike,
    reference: ArrayLike | None = None,
    *,
    longest_step: float | None = None,
    breaks: ArrayLike = (),
) -> list[Episode]:
    """Cut a log into episodes, leaving out each interval that cannot be learned from.

    Those are intervals with a missing value, where time runs backwards or more than
    `longest_step` passes (default: 1.5 usual steps), where the reference jumps, or that reach
    one of the times in `breaks`, at which something outside the log changed.

    Parameters
    ----------
    t, x, u : array_like
        Times, states and applied inputs, with one row for each instant. NaN is a gap.
    reference : array_like, optional
        The reference of the states.
    longest_step : float, optional
        The longest time between two rows of one episode.
    breaks : array_like
        Times at which to cut.

    Examples
    --------
    >>> [e.t.tolist() for e in split_log([0, 1, 2, 9, 10], [5, 4, 3, 2, 1], [0, 1, 0, 1, 0])]
    [[0.0, 1.0, 2.0], [9.0, 10.0]]
    """
    given = {"t": t, "x": x, "u": u} | ({} if reference is None else {"reference": reference})
    columns = {name: as_rows(values, name, "the log") for name, values in given.items()}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise LearningError(f"the log's lengths differ: {lengths}. Give one row for each instant.")
    times = columns["t"][:, 0]
    present = {name: np.all(np.isfinite(values), axis=1) for name, values in columns.items()}
    # The input of an interval's last row belongs to the next interval.
    observed = np.all([rows for name, rows in present.items() if name != "u"], axis=0)
    steps = np.diff(times)
    usable = observed[:-1] & observed[1:] & present["u"][:-1] & (steps > 0)
    if usable.any():
        usable &= steps <= (longest_step or GAP_OVER_USUAL_STEP * np.median(steps[usable]))
    if reference is not None and usable.any():
        change = np.where(usable[:, None], np.abs(np.diff(columns["reference"], axis=0)), 0.0)
        around = np.pad(change, ((1, 1), (0, 0)))
        usual = around[:-2] + around[2:] + np.median(change[usable], axis=0)
        usable &= (change <= JUMP_OVER_USUAL_CHANGE * usual).all(axis=1)
    for time in np.ravel(breaks):
        usable &= ~((times[:-1] < time) & (time <= times[1:]))
    if not usable.any():
        raise LearningError(
            "the log has no two complete rows in a row with time increasing. "
            "Check the columns, their order in time, and longest_step."
        )
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
    columns["t"] = times
    return [
        Episode(**{name: values[first : last + 1] for name, values in columns.items()})
        for first, last in edges
    ]
