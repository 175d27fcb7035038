"""A plant, its demand and the controllers that may run it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from loopwright.blocks import Integrator, Noise
from loopwright.compose import Block, Diagram, DiagramError, Input, Output, Result, Signal, simulate
from loopwright.compose.errors import suggest
from loopwright.systems.traffic.network import Network
from loopwright.systems.traffic.plant import MFDPlant

Controller = Block | Diagram


@dataclass(frozen=True, eq=False)
class Design:
    """What a controller is built from. `policy` replaces learning, and `progress` is told the
    share of the learning that is done. A factory that learns stores its policy in `learned`."""

    scenario: Scenario
    seed: int = 0
    policy: Any = None
    progress: Callable[[float], object] | None = None
    learned: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A perimeter control study.

    `demand` gives the nominal demand as `y`. The plant gets it times 1 + `noise` N(0, 1), drawn
    each `period`. `model` is what controllers believe; by default it is the plant. `reference`
    gives `n_d` and `u_s`, and `disturbance` gives the plant's `capacity` as `y`. `controllers`
    adds to, or replaces, the standard ones; `defaults` names those that run unless others are.
    """

    name: str
    plant: Block
    demand: Block
    t_end: float
    _: KW_ONLY
    dt: float = 10.0
    period: float = 60.0
    limits: tuple[float, float] = (0.0, 1.0)
    noise: float = 0.0
    model: MFDPlant | None = None
    reference: Block | Diagram | None = None
    disturbance: Block | None = None
    set_point: Any = None
    controllers: Mapping[str, Callable[[Design], Controller]] = field(default_factory=dict)
    defaults: tuple[str, ...] = ("open", "greedy", "pi")
    published: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    description: str = ""

    def __post_init__(self) -> None:
        if len(self.limits) != 2 or not 0 <= self.limits[0] < self.limits[1] <= 1:
            raise DiagramError(f"limits must be (low, high) within 0 and 1, not {self.limits}.")
        if not self.noise >= 0:
            raise DiagramError(f"noise must be 0 or more, not {self.noise}.")

    @property
    def nominal(self) -> MFDPlant:
        """The model that controllers are designed on."""
        model = self.plant if self.model is None else self.model
        if not isinstance(model, MFDPlant):
            raise DiagramError(f"this needs an MFD model of {self.name}. Give it model=MFDPlant.")
        return model

    @property
    def network(self) -> Network:
        return getattr(self.plant, "network", None) or self.nominal.network

    def nominal_demand(self) -> Any:
        """The nominal demand, with a row for each step."""
        d = Diagram()
        d.add("demand", self.demand)
        return simulate(d, self.t_end, self.dt)["demand.y"]

    def factory(self, name: str) -> Callable[[Design], Controller]:
        """The function that builds a controller."""
        from loopwright.systems.traffic.registry import CONTROLLERS, load

        if name in self.controllers:
            return self.controllers[name]
        if name not in CONTROLLERS:
            known = dict.fromkeys([*self.controllers, *CONTROLLERS])
            raise DiagramError(f"there is no controller {name!r}. {suggest(name, known)}")
        return load(CONTROLLERS[name])

    def controller(self, name: str, design: Design | None = None) -> Controller:
        """Build a controller by name. One that learns does so now."""
        return self.factory(name)(design or Design(self))

    def diagram(self, controller: str | Controller) -> Diagram:
        """The closed loop. A controller gives `u` from `n`, and may read the nominal demand `q`."""
        block = self.controller(controller) if isinstance(controller, str) else controller
        d = Diagram()
        d.add("demand", self.demand)
        d.add("controller", block)
        if self.noise:
            pairs = self.network.size**2
            d.add("factor", Noise([self.noise] * pairs, self.period, mean=1.0))
            d.add("noise", ScaledDemand())
            d.connect("demand.y", "noise.u")
            d.connect("factor.y", "noise.factor")
        d.add("plant", self.plant)
        actual = "noise.y" if self.noise else "demand.y"
        d.connect(actual, "plant.q")
        if isinstance(self.plant, MFDPlant):
            # Counted apart from the plant, so that conservation can be checked against it.
            d.connect(actual, d.add("arrivals", Integrator(unit="veh")).u)
        d.connect("controller.u", "plant.u")
        if self.disturbance is not None:
            d.add("disturbance", self.disturbance)
            d.connect("disturbance.y", "plant.capacity")
        sources = {"n": "plant.n", "q": "demand.y"}
        for name, reader in (("controller", block), ("disturbance", self.disturbance)):
            for port in input_names(reader):
                if port in sources:
                    d.connect(sources[port], f"{name}.{port}")
        return d

    def run(self, controller: str | Controller, *, seed: int = 0, **options: Any) -> Result:
        """Simulate the loop, with a row at each control instant. `options` go to `simulate`."""
        if isinstance(controller, str):
            controller = self.controller(controller, Design(self, seed))
        settings = self.settings(controller) | options
        return simulate(self.diagram(controller), seed=seed, **settings)

    def settings(self, controller: Controller) -> dict[str, Any]:
        """The arguments of `simulate` that record the loop's own ports at each control instant."""
        return {
            "t_end": self.t_end,
            "dt": self.dt,
            "every": max(1, round(self.period / self.dt)) if self.dt > 0 else 1,
            "record": [n for n in self.diagram(controller).signals() if n.count(".") == 1],
        }


class ScaledDemand(Block):
    """Only the factor is held, so noise does not delay a demand that ramps."""

    u = Input()
    factor = Input()
    y = Output(like="u")

    def output(self, u: Signal, factor: Signal) -> Signal:
        return u * np.maximum(factor, 0.0)


def input_names(block: Controller | None) -> list[str]:
    if block is None or isinstance(block, Diagram):
        return list(block.inputs) if block else []
    return [name for name, port in block.declare().items() if isinstance(port, Input)]
