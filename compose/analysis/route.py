"""The blocks between some inputs and outputs, and the point at which to linearize them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from loopwright.compose.analysis.equilibrium import OperatingPoint, resting_values
from loopwright.compose.analysis.packing import as_signal
from loopwright.compose.analysis.probe import Probe
from loopwright.compose.errors import by_name
from loopwright.compose.model.equations import Values

Point = OperatingPoint | Mapping[str, Any] | None


class Route:
    """`paths` lists the blocks that carry a change from the inputs to the ports in `ends`.

    With `returning`, the outputs are what comes back to the opened wires.
    """

    def __init__(
        self,
        probe: Probe,
        inputs: list[str],
        outputs: list[str],
        opened: list[str],
        returning: bool = False,
    ) -> None:
        if not inputs or not outputs:
            raise probe.refuse("name at least one input and one output.")
        self.probe, self.inputs, self.outputs, self.returning = probe, inputs, outputs, returning
        self.cut = cut = set(probe.wires(opened))
        self.ends = ends = [probe.ports(name)[0] for name in outputs]
        reached = probe.downstream(probe.wires(inputs), cut)
        sources = probe.upstream(ends, cut - set(ends) if returning else cut)
        self.paths = [path for path in sources if path in reached]
        if returning and not self.paths:
            raise probe.refuse("no loop passes through it. Name a wire inside the feedback loop.")

    def values_at(self, at: Point, t: float | None, dt: float | None) -> Values:
        probe = self.probe
        if isinstance(at, OperatingPoint):
            t = at.t if t is None else t
            delayed = {n: at[n] for n in probe.delays(probe.model.nodes) if n in at.signals}
            at = {**probe.named_by_delay(at.states), **at.inputs, **delayed}
        at = probe.named_by_delay(by_name("at", at, '{"plant.x": 1.0}, or a point from trim'))
        types = probe.packing(at).types
        given = probe.by_port({name: as_signal(name, at[name], types[name]) for name in at})
        return probe.evaluate(self._needed(given), t or 0.0, given, dt)

    def resting_values(self, t: float | None, dt: float | None) -> Iterator[Values]:
        """The signals at each resting point found for these blocks and all that feeds them."""
        paths = self._needed({})
        nodes = [self.probe.model.nodes[path] for path in paths]
        steps = {f"{node.path}.dt": np.float64(node.period or dt or 1.0) for node in nodes}
        return (values | steps for values in resting_values(self.probe, paths, t or 0.0))

    def _needed(self, given: Values) -> list[str]:
        nodes = self.probe.model.nodes
        read = [f"{path}.{name}" for path in self.paths for name in nodes[path].inputs]
        return [*dict.fromkeys([*self.paths, *self.probe.upstream(read, given)])]
