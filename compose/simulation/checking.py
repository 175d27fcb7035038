"""Advancing a compiled run while its traces are held to the user's Python.

If a check fails, the steps since the last call are taken again with new machine code, in which the
block is traced again or called back.
"""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from loopwright.compose.core.block import Block
from loopwright.compose.errors import Kind, Message, SimulationError, TraceRefutedError
from loopwright.compose.model.effects import warn_of_calls
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.support import cpython

if TYPE_CHECKING:
    from loopwright.compose.compiler.program import Compilation
    from loopwright.compose.simulation.lanes import Lanes
    from loopwright.compose.simulation.run import Run

# In the units of `audit.py`, what it costs to copy a slot of the memory,
COPY_COST = 0.001
# and to trace the user's methods again.
RETRACE_COST = 1000.0
# Before fewer steps than this, a stepped run does not trace again on mere suspicion.
MIN_STEPS_TO_RETRACE = 10
# A stepped run may spend this much on comparing large data with what was compiled in,
FIRST_BULK_ALLOWANCE = 50_000.0
# and this much more for each step.
STEP_BULK_ALLOWANCE = 10.0
# The groups of a batch share the points of this many single runs.
RUNS_IN_A_BATCH = 2
# The checks of a group go through its lanes in steps of this, which has no factor of their number.
LANE_STEP = 7
# A group of lanes takes about this many times as long as one run.
LANES_WORK = 4
# Building a member's own blocks, and stopping its group, costs this much.
MEMBER_COST = 60.0
# A pilot run costs this much for each operation,
PILOT_OPERATION_COST = 1.5e-4
# and this much to set up.
PILOT_COST = 150.0
# A gradient takes about this many times the operations of a run.
GRADIENT_WORK = 4
# A pilot run takes at most this many steps at a time, which bounds the memory of its noise.
MAX_PILOT_STEPS = 4096


class TraceChecks:
    """The checks of one run. `saw_new_code` says whether the user's code changed under way."""

    def __init__(self, run: Run, blocks: Mapping[str, Block]) -> None:
        # No reference back to the run, whose memory is then freed as soon as it is dropped.
        self._blocks = blocks
        self._checked_to = run.step
        self.saw_new_code = False
        self._bulk_credit = FIRST_BULK_ALLOWANCE
        self._skipped_bulk = False

    def advance(self, run: Run, stop: int) -> None:
        """Take the steps before `stop`. Raises `TraceRefutedError` if the run must be made anew."""
        steps = range(run.step, stop)
        if self._is_outdated(run, steps):
            self.saw_new_code |= steps.start > 0
            self._recompile(run, steps)
        is_vouched = self._checked_to == steps.start
        while run.step < stop and run.stopped is None:
            budget, steps = run.compilation.budget, range(run.step, stop)
            copy_cost = COPY_COST * run.memory.size if steps.start else 0.0
            stops = budget.stops(steps, run.step_cost, copy_cost) if budget else []
            can_go_back = steps.start and stops and not run.config.cache.resourceful
            saved = run.checkpoint() if can_go_back else None
            try:
                for at in stops or [stop]:
                    is_checked = False
                    run.take(at)
                    if is_checked := bool(stops):
                        self.check(run)
                run.compilation.retraces = 0
                return
            except TraceRefutedError as refuted:
                path = refuted.args[0]
                if saved or not steps.start:
                    nodes = run.config.model.nodes.values()
                    warn_of_calls(nodes, f"steps were taken again, to mend {path}")
                if not steps.start:
                    raise
                if saved:
                    run.restore(saved)
                elif not is_checked:
                    # The check was that of a step that failed, which cannot be taken up again.
                    raise _stopped(run, f"the compiled form of {path} proved false") from None
                if not (saved and is_vouched):
                    _warn_of_rows(path, run.t)
                self._recompile(run, steps)

    def check(self, run: Run) -> None:
        """Raise `TraceRefutedError`, with the block, if a trace fails where the run is now."""
        if failed := run.compilation.check(run.memory, self._blocks):
            raise TraceRefutedError(failed[0])
        self._checked_to = run.step

    def _is_outdated(self, run: Run, steps: range) -> bool:
        compilation: Compilation = run.compilation
        lowering, budget = compilation.lowering, compilation.budget
        is_blind = steps.start > 0 and compilation.is_opaque
        is_long = len(steps) >= MIN_STEPS_TO_RETRACE
        thorough = bool(is_blind and is_long and budget and budget.spend(RETRACE_COST))
        # A run that is taken in one go has only just been given its compilation.
        is_whole = len(steps) > run.clock.steps
        if not is_whole and (
            not compilation.holds(self._blocks, thorough, quick=True)
            or self._bulk_has_changed(run, steps)
        ):
            return True
        # A call-back may keep state, so what can be found before its first call is found then.
        is_urgent = is_blind or (not steps.start and bool(lowering.callbacks))
        return is_urgent and bool(compilation.check(run.memory, self._blocks))

    def _bulk_has_changed(self, run: Run, steps: range) -> bool:
        """Large data is compared as often as the steps pay for, and before the last of them."""
        methods = run.compilation.lowering.methods
        if not (cost := methods.bulk):
            return False
        self._bulk_credit += STEP_BULK_ALLOWANCE * len(steps)
        if self._bulk_credit < cost and steps.start and steps.stop <= run.clock.steps:
            self._skipped_bulk = True
            return False
        self._bulk_credit -= cost
        is_late, self._skipped_bulk = self._skipped_bulk, False
        if run.compilation.holds(self._blocks, thorough=False):
            return False
        if is_late:
            outdated = (trace.path for trace in methods.user_traces if not trace.holds(False))
            _warn_of_rows(next(outdated, "a block"), run.t)
        return True

    def _recompile(self, run: Run, steps: range) -> None:
        if run.config.model.still_holds():
            run.recompile()
        elif steps.start:
            raise _stopped(run, "the feedthrough of a block in a loop is no longer as it was")
        else:
            raise TraceRefutedError("a loop")


class LaneChecks:
    """The checks of a group of lanes. The caller calls `at` after each stretch.

    Its stretches must end at the `stops`, where the lanes are checked in turn, the last first.
    `config_of(lane)` gives a lane's own blocks, if `lanes.configs` may not.
    """

    def __init__(
        self,
        compilation: Compilation,
        lanes: Lanes,
        stops: list[int],
        config_of: Callable[[int], RunConfig] | None = None,
    ) -> None:
        self._compilation, self._lanes, self.stops = compilation, lanes, stops
        self._config_of = functools.cache(config_of or lanes.configs.__getitem__)
        self._turn = -1

    def at(self, step: int) -> None:
        """Raise `TraceRefutedError` if a trace fails."""
        if step in self.stops:
            used = list(self._lanes.configs)
            lane, self._turn = used[self._turn % len(used)], self._turn + LANE_STEP
            memory, blocks = self._lanes.memory[:, lane], self._config_of(lane).blocks
            if failed := self._compilation.check(memory, blocks):
                raise TraceRefutedError(failed[0])


def batch_stops(compilation: Compilation, lanes: Lanes, end: int, groups: int) -> list[int]:
    """The stops for one of the `groups` of a batch, whose runs take the steps before `end`."""
    budget, work = compilation.budget, lanes.program.cost * LANES_WORK
    return budget.stops(range(end), work, MEMBER_COST, RUNS_IN_A_BATCH / groups) if budget else []


def check_by_pilot(
    compilation: Compilation, lanes: Lanes, make: Callable[[], Lanes], end: int
) -> None:
    """Check the lanes of a gradient, whose own sweep cannot stop, on a twin that `make` gives.

    If the budget does not cover such a run, only their start is checked.
    """
    if not (budget := compilation.budget):
        return
    cost = lanes.program.cost
    extra = PILOT_COST + PILOT_OPERATION_COST * cost * end
    if not (stops := budget.stops(range(end), GRADIENT_WORK * cost, extra)):
        if budget.spend(budget.point_cost):
            LaneChecks(compilation, lanes, [0]).at(0)
        return
    checks = LaneChecks(compilation, pilot := make(), stops)
    for start, stop in itertools.pairwise(sorted({*range(0, end, MAX_PILOT_STEPS), *stops})):
        has_failed = pilot.run(range(start, stop), None)
        if has_failed:
            LaneChecks(compilation, pilot, [stop]).at(stop)
            return
        checks.at(stop)


def _stopped(run: Run, why: str) -> SimulationError:
    run.failed = True
    run.close()
    text = f"the run cannot go on at t = {run.t:g}: {why}. Start a new one, which allows for that."
    return SimulationError(text, None, run.t, run.result())


def _warn_of_rows(path: str, t: float) -> None:
    text = (
        f"the compiled form of {path} did not match its Python, and is mended from t = {t:g}. "
        "Earlier rows may be off, so start the run again."
    )
    message = Message(text, Kind.ROWS_IN_DOUBT, subject=path)
    warnings.warn(message, RuntimeWarning, stacklevel=cpython.stacklevel_outside("loopwright"))
