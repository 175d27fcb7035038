"""The equations of rest, and the search for their solutions."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.analysis import roots
from loopwright.compose.analysis.packing import as_signal
from loopwright.compose.analysis.probe import Probe
from loopwright.compose.analysis.tangents import Tangents
from loopwright.compose.errors import Kind, Message, suggest
from loopwright.compose.model.equations import Values
from loopwright.compose.support.arrays import Array

# That of `trim`. At or below it, a residual is also judged against the terms that cancel in it.
DEFAULT_TOLERANCE = 1e-8


class Balance:
    """The equations of rest. A delayed signal is one more unknown, equal to its source."""

    def __init__(
        self,
        probe: Probe,
        paths: list[str],
        t: float,
        inputs: Mapping[str, ArrayLike],
        outputs: Mapping[str, ArrayLike],
        states: Mapping[str, ArrayLike],
        drifting: list[str],
    ) -> None:
        self.probe, self.paths, self.t, self.inputs = probe, paths, t, list(inputs)
        self.failure = ""
        self.opened = probe.wires(inputs)
        self.continuous, self.sampled = probe.states(self.paths)
        self.states = self.continuous + self.sampled
        self.delays = probe.delays(paths)
        states = probe.named_by_delay(states)
        states = {n: v for n, v in states.items() if n.rpartition(".")[0] not in probe.followers}
        for name in [*states, *drifting]:
            if name not in self.states and name not in self.delays:
                raise probe.refuse(f"there is no state {name!r}. {suggest(name, self.states)}")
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
        )
        self._resting = resting.size

    @property
    def mass_matrix(self) -> Array:
        mass = np.eye(self.wanted.size, self.unknowns.size)
        mass[self._resting :] = 0.0
        return mass[self.wanted]

    def _bounds(self) -> tuple[Array, Array]:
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

    def values(self, point: Array) -> Values:
        given = self.probe.by_port(self.unknowns.unpack(point))
        return self.probe.evaluate(self.paths, self.t, given, None)

    def residuals(self, point: Array) -> Array:
        probe, values = self.probe, self.values(point)
        rates = probe.apply("derivative", self.paths, values)
        if stopped := probe.stopped(self.paths, values):
            # A state that is pushed against a limit rests when it is on that limit.
            allowed = probe.apply("constrain", self.paths, values)
            rates |= {n: np.where(stopped[n], allowed[n] - values[n], rates[n]) for n in stopped}
        updated = probe.apply("update", self.paths, values)
        parts = [
            *(rates[name] for name in self.continuous),
            *(updated[name] - values[name] for name in self.sampled),
            *(probe.read(values, start) - values[name] for name, start in self.delays.items()),
            self.outputs.pack({n: probe.read(values, n) for n in self.outputs.types})
            - self.targets,
        ]
        return np.concatenate([np.ravel(part) for part in parts])[self.wanted]

    def jacobian(self, point: Array) -> Array:
        added = self.probe.by_port(self.unknowns.selectors(0, point.size))
        values = self.values(point)
        tangents = Tangents(self.probe, self.paths, values, point.size, added, self.opened)
        rates, updated = tangents.of("derivative"), tangents.of("update")
        for name, stopped in self.probe.stopped(self.paths, values).items():
            rates[name] = rates[name] - stopped.reshape(-1, 1) * added[name]
        rows = [
            *(rates[name] for name in self.continuous),
            *(updated[name] - added[name] for name in self.sampled),
            *(tangents.at(start) - added[name] for name, start in self.delays.items()),
            *(tangents.at(self.probe.ports(name)[0]) for name in self.outputs.types),
        ]
        return tangents.stack(rows)[self.wanted]

    def solutions_with_drift(self) -> Iterator[Array]:
        """Solutions in which a state that no rate reads may drift, as a motor's angle does.

        There must be no inputs to choose and no outputs to meet.
        """
        everything = self.wanted
        try:
            with np.errstate(all="ignore"):
                read = self.jacobian(self._beside(self.guess)) != 0
        except (ValueError, ArithmeticError):
            read = np.ones((everything.size,) * 2, bool)
        while (unread := self.wanted & ~read[self.wanted].any(axis=0)).any():
            self.wanted = self.wanted & ~unread
        if not self.wanted.all():
            # A limit may have hidden a state at the first guess.
            for point in self.solutions(DEFAULT_TOLERANCE):
                if not self.jacobian(point)[:, ~self.wanted].any():
                    yield point
        self.wanted, self.failure = everything, ""
        yield from self.solutions(DEFAULT_TOLERANCE)

    def solutions(self, tolerance: float) -> Iterator[Array]:
        """The solution that each way of searching finds. `failure` tells of the first miss."""
        start = np.clip(self.guess, *self.bounds)
        with np.errstate(all="ignore"):
            finite = np.isfinite(start).all() and np.isfinite(self.residuals(start)).all()
        if not finite:
            raise self.probe.refuse(
                "the equations are not finite at the first guess. Give other states= or inputs=."
            )
        if not self.wanted.any():
            yield start
            return
        # Each is needed where those before it fail.
        searches: list[Callable[[], Array]] = [
            # Least squares from the guess, which finds the solution nearest to it.
            lambda: roots.least_squares(self, start, scaled=False),
            # The same, for a loop that starts saturated or whose equations differ in size.
            lambda: self._without_limits(start),
            # The transient, for a dead zone, a switch or a local minimum on the way.
            lambda: roots.pseudo_transient(self, self._beside(start)),
        ]
        for search in searches if start.size else [lambda: start]:
            try:
                with np.errstate(all="ignore"):
                    point, fault = self._finished(search(), tolerance)
            except (ValueError, ArithmeticError) as error:  # a trial point left a block's domain
                cause = Message.of(error).fields.get("cause", str(error))
                fault = f"{cause.rstrip('.')}."
            if fault is None:
                yield point
            elif not self.failure or (_names_a_point(fault) and not _names_a_point(self.failure)):
                self.failure = fault

    def _beside(self, point: Array) -> Array:
        """A point nearby, off any kink or infinite slope that a round first guess sits on."""
        sizes = np.where(point, abs(point), 1e-3) * (2 + np.sin(np.arange(point.size) ** 2))
        return np.clip(point + 1e-3 * sizes, *self.bounds)

    def _without_limits(self, start: Array) -> Array:
        """A saturated block hides the way to rest, which is usually inside its limits."""
        with self.probe.without("limits"):
            near = roots.least_squares(self, self._beside(start), scaled=True)
            return roots.newton(self, near)[0]

    def _finished(self, point: Array, tolerance: float) -> tuple[Array, str | None]:
        """The point to full precision, and what is still wrong there."""
        point, step = roots.newton(self, point)
        if self.probe.calls("constrain", self.paths):
            allowed = self.probe.apply("constrain", self.paths, self.values(point))
            point = self.unknowns.pack(self.unknowns.unpack(point) | allowed)
        # A value that should be 0 has no size of its own by which to judge what is left of it.
        snapped = np.clip(np.where(abs(point) <= 1e3 * abs(step), 0.0, point), *self.bounds)
        fault = self._fault(point, tolerance)
        if fault is not None and (snapped != point).any():
            with contextlib.suppress(ValueError, ArithmeticError):
                if self._fault(snapped, tolerance) is None:
                    return snapped, None
        return point, fault

    def _fault(self, point: Array, tolerance: float) -> str | None:
        errors, jacobian = abs(self.residuals(point)), abs(self.jacobian(point))
        terms = jacobian @ abs(point)
        # Rounding leaves a residual in proportion to the terms that cancel in it, and the solver
        # one in proportion to the largest unknown.
        scales = roots.equilibrate(jacobian)[1]
        rounding = 1e-12 * terms + 1e-15 * jacobian @ scales * max(abs(point / scales), default=0)
        if not terms.all():  # constants may cancel there
            signals = [v for n, v in self.values(point).items() if n in self.probe.model.types]
            largest = max(np.max(abs(v), initial=0.0, where=np.isfinite(v)) for v in signals)
            rounding[terms == 0] += min(tolerance, 1e-15 * largest)
        relative = 1.0 if tolerance > DEFAULT_TOLERANCE else np.minimum(terms, 1.0)
        allowed = tolerance * relative + rounding
        if (errors <= allowed).all():
            return None
        worst = np.argmax(np.where(errors <= allowed, 0.0, errors / np.maximum(allowed, tolerance)))
        fault = self.faults[self.wanted][worst]
        return Message(
            f"at the best point found, {fault} by {errors[worst]:.3g}.", Kind.NOT_AT_REST
        )


def _names_a_point(fault: str) -> bool:
    """Whether a search got as far as a point, which tells the user more than a failed one does."""
    return Message.of(fault).kind is Kind.NOT_AT_REST
