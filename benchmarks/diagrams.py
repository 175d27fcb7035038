"""The benchmark workloads as loopwright diagrams, from separate library blocks."""

import numpy as np

from loopwright.blocks import LTI, Constant, Function, Gain, Integrator, Sine, Sum, TransferFunction
from loopwright.compose import Block, Diagram
from loopwright.systems.traffic import CubicMFD, MFDPlant, Network


def mfd() -> Diagram:
    """The two-region plant under u = 0.5267 + 0.4 tanh(K e)."""
    d = Diagram()
    d.add("plant", MFDPlant([CubicMFD(), CubicMFD()], [450, 1050, 1750, 750]))
    d.add("demand", Constant([1.6] * 4))
    d.add("reference", Constant([1538.9, 1461.1, 1461.1, 1538.9]))
    d.add("error", Sum("+-"))
    d.add("gain", Gain(0.001 * np.array([[1, 1, -1, -1], [-1, -1, 1, 1]])))
    d.add("gate", Function(lambda u: 0.5267 + 0.4 * np.tanh(u)))
    d.connect("demand.y", "plant.q")
    d.connect("plant.n", "error.u1")
    d.connect("reference.y", "error.u2")
    d.connect("error.y", "gain.u")
    d.connect("gain.y", "gate.u")
    d.connect("gate.y", "plant.u")
    return d


def chain(lags: int) -> Diagram:
    """A unit input through lags x' = 5 (u - x), whose outputs are `x0.y`, `x1.y` and so on."""
    d = Diagram()
    previous = d.add("one", Constant(1.0))
    for i in range(lags):
        error, gain = d.add(f"e{i}", Sum("+-")), d.add(f"k{i}", Gain(5.0))
        state = d.add(f"x{i}", Integrator())
        d.connect(previous.y, error.u1)
        d.connect(state.y, error.u2)
        d.connect(error.y, gain.u)
        d.connect(gain.y, state.u)
        previous = state
    return d


def dense(states: int) -> Diagram:
    """A stable linear system with no zero in its matrices."""
    import control

    random = np.random.default_rng(0)
    a = random.normal(size=(states, states)) / states - np.eye(states)
    d = Diagram()
    d.add("one", Constant(1.0))
    d.add("plant", LTI(control.ss(a, np.ones((states, 1)), np.ones((1, states)), 0)))
    d.connect("one.y", "plant.u")
    return d


def city(rows: int, columns: int) -> Diagram:
    """A grid of regions under constant gates and demand."""
    import networkx as nx

    size = rows * columns
    network = Network(nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns), 1))
    d = Diagram()
    d.add("plant", MFDPlant([CubicMFD()] * size, np.full(size**2, 50.0), network=network))
    d.connect(d.add("gates", Constant(np.full(len(network.gates), 0.9))).y, "plant.u")
    d.connect(d.add("demand", Constant(np.full(size**2, 0.02))).y, "plant.q")
    return d


def plain(middle: Block | None = None, source: Block | None = None) -> Diagram:
    """A sine, `Sum`, `Gain(0.5)`, a middle block and 1/(s+1)² in a loop."""
    d = Diagram()
    d.series(
        {
            "r": source or Sine(),
            "e": Sum("+-"),
            "k": Gain(0.5),
            "middle": middle or Gain(1.0),
            "plant": TransferFunction([1], [1, 2, 1]),
        }
    )
    d.connect("plant.y", "e.u2")
    return d


def gains(count: int) -> Diagram:
    """A sine through gains in series."""
    d = Diagram()
    d.series({"r": Sine()} | {f"k{i}": Gain(1.0) for i in range(count)})
    return d
