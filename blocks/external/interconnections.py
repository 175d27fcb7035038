"""Evaluating python-control's nonlinear systems in a way that can be traced.

Its own methods store the parameters in the system, and solve an interconnection by sweeping over
arrays of floats. Here each subsystem is called once its inputs are known.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compose import DiagramError, Signal
from loopwright.compose.core.parameters import Parameters, map_parameters, parameters_of
from loopwright.compose.model.feedthrough import needs_of
from loopwright.compose.support.arrays import Mask
from loopwright.compose.tracing.numpy.matrices import assume_finite
from loopwright.compose.tracing.numpy.symbols import Untraceable
from loopwright.compose.tracing.traced import trace

# The methods through which python-control evaluates a system.
EVALUATING = ("dynamics", "output", "_rhs", "_out", "_update_params")


class Part:
    """A system with functions of its own. `direct[i, j]` is whether output i reads input j.

    Wherever it takes `params`, those override the system's own.
    """

    def __init__(self, system: Any, params: Mapping[str, Any]) -> None:
        import control

        self.system = system
        self.states, self.inputs, self.outputs = system.nstates, system.ninputs, system.noutputs
        self.linear = _inherits(system, control.StateSpace, ("dynamics", "output"))
        self.ordinary = _inherits(system, control.NonlinearIOSystem)
        self.direct = system.D != 0 if self.linear else self._trace_feedthrough(params)

    def dynamics(self, t: Signal, x: Signal, u: Signal, params: Mapping[str, Any]) -> Signal:
        system = self.system
        if self.linear:
            return system.A @ x + system.B @ u
        if not self.ordinary:
            return system.dynamics(t, x, u, dict(params) or None)
        return self._call(system.updfcn, t, x, u, params)

    def output(self, t: Signal, x: Signal, u: Signal, params: Mapping[str, Any]) -> Signal:
        system = self.system
        if self.linear:
            return system.C @ x + system.D @ u
        if not self.ordinary:
            return system.output(t, x, u, dict(params) or None)
        if system.outfcn is None:
            return x[: self.outputs]
        return self._call(system.outfcn, t, x, u, params)

    def _call(
        self, function: Any, t: Signal, x: Signal, u: Signal, params: Mapping[str, Any]
    ) -> Signal:
        """Each call gets its own `params`, where python-control keeps one for a whole run."""
        before = {**self.system.params, **params}
        result = function(t, x, u, given := dict(before))
        for name, old in before.items():
            if (new := given.get(name, old)) is not old and not np.all(np.equal(new, old)):
                raise DiagramError(
                    f"the system changes params[{name!r}], which would be lost at its next call. "
                    "Keep that value in a state, or in a local variable."
                )
        return np.ravel(result)

    def _trace_feedthrough(self, params: Mapping[str, Any]) -> np.ndarray:
        """`direct`, traced with the parameters as symbols, since a value of 0 may hide a path."""
        given = Parameters({**self.system.params, **params})
        names = parameters_of(given)

        def output(u: Signal, t: Signal, x: Signal, *values: Signal) -> Signal:
            symbols = dict(zip(names, values, strict=False))
            return self.output(t, x, u, map_parameters(given, symbols.get) if values else given)

        assumed = np.ones((self.outputs, self.inputs), dtype=bool)
        for shapes in ([np.shape(value) for value in names.values()], []):
            try:
                traced = trace(output, self.inputs, (), self.states, *shapes)
            except Untraceable:
                continue
            if len(traced.roots) == self.outputs:
                needs = needs_of(traced, through_zero=True)
                direct = [[j in read for j in range(self.inputs)] for read in needs]
                return np.array(direct, dtype=bool).reshape(assumed.shape)
        return assumed


class Interconnection(Part):
    """Subsystems joined by gains, with an order in which their outputs can be found."""

    def __init__(self, system: Any, params: Mapping[str, Any]) -> None:
        self.system, self.linear, self.ordinary = system, False, False
        self.states, self.inputs, self.outputs = system.nstates, system.ninputs, system.noutputs
        self.parts = [part_of(inner, {**system.params, **params}) for inner in system.syslist]
        self.x, self.u, self.y = (
            _slices([getattr(part, count) for part in self.parts])
            for count in ("states", "inputs", "outputs")
        )
        # What the subsystems' outputs and inputs read at once, in the order of `output_map`.
        outputs = system.connect_map.shape[1]
        reads = np.zeros((system.output_map.shape[1],) * 2, dtype=bool)
        reads[outputs:, :outputs] = system.connect_map != 0
        for part, u, y in zip(self.parts, self.u, self.y, strict=True):
            reads[:outputs, outputs:][y, u] = part.direct
        shown = (system.output_map != 0) @ _closure(reads)
        self.direct = shown[:, outputs:] @ (system.input_map != 0)
        self.for_output = self._order(reads, shown.any(axis=0))
        self.for_dynamics = self._order(reads, np.ones(len(reads), dtype=bool))

    def _order(self, reads: Mask, wanted: Mask) -> list[int] | None:
        """The subsystems to call for these signals, or `None` if they may stand in a loop."""
        outputs, order = self.system.connect_map.shape[1], []
        missing = wanted.copy()
        while missing[:outputs].any():
            missing[outputs:] &= reads[outputs:] @ missing
            ready = missing & ~(reads @ missing)
            useful = [i for i, y in enumerate(self.y) if ready[y].any()]
            if not useful:
                return None
            # A subsystem of which only some outputs are ready is called again later.
            for i in [i for i in useful if (ready == missing)[self.y[i]].all()] or useful[:1]:
                order.append(i)
                missing[self.y[i]] &= ~ready[self.y[i]]
        return order

    def _signals(
        self, order: list[int], t: Signal, x: Signal, u: Signal, params: Mapping[str, Any]
    ) -> Signal:
        """The subsystems' outputs and inputs."""
        system = self.system
        outside = system.input_map @ u
        found = [np.zeros(part.outputs) for part in self.parts]
        for i in order:
            inputs = outside[self.u[i]] + system.connect_map[self.u[i]] @ np.concatenate(found)
            found[i] = assume_finite(self.parts[i].output(t, x[self.x[i]], inputs, params))
        y = np.concatenate(found)
        return y, outside + system.connect_map @ y

    def dynamics(self, t: Signal, x: Signal, u: Signal, params: Mapping[str, Any]) -> Signal:
        if self.for_dynamics is None:
            return super().dynamics(t, x, u, params)
        params = {**self.system.params, **params}
        inputs = self._signals(self.for_dynamics, t, x, u, params)[1]
        return np.concatenate(
            [
                part.dynamics(t, x[self.x[i]], inputs[self.u[i]], params)
                for i, part in enumerate(self.parts)
                if part.states
            ]
        )

    def output(self, t: Signal, x: Signal, u: Signal, params: Mapping[str, Any]) -> Signal:
        if self.for_output is None:
            return super().output(t, x, u, params)
        signals = self._signals(self.for_output, t, x, u, {**self.system.params, **params})
        return self.system.output_map @ np.concatenate(signals)


def part_of(system: Any, params: Mapping[str, Any]) -> Part:
    """What evaluates a system, with `params` overriding its own."""
    import control

    joined = _inherits(system, control.InterconnectedSystem)
    return (Interconnection if joined else Part)(system, params)


def params_of(system: Any) -> dict[str, Any]:
    """A system's parameters, with those of its subsystems on which they all agree."""
    found: dict[str, list[Any]] = {}
    for inner in getattr(system, "syslist", ()):
        shared = params_of(inner)
        for name in _names(inner):
            found.setdefault(name, []).append(shared.get(name, _DISPUTED))
    agreed = {
        name: first
        for name, (first, *rest) in found.items()
        if first is not _DISPUTED
        and all(
            other is first or (type(other) in (int, float) and np.array_equal(other, first))
            for other in rest
        )
    }
    return agreed | system.params


_DISPUTED = object()


def _names(system: Any) -> dict[str, None]:
    inner = (name for part in getattr(system, "syslist", ()) for name in _names(part))
    return dict.fromkeys([*system.params, *inner])


def _inherits(system: Any, kind: type, names: Sequence[str] = EVALUATING) -> bool:
    """Whether the system is evaluated as that class does it."""
    return all(getattr(type(system), name, None) is getattr(kind, name, None) for name in names)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


def _closure(reads: Mask) -> Mask:
    """Whether signal i is signal j, or reads it through any others."""
    import networkx as nx

    graph = nx.from_numpy_array(reads, create_using=nx.DiGraph)
    closure = np.eye(len(reads), dtype=bool)
    for signal in graph:
        closure[signal, list(nx.descendants(graph, signal))] = True
    return closure
