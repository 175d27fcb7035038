"""Finding the states and inputs at which a diagram rests."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from loopwright.compose.analysis.packing import as_names, as_signal
from loopwright.compose.analysis.probe import Probe
from loopwright.compose.analysis.tangents import Jacobians, Tangents
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DiagramError, by_name, suggest
from loopwright.compose.model.equations import Values


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Values of `states` and `inputs` at time `t`. `point["plant.y"]` is any signal there.

    `simulate(diagram, ..., params=point.states)` starts from it.
    """

    states: Mapping[str, Any]
    inputs: Mapping[str, Any]
    t: float
    signals: Mapping[str, Any] = field(repr=False)

    def __getitem__(self, name: str) -> Any:
        if name not in self.signals:
            raise DiagramError(f"there is no signal {name!r}. {suggest(name, self.signals)}")
        return self.signals[name]


def trim(
    diagram: Diagram,
    *,
    inputs: Mapping[str, Any] | None = None,
    outputs: Mapping[str, Any] | None = None,
    states: Mapping[str, Any] | None = None,
    drifting: str | Iterable[str] = (),
    t: float = 0.0,
    tolerance: float = 1e-8,
) -> OperatingPoint:
    """The point at which no state changes and each of `outputs` has its value.

    `inputs` maps the signals that may be chosen to first guesses. They stay within the bounds of
    their ports. `states` holds first guesses, by default the initial states. `outputs` may name
    any signal or state, and a NaN leaves that element free. States in `drifting` need not rest.
    """
    from scipy.optimize import least_squares

    problem = _Balance(
        diagram,
        by_name("inputs", inputs, '{"plant.u": 0.5}, with a first guess'),
        by_name("outputs", outputs, '{"plant.y": 1.0}'),
        by_name("states", states, '{"plant.x": 1.0}'),
        as_names(drifting),
        t,
    )
    point = np.clip(problem.guess, *problem.bounds)
    with np.errstate(all="ignore"):
        problem.check_finite(point)
        if point.size and problem.wanted.any():
            point = least_squares(
                problem.residuals,
                point,
                problem.jacobian,
                problem.bounds,
                x_scale="jac",
                ftol=1e-15,
                xtol=1e-15,
                gtol=1e-15,
            ).x
        problem.check_balanced(point, tolerance)
        return problem.operating_point(point)


class _Balance:
    """The equations of rest. A delayed signal is one more unknown, equal to its source."""

    def __init__(
        self,
        diagram: Diagram,
        inputs: Mapping[str, Any],
        outputs: Mapping[str, Any],
        states: Mapping[str, Any],
        drifting: list[str],
        t: float,
    ) -> None:
        self.probe = probe = Probe(diagram, "trim")
        self.jacobians = Jacobians(probe)
        self.paths, self.t, self.inputs = list(probe.model.nodes), t, list(inputs)
        self.opened = probe.wires(inputs)
        self.continuous, self.sampled = probe.states(self.paths)
        self.states = self.continuous + self.sampled
        for name in [*states, *drifting]:
            if name not in self.states:
                raise probe.refuse(f"there is no state {name!r}. {suggest(name, self.states)}")
        self.delays = {
            f"{path}.{name}": f"{path}.{delay.source}"
            for path, node in probe.model.nodes.items()
            for name, delay in node.delays.items()
        }
        self.unknowns = probe.packing([*self.states, *self.delays, *inputs])
        given = {
            n: as_signal(n, v, self.unknowns.types[n]) for n, v in {**states, **inputs}.items()
        }
        with np.errstate(all="ignore"):
            start = probe.evaluate(self.paths, t, probe.by_port(given), None)
        self.guess = self.unknowns.pack(start | given)
        self.bounds = self._bounds()
        self.outputs = probe.packing(outputs)
        self.targets = self.outputs.pack(
            {name: as_signal(name, outputs[name], k) for name, k in self.outputs.types.items()}
        )
        resting = probe.packing([*self.states, *self.delays])
        moving = {n: np.full(k.shape, n in drifting) for n, k in resting.types.items()}
        self.wanted = np.concatenate([resting.pack(moving), np.isnan(self.targets)]) == 0
        self.faults = np.array(
            [f"{n} still changes" for n, k in resting.types.items() for _ in np.ndindex(k.shape)]
            + [f"{n} is off" for n, k in self.outputs.types.items() for _ in np.ndindex(k.shape)]
        )[self.wanted]

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        model = self.probe.model
        lower, upper = np.full(self.unknowns.size, -np.inf), np.full(self.unknowns.size, np.inf)
        for name in self.inputs:
            ports, place = self.probe.ports(name), self.unknowns.slices[name]
            for port in [*ports, *(end for end, start in model.drivers.items() if start in ports)]:
                low, high = model.types[port].bounds or (None, None)
                if low is not None:
                    lower[place] = np.maximum(lower[place], np.ravel(low))
                if high is not None:
                    upper[place] = np.minimum(upper[place], np.ravel(high))
        return lower, np.maximum(upper, np.nextafter(lower, np.inf))

    def values(self, point: np.ndarray) -> Values:
        given = self.probe.by_port(self.unknowns.unpack(point))
        return self.probe.evaluate(self.paths, self.t, given, None)

    def residuals(self, point: np.ndarray) -> np.ndarray:
        probe, values = self.probe, self.values(point)
        rates = probe.apply("derivative", self.paths, values)
        updated = probe.apply("update", self.paths, values)
        parts = [
            *(rates[name] for name in self.continuous),
            *(updated[name] - values[name] for name in self.sampled),
            *(probe.read(values, start) - values[name] for name, start in self.delays.items()),
            self.outputs.pack({n: probe.read(values, n) for n in self.outputs.types})
            - self.targets,
        ]
        return np.concatenate([np.ravel(part) for part in parts])[self.wanted]

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        added = self.probe.by_port(self.unknowns.selectors(0, point.size))
        tangents = Tangents(
            self.jacobians, self.paths, self.values(point), point.size, added, self.opened
        )
        rates, updated = tangents.of("derivative"), tangents.of("update")
        rows = [
            *(rates[name] for name in self.continuous),
            *(updated[name] - added[name] for name in self.sampled),
            *(tangents.at(start) - added[name] for name, start in self.delays.items()),
            *(tangents.at(self.probe.ports(name)[0]) for name in self.outputs.types),
        ]
        return tangents.stack(rows)[self.wanted]

    def check_finite(self, point: np.ndarray) -> None:
        if not (np.isfinite(point).all() and np.isfinite(self.residuals(point)).all()):
            raise self.probe.refuse(
                "the equations are not finite at the first guess. Give other states= or inputs=."
            )

    def check_balanced(self, point: np.ndarray, tolerance: float) -> None:
        errors = np.abs(self.residuals(point))
        # Rounding leaves a residual in proportion to the terms that cancel in it.
        allowed = tolerance + 1e-12 * np.abs(self.jacobian(point)) @ np.abs(point)
        if (errors > allowed).any():
            worst = np.argmax(errors / allowed)
            raise self.probe.refuse(
                f"at the best point found, {self.faults[worst]} by {errors[worst]:.3g}. "
                "Check that the outputs can be reached, free more inputs=, give better guesses, "
                "or list a state that never rests in drifting=."
            )

    def operating_point(self, point: np.ndarray) -> OperatingPoint:
        probe, values = self.probe, self.values(point)
        found = self.unknowns.unpack(point)
        names = [*probe.model.types, *probe.model.aliases, *self.inputs]
        return OperatingPoint(
            {name: found[name] for name in self.states},
            {name: found[name] for name in self.inputs},
            self.t,
            {name: probe.read(values, name) for name in names},
        )
