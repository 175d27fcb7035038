"""The engine's step, with the entries that exported code has."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import Terms
from loopwright.compose.compiler.c.jumps import Jumps, jumps_of
from loopwright.compose.compiler.c.parameters import ParameterRoles
from loopwright.compose.compiler.lowering import Lowering
from loopwright.compose.compiler.program import periods_of
from loopwright.compose.compiler.step.frame import Status
from loopwright.compose.compiler.step.kernels import STEP
from loopwright.compose.compiler.step.loop import StepWriter, Variant
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.dependence import View, declared_numbers
from loopwright.compose.runtime import delays
from loopwright.compose.runtime.clock import MAX_STEPS, SAME_INSTANT, Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.events import MAX_EVENTS_IN_A_STEP
from loopwright.compose.tracing.graph.terms import Term

# The functions that a user of the code calls.
INIT = "init"
OUTPUT = "output"
ADVANCE = "step"
ENTRIES = (INIT, OUTPUT, ADVANCE)
# The function that finds the next jump, all of which stays `double`.
FIND_JUMP = "find_jump"
# The statuses that only exported code has follow those of `Status`.
FINISHED = 10
BAD_DELAY = 11
# Each block with a required condition has its own status, from this one on.
FIRST_REQUIRED = 16
# The name and the meaning of each status.
STATUSES = {
    0: ("OK", "no fault"),
    Status.OUTPUT: ("BAD_SIGNAL", "a signal is not finite, or an algebraic loop has no solution"),
    Status.UPDATE: ("BAD_UPDATE", "the next value of a sampled state is not finite"),
    Status.STEP: ("BAD_STATE", "a continuous state is not finite, or the solver found no step"),
    Status.GUARD: ("BAD_GUARD", "a guard is not a number"),
    Status.RESET: ("BAD_RESET", "a state is not finite after an event"),
    Status.CONSTRAIN: ("BAD_CONSTRAINT", "a state is not finite after `constrain`"),
    Status.EVENTS: ("TOO_MANY_EVENTS", f"over {MAX_EVENTS_IN_A_STEP} events in one step"),
    FINISHED: ("FINISHED", "a block has ended the run"),
    BAD_DELAY: ("BAD_DELAY", "a delay is shorter than a step, or longer than when exported"),
}
# The most numbers in the delays' buffers, which lie in the state struct: 128 MB of doubles.
MAX_DELAYED = 2**24
# How much wider Newton's tolerances are in `float`.
SINGLE_SLACK = 1e5


class ExportedStep(StepWriter):
    """Writes `ENTRIES`. The outputs go to `results`, and `history` counts the delays' slots.

    `known` has the terms that take the place of some slots, such as a delay's time.
    """

    def __init__(
        self,
        lowering: Lowering,
        config: RunConfig,
        clock: Clock,
        outputs: Mapping[str, str],
        solver: str,
        single: bool,
    ) -> None:
        cache, layout = config.cache, lowering.layout
        jumps = bool(cache.timing_blocks)
        variant = Variant(solver, watches=False, logs=False, jumps=jumps)
        super().__init__(lowering, periods_of(clock), outputs.values(), variant)
        self.module.slack = SINGLE_SLACK if single else 1.0
        b, self._model, self._cache = self.b, config.model, cache
        self.roles = ParameterRoles(lowering, cache)
        self._views: dict[str, View] = {}
        for path in self._model.blocks:
            self._views |= declared_numbers(layout.equations, path)
        self.statuses = {int(code): words for code, words in STATUSES.items()}
        self.known: dict[int, Term] = {}
        self.history = 0
        self.results = {
            name: b.vector("result", math.prod(self._model.types[signal].shape))
            for name, signal in outputs.items()
        }
        self._sources = [
            jumps_of(b, self.roles, path, config.blocks[path], clock.dt) for path in cache.jumping
        ]
        self._lags: list[tuple[Term, float]] = []
        for name, lag, _, fixed in config.delays():
            self._plan_delay(name, lag, fixed, clock.dt)
        for name in layout.free_inputs:
            if name not in self._model.open_inputs:
                self._know(name, self._initial(name))
        for entry, write in zip(ENTRIES, (self._init, self._output, self._step), strict=True):
            self.module.entries.append(b.define(entry, write))

    def _init(self) -> None:
        """The rest of the state starts as zeros."""
        b, layout = self.b, self._layout
        for name in (*layout.equations.states, *layout.equations.sampled):
            b.set((b.slots(layout.where(name)), self._initial(name)))
        b.set((b.slots(layout.events), self._cache.defaults[layout.events].tolist()))

    def _output(self) -> None:
        self._settle()
        self.frame.fail(~self.b.finite(self.row), Status.OUTPUT)
        self._give()

    def _step(self) -> None:
        self._settle()
        self.frame.fail(~self._kernels.finite | ~self.b.finite(self.row), Status.OUTPUT)
        self._give()
        self.update()
        self.integrate()
        self.count_step()

    def _settle(self) -> None:
        """With no check of every signal, as `output` may lack the inputs that it does not need."""
        b = self.b

        def write() -> None:
            for lag, longest in self._lags:
                fits = (lag >= self.frame.dt * (1 - SAME_INSTANT)) & (lag <= longest)
                self._exit(~fits, BAD_DELAY)
            self.prepare()
            with b.collecting() as body:
                self.settle()
            b.add(*ir.rewritten(body, lambda s: [] if isinstance(s, ir.Exit) else [s]))

        b.call(b.define("settle", write))

    def _give(self) -> None:
        b = self.b

        def write() -> None:
            b.set(([slot for slots in self.results.values() for slot in slots], self.row))
            for code, bound in enumerate(self._layout.equations.of("require"), FIRST_REQUIRED):
                block = self._model.blocks[path := bound.call.path]
                if not block.ends_run:
                    self.statuses[code] = f"VIOLATED_{path}", f"{path}: {block.violation()}"
                self._kernels.require([bound])
                self._exit(~self._kernels.satisfied, FINISHED if block.ends_run else code)

        b.call(b.define("give_outputs", write))

    def _exit(self, condition: Term, status: int) -> None:
        with self.b.when(condition):
            self.b.add(ir.Exit(status))

    def _find_jump(self, passed: bool) -> None:
        """As `RunConfig.timetable` lists them, but from the parameters as they are now."""
        b, f, now = self.b, self.b.f, self._stages.now

        def write() -> None:
            near = SAME_INSTANT * self.frame.dt + 1e-15 * self._time(STEP)
            after = f.maximum(now, self._time(STEP)) + near
            times = [source.first_after(b, after) for source in self._sources]
            for lag, _ in self._lags:
                shifted = (*self._sources, Jumps([f.term(0.0)], True))
                times += [source.first_after(b, after - lag) + lag for source in shifted]
            first = b.fold("minimum", [math.inf, *times])
            inside = (first > now) & (first < self._time(STEP + 1) - near)
            b.set((self._jump, f.where(inside, first, math.inf)))

        if self._jumps:
            b.call(b.define(FIND_JUMP, write))

    def _plan_delay(self, name: str, lag: float, fixed: bool, dt: float) -> None:
        f, path = self.b.f, name.rpartition(".")[0]
        shape = self._model.types[name].shape
        length = delays.buffer_steps(lag, dt, MAX_STEPS)
        if not lag >= dt * (1 - SAME_INSTANT):
            raise DiagramError(
                f"{path}: a delay of {lag:g} is shorter than one step. Use a dt of {lag:g} or less."
            )
        self._know(f"{name}:buffer", [f.term(self.history), f.term(length)])
        self.history += 2 * length * math.prod(shape)
        if self.history > MAX_DELAYED:
            raise DiagramError(
                f"{path} cannot be exported: with no heap, the delays may keep {MAX_DELAYED:,} "
                "numbers at most. Give its delay a `longest` time, or use a larger dt."
            )

        self._know(f"{name}:history", self._declared(name, "its history", ":history"))
        view = self._views[f"{name}:time"]
        if fixed:
            (time,) = self.roles.follow(path, "its delay", view)
            self._lags.append((time, lag * (1 + SAME_INSTANT)))
        else:
            self.roles.hold(path, "the size of a buffer", view)
            time = f.term(lag)
        self._know(f"{name}:time", [time])

    def _initial(self, name: str) -> Terms:
        return self._declared(name, f"the start of {name}")

    def _declared(self, signal: str, what: str, suffix: str = "") -> Terms:
        """One of `declared_numbers` as terms, broadcast to the elements of its signal."""
        path, view = signal.rpartition(".")[0], self._views[signal + suffix]
        terms = self.roles.follow(path, what, view)
        places = np.empty(self._model.types[signal].shape or (1,), dtype=int)
        places[...] = np.arange(len(terms)).reshape(np.shape(view(self._model.blocks[path])))
        return [terms[place] for place in places.flat]

    def _know(self, name: str, terms: Terms) -> None:
        self.known.update(enumerate(terms, self._layout.slots[name][0]))
