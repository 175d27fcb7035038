"""A platoon with switching modes, from the falsification track of the ARCH competition."""

from __future__ import annotations

import numpy as np

from loopwright.blocks import checks
from loopwright.compose import Block, Input, Output, SampledState, Signal, State

# The modes of a follower.
KEEP = 0.0
CHASE = 1.0
BRAKE = 2.0
CARS = tuple(f"car{number}" for number in range(1, 6))
# The gaps at which a follower changes its mode.
BRAKE_AT = 5.0  # from keep to brake
CAUGHT_UP_AT = 10.0  # from chase to keep
CHASE_AT = 15.0  # from keep to chase
RESUME_AT = 20.0  # from brake to chase


class ChasingCars(Block):
    """Five cars at positions `y`: a leader, driven by `throttle` and `brake`, and four followers.

        leader:   y' = v,    v' = −throttle − brake · v
        keep:     y' = v,    v' = 0     until the gap rises to 15 (chase) or falls to 5 (brake)
        chase:    y' = −v,   v' = 1     until the gap falls to 10 (keep)
        brake:    y' = −v,   v' = −v    until the gap rises to 20 (chase)

    `gap` is each follower's y less that of the car before it. `mode` is 0 (keep), 1 (chase) or
    2 (brake), and switches at the exact crossing. All start at rest, and the followers in keep.

    Parameters
    ----------
    spacing : float
        Each gap at the start, between 5 and 15.
    """

    spacing: float = 10.0

    throttle = Input((), bounds=(0.0, 1.0))
    brake = Input((), bounds=(0.0, 1.0))
    y = Output(5, labels=CARS)
    gap = Output(4, labels=CARS[1:])
    mode = Output(4, labels=CARS[1:], bounds=(KEEP, BRAKE))
    v = State(np.zeros(5), labels=CARS)
    x = State("_positions", labels=CARS)
    modes = SampledState(np.full(4, KEEP), labels=CARS[1:])

    def __post_init__(self) -> None:
        checks.scalars(self, "spacing")
        if not BRAKE_AT < self.spacing < CHASE_AT:
            checks.refuse(self, f"spacing must lie between 5 and 15, not {self.spacing:g}.")

    @property
    def _positions(self) -> Signal:
        """Where the cars start."""
        return self.spacing * np.arange(5.0)

    def output(self, x: Signal, modes: Signal) -> tuple[Signal, ...]:
        return x, x[1:] - x[:-1], modes

    def derivative(
        self, v: Signal, modes: Signal, throttle: Signal, brake: Signal
    ) -> tuple[Signal, Signal]:
        following = np.where(modes == CHASE, 1.0, np.where(modes == BRAKE, -v[1:], 0.0))
        speeds = np.where(modes == KEEP, v[1:], -v[1:])
        return np.concatenate([-throttle - brake * v[:1], following]), np.concatenate(
            [v[:1], speeds]
        )

    def guard(self, x: Signal, modes: Signal) -> Signal:
        gap = x[1:] - x[:-1]
        widest = np.where(modes == KEEP, CHASE_AT, RESUME_AT)
        narrowest = np.where(modes == KEEP, BRAKE_AT, CAUGHT_UP_AT)
        opening = np.where(modes == CHASE, 1.0, widest - gap)
        return np.concatenate([opening, np.where(modes == BRAKE, 1.0, gap - narrowest)])

    def reset(self, v: Signal, x: Signal, modes: Signal, fired: Signal) -> tuple[Signal, ...]:
        closed = np.where(fired[4:] > 0, np.where(modes == KEEP, BRAKE, KEEP), modes)
        return v, x, np.where(fired[:4] > 0, CHASE, closed)
