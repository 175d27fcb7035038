"""Several runs of one model side by side, in the lanes of one memory."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.errors import DiagramError
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig, Timetable
from loopwright.compose.runtime.layout import aligned_zeros
from loopwright.compose.runtime.noise import NoiseStreams
from loopwright.compose.support.arrays import Array

if TYPE_CHECKING:
    from loopwright.compose.compiler.program import Program
    from loopwright.compose.compiler.step.frame import Status

# Several vector registers wide, so that independent operations hide each other's latency.
LANES = 16
# Fewer members than this are quicker one by one than with the other lanes idle.
MIN_FOR_LANES = 4


class Lanes:
    """`configs` has, by lane, the cases that fit the program. Other lanes repeat one of those.

    Each case is `params` and a seed. With `mirrored`, `whole` has room for the adjoint of
    each slot before `memory`.
    """

    def __init__(
        self,
        program: Program,
        first: RunConfig,
        clock: Clock,
        cases: Sequence[tuple[Mapping[str, Any] | RunConfig, int]],
        mirrored: bool = False,
    ) -> None:
        from loopwright.compose.compiler.execution import Execution

        self.program, self._first, self._clock = program, first, clock
        self.configs: dict[int, RunConfig] = {}
        timetables, size = self._admit([case for case, _ in cases])
        self.whole = aligned_zeros(size * (1 + mirrored) * program.lanes).reshape(-1, program.lanes)
        self.memory = self.whole[size * mirrored :]
        self._fill()
        if not self.configs:
            return
        shared = next(iter(self.configs))
        self.timetable = self._joined({lane: timetables[lane] for lane in self.configs})
        if idle := [lane for lane in range(program.lanes) if lane not in self.configs]:
            self.memory[:, idle] = self.memory[:, shared, None]
        layout = first.cache.layout
        self.noise_width = layout.noise.stop - layout.noise.start
        seeds = {lane: cases[lane][1] for lane in self.configs} if self.noise_width else {}
        self.streams = {seed: NoiseStreams(layout, clock, seed) for seed in set(seeds.values())}
        self._seeds = [seeds.get(lane, seeds.get(shared)) for lane in range(program.lanes)]
        self.execution = Execution(program, self.memory, clock)

    def noise(self, steps: range) -> Array:
        """The next values of the streams, by step, element and lane."""
        if not self.streams:
            return np.empty(0)
        rows = {seed: stream.rows(steps.start, steps.stop) for seed, stream in self.streams.items()}
        return np.stack([rows[seed] for seed in self._seeds], axis=-1)  # type: ignore[index]

    def run(self, steps: range, rows: Array | None, every: int = 1, entry: str = "run") -> Status:
        return self.execution.run(
            steps, self.timetable, self.noise(steps), rows, every, None, entry
        )

    def _admit(
        self, cases: list[Mapping[str, Any] | RunConfig]
    ) -> tuple[dict[int, Timetable], int]:
        first, clock, program = self._first, self._clock, self.program
        cache, methods = first.cache, program.lowering.methods
        timetables: dict[int, Timetable] = {}
        # By the blocks that bear on them, which most often no member changes.
        known: dict[bool, tuple[Timetable, int]] = {}
        size = cache.layout.size + program.scratch
        for lane, case in enumerate(cases):
            try:
                config = (
                    case
                    if isinstance(case, RunConfig)
                    else RunConfig(first.model, case, checked=False)
                )
                if config.model is not first.model or (
                    methods.frozen and not methods.fits(config.blocks)
                ):
                    continue
                plain = cache.timing_blocks.isdisjoint(config.changed)
                if not plain or plain not in known:
                    known[plain] = (
                        config.timetable(clock),
                        config.memory_size(clock, program.scratch),
                    )
            except DiagramError:
                continue
            timetables[lane], needed = known[plain]
            self.configs[lane], size = config, max(size, needed)
        return timetables, size

    def _fill(self) -> None:
        first, clock, scratch = self._first, self._clock, self.program.scratch
        cache = first.cache
        common = np.empty(cache.layout.size)
        first.write_defaults(common, clock)
        plain = [c for c in self.configs.values() if cache.delaying.isdisjoint(c.changed)]
        if plain:
            plain[0].write_delays(common, clock, scratch)
        self.memory[: len(common)] = common[:, None]
        for config, alike in itertools.groupby(list(self.configs), self.configs.__getitem__):
            lane, *others = alike
            try:
                if not cache.delaying.isdisjoint(config.changed):
                    config.write_delays(self.memory[:, lane], clock, scratch)
                config.write(self.memory[:, lane], initial=True)
            except DiagramError:
                for refused in (lane, *others):
                    del self.configs[refused]
            if others:
                self.memory[:, lane + 1 : others[-1] + 1] = self.memory[:, lane, None]

    def _joined(self, timetables: Mapping[int, Timetable]) -> Timetable:
        """One array with the jumps of all lanes, each of which starts at its own."""
        distinct = list({id(timetable): timetable for timetable in timetables.values()}.values())
        if len(distinct) == 1:
            return distinct[0]
        starts = np.cumsum([0] + [len(timetable.jumps) for timetable in distinct])
        places = {id(timetable): start for timetable, start in zip(distinct, starts, strict=False)}
        for lane, timetable in timetables.items():
            self.memory[self.program.cursor, lane] = places[id(timetable)]
        checks = np.unique(np.concatenate([timetable.checks for timetable in distinct]))
        return Timetable(np.concatenate([timetable.jumps for timetable in distinct]), checks)
