"""The rates of a plant's accumulations alone, on which equilibria, LQI and MPC are worked out."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.compose import Block, Input, Signal, State, jacobian, setting
from loopwright.compose.core.protocol import changed_equations
from loopwright.compose.tracing.paths import Untraceable
from loopwright.compose.tracing.traced import trace
from loopwright.systems.traffic.plants.accumulation import MFDPlant, inherits_rates

# With no queue and nothing counted yet.
_EMPTY_STATES = ("waiting", "trips", "spent")
_TIMES = ("t", "t_mid")
# Where the gates' effect is looked at: in a light city, and at openings that are no round numbers.
_FILL = 0.2
_OPENINGS = (0.1371, 0.3137, 0.4913, 0.6791, 0.8629)
# These change the accumulations, and a derivative does not show how.
_BEYOND_A_DERIVATIVE = ("output_n", "reset", "constrain")


class Accumulations(Block):
    """n' of an `MFDPlant` whose queues are empty, by its input-affine model."""

    plant: MFDPlant

    def declare(self) -> dict[str, Any]:
        ports = self.plant.declare()
        return {"u": ports["u"], "q": ports["q"], "n": State(self.plant.x0, unit="veh")}

    def derivative(self, n: Signal, u: Signal, q: Signal, t: Signal) -> Signal:
        return self.plant.drift(n, q) + self.plant.input_matrix(n) @ u


class OwnAccumulations(Accumulations):
    """The same for a subclass, by its own `derivative`.

    That takes `arguments` and gives the rates of `states`. `idle` has the value of each argument
    that nothing drives here.
    """

    arguments: tuple[str, ...] = setting()
    states: tuple[str, ...] = setting()
    idle: Mapping[str, Any] = setting()

    def derivative(self, n: Signal, u: Signal, q: Signal, t: Signal) -> Signal:
        return self.rates(n, u, q, t)["x"]

    def rates(self, n: Signal, u: Signal, q: Signal, t: Signal) -> dict[str, Signal]:
        """The rate of each of the plant's states."""
        values = {**self.idle, "x": n, "u": u, "q": q, "t": t, "t_mid": t}
        rates = self.plant.derivative(*(values[name] for name in self.arguments))
        return dict(zip(self.states, rates, strict=True))


def accumulations_of(
    plant: MFDPlant, *, steady: bool = False, traced: bool = False
) -> Accumulations:
    """A plant's own equations for n, or else those of `MFDPlant` with a warning.

    With `steady`, the caller takes them at t = 0. With `traced`, it needs them as a graph.
    """
    if type(plant) is MFDPlant:
        return Accumulations(plant)
    name, declared = type(plant).__name__, plant.declare()
    changed, arguments = changed_equations(type(plant), MFDPlant), plant.reads("derivative")
    idle = {state: np.zeros_like(declared[state].initial)[()] for state in _EMPTY_STATES}
    for port, declaration in declared.items():
        if isinstance(declaration, Input) and declaration.default is not None:
            idle[port] = declaration.default * np.ones(declaration.shape or ())
    # An argument that is not declared is for validation to refuse.
    if not set(arguments) <= {*declared, *_TIMES, "dt"}:
        return Accumulations(plant)
    lacking = [each for each in arguments if each not in ("x", "u", "q", *_TIMES, *idle)]
    lacking += [method for method in changed if method in _BEYOND_A_DERIVATIVE]
    if lacking:
        needs = f"{name}'s accumulations depend on its {', '.join(lacking)}"
        return _instead(plant, f"{needs}, which a model in n alone cannot hold")
    if inherits_rates(plant) and np.all(idle["capacity"] == 1):
        return Accumulations(plant)
    if steady and set(arguments) & set(_TIMES):
        warnings.warn(f"{name}'s equations read the time, and are taken at t = 0.", stacklevel=3)
    states = tuple(state for state, item in declared.items() if isinstance(item, State))
    own = OwnAccumulations(plant, arguments, states, idle)
    if traced and (reason := _why_untraceable(own)):
        return _instead(plant, f"{name}'s derivative cannot be traced, as {reason}")
    if (gate := _idle_gate(own)) is not None:
        flat = f"{name}'s gates have no gradient to design on at u = {gate:g}"
        return _instead(plant, f"{flat}, as with steps or a dead zone")
    return own


def _idle_gate(model: Accumulations) -> float | None:
    """An opening at which a gate moves `MFDPlant`'s rates but not the model's, if one is found."""
    plant = model.plant
    n = np.repeat(plant.jams, len(plant.jams)) * _FILL / len(plant.jams)
    acting = np.any(plant.input_matrix(n), axis=0)
    for opening in _OPENINGS:
        u = np.full(len(acting), opening)
        by_gate = jacobian(lambda u: model.derivative(n, u, 0 * n, 0.0), u)
        if (acting & ~by_gate.any(axis=0)).any():
            return opening
    return None


def _why_untraceable(model: Accumulations) -> str | None:
    size, gates = np.size(model.plant.x0), model.declare()["u"].shape
    try:
        trace(model.derivative, (size,), gates, (size,), ())
    except Untraceable as error:
        return str(error).rstrip(".")
    return None


def _instead(plant: MFDPlant, reason: str) -> Accumulations:
    warnings.warn(
        f"{reason}. The design uses MFDPlant's equations instead. To choose others, give the "
        "scenario a model=.",
        stacklevel=4,
    )
    return Accumulations(plant)
