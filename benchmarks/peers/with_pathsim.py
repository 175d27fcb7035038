"""pathsim: its own blocks, connections and fixed-step RK4."""

import numpy as np
import workloads as w
from pathsim import Connection, Simulation
from pathsim.blocks import ODE, Adder, Amplifier, Constant, Function, Integrator, Scope
from pathsim.solvers import RK4


def _runner(blocks: list, connections: list, scope: Scope, steps: int, dt: float) -> w.Run:
    simulation = Simulation([*blocks, scope], connections, dt=dt, Solver=RK4, log=False)

    def run() -> np.ndarray:
        simulation.run(steps * dt, reset=True)
        return np.transpose(scope.read()[1])[: steps + 1]

    return run


def mfd(steps: int) -> w.Run:
    plant = ODE(lambda n, u, t: np.array(w.rates(n, u)), w.START.copy())
    error = Function(lambda a, b, c, d: tuple(np.array([a, b, c, d]) - w.REFERENCE))
    gain = Function(lambda a, b, c, d: tuple(w.GAIN @ [a, b, c, d]))
    gates = Function(lambda a, b: (w.gates(a), w.gates(b)))
    scope = Scope()
    connections = [
        Connection(plant[:4], error[:4], scope[:4]),
        Connection(error[:4], gain[:4]),
        Connection(gain[:2], gates[:2]),
        Connection(gates[:2], plant[:2]),
    ]
    return _runner([plant, error, gain, gates], connections, scope, steps, w.MFD_DT)


def chain(steps: int) -> w.Run:
    previous, scope = Constant(1.0), Scope()
    blocks, connections = [previous], []
    for index in range(w.LAGS):
        error, gain, state = Adder("+-"), Amplifier(w.LAG_RATE), Integrator()
        blocks += [error, gain, state]
        connections += [
            Connection(previous, error[0]),
            Connection(error, gain),
            Connection(gain, state),
            Connection(state, error[1], scope[index]),
        ]
        previous = state
    return _runner(blocks, connections, scope, steps, w.CHAIN_DT)
