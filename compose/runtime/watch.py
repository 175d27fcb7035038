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

# The steps between regular checks. Each costs two more steps. It is prime, so that the checks drift
# through any period.
INTERVAL = 97
# A long run spaces its regular checks further, to have at most this many.
MAX_REGULAR = 2000
# Checks follow the start and each jump at these distances in steps, as fast modes die away.
AFTER_A_JUMP = np.array([0, 1, 3, 9, 27])
# Any run checks after this many jumps.
FREE_JUMPS = 3
# It checks after one more jump for each this many steps, which bounds the cost.
STEPS_FOR_A_JUMP = 1000
# A step that no run reaches.
NEVER = 2**62
# Where a checked step is cut. In the middle, a sine at a multiple of its rate would look the same.
CUT = 0.437
# The alarm rings if a step's change differs from the last one's by this share of the ranges.
ALARM = 0.04
# It may ring this often in any run.
FREE_ALARMS = 40
# It may ring once more for each this many steps, which bounds the cost.
STEPS_FOR_AN_ALARM = 100
# In the alarm's sum, a state's range counts as at least this share of the mean range.
ALARM_FLOOR = 1e-4
# It also counts as at least this share of the state's size, so that rounding rings no alarm.
SIZE_FLOOR = 1e-9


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
