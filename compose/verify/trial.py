"""One specification on one diagram, judged for any values of its parameters and any seed."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import AccuracyWarning, DiagramError, SimulationError
from loopwright.compose.results.result import Result, Signals
from loopwright.compose.simulation.batch import simulate_batch
from loopwright.compose.simulation.single import simulate
from loopwright.compose.verify.display import counted
from loopwright.compose.verify.formula import Formula, parse
from loopwright.compose.verify.inputs import Driven, drive
from loopwright.compose.verify.monitor import Array, Monitor
from loopwright.compose.verify.outcome import Outcome, blind_spots, is_ambiguous
from loopwright.compose.verify.properties import OTHER, Agreement

# A batch records at most this many numbers at once, unless one member needs more.
MAX_RECORDED = 2**21
LANES = 16


class Case(NamedTuple):
    params: Mapping[str, Any]
    seed: int


class Score(NamedTuple):
    """A run's margin on each objective: all -inf if it failed, and NaN if a block refused it.

    `horizons` are the shares of the run that decide them.
    """

    margins: Array
    failed_at: float | None = None
    inaccurate: bool = False
    horizons: Array | float = 1.0

    @property
    def robustness(self) -> float:
        return float(self.margins.min())


@dataclass
class Coverage:
    """What the runs so far have left untested."""

    idle_premises: list[str] | None = None
    open_since: float = math.inf
    ambiguous: bool = False
    refused: int = 0
    refusal: DiagramError | None = None

    def watch(self, monitor: Monitor, formula: Formula, margins: Array) -> None:
        if self.idle_premises != []:
            idle = monitor.idle_premises(formula)
            self.idle_premises = [p for p in self.idle_premises or idle if p in idle]
        self.open_since = min(self.open_since, monitor.open_since(formula))
        self.ambiguous = self.ambiguous or is_ambiguous(monitor, formula, margins)

    def notes(self) -> list[str]:
        notes = list(blind_spots(self.idle_premises or (), self.open_since))
        if self.refused:
            notes.append(f"{counted(self.refused)} refused, and so not run: {self.refusal}")
        return notes


@dataclass(frozen=True, eq=False)
class Trial:
    """`diagram` and `other` already have the sources of their `inputs`, which switch on `grid`.

    `settings` are the arguments of `simulate` but for the seed.
    """

    diagram: Diagram
    spec: str
    settings: Mapping[str, Any]
    inputs: Mapping[str, Driven]
    grid: float | None
    other: Diagram | None = None
    executor: Any = field(default=None, kw_only=True)

    @staticmethod
    def of(
        diagram: Diagram,
        spec: str | Agreement,
        settings: Mapping[str, Any],
        inputs: Mapping[str, Any],
        grid: float | None,
    ) -> Trial:
        """A trial of a diagram as the user has it."""
        model_of(diagram)
        other, text = (spec.other, spec.spec) if isinstance(spec, Agreement) else (None, spec)
        diagram, driven = drive(diagram, inputs, settings["t_end"], grid)
        given = {name: each.given for name, each in driven.items()}
        other = other and drive(other, given, settings["t_end"], grid)[0]
        return Trial(diagram, text, settings, driven, grid, other)

    @property
    def steps(self) -> int:
        return round(self.settings["t_end"] / self.settings["dt"])

    @property
    def batch_size(self) -> int:
        """How many members to record at once."""
        types = [(d.signals(), names) for d, names in self._recordings()]
        width = sum(
            math.prod(kinds[n].shape) for kinds, names in types for n in names if n in kinds
        )
        members = MAX_RECORDED // ((self.steps // self.settings["every"] + 2) * max(width, 1))
        return members // LANES * LANES or max(members, 1)

    def has(self, *kinds: str) -> bool:
        """Whether any block declares one of these, such as "randoms"."""
        return any(getattr(node, kind) for node in self._nodes() for kind in kinds)

    @property
    def depends_on_step(self) -> bool:
        """Whether a finer step could give other values on the same rows."""
        stepped = any(node.period is None and node.sampled for node in self._nodes())
        return self.steps > 0 and (stepped or self.has("states", "delays"))

    def with_settings(self, **changes: Any) -> Trial:
        return replace(self, settings={**self.settings, **changes})

    def finer(self, parts: int) -> Trial:
        """The same rows, ticks and noise, with each step cut into this many."""
        dt, every = self.settings["dt"], self.settings["every"]
        return self.with_settings(dt=dt / parts, every=every * parts)

    def scores(self, cases: Sequence[Case], coverage: Coverage | None = None) -> list[Score]:
        """Run and judge these cases, and tell `coverage` what they leave untested."""
        size, coverage = self.batch_size if len(cases) > 1 else 1, coverage or Coverage([])
        parts = (cases[start : start + size] for start in range(0, len(cases), size))
        return [score for part in parts for score in self._scores(part, coverage)]

    def judge(self, case: Case) -> tuple[Outcome, Result, str | None]:
        """The outcome of one case, its run with its inputs, and the reason if that run failed."""
        (_, ours), *_ = recordings = self._recordings()
        ours += [f"{each.source}.y" for each in self.inputs.values()]
        try:
            with _quietly():
                runs = [
                    simulate(d, params=case.params, seed=case.seed, record=names, **self.settings)
                    for d, names in recordings
                ]
        except SimulationError as error:
            assert error.result is not None
            return Outcome(-np.inf, error.time or 0.0, error.block or ""), error.result, str(error)
        run = runs[0]
        result = Result(run.t, *_joined(runs), engine=run.engine, seed=run.seed, events=run.events)
        monitor, formula = Monitor(result, 0), parse(self.spec)
        return Outcome(float(monitor.margins(formula)[0]), *monitor.witness(formula)), result, None

    def _scores(self, cases: Sequence[Case], coverage: Coverage) -> list[Score]:
        options = {
            "params": {name: [case.params[name] for case in cases] for name in cases[0].params},
            "seed": [case.seed for case in cases],
            "executor": self.executor,
            "progress": False,
        }
        refused = Score(np.array([np.nan]))
        try:
            with _quietly():
                batches = [
                    simulate_batch(diagram, record=names, **self.settings, **options)  # type: ignore[arg-type]
                    for diagram, names in self._recordings()
                ]
        except DiagramError as error:
            coverage.refused, coverage.refusal = coverage.refused + len(cases), error
            return [refused] * len(cases)
        warned = {member for batch in batches for member in batch.warnings}
        scores = {}
        for member, failure in (item for batch in batches for item in batch.failures.items()):
            if failure.block is None:
                scores[member] = refused
                coverage.refusal = DiagramError(str(failure).partition("cannot run: ")[2])
            else:
                scores[member] = Score(np.array([-np.inf]), failure.time or 0.0, member in warned)
        coverage.refused += sum(score is refused for score in scores.values())
        whole = [member for member in range(len(cases)) if member not in scores]
        if whole:
            signals, types = _joined(batches)
            signals = {name: x[whole] for name, x in signals.items()} if scores else signals
            monitor, formula = Monitor(Signals(batches[0].t, signals, types), 1), parse(self.spec)
            margins, horizons = monitor.objectives(formula)
            coverage.watch(monitor, formula, margins.min(axis=1))
            for row, member in enumerate(whole):
                own = row % len(margins)
                scores[member] = Score(margins[own], None, member in warned, horizons[own])
        return [scores[member] for member in range(len(cases))]

    def _nodes(self) -> list[Any]:
        diagrams = [self.diagram] if self.other is None else [self.diagram, self.other]
        return [node for diagram in diagrams for node in model_of(diagram).nodes.values()]

    def _recordings(self) -> list[tuple[Diagram, list[str]]]:
        names = parse(self.spec).signals()
        theirs = [n for n in names if self.other is not None and n.startswith(OTHER)]
        ours = [(self.diagram, [name for name in names if name not in theirs])]
        if self.other is None:
            return ours
        return [*ours, (self.other, [name.removeprefix(OTHER) for name in theirs])]


@contextmanager
def _quietly() -> Iterator[None]:
    """A verdict speaks of accuracy once, for all its runs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        yield


def _joined(runs: list[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    named = [(p + n, run, n) for p, run in zip(("", OTHER), runs, strict=False) for n in run]
    return {k: run[n] for k, run, n in named}, {k: run.types[n] for k, run, n in named}
