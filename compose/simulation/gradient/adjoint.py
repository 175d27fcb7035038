"""The gradient of a signal's last value by a run's parameters, in reverse mode."""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, NotDifferentiable, TraceRefutedError
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.recording import Recording
from loopwright.compose.runtime.settings import RunSettings, check_seed
from loopwright.compose.simulation.accuracy import suspect, too_long
from loopwright.compose.simulation.cases import map_cases
from loopwright.compose.simulation.checking import check_by_pilot
from loopwright.compose.simulation.gradient.sensitivity import Sensitivity, sensitivity, steps_for
from loopwright.compose.simulation.gradient.sweep import ReverseSweep
from loopwright.compose.simulation.lanes import LANES, MIN_FOR_LANES, Lanes
from loopwright.compose.simulation.members import Job
from loopwright.compose.simulation.replay import Replay
from loopwright.compose.simulation.single import warn
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.workers import cores, run_in_threads

if TYPE_CHECKING:
    from loopwright.compose.compiler.program import AdjointProgram, Compilation

# Each element of a parameter that reshapes the run costs two more runs.
MAX_RESHAPING_ELEMENTS = 2000
# The gradient is compared with the change over this share of each parameter.
TREND_STEP = 0.01
# Threads pay from about this many operations in a group of lanes.
MIN_THREADED_WORK = 2_000_000


def run_adjoint(
    diagram: Diagram,
    signal: str,
    wrt: Sequence[str],
    *,
    t_end: float,
    dt: float,
    solver: str = "rk4",
    seeds: Sequence[int] = (0,),
    params: Mapping[str, Any] | None = None,
    shared: Mapping[str, Any] | None = None,
    threads: int | None = None,
    judged: bool = False,
) -> tuple[Array, dict[str, Array]]:
    """A scalar signal at the last row, and its gradient, each with a leading member axis.

    Each member has a seed, its row of `params`, and all of `shared`. One that fails gets NaN.
    A parameter that changes the model's structure or moves a jump takes central differences.
    If `judged`, a step that is too long gives an `AccuracyWarning`.
    """
    for seed in set(seeds):
        check_seed(seed)
    settings = RunSettings(t_end, dt, solver).ends_only()
    job = Job(diagram, settings, [signal], list(seeds), params or {}, shared or {})
    while True:
        task = _Gradients(job, signal, list(wrt))
        with contextlib.suppress(TraceRefutedError):
            task.solve(list(range(len(seeds))), threads, judged)
            return task.values, task.gradients


class _Gradients:
    """The `values` and `gradients` of a job's members, and the work of finding them."""

    def __init__(self, job: Job, signal: str, wrt: list[str]) -> None:
        self._job, self._signal, self._wrt = job, signal, wrt
        self.values = np.full(len(job.seeds), np.nan)
        self.gradients: dict[str, Array] = {}

    def solve(self, members: list[int], threads: int | None, judged: bool) -> None:
        """Run those members that share the first one's program, and then the rest."""
        from loopwright.compose.compiler.program import Compilation

        configs = self._configs(members)
        first = next(iter(configs.values()))
        clock, recording = first.prepare(self._job.settings, self._job.record)
        if recording.width != 1:
            raise DiagramError(f"{self._signal} must be one number to have a gradient.")
        compilation = Compilation.of(first)
        compilation.refuse_call_backs()
        methods = compilation.lowering.methods
        alike = {
            m: c for m, c in configs.items() if c.model is first.model and methods.fits(c.blocks)
        }
        found = {
            name: self._sensitivities(name, alike, clock, methods.frozen) for name in self._wrt
        }
        slots = {
            name: {
                slot
                for each in {id(s): s for s in by_member.values()}.values()
                for slot in each.slots.tolist()
            }
            for name, by_member in found.items()
        }
        width = LANES if len(alike) >= MIN_FOR_LANES else 1
        program = compilation.adjoint(clock, recording.key, self._job.settings.solver, width, slots)
        order = list(alike)
        groups = [order[i : i + width] for i in range(0, len(order), width)]
        cancelled = threading.Event()
        run = partial(
            self._run_group,
            compilation,
            program,
            first,
            clock,
            alike,
            found,
            recording if judged else None,
            cancelled,
        )
        heavy = program.cost * clock.steps > MIN_THREADED_WORK
        run_in_threads(run, groups, (threads or cores()) if heavy else 1, cancelled)
        for name, by_member in found.items():
            if reshaping := [
                m for m, each in by_member.items() if each.reshapes and np.isfinite(self.values[m])
            ]:
                self._by_differences(
                    name, {member: by_member[member].value for member in reshaping}
                )
        if judged and program.switching and np.isfinite(self.values[order[0]]):
            values = {name: by_member[order[0]].value for name, by_member in found.items()}
            self._compare_with_trend(order[0], values, program.switching)
        if others := [member for member in configs if member not in alike]:
            self.solve(others, threads, judged)

    def _configs(self, members: list[int]) -> dict[int, RunConfig]:
        model = model_of(self._job.diagram)
        if not self._job.params:
            return dict.fromkeys(members, RunConfig(model, self._job.shared))
        configs: dict[int, RunConfig] = {}
        for member in members:
            try:
                config = RunConfig(model, self._job.params_of(member))
            except DiagramError:
                if member == members[-1] and not configs:
                    raise
                continue
            model = model if configs else config.model
            configs[member] = config
        return configs

    def _sensitivities(
        self,
        name: str,
        configs: Mapping[int, RunConfig],
        clock: Clock,
        frozen: Mapping[str, Any],
    ) -> dict[int, Sensitivity]:
        first = next(iter(configs.values()))
        path = first.owner_of(name)

        def of(config: RunConfig) -> Sensitivity:
            found = sensitivity(config, clock, name)
            return Sensitivity(found.value, reshapes=True) if path in frozen else found

        by_member = dict.fromkeys(configs, found := of(first))
        # Where a block only copies the parameter, all members are alike.
        copied = found.elements is not None
        if not copied and any(first.owner_of(other) == path for other in self._job.params):
            by_member = {member: of(config) for member, config in configs.items()}
        shape = next(iter(by_member.values())).value.shape
        self.gradients.setdefault(name, np.full((len(self._job.seeds), *shape), np.nan))
        return by_member

    def _run_group(
        self,
        compilation: Compilation,
        program: AdjointProgram,
        first: RunConfig,
        clock: Clock,
        configs: Mapping[int, RunConfig],
        found: Mapping[str, Mapping[int, Sensitivity]],
        judged: Recording | None,
        cancelled: threading.Event,
        group: list[int],
    ) -> None:
        cases = [(configs[m], self._job.seeds[m]) for m in group]
        make_lanes = partial(Lanes, program, first, clock, cases, mirrored=True)
        lanes = make_lanes()
        if not lanes.configs:
            configs[group[0]].memory(clock, 0)  # which raises the reason
        check_by_pilot(compilation, lanes, make_lanes, clock.steps + 1)
        sweep = ReverseSweep(program, lanes, clock, cancelled)
        for lane, config in lanes.configs.items():
            member, watch = group[lane], sweep.watch[:, lane]
            if np.isfinite(sweep.values[lane]):
                self.values[member] = sweep.values[lane]
                for name, by_member in found.items():
                    self.gradients[name][member] = by_member[member].gradient(
                        sweep.adjoints[:, lane]
                    )
                if judged and watch.size and suspect(watch):
                    solver, seed = self._job.settings.solver, self._job.seeds[member]
                    replay = Replay(config, clock, judged, solver, seed, clock.steps)
                    warn(too_long(replay, watch, failed=False))

    def _last_values(self, moves: Sequence[tuple[int, Mapping[str, Any]]]) -> Array:
        """The signal's last value for some members, each with the same names changed."""
        cases = [{**self._job.params_of(member), **changes} for member, changes in moves]
        params = {name: [case[name] for case in cases] for name in cases[0]}
        seeds = [self._job.seeds[member] for member, _ in moves]
        job = replace(self._job, seeds=seeds, params=params, shared={})
        values, failure = map_cases(job, lambda batch: batch[self._signal][:, -1].reshape(-1))
        if isinstance(failure, DiagramError):
            raise failure
        return values

    def _compare_with_trend(
        self, member: int, values: Mapping[str, Array], blocks: list[str]
    ) -> None:
        """Warn if the gradient misses the trend, as when a chattering state makes a sawtooth."""
        steps = {
            n: TREND_STEP * abs(v) * np.sign(self.gradients[n][member]) for n, v in values.items()
        }
        expected = sum(np.sum(step * self.gradients[name][member]) for name, step in steps.items())
        moves = [(member, {n: v + side * steps[n] for n, v in values.items()}) for side in (1, -1)]
        try:
            sides = (self._last_values(moves) - self.values[member]) * [1, -1]
        except DiagramError:
            return
        slack = 0.1 * expected + 1e-6 * abs(self.values[member])
        if expected < sides.min() - slack or expected > sides.max() + slack:
            warnings.warn(
                f"the gradient is exact for this run, but a change of 1% along it moves the "
                f"cost by {sides.mean():.3g}, not {expected:.3g}. The switch in "
                f"{', '.join(blocks)} makes it a fine sawtooth. Use a smooth form, such as a "
                "PID's tracking_time.",
                RuntimeWarning,
                stacklevel=5,
            )

    def _by_differences(self, name: str, values: Mapping[int, Array]) -> None:
        size = next(iter(values.values())).size
        if size > MAX_RESHAPING_ELEMENTS:
            raise NotDifferentiable(
                f"{name} moves jumps or changes the model's structure, so each of its {size} "
                f"elements would take two runs. At most {MAX_RESHAPING_ELEMENTS} can."
            )
        steps = {member: steps_for(value).ravel() for member, value in values.items()}
        moves = [
            (member, {name: value + side * move.reshape(value.shape)})
            for member, value in values.items()
            for move in np.diag(steps[member])
            for side in (1, -1)
        ]
        ends = self._last_values(moves).reshape(len(values), size, 2)
        for (member, step), end in zip(steps.items(), ends, strict=True):
            sides = (end - self.values[member]) / step[:, None] * [1, -1]
            if np.isnan(sides).all(axis=1).any():
                raise NotDifferentiable(
                    f"the run fails as soon as {name} changes, so there is no gradient by it. "
                    "Start from another value."
                )
            # A side that is far steeper has crossed a jump in the value, as at an instant.
            noise = 1e-9 * abs(self.values[member]) / step[:, None]
            sides[abs(sides) > 100 * abs(sides[:, ::-1]) + noise] = np.nan
            self.gradients[name][member] = np.nanmean(sides, axis=1).reshape(values[member].shape)
