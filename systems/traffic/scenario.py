"""A plant, its demand and the controllers that may run it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from types import EllipsisType
from typing import Any

import numpy as np

from loopwright.blocks import Table
from loopwright.compose import Block, Diagram, DiagramError, Result, simulate
from loopwright.compose.errors import suggest
from loopwright.compose.support.arrays import Array
from loopwright.systems.traffic.controllers.catalogue import CONTROLLERS
from loopwright.systems.traffic.controllers.design import Controller, Design, simulate_options
from loopwright.systems.traffic.controllers.loop import closed_loop
from loopwright.systems.traffic.plants.accumulation import MFDPlant
from loopwright.systems.traffic.plants.days import UncertainDays
from loopwright.systems.traffic.plants.mfd import leaving_rate
from loopwright.systems.traffic.plants.network import Network, gate_limits
from loopwright.systems.traffic.plants.parts import (
    as_mfd_plant,
    at_period,
    mfds_of,
    network_of,
)

# In time constants: the Runge-Kutta method diverges beyond it.
MAX_STABLE_STEP = 2.78
KINDS: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(["name", "description"], (str, "text")),
    **dict.fromkeys(["t_end", "dt", "period", "noise"], (Real, "a number")),
    **dict.fromkeys(["plant", "demand"], (Block | Diagram, "a block")),
    **dict.fromkeys(["model", "reference", "disturbance"], (Block | Diagram | None, "a block")),
    **dict.fromkeys(
        ["controllers", "properties", "ranges", "published"], (Mapping, "a dictionary")
    ),
    "days": (UncertainDays | None, "UncertainDays(...)"),
    "sensors": (Block | Diagram | Mapping | None, "a block, or a dictionary of them by output"),
    "defaults": (tuple | list, "a list of controllers' names"),
}


@dataclass(frozen=True, eq=False)
class Scenario:
    """A perimeter control study.

    Parameters
    ----------
    name : str
        What reports call it.
    plant : Block or Diagram
        The city, with the ports of `MFDPlant`.
    demand : Block
        Gives the nominal demand as `y`, in veh/s for each origin and destination.
    t_end, dt : float
        The length of a run and its step, in seconds.
    period : float
        The seconds between a controller's decisions.
    limits : (float, float)
        The least and the most that a gate may open.
    noise : float
        The plant gets the demand times 1 + `noise` N(0, 1), drawn each period for each pair.
    model : Block or Diagram, optional
        What controllers believe; by default the plant. `trained` takes any block with the
        plant's ports, and the others need an `MFDPlant`.
    reference : Block or Diagram, optional
        Gives `n_d` and `u_s` for the tracking controllers.
    disturbance : Block, optional
        Gives the plant's `capacity` as `y`.
    set_point : float or array, optional
        The accumulation to hold in each region; by default the critical one.
    controllers : dict, optional
        Functions from a `Design` to a controller. They add to, or replace, the standard ones.
    defaults : tuple of str
        The controllers that run unless others are named.
    properties : dict, optional
        Specifications that its loops must keep, beside the standard ones.
    ranges : dict, optional
        The (low, high) of each parameter over which `properties` must hold.
    published : dict, optional
        A paper's indices for each controller, to print beside ours.
    description : str
        A line for reports.
    days : UncertainDays, optional
        How the day of each seed differs from the nominal one.
    sensors : Block or dict, optional
        What stands between the plant's `n` and the controller: a block from `u` to `y`. A
        dictionary gives one for each output that it names.

    Examples
    --------
    >>> from loopwright.blocks import Constant
    >>> from loopwright.systems.traffic import CubicMFD
    >>> plant = MFDPlant([CubicMFD()] * 2, [900] * 4)
    >>> Scenario("mine", plant, Constant([1.0] * 4), 600.0).run("greedy")["plant.n"].shape
    (11, 4)
    """

    name: str
    plant: Block | Diagram
    demand: Block
    t_end: float
    _: KW_ONLY
    dt: float = 10.0
    period: float = 60.0
    limits: tuple[float, float] = (0.0, 1.0)
    noise: float = 0.0
    model: Block | Diagram | None = None
    reference: Block | Diagram | None = None
    disturbance: Block | None = None
    set_point: Any = None
    controllers: Mapping[str, Callable[[Design], Controller]] = field(default_factory=dict)
    defaults: tuple[str, ...] = ("open", "greedy", "pi")
    properties: Mapping[str, str] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    published: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    description: str = ""
    days: UncertainDays | None = None
    sensors: Block | Diagram | Mapping[str, Block | Diagram] | None = None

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
        for region, mfd in enumerate(mfds_of(self.plant), 1):
            if (rate := leaving_rate(mfd, 0.0)) * self.dt > MAX_STABLE_STEP:
                raise DiagramError(
                    f"a trip in region {region} takes {1 / rate:.2g} s, too short for "
                    f"dt = {self.dt:g} s. Check that its MFD is in veh/s, or use a smaller dt."
                )
        object.__setattr__(self, "plant", at_period(self.plant, self.period))

    @property
    def nominal(self) -> MFDPlant:
        """The model that controllers are designed on."""
        if (model := as_mfd_plant(self.model or self.plant)) is None:
            raise DiagramError(f"this needs an MFD model of {self.name}. Give it model=MFDPlant.")
        return model

    @property
    def network(self) -> Network:
        """The regions and their borders."""
        return (
            network_of(self.plant) or network_of(self.model or self.plant) or self.nominal.network
        )

    def nominal_demand(self) -> Array:
        """The nominal demand in veh/s, with a row for each step."""
        d = Diagram()
        d.add("demand", self.demand)
        return simulate(d, self.t_end, self.dt)["demand.y"]

    def factory(self, name: str) -> Callable[[Design], Controller]:
        """The function that builds a controller.

        Parameters
        ----------
        name : str
            A standard controller, or one of the scenario's own.
        """
        if not isinstance(name, str):
            raise DiagramError(f"a controller's name is text, not {name!r}.")
        if name in self.controllers:
            return self.controllers[name]
        if name not in CONTROLLERS:
            known = dict.fromkeys([*self.controllers, *CONTROLLERS])
            raise DiagramError(f"there is no controller {name!r}. {suggest(name, known)}")
        return CONTROLLERS[name]

    def controller(self, name: str, design: Design | None = None) -> Controller:
        """Build a controller by name. One that learns does so now.

        Parameters
        ----------
        name : str
            A standard controller, or one of the scenario's own.
        design : Design, optional
            Gives the seed of the learning, or a policy to use instead.
        """
        return self.factory(name)(design or Design(self))

    def diagram(self, controller: str | Controller) -> Diagram:
        """The closed loop.

        Parameters
        ----------
        controller : str, Block or Diagram
            It gives `u`. Its input `q` gets the nominal demand, and an input that is named like
            an output of the plant, such as `n`, gets that through the sensors.
        """
        block = self.controller(controller) if isinstance(controller, str) else controller
        return closed_loop(self, block)

    def run(
        self,
        controller: str | Controller,
        *,
        seed: int = 0,
        t_end: float | None = None,
        dt: float | None = None,
        solver: str = "rk4",
        engine: str = "auto",
        params: Mapping[str, Any] | None = None,
        record: Sequence[str] | EllipsisType | None = ...,
        every: int | None = None,
        rtol: float | None = None,
    ) -> Result:
        """Simulate the loop.

        Parameters
        ----------
        controller : str, Block or Diagram
            A controller, or its name. One that learns does so first.
        seed : int
            The seed of the day, and of any learning.
        t_end, dt : float, optional
            Values to replace the scenario's own.
        solver, engine, params, rtol
            As in `simulate`.
        record : list of str, optional
            The signals to keep. By default the ports of the loop's own blocks; `None` keeps
            every output.
        every : int, optional
            The steps between rows. By default there is a row at each control instant.
        """
        if isinstance(controller, str):
            controller = self.controller(controller, Design(self, seed))
        loop = self.diagram(controller)
        given = {"t_end": t_end, "dt": dt, "every": every, "rtol": rtol}
        options = simulate_options(self, loop)
        options.update((name, value) for name, value in given.items() if value is not None)
        if record is not ...:
            options["record"] = record
        return simulate(loop, seed=seed, solver=solver, engine=engine, params=params, **options)
