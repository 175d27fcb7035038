"""Demand from a table."""

from __future__ import annotations

import os
import re
import warnings

import numpy as np

from loopwright.blocks import Table
from loopwright.compose.errors import DataError
from loopwright.compose.tables.table import TableFile
from loopwright.compose.tables.times import TIME_COLUMNS, in_seconds, read_times
from loopwright.systems.traffic.data.units import flow_factor, is_flow
from loopwright.systems.traffic.plants.network import Network

# With no unit, a larger flow is far more likely to be in veh/h than in veh/s.
MAX_PLAUSIBLE_VEH_PER_S = 50.0


def read_demand(
    path: str | os.PathLike[str],
    network: Network | None = None,
    *,
    unit: str | None = None,
    interpolation: str = "hold",
    decimal: str | None = None,
    t_end: float | None = None,
    sheet: str | None = None,
) -> Table:
    """A block that gives the demand in veh/s, from the columns t, q11, q12, ... of a table.

    Parameters
    ----------
    path : path
        A CSV or xlsx file. Clock times and dates count from its first row.
    network : Network, optional
        The regions. By default two.
    unit : str, optional
        The unit of flows for which the file states none, such as "veh/h". By default veh/s.
    interpolation : {"hold", "linear"}
        What happens between the rows.
    decimal : {".", ","}, optional
        The decimal mark, for a file that leaves it open.
    t_end : float, optional
        The length of the run in seconds. Times with no unit are refused if they cover under a
        twentieth of it, as minutes would.
    sheet : str, optional
        A workbook's sheet. By default the one that has the columns.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "demand.csv")
    ...     _ = path.write_text("time (min),q11,q12,q21,q22\\n0,1,1,1,1\\n15,2,2,2,2\\n")
    ...     read_demand(path).times
    array([  0., 900.])
    """
    network = network or Network()
    labels = network.pair_labels("q")
    table = TableFile(path, [*TIME_COLUMNS, *labels], decimal=decimal, sheet=sheet)
    beyond = network.size + 1
    pairs = [(i, beyond) for i in range(1, beyond + 1)] + [(beyond, j) for j in range(1, beyond)]
    if extra := table.find(*(f"q{i}{mark}{j}" for i, j in pairs for mark in ("", "_"))):
        raise DataError(
            f"{path} has the column {extra}, but there are {network.size} regions. "
            "Add the others to the study, or pass their Network to read_demand."
        )
    found = read_times(table, beside=labels)
    times = in_seconds(table, found, t_end=t_end, slow=True)
    # A title that names no column yields to the caller's unit.
    units = {label: table.unit(label, None if unit else is_flow) for label in labels}
    stated = any(units.values())
    if not (stated or unit) and (hint := re.search("hourly|daily", str(table.titles), re.I)):
        warnings.warn(
            f"{path}: the title says {hint[0]!r}, but flows with no unit are read as veh/s. "
            'State the unit, as in "q11 (veh/h)".',
            stacklevel=2,
        )
    flows = np.column_stack(
        [
            found.columns[label] * _factor(f"{path}: {label}", units[label], unit, stated)
            for label in labels
        ]
    )
    faults = {
        "the time does not increase. Sort the rows, and keep one for each time": (
            np.diff(times, prepend=-np.inf) <= 0
        ),
        "a demand is negative. Make it 0 or more": (flows < 0).any(axis=1),
        'this is too much for veh/s. State the unit, as in "q11 (veh/h)"': (
            (flows > MAX_PLAUSIBLE_VEH_PER_S).any(axis=1) & (not stated and unit is None)
        ),
    }
    for problem, rows in faults.items():
        if rows.any():
            raise DataError(f"{path}, line {found.lines[rows.argmax()]}: {problem}.")
    return Table(times, flows, interpolation, unit="veh/s", labels=labels)


def _factor(column: str, own: str | None, unit: str | None, others_have_one: bool) -> float:
    factors = {flow_factor(text, column) for text in (own, unit) if text}
    if len(factors) > 1:
        raise DataError(f"{column} is in {own}, but the unit given is {unit}. Remove one.")
    if not factors and others_have_one:
        raise DataError(f"{column} has no unit, but other columns do. Give each its unit.")
    return factors.pop() if factors else 1.0
