"""From loop detectors' flows and occupancies to a region's accumulation and outflow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.support.arrays import Array, Indices, Mask
from loopwright.systems.traffic.data.scatter import Lengths, Scatter, bad_values

# In metres: a vehicle as a real loop sees it, with the loop's own length.
FIELD_VEHICLE_LENGTH = 6.3
# SUMO's loops have no length, and this is its default car.
SUMO_VEHICLE_LENGTH = 5.0
# In veh/s: twice what a lane can carry, so more is a fault.
MAX_LANE_FLOW = 1.0
# A few values above 1 are faults. More than this share shows percentages.
PERCENT_SHARE = 0.2
# Fewer show the queues of their own lanes more than the state of a region.
FEW_DETECTORS = 10


@dataclass(frozen=True)
class Readings:
    """Some rows of detector data. `flow` is in veh/s a lane, and `period` identifies the time.

    `weight` is the metres of lane that each row stands for, or in proportion to them.
    """

    lines: Indices | list[int]
    period: Sequence[Hashable]
    detector: NDArray[np.object_]
    flow: Array
    occupancy: Array
    flagged: Mask | bool = False
    weight: Array | float = 1.0


def detector_scatter(
    source: str,
    read: Callable[[], Iterable[Readings]],
    lengths: Lengths,
    *,
    percent: bool | None,
    vehicle_length: float,
    density: bool = False,
) -> Scatter:
    """Average the detectors in each period, and scale the averages to the whole network.

    `read` is called twice, so that memory grows with the periods and not with the rows. With
    `density`, the readings' `occupancy` is a density in veh/m a lane.
    """
    network, trip = lengths.required(source, "network_length", "trip_length")
    vehicle = 1.0 if density else lengths.vehicle_length or vehicle_length
    alive, looks_like_percent = _survey(read())
    percent = looks_like_percent if percent is None else percent
    scatter = Scatter(source)
    if not density:
        scatter.notes.append(
            f"Occupancy was read as a {'percentage' if percent else 'fraction'}, "
            f"for vehicles of {vehicle:g} m (--vehicle-length)."
        )
    sums: dict[Hashable, list[float]] = defaultdict(lambda: [0.0, 0.0, 0.0, 0.0])
    for rows in read():
        occupancy = rows.occupancy / (100 if percent else 1)
        faults: dict[str, Mask | bool] = {"an error flag": rows.flagged}
        faults |= bad_values(rows.flow, occupancy)
        faults["a detector that never counts a vehicle"] = np.array(
            [detector not in alive for detector in rows.detector]
        )
        faults["a density over 1000 veh/km" if density else "an occupancy over 100%"] = (
            occupancy > 1
        )
        weight = np.broadcast_to(rows.weight, occupancy.shape)
        faults["no positive length or lanes"] = ~(np.isfinite(weight) & (weight > 0))
        faults["a flow over 3600 veh/h a lane"] = rows.flow > MAX_LANE_FLOW
        good = scatter.screen(rows.lines, faults)
        columns = occupancy[good].tolist(), rows.flow[good].tolist(), weight[good].tolist()
        for index, share, flow, metres in zip(np.flatnonzero(good).tolist(), *columns, strict=True):
            total = sums[rows.period[index]]
            total[0] += 1
            total[1] += metres * share
            total[2] += metres * flow
            total[3] += metres
    count, shares, flows, weights = np.array(list(sums.values())).reshape(-1, 4).T
    if count.size and (usual := np.median(count)) < FEW_DETECTORS:
        scatter.notes.append(
            f"Detectors in a typical period: only {usual:g}. The points describe their lanes "
            "and may not describe the region. Use more detectors, spread over it."
        )
    scatter.add(shares / weights / vehicle * network, flows / weights * network / trip)
    return scatter


def _survey(pieces: Iterable[Readings]) -> tuple[set[str], bool]:
    """The detectors that work, and whether the occupancies look like percentages."""
    alive: set[str] = set()
    occupied = over_one = 0
    for rows in pieces:
        usable = np.logical_not(rows.flagged) & np.isfinite(rows.flow + rows.occupancy)
        alive.update(rows.detector[usable & (rows.flow > 0)])
        occupied += int((usable & (rows.occupancy > 0)).sum())
        over_one += int((usable & (rows.occupancy > 1)).sum())
    return alive, over_one > PERCENT_SHARE * occupied
