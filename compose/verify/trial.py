"""One specification on one diagram, judged for any values of its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, SimulationError, suggest
from loopwright.compose.results.result import Result, Signals
from loopwright.compose.simulation.batch import simulate_batch
from loopwright.compose.simulation.single import simulate
from loopwright.compose.verify.formula import parse
from loopwright.compose.verify.monitor import Array, Monitor, Outcome, check
from loopwright.compose.verify.properties import OTHER
from loopwright.compose.verify.strategies import Range, range_of
from loopwright.compose.verify.waveform import Waveform


def drive(diagram: Diagram, name: str, within: Range | None) -> tuple[Diagram, str, Range]:
    """A copy with a waveform at an exposed input, at an input port, or in a source's place.

    Gives the copy, the waveform's block name and its range.
    """
    types, copy = diagram.signals(), diagram.copy()
    if name in diagram.blocks:
        targets = [end for start, end in diagram.wires if start.partition(".")[0] == name]
    else:
        targets = list(diagram.inputs.get(name, [name]))
    probe = copy.copy()
    probe._inputs = {"probe": tuple(targets)}
    ends = [end for end in probe.flattened().inputs["probe"] if end in types]
    if not ends:
        known = [*diagram.inputs, *diagram.blocks, *(end for _, end in diagram.wires)]
        raise DiagramError(f"inputs: nothing is driven by {name!r}. {suggest(name, known)}")
    # A port that takes any value says less than the others.
    kind = next((types[end] for end in ends if types[end].bounds), types[ends[0]])
    limits = range_of(kind, within, name)
    source = name if name in diagram.blocks else f"input_{name.replace('.', '_')}"
    own = types.get(f"{name}.y", kind)
    labels = own.labels if own.shape == kind.shape else None
    copy._blocks[source] = Waveform(*limits, unit=own.unit, labels=labels)
    copy._inputs.pop(name, None)
    copy._wires = [wire for wire in copy._wires if wire[1] not in targets]
    copy._wires += [(f"{source}.y", end) for end in targets]
    return copy, source, limits


@dataclass(frozen=True, eq=False)
class Trial:
    """`diagram` and `other` already have their waveforms, whose ranges are in `inputs`."""

    diagram: Diagram
    spec: str
    settings: Mapping[str, Any]
    inputs: Mapping[str, Range]
    other: Diagram | None = None

    def margins(self, cases: Mapping[str, Any], count: int) -> Array:
        """The robustness of each case: -inf if its run failed, NaN if a block refused it."""
        seeds = {"seed": [self.settings["seed"]] * count, "progress": False}
        batches = [
            simulate_batch(diagram, params=cases, record=names, **self.settings | seeds)  # type: ignore[operator]
            for diagram, names in self._recordings()
        ]
        signals = Signals(batches[0].t, *_joined(batches))
        margins = np.resize(Monitor(signals, 1).margins(parse(self.spec)), count)
        for batch in batches:
            for member, error in batch.failures.items():
                margins[member] = np.nan if error.block is None else -np.inf
        return margins

    def judge(self, params: Mapping[str, Any]) -> tuple[Outcome, Result, str | None]:
        """The outcome of one case, its run, and the reason if that run failed."""
        try:
            runs = [
                simulate(diagram, params=params, record=names, **self.settings)
                for diagram, names in self._recordings()
            ]
        except SimulationError as error:
            assert error.result is not None
            return Outcome(-np.inf, error.time or 0.0, error.block or ""), error.result, str(error)
        result = Result(runs[0].t, *_joined(runs), engine=runs[0].engine, seed=runs[0].seed)
        return check(result, self.spec), result, None

    def _recordings(self) -> list[tuple[Diagram, list[str]]]:
        names = parse(self.spec).signals()
        theirs = [n for n in names if self.other is not None and n.startswith(OTHER)]
        nodes = model_of(self.diagram).nodes.items()
        driven = [f"{path}.y" for path, node in nodes if isinstance(node.block, Waveform)]
        ours = [(self.diagram, [name for name in names if name not in theirs] + driven)]
        if self.other is None:
            return ours
        return [*ours, (self.other, [name.removeprefix(OTHER) for name in theirs])]


def _joined(runs: list[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    named = [(p + n, run, n) for p, run in zip(("", OTHER), runs, strict=False) for n in run]
    return {k: run[n] for k, run, n in named}, {k: run.types[n] for k, run, n in named}
