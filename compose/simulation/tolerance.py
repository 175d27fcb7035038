"""Meeting `rtol`: ever finer runs under error control, until two agree on the recorded signals.

A local tolerance bounds the error of each step, and the model may magnify that without limit. Only
the comparison of whole runs bounds the global error.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from loopwright.compose.errors import Kind, Message, SimulationError
from loopwright.compose.model.effects import warn_of_calls
from loopwright.compose.model.node import Node
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.layout import Layout
from loopwright.compose.runtime.recording import Recording
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.simulation.effort import Attempt, Effort
from loopwright.compose.support.arrays import Array

# The first local tolerance is this share of `rtol`, with which two runs are most often enough.
FIRST_SHARE = 1 / 30
# A model that can be run only once takes this share.
ONLY_SHARE = 1e-4
# Two runs may differ by this share of `rtol`, as the finer one's error may be as large.
AGREEMENT = 0.5
# A difference under this share of the largest recorded value may be rounding.
ROUNDING = 1e-13
# It is, if it is as large as its signal, or has not shrunk by this factor since the last two runs.
CONVERGING = 4
# The search ends if the difference has not halved in this many runs.
PATIENCE = 7
# The most even parts into which a step is cut.
MAX_PARTS = 2**17
# The most steps that one run may try, if it is all compiled.
MAX_TRIES = 100_000_000
# The same for a run that calls Python, which is far slower.
MAX_PYTHON_TRIES = 500_000
# A run that still breaks down with this share of those steps has a fault of its own.
FAILING_SHARE = 0.03


def is_all_compiled(config: RunConfig, settings: RunSettings) -> bool:
    if settings.engine == "python":
        return False
    from loopwright.compose.compiler.program import Compilation

    return not Compilation.of(config).lowering.callbacks


class Refinement:
    """The search of one case. The caller runs it with `effort`, until `ends_with` says so.

    The last run is then the answer, unless there is a `failure`.
    """

    def __init__(
        self,
        settings: RunSettings,
        layout: Layout,
        recording: Recording,
        compiled: bool,
        max_parts: int = MAX_PARTS,
    ) -> None:
        assert settings.rtol is not None
        self._rtol, self._steps = settings.rtol, settings.steps * settings.substeps
        self._layout, self._recording, self._max_parts = layout, recording, max_parts
        self._dt = settings.dt
        max_tries = max(MAX_TRIES if compiled else MAX_PYTHON_TRIES, 10 * self._steps)
        share = ONLY_SHARE if self._counting_ticks() else FIRST_SHARE
        self.effort = Effort.controlled(settings.solver, share * self._rtol, max_tries)
        if settings.engine == "python":  # its Newton's method is slow to slide
            self.effort = replace(self.effort, may_try_implicit=False)
        self.failure: SimulationError | None = None
        self._last: Attempt | None = None
        self._gaps: Array | float = np.inf
        self._excesses: list[float] = []
        self._why = "no two runs could be compared"

    def ends_with(self, attempt: Attempt) -> bool:
        done, self.effort = self.effort, self.effort.after(attempt, self._layout)
        if done.is_trial and not self.effort.is_trial:
            return False
        last, self._last, self.failure = self._last, attempt, attempt.failure
        if (counting := self._counting_ticks()) and not attempt.broke_down:
            if self._layout.equations.states or self._layout.delays:
                warn_of_calls(counting, "no second run was made to confirm that rtol is met")
            return True
        if last is None:
            warn_of_calls(self._stateful(), "rtol makes several runs")
        if attempt.failure is not None and not attempt.out_of_steps:
            if self._is_the_models_fault(attempt, last):
                return True
        elif attempt.out_of_steps:
            self._why = f"a run takes over {attempt.tries - 1:.0g} steps"
        elif last is not None and last.failure is None and self._agree(last, attempt):
            return True
        if self._can_go_on(done, attempt):
            return False
        if attempt.failure is None or attempt.out_of_steps:
            self.failure = self._refusal(max(done.parts, attempt.most_parts))
        return True

    def _stateful(self) -> list[Node]:
        model = self._layout.model
        return [model.nodes[p] for p in sorted(model.find_effects()) if model.nodes[p].keeps_state]

    def _counting_ticks(self) -> list[Node]:
        """The blocks with state of their own that are due one call at each tick, and no more."""
        return [n for n in self._stateful() if n.period is not None or "update" in n.calls]

    def _is_the_models_fault(self, attempt: Attempt, last: Attempt | None) -> bool:
        """Whether the run failed before its first step, or at the same time as the one before."""
        failure = attempt.failure
        assert failure is not None
        if failure.result is None or not (failure.time or failure.result.t.size):
            return True
        if last is None or last.failure is None or attempt.broke_down:
            return False
        return abs((failure.time or 0.0) - (last.failure.time or 0.0)) < self._dt

    def _can_go_on(self, done: Effort, attempt: Attempt) -> bool:
        if self.effort.parts == done.parts:
            return True
        tries = max(attempt.tries, done.parts * self._steps) * self.effort.parts / done.parts
        limit = done.max_tries * (FAILING_SHARE if attempt.broke_down else 1.0)
        recent = self._excesses[-PATIENCE:]
        stalled = len(recent) == PATIENCE and min(recent[1:]) > recent[0] / 2
        return self.effort.parts <= self._max_parts and tries <= limit and not stalled

    def _agree(self, coarse: Attempt, fine: Attempt) -> bool:
        # The last row of a run that a block has ended may lie between the other's.
        rows = min(coarse.length, fine.length) - (coarse.length != fine.length)
        # By columns, which NumPy reduces many times faster.
        values = np.asfortranarray(fine.rows[:rows])
        errors = abs(np.asfortranarray(coarse.rows[:rows]) - values)
        gaps, peaks = errors.max(axis=0, initial=0.0), abs(values).max(axis=0, initial=0.0)
        is_noise = (CONVERGING * gaps > self._gaps) | (gaps > AGREEMENT * peaks)
        rounding = is_noise & (gaps <= ROUNDING * peaks.max(initial=0.0))
        shares = np.where(rounding, 0.0, gaps / (peaks + 1e-300))
        self._gaps = gaps
        if shares.max(initial=0.0) <= AGREEMENT * self._rtol:
            return True
        column, recording = int(shares.argmax()), self._recording
        name = next(
            n for n, where in recording.columns.items() if where.start <= column < where.stop
        )
        time = recording.times(recording.rows)[errors[:, column].argmax()]
        self._why = f"{name} still changes by {shares[column]:.1g} of its size at t = {time:g}"
        self._excesses.append(float(shares[column]))
        return False

    def _refusal(self, parts: int) -> SimulationError:
        text = (
            f"cannot meet rtol = {self._rtol:g}: with up to {parts} parts to a step, {self._why}. "
            "Ask for less, shorten a chaotic run, or leave signals that jump or chatter out of "
            "record=."
        )
        return SimulationError(Message(text, Kind.RTOL_NOT_MET))
