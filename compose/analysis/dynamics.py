"""A diagram as the pair of functions x' = f(t, x, u) and y = g(t, x, u)."""

from __future__ import annotations

from typing import Any

import numpy as np

from loopwright.compose.analysis.network import Network
from loopwright.compose.equations import Values


class Dynamics:
    """The equations of some blocks on flat vectors, numeric or traced.

    `period` is `None` if `advance` gives rates, and the time step if it gives the next state.
    """

    def __init__(
        self, network: Network, paths: list[str], inputs: list[str], dt: float | None
    ) -> None:
        self.network, self.paths = network, paths
        network.refuse_delays(paths)
        for path in paths:
            node = network.model.nodes[path]
            if "reset" in node.calls:
                raise network.refuse(
                    f"{path} resets its state at events, which a state equation cannot express. "
                    "Replace it with a block that has none."
                )
            if node.randoms:
                raise network.refuse(
                    f"{path} draws random numbers. Make its output an input, or replace it."
                )
        self.period = network.period(paths, dt)
        continuous, sampled = network.states(paths)
        if continuous and self.period is not None:
            raise network.refuse(
                f"{continuous[0]} is a continuous state, but the diagram is sampled every "
                f"{self.period:g} s. Make all its blocks continuous, or all of them sampled."
            )
        self.states = network.layout(continuous + sampled)
        self.inputs = network.layout(inputs)
        self.x0 = self.states.pack(network.equations.initial())
        with np.errstate(all="ignore"):
            self.signals(0.0, self.x0, np.full(self.inputs.size, 0.5))

    def signals(self, t: Any, x: Any, u: Any, t_mid: Any = None) -> Values:
        given = self.states.unpack(x) | self.network.by_port(self.inputs.unpack(u))
        return self.network.evaluate(self.paths, t, given, self.period, t_mid)

    def advance(self, t: Any, x: Any, u: Any, t_mid: Any = None) -> Any:
        method = "derivative" if self.period is None else "update"
        return self.states.pack(
            self.network.apply(method, self.paths, self.signals(t, x, u, t_mid))
        )

    def constrain(self, t: Any, x: Any, u: Any) -> Any:
        """The nearest state that the blocks allow."""
        if not self.network.calls("constrain", self.paths):
            return x
        values = self.signals(t, x, u)
        return self.states.pack(values | self.network.apply("constrain", self.paths, values))
