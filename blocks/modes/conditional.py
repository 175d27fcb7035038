"""Subsystems that run only while they are enabled, or only when they are triggered."""

from __future__ import annotations

from typing import Any, ClassVar, NoReturn

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers
from loopwright.blocks.modes.conditions import margin
from loopwright.blocks.modes.governed import Enabled, Governed, Triggered, unused_port
from loopwright.blocks.modes.logic import Compare
from loopwright.compose import (
    Block,
    Diagram,
    DiagramError,
    Input,
    Output,
    SampledState,
    Signal,
    State,
    setting,
)
from loopwright.compose.model.matching import inputs_of, outputs_of
from loopwright.compose.model.node import Node, fault_of


class _Governor(Block):
    """Rewrites the diagram that it stands in, when that is flattened."""

    u = Input(())

    def _lw_govern(
        self, name: str, blocks: dict[str, Any], wires: list[Any], outputs: dict[str, str]
    ) -> None:
        if sum(isinstance(block, _Governor) for block in blocks.values()) > 1:
            _refuse(
                name,
                f"{name}: a diagram takes one Enable or Trigger. Put one subsystem in another.",
            )
        if any(target == f"{name}.u" for _, target in wires):
            _refuse(
                name,
                f"{name} governs every block beside it, so its input must come from outside. "
                "Put it in a subsystem and expose that input, or use enabled() or triggered().",
            )
        for path, block in list(blocks.items()):
            if path != name and (wrapped := self._wrap(path, block)):
                blocks[path] = wrapped
                wires.append((f"{name}.y", f"{path}.{wrapped._port}"))
        blocks[name] = self._gate()
        for port, source in outputs.items():
            blocks[hold := f"{name}[{port}]"] = self._hold()
            wires += [(source, f"{hold}.u"), (f"{name}.y", f"{hold}.gate")]
            outputs[port] = f"{hold}.y"

    def _wrap(self, path: str, block: Block) -> Governed | None:
        raise NotImplementedError

    def _gate(self) -> Block:
        raise NotImplementedError

    def _hold(self) -> Block:
        raise NotImplementedError


class Enable(_Governor):
    """Put in a subsystem, with its input exposed: the subsystem runs only while u > threshold.

    While it is off, its states stand still and it has no events. The change is located inside
    the step. `enabled` builds such a subsystem.

    Parameters
    ----------
    states : {"hold", "reset"}
        Whether states keep their values while it is off, or go back to their initial ones.
    outputs : {"hold", "reset"}
        Whether exposed outputs keep their last values while it is off, or are `initial`.
    initial : float or array
        The exposed outputs until it first runs.
    threshold : float
        The level above which it runs.
    """

    states: str = "hold"
    outputs: str = "hold"
    initial: Numbers = setting(0.0)
    threshold: float = 0.0

    def __post_init__(self) -> None:
        for name in ("states", "outputs"):
            if getattr(self, name) not in ("hold", "reset"):
                checks.refuse(self, f'{name} is "hold" or "reset", not {getattr(self, name)!r}.')
        _check_levels(self)

    def _wrap(self, path: str, block: Block) -> Governed:
        if Node(path, block).resources:
            _refuse(
                path,
                f"{path} runs a program of its own, which an Enable cannot pause. "
                "Keep it outside the subsystem, and choose its output with a Switch.",
            )
        return Enabled(block, unused_port(block, "enabled"), self.states == "reset")

    def _gate(self) -> Block:
        return Compare(">", self.threshold)

    def _hold(self) -> Block:
        return (_LastValue if self.outputs == "hold" else _OrElse)(self.initial)


class Trigger(_Governor):
    """Put in a subsystem, with its input exposed: the subsystem ticks when `u` crosses a level.

    At each crossing, located inside the step, it computes its outputs, holds them, and advances
    its sampled states, whatever their `period`. It can hold no continuous state, delay, noise or
    event. `triggered` builds such a subsystem.

    Parameters
    ----------
    edge : {"rising", "falling", "either"}
        Whether it ticks when u > threshold comes true, stops being true, or both.
    initial : float or array
        The exposed outputs until the first tick.
    threshold : float
        The level.
    """

    edge: str = "rising"
    initial: Numbers = setting(0.0)
    threshold: float = 0.0

    def __post_init__(self) -> None:
        checks.choice(self, "edge", ("rising", "falling", "either"))
        _check_levels(self)

    def _wrap(self, path: str, block: Block) -> Governed | None:
        node = Node(path, block)
        unfit = {
            "a continuous state": node.states,
            "a delay": node.delays,
            "noise": node.randoms,
            "a program of its own": node.resources,
            "events": "guard" in node.calls,
            "a condition to check": "require" in node.calls,
        }
        for what in filter(unfit.get, unfit):
            _refuse(
                path,
                f"{path} has {what}, so it cannot run only at a trigger. Use a sampled block such "
                "as UnitDelay, keep it outside the subsystem, or use an Enable.",
            )
        if node.sampled or node.period is not None:
            return Triggered(block, unused_port(block, "triggered"), self.edge == "either")
        return None

    def _gate(self) -> Block:
        return _Crossing(self.edge, self.threshold)

    def _hold(self) -> Block:
        return _Sample(self.initial, self.edge)


def _refuse(path: str, text: str) -> NoReturn:
    raise DiagramError(fault_of(text, path))


def _check_levels(block: Any) -> None:
    checks.scalars(block, "threshold")
    initial = checks.as_floats(block.initial)
    if not np.isfinite(initial).all():
        checks.refuse(block, f"initial takes finite numbers, not {block.initial!r}.")
    checks.store(block, initial=initial if initial.ndim else float(initial))


class _Crossing(Block):
    """Its output is the guard of everything in a triggered subsystem. It lists the event."""

    edge: str
    threshold: float

    u = Input(())
    y = Output(())

    @property
    def guard_direction(self) -> int:
        return 0 if self.edge == "either" else -1

    def output(self, u: Signal) -> Signal:
        return margin(u, ">" if self.edge == "falling" else "<=", self.threshold)

    guard = output


class _Hold(Block):
    """Stands behind an exposed output."""

    _lw_inserted = True

    initial: Numbers = setting()

    u = Input()
    gate = Input(())
    y = Output(like="u")


class _OrElse(_Hold):
    def output(self, u: Signal, gate: Signal) -> Signal:
        return np.where(gate > 0, u, self.initial)


class _LastValue(_Hold):
    # Set as each step ends, so that it has the value from just before the subsystem stops.
    last = State("initial", like="u")

    def output(self, u: Signal, gate: Signal, last: Signal) -> Signal:
        return np.where(gate > 0, u, last)

    constrain = output

    def derivative(self, last: Signal) -> Signal:
        return np.zeros(np.shape(last))


class _Sample(_Hold):
    event_labels: ClassVar[Any] = None
    # An edge is never a resting contact, and this keeps the engine from trying it as one.
    exclusive_events: ClassVar[bool] = True

    edge: str = "rising"

    last = SampledState("initial", like="u")

    @property
    def guard_direction(self) -> int:
        return 0 if self.edge == "either" else -1

    def output(self, last: Signal) -> Signal:
        return last

    def guard(self, gate: Signal) -> Signal:
        return gate

    def reset(self, u: Signal, last: Signal) -> Signal:
        return u + np.zeros(np.shape(last))


def enabled(
    system: Block | Diagram,
    *,
    states: str = "hold",
    outputs: str = "hold",
    initial: Numbers = 0.0,
    threshold: float = 0.0,
) -> Diagram:
    """A subsystem that runs only while its added input `enable` is above the threshold.

    Parameters
    ----------
    system : Block or Diagram
        What runs. A single block is named "block" in the subsystem, which has its ports.
    states, outputs, initial, threshold
        As in `Enable`.

    Examples
    --------
    >>> from loopwright.blocks import Constant, Integrator, Pulse
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> _, hours = d.series({"one": Constant(1.0), "hours": enabled(Integrator())})
    >>> d.connect(d.add("running", Pulse(start=1.0, width=1.5)), hours.enable)
    >>> simulate(d, 4.0, 1.0)[hours.y].round(9)
    array([0. , 0. , 1. , 1.5, 1.5])
    """
    return _governed(system, "enable", Enable(states, outputs, initial, threshold))


def triggered(
    system: Block | Diagram, edge: str = "rising", *, initial: Numbers = 0.0, threshold: float = 0.0
) -> Diagram:
    """A subsystem that ticks only when its added input `trigger` crosses the threshold.

    Parameters
    ----------
    system : Block or Diagram
        What ticks. A single block is named "block" in the subsystem, which has its ports.
    edge, initial, threshold
        As in `Trigger`.
    """
    return _governed(system, "trigger", Trigger(edge, initial, threshold))


def _governed(system: Block | Diagram, port: str, governor: _Governor) -> Diagram:
    nested = isinstance(system, Diagram) and any(
        isinstance(block, _Governor) for block in system.blocks.values()
    )
    if isinstance(system, Diagram) and not nested:
        d = system.copy()
    else:
        d = Diagram()
        d.add("block", system)
        for name in inputs_of(system):
            d.expose_input(name, f"block.{name}")
        for name in outputs_of(system):
            d.expose_output(name, f"block.{name}")
    d.expose_input(port, d.add(port, governor))
    return d
