"""Days of logged accumulations, gates and set points, as episodes to learn from."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from loopwright.blocks import adp
from loopwright.blocks.adp.identification.steady import steady_state
from loopwright.compose import DataError
from loopwright.compose.support.arrays import Array, Indices
from loopwright.compose.tables.log import read_rows
from loopwright.compose.tables.spellings import (
    is_percent,
)
from loopwright.compose.tables.table import TableFile
from loopwright.compose.tables.times import TIME_COLUMNS
from loopwright.systems.traffic.plants.network import totals_matrix

SET_POINT_NAMES = ("{}_ref", "{}_d", "{}_set", "{}_sp", "{}_setpoint", "ref_{}")
REGION_SET_POINT_NAMES = ("set_point{}", "sp{}")
FEEDFORWARD_NAMES = ("{}_ref", "{}_s", "{}_ff")
# The rows that the estimate of a steady state needs for each of its unknowns.
ROWS_A_VARIABLE = 10
# A gate is 0 to 1, give or take the error of its sensor.
GATE_SLACK = 0.05

File = str | os.PathLike[str]


class NotACityLog(DataError):
    """A table that has no accumulations by region and destination."""


class _Columns(NamedTuple):
    regions: int
    gates: tuple[str, ...]
    set_points: int
    has_feedforward: bool


def read_days(
    paths: File | Iterable[File], *, time: str | None = None, decimal: str | None = None
) -> list[adp.Episode]:
    """Read a city's logs as episodes for `learn_policy`.

    A row has the time, the accumulations n11, n12, ... by region and destination, and the gates
    u12, u21, ... that were applied from then on. Set points are n1_ref, n2_ref, ... by region, or
    n11_ref, n12_ref, ... by pair. The steady gates u12_ref, u21_ref, ... may be given too. What
    is not given of each set point's steady state is estimated from the rows under it.

    An empty cell is a gap. No episode spans a gap, a new day or a jump of the set points.

    Parameters
    ----------
    paths : path or iterable of paths
        CSV or xlsx files, each with one day or many.
    time : str, optional
        The column of times, if it is not `t`, `time` or the like. Bare numbers are seconds.
    decimal : {".", ","}, optional
        The decimal mark, for files that leave it open.
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not files:
        raise DataError("there are no logs to read. Give at least one file.")
    layouts, logs = zip(*(_read(path, time, decimal) for path in files), strict=True)
    for path, layout in zip(files, layouts, strict=True):
        if layout != layouts[0]:
            raise DataError(
                f"{path} has other regions, gates or set points than {files[0]}. "
                "Give every log the same columns."
            )
    regions, gates, set_points, has_feedforward = layouts[0]
    # The gates and their steady values travel together, so that both are cut alike.
    episodes = [episode for log in logs for episode in log]
    applied, steady = np.s_[:, : len(gates)], np.s_[:, len(gates) :]
    if set_points == regions**2 and has_feedforward:
        return [e._replace(u=e.u[applied] - e.u[steady]) for e in episodes]
    outputs = np.eye(regions**2) if set_points == regions**2 else totals_matrix(regions)
    phases: dict[tuple[float, ...], list[adp.Episode]] = {}
    for part in (part for episode in episodes for part in _phases(episode)):
        # The same set point under other steady gates is another steady state.
        key = (*part.reference[0], *part.u[steady][0])
        phases.setdefault(key, []).append(adp.Episode(part.t, part.x, part.u[applied]))
    needed = ROWS_A_VARIABLE * (regions**2 + len(gates) + 1)
    found = []
    for key, parts in phases.items():
        if sum(len(part.t) - 1 for part in parts) < needed:
            continue
        n_d, u_s = steady_state(parts, outputs, np.array(key[:set_points]))
        u_s = np.array(key[set_points:]) if has_feedforward else u_s
        found += [adp.Episode(t, n, u - u_s, np.tile(n_d, (len(t), 1))) for t, n, u, _ in parts]
    if 2 * sum(len(e.t) for e in found) < sum(len(e.t) for e in episodes):
        raise DataError(
            f"{files[0]}: most set points last under {needed} rows in all, too few to find their "
            "steady states. Log more days, or add those states as n11_ref, n12_ref, ... and "
            f"{gates[0]}_ref, ..."
        )
    return found


def _phases(episode: adp.Episode) -> list[adp.Episode]:
    """The stretches of an episode over which its set points stay the same."""
    cuts = np.flatnonzero(np.diff(episode.reference, axis=0).any(axis=1)) + 1
    parts = zip(*(np.split(values, cuts) for values in episode), strict=True)
    return [adp.Episode(*part) for part in parts if len(part[0]) > 1]


def _read(path: File, time: str | None, decimal: str | None) -> tuple[_Columns, list[adp.Episode]]:
    expected = [*TIME_COLUMNS, "n11", "n12", "n21", "n22", "u12", "u21", "n1_1", "n1_2", "u1_2"]
    try:
        table = TableFile(path, [*expected, time or "t"], decimal=decimal)
    except DataError as error:
        raise NotACityLog(str(error)) from None
    regions, between = _regions(table)
    labels = {(i, j): f"{i + 1}{between}{j + 1}" for i, j in np.ndindex(regions, regions)}
    pairs = [f"n{label}" for label in labels.values()]
    gates = [f"u{label}" for (i, j), label in labels.items() if i != j and table.find(f"u{label}")]
    if not gates:
        raise DataError(
            f"{path} has no gates. Add the columns u{labels[0, 1]}, u{labels[1, 0]}, ..."
        )
    numbers = [str(region + 1) for region in range(regions)]
    set_points = (
        _all_of(table, pairs, SET_POINT_NAMES)
        or _all_of(table, [f"n{number}" for number in numbers], SET_POINT_NAMES)
        or _all_of(table, numbers, REGION_SET_POINT_NAMES)
        or [name for name in ["set_point"] * regions if table.find(name)]
    )
    if not set_points:
        raise DataError(
            f"{path} has no set points. Add a column for each region: n1_ref, n2_ref, ..."
        )
    steady = _all_of(table, gates, FEEDFORWARD_NAMES)
    counts, openings = [*pairs, *set_points], [*gates, *steady]
    units = ["veh" if name in counts else None for name in counts + openings]
    # Rows that are logged again, as where exports overlap, would cut every episode there.
    log = read_rows(table, counts + openings, units=units, time=time, drop_repeats_of=pairs)
    n, targets, logged = np.hsplit(log.values, [len(pairs), len(counts)])
    u = np.column_stack(
        [_gate(table, name, logged[:, i], log.lines) for i, name in enumerate(openings)]
    )
    try:
        episodes = adp.split_log(log.t, n, u, targets)
    except adp.LearningError as error:
        raise DataError(f"{path}: {error}") from None
    return _Columns(regions, tuple(gates), len(set_points), bool(steady)), episodes


def _regions(table: TableFile) -> tuple[int, str]:
    """How many regions there are, and what stands between the two in a column's name."""
    between = "_" if table.find("n10_10") else ""
    regions = 0
    while table.find(f"n{regions + 1}{between}{regions + 1}"):
        regions += 1
    if regions < 2:
        raise NotACityLog(
            f"{table.path} has no columns n11, n12, n21, n22, ... of a city's accumulations by "
            "region and destination."
        )
    return regions, between


def _all_of(table: TableFile, stems: list[str], patterns: tuple[str, ...]) -> list[str]:
    """A column for each stem, or none at all."""
    found = [table.find(*(pattern.format(stem) for pattern in patterns)) for stem in stems]
    if any(found) and not all(found):
        raise DataError(
            f"{table.path} has {next(filter(None, found))} but no "
            f"{patterns[0].format(stems[found.index(None)])}. Add that column."
        )
    return [name for name in found if name]


def _gate(table: TableFile, name: str, values: Array, lines: Indices) -> Array:
    if is_percent(table.unit(name)):
        values = values / 100
    outside = np.flatnonzero(np.abs(values - 0.5) > 0.5 + GATE_SLACK)
    if outside.size:
        raise DataError(
            f"{table.path}, line {lines[outside[0]]}: {name} is {values[outside[0]]:g}, but a gate "
            f'is open by 0 to 1. Leave a faulty cell empty, or head percentages "{name} (%)".'
        )
    return values
