"""When a run compares a step with two shorter ones, and what it keeps of that.

Some steps are listed beforehand. Any other is checked if it sets off the alarm: one sum of all
states, each over its range so far, whose change in this step is far from that in the last.

For each state the memory holds five numbers: the sum of the differences, each weighted by the
steps until the next check; the greatest difference, and its step; and the least and greatest value
seen. The sum bounds the error as if none ever died away. `simulation/accuracy.py` judges it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.runtime.clock import Clock
from loopwright.compose.support.arrays import Array

# A check costs two more steps. The interval is prime, so that checks drift through any period.
INTERVAL = 97
MAX_REGULAR = 2000
# Checks follow the start and each jump at these distances, as fast modes die away. Jumps get them
# while they last: these few, and one more for each so many steps.
AFTER_A_JUMP = np.array([0, 1, 3, 9, 27])
FREE_JUMPS, STEPS_FOR_A_JUMP = 3, 1000
NEVER = 2**62
# Where a checked step is cut. In the middle, a sine at a multiple of its rate would look the same.
CUT = 0.437
# How far, in ranges, a step's change must be from the last one's. The alarm may ring this often,
# and once more for each so many steps. In the sum, a range counts as at least this share of the
# mean range, or of the state's size.
ALARM, FREE_ALARMS, STEPS_FOR_AN_ALARM = 0.04, 40, 100
ALARM_FLOOR, SIZE_FLOOR = 1e-4, 1e-9


def alarm_signs(count: int) -> Array:
    """Uneven, so that the changes of two states seldom cancel."""
    turns = np.arange(count) * 0.618034 % 1
    return np.where(turns < 0.5, 1 + turns, -0.5 - turns)


def check_steps(clock: Clock, jumps: Array) -> NDArray[np.int64]:
    """The steps to check, in order, and then the last step and `NEVER`."""
    steps = clock.steps
    starts = np.ceil(jumps[(jumps > 0) & (jumps < clock.time(steps))] / clock.dt - 1e-9)
    starts = np.unique(starts.astype(np.int64))
    allowed = min(FREE_JUMPS + steps // STEPS_FOR_A_JUMP, MAX_REGULAR)
    if starts.size > allowed:
        starts = starts[np.linspace(0, starts.size - 1, allowed).astype(int)]
    # A slow sampled block jumps at each of its ticks, which even checks would seldom meet.
    slow = [period for period in set(clock.periods.values()) if period > 3]
    ticks = [period * tick for period in sorted(slow)[-3:] for tick in (1, 2)]
    regular = np.arange(0, steps, max(INTERVAL, steps // MAX_REGULAR | 1))
    if slow:
        every_fourth = regular[3::4]
        every_fourth -= every_fourth % min(slow)
    after = np.add.outer(np.append(starts, 0), AFTER_A_JUMP).ravel()
    chosen = np.unique(np.concatenate([regular, after, np.array(ticks, dtype=np.int64)]))
    return np.concatenate([chosen[chosen < steps], [steps, NEVER]]).astype(np.int64)
