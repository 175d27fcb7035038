"""The controllers that have names."""

from collections.abc import Callable

from loopwright.systems.traffic.controllers import planning, standard, tracking, training
from loopwright.systems.traffic.controllers.design import Controller, Design

CONTROLLERS: dict[str, Callable[[Design], Controller]] = {
    "open": standard.open_gates,
    "fixed": standard.fixed,
    "greedy": standard.greedy,
    "bang-bang": standard.bang_bang,
    "pi": standard.pi,
    "lqi": standard.lqi,
    "mpc": planning.mpc,
    "trained": training.trained,
    "tpc": tracking.tpc,
    "tpc-i": tracking.tpc_integral,
    "tpc-plan": planning.planned_tpc,
    "spc": tracking.spc,
    "feedforward": tracking.feedforward,
}
