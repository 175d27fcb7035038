"""Derivatives of a diagram's signals: each block's Jacobian, chained along the wires."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from loopwright.compose.analysis.probe import Probe, own_names
from loopwright.compose.analysis.smoothness import SlopeWarning, checked_jacobian
from loopwright.compose.model.equations import BoundCall, BoundLoop, Values
from loopwright.compose.support.arrays import Array, Indices

# The most blocks that one warning names.
MAX_LISTED = 6


class SlopeWarnings:
    """What is wrong with the slopes of each block. Of the outputs, only those `used` count."""

    def __init__(self, probe: Probe, paths: Iterable[str], ends: Iterable[str]) -> None:
        drivers, paths = probe.model.drivers, set(paths)
        self.used = {drivers.get(end, end) for end in ends} | {
            source for target, source in drivers.items() if target.rpartition(".")[0] in paths
        }
        self.by_block: dict[str, SlopeWarning] = {}

    @property
    def blocked(self) -> bool:
        return any(warning.blocked for warning in self.by_block.values())

    def sentences(self) -> list[str]:
        return [f"{path} {warning.text}." for path, warning in self.by_block.items()]

    def warn(self, remedy: str) -> None:
        """Warn the caller of the public function that calls this."""
        if self.by_block:
            text = " ".join(self.sentences()[:MAX_LISTED])
            if self.blocked:
                text += f" {remedy}"
            warnings.warn(f"in the linear model, {text}", RuntimeWarning, stacklevel=3)


class Tangents:
    """The derivative of each signal at `values` by one vector of `width` variables.

    `added` holds the derivatives put in at states and ports. At a port that is `opened`, what
    arrives along the wire goes no further, and is kept in `arriving`; a mapping opens only the
    elements in its masks. The outputs in `held` have those derivatives in place of their own.
    With `slope_warnings`, each block's Jacobian is checked for kinks, jumps and active limits.
    """

    def __init__(
        self,
        probe: Probe,
        paths: Iterable[str],
        values: Values,
        width: int,
        added: Mapping[str, Array],
        opened: Collection[str],
        *,
        held: Mapping[str, Array] | None = None,
        slope_warnings: SlopeWarnings | None = None,
    ) -> None:
        self._probe, self._slope_warnings = probe, slope_warnings
        self._paths, self._values, self._width = list(paths), values, width
        self._added = added
        self._opened = opened if isinstance(opened, Mapping) else dict.fromkeys(opened, True)
        self._computed = dict(held or {})
        for step, calls in probe.steps(self._paths):
            calls = [bound for bound in calls if bound.targets[0] not in self._computed]
            if calls and isinstance(step, BoundLoop):
                self._close(step, calls)
            elif calls:
                self._computed |= self._chain(calls[0])

    def arriving(self, port: str) -> Array:
        drivers = self._probe.model.drivers
        if port in drivers:
            return self.at(drivers[port])
        if port in self._computed:
            return self._computed[port]
        kind = self._probe.model.types.get(port)
        return np.zeros((math.prod(kind.shape) if kind else 1, self._width))

    def at(self, port: str) -> Array:
        kept = self.arriving(port)
        if port in self._opened:
            kept = np.where(np.reshape(self._opened[port], (-1, 1)), 0.0, kept)
        return kept + self._added.get(port, 0.0)

    def of(self, method: str) -> dict[str, Array]:
        """The derivatives of what `derivative` or `update` gives, by state."""
        results: dict[str, Array] = {}
        for bound in self._probe.calls(method, self._paths):
            results |= self._chain(bound)
        if method == "derivative":
            for name, stopped in self._probe.stopped(self._paths, self._values).items():
                results[name] = np.where(np.reshape(stopped, (-1, 1)), 0.0, results[name])
                if self._slope_warnings is not None and stopped.any():
                    path, _, state = name.rpartition(".")
                    self._slope_warnings.by_block[path] = SlopeWarning(
                        f"has {state} held at a limit", blocked=True
                    )
        return results

    def stack(self, rows: Iterable[Array]) -> Array:
        return np.vstack([np.zeros((0, self._width)), *rows])

    def _close(self, loop: BoundLoop, calls: list[BoundCall]) -> None:
        """The outputs of a loop change with what drives it, and with themselves."""
        from scipy.sparse.csgraph import shortest_path

        outputs = self._probe.packing(target for bound in calls for target in bound.targets)
        inside = copy.copy(self)
        inside._width, inside._added = outputs.size, {}
        inside._computed = outputs.selectors(0, outputs.size)
        driven, coupling = (
            part.stack(rows for bound in calls for rows in part._chain(bound).values())
            for part in (self, inside)
        )
        try:
            solved = np.linalg.solve(np.eye(outputs.size) - coupling, driven)
        except np.linalg.LinAlgError:
            raise self._probe.refuse(
                f"the algebraic loop {loop.ports} has a gain of 1 here, so it has no slope."
            ) from None
        # An element that no path reaches gets an exact zero, not the solve's rounding error.
        reached = np.isfinite(shortest_path(coupling != 0)) @ (driven != 0)
        self._computed |= {name: (solved * reached)[at] for name, at in outputs.slices.items()}

    def _chain(self, bound: BoundCall) -> dict[str, Array]:
        inner = self.stack(map(self.at, own_names(bound)))
        sizes = [math.prod(shape) for shape in bound.shapes]
        moving = np.flatnonzero(inner.any(axis=1))
        outer = np.zeros((sum(sizes), 0))
        if moving.size:
            with np.errstate(all="ignore"):
                outer = self._jacobian(bound, moving, sizes)
        if not np.isfinite(outer).all():
            raise self._probe.refuse(
                f"`{bound.call.method}` of {bound.call.path} has no finite slope at this point. "
                "Choose other values for the states or inputs."
            )
        parts = np.split(outer @ inner[moving], np.cumsum(sizes)[:-1])
        return dict(zip(bound.targets, parts, strict=True))

    def _jacobian(self, bound: BoundCall, moving: Indices, sizes: list[int]) -> Array:
        arguments = self._probe.arguments(bound, self._values)
        method = self._probe.method(bound)
        point = np.concatenate([np.ravel(argument) for argument in arguments])
        if self._slope_warnings is None:
            return method.jacobian(point, moving)
        node = self._probe.model.nodes[bound.call.path]
        used = [
            name not in node.outputs or target in self._slope_warnings.used
            for name, target in zip(bound.call.gives, bound.targets, strict=True)
        ]
        jacobian, warning = checked_jacobian(method, point, moving, np.repeat(used, sizes))
        if warning is not None:
            self._slope_warnings.by_block.setdefault(node.path, warning)
        return jacobian
