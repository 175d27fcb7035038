"""How one day differs from the next. A run's seed draws its day, inside the diagram."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from loopwright.blocks import Select, UniformNoise
from loopwright.compose import Block, Diagram, DiagramError, Input, Output, Signal
from loopwright.systems.traffic.plants.accumulation import MFDPlant

# A draw is held for this many control periods, which outlasts any run.
HELD_FOR = 10**6


@dataclass(frozen=True)
class UncertainDays:
    """What is drawn afresh for each seed, and hidden from the controller.

    Each draw is uniform and lasts for the run. A spread of 0 leaves that part certain.

    Parameters
    ----------
    demand : float
        The demand is scaled by 1 ± this.
    timing : float
        The whole demand profile comes up to this many seconds early or late.
    capacity : float
        Each region's MFD is scaled by 1 ± this. The plant needs the input `capacity`.
    start : float
        Each initial accumulation is scaled by 1 ± this, up to jam. It needs an `MFDPlant`.
    by : {"pair", "origin"}
        Whether each pair of regions has its own level of demand, or each origin.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from loopwright.systems.traffic import UncertainDays, load_scenario
    >>> days = replace(load_scenario("example1"), days=UncertainDays(demand=0.1))
    >>> first, second = (days.run("open", seed=seed)["plant.n"][0, 0] for seed in (0, 1))
    >>> bool(first != second and abs(first / 450 - 1) <= 0.15)
    True
    """

    demand: float = 0.25
    timing: float = 300.0
    capacity: float = 0.1
    start: float = 0.15
    by: str = "pair"

    def __post_init__(self) -> None:
        for name in ("demand", "capacity", "start"):
            if not (isinstance(share := getattr(self, name), Real) and 0 <= float(share) <= 1):
                raise DiagramError(
                    f"the days' {name} is a share from 0 to 1, such as 0.1 for ±10%, not {share!r}."
                )
        if not (isinstance(self.timing, Real) and 0 <= self.timing < np.inf):
            raise DiagramError(f"the days' timing is 0 or more seconds, not {self.timing!r}.")
        if self.by not in ("pair", "origin"):
            raise DiagramError(f'the days\' demand varies by "pair" or "origin", not {self.by!r}.')


def day_draws(days: UncertainDays, regions: int, period: float) -> Diagram:
    """A subsystem with the outputs `level`, `shift`, `capacity` and `start`, where they vary."""
    d = Diagram()
    by_origin = days.by == "origin"
    for name, middle, spread in (
        ("level", np.ones(regions if by_origin else regions**2), days.demand),
        ("shift", 0.0, days.timing),
        ("capacity", np.ones(regions), days.capacity),
        ("start", np.ones(regions**2), days.start),
    ):
        if spread:
            draw = UniformNoise(middle - spread, middle + spread, period * HELD_FOR)
            port = d.add(f"{name}_draw", draw).y
            if name == "level" and by_origin:
                pairs = d.add("pairs", Select(np.repeat(range(regions), regions).tolist()))
                d.connect(port, pairs.u)
                port = pairs.y
            d.expose_output(name, port)
    return d


def is_profile(source: Block | Diagram) -> bool:
    """Whether a source is a function of time alone, and so can be shifted."""
    if not isinstance(source, Block) or list(source.declare()) != ["y"]:
        return False
    method = output_method(source)
    return hasattr(source, method) and set(source.reads(method)) <= {"t", "t_mid"}


def output_method(source: Block) -> str:
    """The name of the method that a run takes a source's `y` from."""
    return "output_y" if hasattr(source, "output_y") else "output"


class ShiftedDemand(Block):
    """The demand `u`, which follows `profile`, made later by `shift`.

    y = max(u + profile(t − shift) − profile(t), 0)

    It adds a difference to `u`, so that a test which drives `u` still reaches the plant.
    """

    profile: Block

    u = Input()
    shift = Input(())
    y = Output(like="u")

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return self.profile.traceable

    def output(self, u: Signal, shift: Signal, t: Signal, t_mid: Signal) -> Signal:
        method = output_method(self.profile)

        def later_by(delay: Signal) -> Signal:
            times = {"t": t - delay, "t_mid": t_mid - delay}
            return getattr(self.profile, method)(
                *(times[name] for name in self.profile.reads(method))
            )

        return np.maximum(u - later_by(0.0) + later_by(shift), 0.0)


class ScaledStartPlant(MFDPlant):
    """An `MFDPlant` that starts at `x0` times its constant input `start`, and at most at jam.

    A state cannot start from a signal, so `n` is the state `x` plus the change in the start.
    """

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"start": Input(len(self.mfds) ** 2, default=1.0)}

    def _accumulations(self, x: Signal, start: Signal) -> Signal:
        rows = (self.x0 * start).reshape(len(self.mfds), -1)
        fitting = self.jams / np.maximum(rows.sum(axis=1), self.jams)
        return x + ((rows * fitting[:, None]).ravel() - self.x0)

    def output_n(self, x: Signal, start: Signal = 1.0) -> Signal:
        return self._accumulations(x, start)

    def output_completion(self, x: Signal, capacity: Signal, start: Signal = 1.0) -> Signal:
        return super().output_completion(self._accumulations(x, start), capacity)

    def output(
        self, x: Signal, waiting: Signal, trips: Signal, spent: Signal, start: Signal = 1.0
    ) -> Signal:
        return super().output(self._accumulations(x, start), waiting, trips, spent)

    def derivative(
        self,
        x: Signal,
        waiting: Signal,
        u: Signal,
        q: Signal,
        capacity: Signal,
        start: Signal = 1.0,
    ) -> Signal:
        return super().derivative(self._accumulations(x, start), waiting, u, q, capacity)
