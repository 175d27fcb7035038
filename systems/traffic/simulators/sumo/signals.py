"""Gates on top of SUMO's own signal programs.

A program that is not shown goes on running, with its detectors and its place in the cycle. So
while a gate is partly shut, the signal shows a copy of its program's colours with some green
withheld, and once all its gates are open the program is shown again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from loopwright.systems.traffic.simulators.driver import METER_CYCLE, Pair, Roads, Shares

YELLOW = 3.0
"""The least yellow, in seconds, after a green that a gate has cut short."""

# What SUMO calls the colours that are set from outside.
OVERLAY = "online"
# SUMO's numbers for two types of program.
STATIC = 0
NEMA = 4
# Seconds for which a smooth change of program waits for both programs to show the same colours.
MAX_WAIT = 300.0
# Traffic passes on green, after a stop (right on red), and at a signal that is switched off.
PASSING = {"G": "green", "g": "green", "s": "stop", "o": "off", "O": "off"}


@dataclass(frozen=True)
class SignalSchedule:
    """A signal's changes of program, as (time, program), again each `period` if there is one.

    A `smooth` change waits for a fitting moment.
    """

    changes: tuple[tuple[float, str], ...] = ()
    period: float = 0.0
    smooth: bool = False

    def due(self, start: float, end: float) -> str | None:
        """The last program that comes due from `start` until before `end`."""
        ages = [(end - time - 1e-6, program) for time, program in self.changes]
        ages = [(age % self.period if self.period else age, program) for age, program in ages]
        return min((x for x in ages if 0 <= x[0] < end - start), default=(0, None))[1]


class Meter:
    """One movement's gate. It shows the first `share` of each green, then yellow, then red."""

    def __init__(self, yellow: int, cycle: int) -> None:
        self.yellow, self._cycle = yellow, cycle
        self._kind: str | None = None
        self._length = self._elapsed = self._clearing = 0
        # Steps of green that are owed, so that rounding and wrong forecasts even out.
        self._credit = 0.0
        self._cut = False
        self._lengths: dict[str, int] = {}

    @property
    def idle(self) -> bool:
        """Whether it shows the program's own colour."""
        return not self._cut

    def resume(self, shown: str) -> None:
        """Start from the colour that drivers see now."""
        self._kind, self._cut, self._credit, self._elapsed = None, False, 0.0, 0
        self._clearing = self.yellow if PASSING.get(shown) in ("green", "off") else 0

    def colour(self, own: str, share: float, forecast: Callable[[], int | None]) -> str:
        """The colour for one step. `forecast()` gives the steps that `own` will last, or None."""
        kind = PASSING.get(own)
        if kind != self._kind or (kind and self._elapsed >= max(self._length, self._cycle)):
            self._start(kind, share, forecast)
        if kind:
            owed = self._credit + share * max(self._length - self._elapsed, 1)
            self._elapsed += 1
            self._cut = self._cut or share <= 0 or (share < 1 and owed < 0.5)
            self._credit += share - (not self._cut)
            if not self._cut:
                self._clearing = 0 if kind == "stop" else self.yellow
                return own
        elif own in "yY" and not self._cut:
            self._clearing = 0
            return own
        elif own not in "yY":
            self._cut, self._clearing = False, 0
            return "r" if share <= 0 else own
        self._clearing -= 1
        return "y" if self._clearing >= 0 else "r"

    def _start(self, kind: str | None, share: float, forecast: Callable[[], int | None]) -> None:
        if self._kind:
            self._lengths[self._kind] = self._elapsed
        self._kind, self._elapsed = kind, 0
        if kind:
            self._length = forecast() or self._lengths.get(kind, self._cycle // 2)
            most = share * self._length if share < 1 else 0.0
            self._credit, self._cut = min(max(self._credit, -most), most), False


def _logic(lights: Any, name: str, program: str) -> Any:
    return next((x for x in lights.getAllProgramLogics(name) if x.programID == program), None)


class FixedProgram:
    """A fixed-time program, whose colours are known ahead."""

    def __init__(self, lights: Any, name: str, logic: Any, step: float) -> None:
        self._phases = [(p.state, p.duration, p.next) for p in logic.phases]
        self._index, self._switch = lights.getPhase(name), lights.getNextSwitch(name)
        self._step = step

    def colours(self, now: float) -> str:
        # SUMO switches in the step during which the time comes.
        while self._switch < now + self._step - 1e-6:
            self._index = self._after(self._index)
            self._switch += self._phases[self._index][1]
        return str(self._phases[self._index][0])

    def lasts(self, link: int, now: float) -> int | None:
        index, end = self._index, self._switch
        kind = PASSING.get(self._phases[index][0][link])
        for _ in self._phases:
            index = self._after(index)
            if PASSING.get(self._phases[index][0][link]) != kind:
                return max(1, math.floor((end - now) / self._step + 1e-6))
            end += self._phases[index][1]
        return round(METER_CYCLE / self._step)

    def _after(self, index: int) -> int:
        following = self._phases[index][2]
        return following[0] if following and following[0] >= 0 else (index + 1) % len(self._phases)


class AdaptiveProgram:
    """A program that decides as it goes. Its colours are read after each step, so one step late."""

    def __init__(self, lights: Any, name: str, program: str) -> None:
        self._lights, self._name, self._program = lights, name, program

    def colours(self, now: float) -> str:
        logic = _logic(self._lights, self._name, self._program)
        if logic is not None and logic.phases and logic.type != NEMA:
            return str(logic.phases[logic.currentPhaseIndex].state)
        # These tell their colours only while shown. It would restart another program's phase.
        self._lights.setProgram(self._name, self._program)
        return str(self._lights.getRedYellowGreenState(self._name))

    def lasts(self, link: int, now: float) -> int | None:
        return None


class GatedSignal:
    """A traffic light with a gate on each movement that crosses between regions."""

    def __init__(
        self,
        sumo: Any,
        name: str,
        gates: Mapping[int, Sequence[tuple[Pair, str]]],
        timetable: SignalSchedule,
    ) -> None:
        self._sumo, self._lights, self._name = sumo, sumo.trafficlight, name
        self._gates, self._timetable = gates, timetable
        self._step, self._begin = sumo.simulation.getDeltaT(), sumo.simulation.getTime()
        yellow, cycle = math.ceil(YELLOW / self._step), round(METER_CYCLE / self._step)
        self._meters = {link: Meter(yellow, cycle) for link in gates}
        self._shares = dict.fromkeys(gates, 1.0)
        self._open = True
        self._program: FixedProgram | AdaptiveProgram | None = None
        self._program_name = self._own = self._shown = ""
        self._coming: tuple[str, float] | None = None

    def gate(self, shares: Shares) -> None:
        self._shares = {link: min(map(shares.__getitem__, at)) for link, at in self._gates.items()}
        self._open = min(self._shares.values()) >= 1

    def show(self, now: float) -> None:
        """Set the colours for the step that starts now."""
        if self._program is None and self._open:
            return
        if self._program is None:
            self._take_over(now)
        self._keep_timetable(now, now)
        program = self._program
        assert program is not None
        own = self._own = program.colours(now)
        colours = list(own)
        for link, meter in self._meters.items():
            colours[link] = meter.colour(
                own[link], self._shares[link], partial(program.lasts, link, now)
            )
        before, self._shown = self._shown, "".join(colours)
        if self._open and before == self._shown == own and self._hand_back(own, now):
            return
        if before != self._shown or self._lights.getProgram(self._name) != OVERLAY:
            self._lights.setRedYellowGreenState(self._name, self._shown)

    def _take_over(self, now: float) -> None:
        self._own = self._shown = self._lights.getRedYellowGreenState(self._name)
        for link, meter in self._meters.items():
            # Before the first step nobody has seen a green, so none needs a yellow.
            meter.resume(self._shown[link] if now > self._begin else "r")
        self._follow(self._lights.getProgram(self._name))
        if self._timetable.smooth:
            self._keep_timetable(max(now - MAX_WAIT, self._begin), now)

    def _keep_timetable(self, since: float, now: float) -> None:
        """SUMO does not change the program of a signal that is set from outside."""
        due = self._timetable.due(since, now + self._step)
        if due not in (None, self._program_name):
            self._coming = str(due), now + MAX_WAIT * self._timetable.smooth
        if self._coming is not None:
            program, deadline = self._coming
            coming = AdaptiveProgram(self._lights, self._name, program)
            if now >= deadline or coming.colours(now) == self._own:
                self._coming = None
                self._lights.setProgram(self._name, program)
                self._follow(program)

    def _follow(self, program: str) -> None:
        lights, name, self._program_name = self._lights, self._name, program
        logic = _logic(lights, name, program)
        phases = logic.phases if logic else ()
        if logic and phases and logic.type == STATIC:
            self._program = FixedProgram(lights, name, logic, self._step)
        else:
            self._program = AdaptiveProgram(lights, name, self._program_name)
        for link, meter in self._meters.items():
            own = [phase.duration for phase in phases if phase.state[link] in "yY"]
            meter.yellow = math.ceil(max([YELLOW, *own]) / self._step - 1e-6)

    def _hand_back(self, own: str, now: float) -> bool:
        # An adaptive program is a step ahead of what is shown, which a yellow must not lose.
        if (
            self._coming
            or "y" in own.lower()
            or not all(meter.idle for meter in self._meters.values())
        ):
            return False
        self._lights.setProgram(self._name, self._program_name)
        self._program = None
        return True


def gated_signals(
    sumo: Any, roads: Roads, timetables: Mapping[str, SignalSchedule]
) -> Iterator[GatedSignal]:
    """The running simulation's traffic lights that hold a gated approach."""
    lights, edge_of = sumo.trafficlight, sumo.lane.getEdgeID
    for name in lights.getIDList():
        gates: dict[int, list[tuple[Pair, str]]] = {}
        for link, movements in enumerate(lights.getControlledLinks(name)):
            for before, after, _ in movements:
                edge = edge_of(before)
                pair: Any = roads.region.get(edge), roads.region.get(edge_of(after))
                if edge in roads.gates.get(pair, ()):
                    gates.setdefault(link, []).append((pair, edge))
        if gates:
            yield GatedSignal(sumo, name, gates, timetables.get(name, SignalSchedule()))
