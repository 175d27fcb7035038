"""A plant, its demand and the controllers that may run it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from loopwright.blocks import Integrator, Noise, Table
from loopwright.compose import Block, Diagram, DiagramError, Result, simulate
from loopwright.compose.errors import suggest
from loopwright.systems.traffic.controllers.catalogue import CONTROLLERS
from loopwright.systems.traffic.controllers.design import (
    Controller,
    Design,
    input_names,
    run_settings,
)
from loopwright.systems.traffic.plants.accumulation import MFDPlant
from loopwright.systems.traffic.plants.disturbances import ScaledDemand
from loopwright.systems.traffic.plants.network import Network, gate_limits

# In time constants: the Runge-Kutta method diverges beyond it.
MAX_STABLE_STEP = 2.78
KINDS: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(["name", "description"], (str, "text")),
    **dict.fromkeys(["t_end", "dt", "period", "noise"], (Real, "a number")),
    **dict.fromkeys(["plant", "demand"], (Block | Diagram, "a block")),
    **dict.fromkeys(["reference", "disturbance"], (Block | Diagram | None, "a block")),
    **dict.fromkeys(
        ["controllers", "properties", "ranges", "published"], (Mapping, "a dictionary")
    ),
    "model": (MFDPlant | None, "an MFDPlant"),
    "defaults": (tuple | list, "a list of controllers' names"),
}


@dataclass(frozen=True, eq=False)
class Scenario:
    """A perimeter control study.

    `demand` gives the nominal demand as `y`. The plant gets it times 1 + `noise` N(0, 1), drawn
    each `period`. `model` is what controllers believe; by default it is the plant. `reference`
    gives `n_d` and `u_s`, and `disturbance` gives the plant's `capacity` as `y`. `controllers`
    adds to, or replaces, the standard ones; `defaults` names those that run unless others are.
    `properties` names specifications that its loops must keep, beside the standard ones, while
    their parameters stay within `ranges`.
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
    properties: Mapping[str, str] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    published: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    description: str = ""

    def __post_init__(self) -> None:
        if isinstance(self.defaults, str):
            object.__setattr__(self, "defaults", (self.defaults,))
        for name, (kind, description) in KINDS.items():
            if not isinstance(value := getattr(self, name), kind):
                raise DiagramError(f"{name} must be {description}, not {repr(value)[:60]}.")
        low, high = gate_limits(self.limits)
        if low == high:
            raise DiagramError(f"limits must leave the gates room to move, not {self.limits}.")
        if not 0 <= self.noise < np.inf:
            raise DiagramError(f"noise must be 0 or more, not {self.noise}.")
        if not self.defaults:
            raise DiagramError("name at least one controller to run by default.")
        if isinstance(self.demand, Table) and self.demand.times[0] >= self.t_end > 0:
            raise DiagramError(
                f"the demand starts at t = {self.demand.times[0]:g} s, after the run has ended. "
                "Count its times from 0, or write them in its file like 07:30."
            )
        for region, mfd in enumerate(getattr(self.plant, "mfds", ()), 1):
            if mfd.rate(0.0) * self.dt > MAX_STABLE_STEP:
                raise DiagramError(
                    f"a trip in region {region} takes {1 / mfd.rate(0.0):.2g} s, too short for "
                    f"dt = {self.dt:g} s. Check that its MFD is in veh/s, or use a smaller dt."
                )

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
        if not isinstance(name, str):
            raise DiagramError(f"a controller's name is text, not {name!r}.")
        if name in self.controllers:
            return self.controllers[name]
        if name not in CONTROLLERS:
            known = dict.fromkeys([*self.controllers, *CONTROLLERS])
            raise DiagramError(f"there is no controller {name!r}. {suggest(name, known)}")
        return CONTROLLERS[name]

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
        loop = self.diagram(controller)
        return simulate(loop, seed=seed, **run_settings(self, loop) | options)
