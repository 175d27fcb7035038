"""The crossings of a model in the IR: their values, rates, resets and log."""

from __future__ import annotations

import math
from collections.abc import Mapping

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import Terms
from loopwright.compose.compiler.ir import Index
from loopwright.compose.compiler.step.frame import Frame, Status
from loopwright.compose.runtime.events import REACH
from loopwright.compose.tracing.graph.terms import Term

# The entries of the event log. Each is a time (NaN in a lane where it did not fire) and a crossing.
LOG_LENGTH = 256
# The number of the call-back that empties a full log. Those of blocks count from 0.
EMPTY_LOG = -1
# The entries in use.
LOGGED = Index.of("logged")


class Crossings:
    """Lists with a term for each crossing in `table`.

    Each has its value now (`values`) and at the last look (`previous`), how it is `touching`, the
    time when it `last` fired or was held, and the speed at which it was then `sinking`.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame, self._b, self._kernels = frame, frame.b, frame.kernels
        b, kernels = frame.b, frame.kernels
        self.table = frame.layout.crossings
        count, memory = len(self.table), b.slots(frame.layout.events)
        parts = (memory[i * count : (i + 1) * count] for i in range(4))
        self.previous, self.touching, self.last, self.sinking = parts
        self._signed = [kernels.guards[c.element] * c.sign for c in self.table]
        self.values = b.vector("crossings", count)
        self._rates = b.vector("crossing_rates", count)
        self._logged = b.vector("logged", count)
        self._new_x = b.vector("reset_x", len(kernels.x))
        self._new_z = b.vector("reset_z", len(kernels.z))

    def find(self, strict: bool = True) -> None:
        """Set `values`, for the time and the states in memory. If `strict`, a NaN fails."""
        self._kernels.find_guards()
        self._b.set((self.values, self._signed))
        if strict:
            has_nan = self._b.any(~value.equals(value) for value in self.values)
            self._frame.fail(has_nan, Status.GUARD)

    def rates(self) -> Terms:
        """The rates of the crossings at `now`. Those of the states are left in the kernels'."""

        def write() -> None:
            self._kernels.find_rates()
            self._differences(self._kernels.rates, 1.0, self._rates)

        self._b.call(self._b.define("crossing_rates", write))
        return self._rates

    def own_rates(self, chosen: Mapping[int, Term]) -> Terms:
        """After `rates`: the same if only the blocks of the chosen crossings moved."""
        b, rates = self._b, self._kernels.rates
        by_block: dict[str, Terms] = {}
        for index, is_chosen in chosen.items():
            by_block.setdefault(self.table[index].path, []).append(is_chosen)
        own = [b.f.term(0.0)] * len(rates)
        for path, flags in by_block.items():
            for state in self._frame.layout.states_of(path):
                own[state] = b.f.where(b.any(flags), rates[state], 0.0)
        result = b.vector("own_rates", len(self.table))
        with b.passive(), b.all_lanes():
            self._differences(own, 0.0, result)
        return result

    def ahead(self, h: Term) -> Terms:
        """After `rates`: the crossings a moment `h` later."""
        b, x, stages = self._b, self._kernels.x, self._frame.stages
        kept, result = b.vector("here", len(x)), b.vector("ahead", len(self.table))
        with b.passive(), b.all_lanes():
            moved = [y + h * rate for y, rate in zip(x, self._kernels.rates, strict=True)]
            b.set((kept, x), (x, moved), (stages.t, stages.now + h))
            self._kernels.find_guards()
            b.set((result, self._signed), (x, kept), (stages.t, stages.now))
        return result

    def _differences(self, rates: Terms, time_rate: float, result: Terms) -> None:
        """Central differences of the crossings, along these rates of the states and the time."""
        b, x, stages = self._b, self._kernels.x, self._frame.stages
        kept, h = b.vector("here", len(x)), REACH * self._frame.dt
        b.set((kept, x))
        for side in (1.0, -1.0):
            moved = [y + side * h * rate for y, rate in zip(kept, rates, strict=True)]
            b.set((x, moved), (stages.t, stages.now + side * time_rate * h))
            self._kernels.find_guards()
            quotients = [(a - v) / (2 * h) for a, v in zip(result, self._signed, strict=True)]
            b.set((result, self._signed if side > 0 else quotients))
        b.set((x, kept), (stages.t, stages.now))

    def reset(self, fired: Terms) -> tuple[Terms, Terms]:
        """The continuous and the sampled states after these crossings fire."""
        b, kernels = self._b, self._kernels
        elements = [b.f.term(0.0)] * len(kernels.fired)
        for crossing, fires in zip(self.table, fired, strict=True):
            elements[crossing.element] = elements[crossing.element] + fires
        b.set((kernels.fired, elements))
        kernels.reset(self._new_x, self._new_z)
        self._frame.fail(~b.finite(self._new_x + self._new_z), Status.RESET)
        return self._new_x, self._new_z

    def log(self, fired: Terms) -> None:
        b = self._b
        if not self._frame.logs:
            return

        def write() -> None:
            with b.each(0, len(self.table)) as index:
                fires = b.item(ir.MEMORY, index + b.slot_of(self._logged[0]))
                with b.when(fires):
                    time = b.f.where(fires, self._frame.stages.now, math.nan)
                    b.set(
                        (b.item(ir.EVENTS, LOGGED * 2), time),
                        (b.item(ir.EVENTS, LOGGED * 2 + 1), b.count(index)),
                    )
                    b.set_counter("logged", LOGGED + 1)
                    with b.when(LOGGED - (LOG_LENGTH - 1)):
                        b.add(ir.CallPython(EMPTY_LOG))
                        b.set_counter("logged", 0)
            b.set((self._logged, 0.0))

        with b.passive():
            b.set((self._logged, fired))
            b.call(b.define("log_events", write))
