"""Demand from a table."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from loopwright.blocks import Table
from loopwright.compose.errors import DataError
from loopwright.compose.tables.cells import DAY, YEAR, clock_seconds
from loopwright.compose.tables.table import TableFile
from loopwright.systems.traffic.data.units import flow_factor, seconds_in
from loopwright.systems.traffic.plants.network import Network

TIME_COLUMNS = ("t", "time", "clock", "timestamp", "datetime", "start", "begin")
# With no unit, a larger flow is far more likely to be in veh/h than in veh/s.
MAX_PLAUSIBLE_VEH_PER_S = 50.0
# With no unit, times that span no more than this are hours, or a spreadsheet's days.
MIN_PLAUSIBLE_SPAN = 24.0


def read_demand(
    path: str | os.PathLike[str],
    network: Network | None = None,
    *,
    unit: str | None = None,
    interpolation: str = "hold",
    decimal: str | None = None,
) -> Table:
    """A block that gives the demand in veh/s, from the columns t, q11, q12, ... of a table.

    Clock times count from the first row. `unit` is for flows whose headings give none.
    """
    network = network or Network()
    labels = network.pair_labels("q")
    table = TableFile(path, [*TIME_COLUMNS, *labels], decimal=decimal)
    beyond = network.size + 1
    pairs = [(i, beyond) for i in range(1, beyond + 1)] + [(beyond, j) for j in range(1, beyond)]
    if extra := table.find(*(f"q{i}{mark}{j}" for i, j in pairs for mark in ("", "_"))):
        raise DataError(
            f"{path} has the column {extra}, but there are {network.size} regions. "
            "Add the others to the study, or pass their Network to read_demand."
        )
    time = table.find(*TIME_COLUMNS) or "time"
    lines, columns = table.read([time, *labels], times=[time])
    times = _seconds(table, time, columns[time])
    stated = {table.unit(label) for label in labels} - {None}
    flows = np.column_stack(
        [columns[label] * _factor(table, label, unit, bool(stated)) for label in labels]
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
            raise DataError(f"{path}, line {lines[rows.argmax()]}: {problem}.")
    return Table(times, flows, interpolation, unit="veh/s", labels=labels)


def _seconds(table: TableFile, time: str, times: Any) -> Any:
    column, unit = f"{table.path}: {time}", table.unit(time)
    if table.has_clock_times:
        if times[0] < YEAR and table.find("date"):
            times = times + _midnights(table)
        past_midnight = np.diff(times, prepend=times[0]) < -DAY / 2
        undated = times[0] < YEAR
        return times - times[0] + DAY * np.cumsum(past_midnight & undated & (times < DAY))
    like_0715 = times[0] >= 100 and times[-1] <= 2400 and (times % 100 < 60).all()
    if unit is None and (0 < np.ptp(times) <= MIN_PLAUSIBLE_SPAN or times[0] > YEAR or like_0715):
        raise DataError(
            f"{column} runs from {times[0]:.10g} to {times[-1]:.10g}, unlike the seconds of a run. "
            'Write times like 07:30 or 2024-03-31 07:30, or state the unit, as in "t (h)".'
        )
    return times * seconds_in(unit or "s", column)


def _midnights(table: TableFile) -> Any:
    """The start of each row's day. A date that never changes may be written in any way."""
    lines, columns = table.read(["date"], text=["date"])
    if len(set(columns["date"]) - {""}) < 2:
        return 0.0
    starts = []
    for line, date in zip(lines, columns["date"], strict=True):
        try:
            start = clock_seconds(date)
        except ValueError:
            start = None
        if start is None:
            raise DataError(f"{table.path}, line {line}: write the date {date!r} like 2024-03-31.")
        starts.append(start - start % DAY)
    return np.array(starts)


def _factor(table: TableFile, label: str, unit: str | None, others_have_one: bool) -> float:
    column, own = f"{table.path}: {label}", table.unit(label)
    factors = {flow_factor(text, column) for text in (own, unit) if text}
    if len(factors) > 1:
        raise DataError(f"{column} is in {own}, but the unit given is {unit}. Remove one.")
    if not factors and others_have_one:
        raise DataError(f"{column} has no unit, but other columns do. Give each its unit.")
    return factors.pop() if factors else 1.0
