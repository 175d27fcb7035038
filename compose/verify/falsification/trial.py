"""One specification on one diagram, judged for any values of its parameters and any seed."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import AccuracyWarning, DiagramError, Kind, Message, SimulationError
from loopwright.compose.model.effects import warn_of_calls
from loopwright.compose.results.result import Result
from loopwright.compose.results.signals import Signals
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.simulation.accuracy import REMEDIES
from loopwright.compose.simulation.cases import chunks
from loopwright.compose.simulation.lanes import MIN_FOR_LANES
from loopwright.compose.simulation.members import Job, Members
from loopwright.compose.simulation.remote import run_members
from loopwright.compose.simulation.single import simulate
from loopwright.compose.support.arrays import Array
from loopwright.compose.verify.cases.inputs import Driven, drive
from loopwright.compose.verify.spec.coverage import Coverage
from loopwright.compose.verify.spec.formula import parse
from loopwright.compose.verify.spec.monitor import SpecMonitor
from loopwright.compose.verify.spec.outcome import Outcome, monitors
from loopwright.compose.verify.spec.properties import OTHER, Agreement

# The values that a batch may record. The monitor keeps as many again for each node of a formula.
MAX_RECORDED = 2**21
# A case that needs more even parts of a step to meet `rtol` is given up, as it most often chatters.
MAX_PARTS = 16


class Case(NamedTuple):
    params: Mapping[str, Any]
    seed: int


class Score(NamedTuple):
    """A run's margin on each objective: all -inf if it failed, and NaN if a block refused it.

    `horizons` are the shares of the run that decide them. It `fell_back` on fixed steps if it
    could not meet `rtol`.
    """

    margins: Array
    failed_at: float | None = None
    inaccurate: bool = False
    horizons: Array | float = 1.0
    fell_back: bool = False

    @property
    def robustness(self) -> float:
        return float(self.margins.min())


@dataclass(frozen=True, eq=False)
class Trial:
    """`diagram` and `other` already have the sources of their `inputs`, which switch on `grid`."""

    diagram: Diagram
    spec: str
    settings: RunSettings
    inputs: Mapping[str, Driven]
    grid: float | None
    other: Diagram | None = None
    executor: Any = field(default=None, kw_only=True)
    fallback_parts: int = field(default=1, kw_only=True)

    @staticmethod
    def of(
        diagram: Diagram,
        spec: str | Agreement,
        settings: RunSettings,
        inputs: Mapping[str, Any],
        grid: float | None,
    ) -> Trial:
        """A trial of a diagram as the user has it."""
        model = model_of(diagram)
        model.find_effects()
        warn_of_calls(model.nodes.values(), "a search runs it many times, each from where it was")
        other, text = (spec.other, spec.spec) if isinstance(spec, Agreement) else (None, spec)
        diagram, driven = drive(diagram, inputs, settings.t_end, grid)
        given = {name: each.given for name, each in driven.items()}
        other = other and drive(other, given, settings.t_end, grid)[0]
        return Trial(diagram, text, settings, driven, grid, other)

    @property
    def steps(self) -> int:
        return round(self.settings.t_end / self.step)

    @property
    def step(self) -> float:
        """The solver's step."""
        return self.settings.dt / self.settings.substeps

    def has(self, *kinds: str) -> bool:
        """Whether any block declares one of these, such as "randoms"."""
        diagrams = [diagram for diagram in (self.diagram, self.other) if diagram is not None]
        nodes = [node for diagram in diagrams for node in model_of(diagram).nodes.values()]
        return any(getattr(node, kind) for node in nodes for kind in kinds)

    @property
    def depends_on_step(self) -> bool:
        """Whether there is anything for a solver to get wrong."""
        return self.steps > 0 and self.has("states", "delays")

    def with_settings(self, **changes: Any) -> Trial:
        return replace(self, settings=replace(self.settings, **changes))

    def finer(self, rtol: float, parts: int, smaller_dt: bool) -> Trial:
        """The same rows, ticks and noise under `rtol`, or failing that with steps in `parts`.

        With `smaller_dt`, it is `dt` that is cut, and in any case.
        """
        dt, every = self.settings.dt, self.settings.every
        if smaller_dt:
            return self.with_settings(dt=dt / parts, every=every * parts, rtol=rtol)
        return replace(self.with_settings(rtol=rtol), fallback_parts=parts)

    def fixed(self) -> Trial:
        """What runs a case that cannot meet `rtol`."""
        settings = replace(self.settings.cut(self.fallback_parts), rtol=None)
        return replace(self, settings=settings, fallback_parts=1)

    def behind(self, score: Score) -> Trial:
        """The trial whose settings gave this score."""
        return self.fixed() if score.fell_back else self

    def jobs(self, cases: Sequence[Case]) -> list[Job]:
        """The runs of these cases, on each diagram."""
        params = {name: [case.params[name] for case in cases] for name in cases[0].params}
        seeds = [case.seed for case in cases]
        # Cases that run one by one record what `judge` does, and so share its program.
        recordings = self._recordings(with_inputs=len(cases) < MIN_FOR_LANES)
        return [
            Job(d, self.settings, names, seeds, params, max_parts=MAX_PARTS)
            for d, names in recordings
        ]

    def scores(self, cases: Sequence[Case], coverage: Coverage | None = None) -> list[Score]:
        """Run and judge these cases, and tell `coverage` what they leave untested."""
        if not cases:
            return []
        jobs, coverage, scores = self.jobs(cases), coverage or Coverage([]), []
        for part in chunks(jobs, MAX_RECORDED):
            scores += self._scores([job.part(part) for job in jobs], coverage)
        unmet = [index for index, score in enumerate(scores) if score.fell_back]
        again = self.fixed().scores([cases[i] for i in unmet], coverage) if unmet else []
        for index, score in zip(unmet, again, strict=True):
            scores[index] = score._replace(fell_back=True)
        return scores

    def judge(self, case: Case) -> tuple[Outcome, Result, str | None]:
        """The outcome of one case, its run with its inputs, and the reason if that run failed."""
        recordings = self._recordings(with_inputs=True)
        try:
            with _quietly():
                runs = [
                    simulate(
                        d,
                        params=case.params,
                        seed=case.seed,
                        record=names,
                        **self.settings.arguments(),
                    )
                    for d, names in recordings
                ]
        except SimulationError as error:
            if error.result is None:
                raise
            return Outcome(-np.inf, error.time or 0.0, error.block or ""), error.result, str(error)
        run, formula, (signals, types) = runs[0], parse(self.spec), _joined(runs)
        rows = min(len(each.t) for each in runs)
        signals = {name: values[:rows] for name, values in signals.items()}
        facts = {name: getattr(run, name) for name in ("engine", "seed", "substeps", "stopped")}
        result = Result(run.t[:rows], signals, types, events=run.events, **facts)
        monitor = SpecMonitor(result, 0)
        if any(each.stopped for each in runs):
            # As a member of a batch, whose rows go on after it has stopped.
            step = self.settings.dt * self.settings.every
            t = np.append(result.t, np.arange(result.t[-1], self.settings.t_end, step) + step)
            padded = {
                name: np.full((1, len(t), *x.shape[1:]), np.nan) for name, x in signals.items()
            }
            for name, values in signals.items():
                padded[name][0, :rows] = values
            ((_, monitor),) = monitors(Signals(t, padded, types), [0], [0], formula)
        return Outcome(float(monitor.margins(formula)[0]), *monitor.witness(formula)), result, None

    def _scores(self, jobs: list[Job], coverage: Coverage) -> list[Score]:
        """The scores of one chunk, from its job on each diagram."""
        count, refused, batches = len(jobs[0].seeds), Score(np.array([np.nan])), []
        try:
            with _quietly():
                for members in map(Members, jobs):
                    run_members(members, self.executor)
                    batches.append(members.result())
        except DiagramError as error:
            coverage.refused, coverage.refusal = coverage.refused + count, error
            return [refused] * count
        texts = [(m, text) for b in batches for m, said in b.warnings.items() for text in said]
        # A switch that chatters does so at any step.
        warned = {member for member, text in texts if Message.of(text).kind is not Kind.CHATTER}
        chatter = (text for _, text in texts if Message.of(text).kind is Kind.CHATTER)
        coverage.chatter = next(chatter, coverage.chatter)
        scores = {}
        for member, failure in (item for batch in batches for item in batch.failures.items()):
            if Message.of(failure).kind is Kind.RTOL_NOT_MET:
                scores[member] = Score(np.array([np.nan]), fell_back=True)
                coverage.unmet = str(failure)
            elif failure.block is None:
                scores[member] = refused
                coverage.refusal = DiagramError(
                    Message.of(failure).fields.get("cause", str(failure))
                )
            else:
                scores[member] = Score(np.array([-np.inf]), failure.time or 0.0, member in warned)
        coverage.refused += sum(score is refused for score in scores.values())
        ran = [member for member in range(count) if member not in scores]
        stopped = {member for batch in batches for member in batch.stopped}
        signals, formula = Signals(batches[0].t, *_joined(batches)), parse(self.spec)
        for group, monitor in monitors(signals, ran, stopped, formula):
            margins, horizons = monitor.objectives(formula)
            coverage.watch(monitor, formula, margins.min(axis=1))
            for row, member in enumerate(group):
                own = row % len(margins)
                scores[member] = Score(margins[own], None, member in warned, horizons[own])
        return [scores[member] for member in range(count)]

    def _recordings(self, with_inputs: bool) -> list[tuple[Diagram, list[str]]]:
        names = parse(self.spec).signals()
        theirs = [n for n in names if self.other is not None and n.startswith(OTHER)]
        sources = [f"{each.source}.y" for each in self.inputs.values()] if with_inputs else []
        ours = [(self.diagram, [name for name in names if name not in theirs] + sources)]
        if self.other is None:
            return ours
        return [*ours, (self.other, [name.removeprefix(OTHER) for name in theirs])]


@contextmanager
def _quietly() -> Iterator[None]:
    """A verdict speaks of accuracy once, for all its runs."""
    token = REMEDIES.set(False)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            yield
    finally:
        REMEDIES.reset(token)


def _joined(runs: list[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    named = [(p + n, run, n) for p, run in zip(("", OTHER), runs, strict=False) for n in run]
    return {k: run[n] for k, run, n in named}, {k: run.types[n] for k, run, n in named}
