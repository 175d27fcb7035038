"""The crossings of a model in the IR: their values, rates, resets and log."""

from __future__ import annotations

import math

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import Terms
from loopwright.compose.compiler.frame import Frame, Status
from loopwright.compose.compiler.ir import Index
from loopwright.compose.runtime.events import REACH

# The log holds pairs of a time, or NaN in a lane where it did not fire, and a crossing. When it
# is full, this call-back empties it.
LOG_LENGTH, EMPTY_LOG = 256, -1
LOGGED = Index.of("logged")


class Crossings:
    def __init__(self, frame: Frame) -> None:
        self._frame, self._b, self._kernels = frame, frame.b, frame.kernels
        b, kernels = frame.b, frame.kernels
        self.table = frame.layout.crossings
        count, memory = len(self.table), b.slots(frame.layout.events)
        self.previous, self.touching, self.last = (
            memory[i * count : (i + 1) * count] for i in range(3)
        )
        self._signed = [kernels.guards[c.element] * c.sign for c in self.table]
        self.values, self._rates, self._logged = (
            b.vector(n, count) for n in ("crossings", "crossing_rates", "logged")
        )
        self._new_x, self._new_z = (
            b.vector("reset_x", len(kernels.x)),
            b.vector("reset_z", len(kernels.z)),
        )

    def find(self, strict: bool = True) -> None:
        """Set `values`, for the time and the states in memory."""
        self._kernels.find_guards()
        self._b.set((self.values, self._signed))
        if strict:
            self._frame.fail(
                self._b.any(~value.equals(value) for value in self.values), Status.GUARD
            )

    def rates(self) -> Terms:
        """The rates of the crossings at `now`. Those of the states are left in the kernels'."""
        b, x, stages = self._b, self._kernels.x, self._frame.stages
        reach = REACH * self._frame.dt

        def write() -> None:
            kept = b.vector("here", len(x))
            b.set((kept, x))
            self._kernels.find_rates()
            for side in (1.0, -1.0):
                moved = [
                    y + side * reach * rate
                    for y, rate in zip(kept, self._kernels.rates, strict=True)
                ]
                b.set((x, moved), (stages.t, stages.now + side * reach))
                self._kernels.find_guards()
                falls = [
                    (a - v) / (2 * reach) for a, v in zip(self._rates, self._signed, strict=True)
                ]
                b.set((self._rates, self._signed if side > 0 else falls))
            b.set((x, kept), (stages.t, stages.now))

        b.call(b.define("crossing_rates", write))
        return self._rates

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
                        b.add(ir.CallBack(EMPTY_LOG))
                        b.set_counter("logged", 0)
            b.set((self._logged, 0.0))

        with b.passive():
            b.set((self._logged, fired))
            b.call(b.define("log_events", write))
