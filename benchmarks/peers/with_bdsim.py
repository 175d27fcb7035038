"""bdsim: its own blocks, run by SciPy's RK45 held to the same step. It has no RK4."""

import bdsim
import numpy as np
import workloads as w


def _simulator() -> bdsim.BDSim:
    return bdsim.BDSim(
        banner=False, toolboxes=False, sysargs=False, graphics=False, progress=False, quiet=True
    )


def _runner(simulator: bdsim.BDSim, diagram: object, steps: int, dt: float) -> w.Run:
    diagram.compile(verbose=False)

    def run() -> np.ndarray:
        out = simulator.run(diagram, steps * dt, dt=dt, max_step=dt)
        return np.asarray(out.x)

    return run


def mfd(steps: int) -> w.Run:
    simulator = _simulator()
    d = simulator.blockdiagram()
    state, error, gain = d.INTEGRATOR(x0=w.START), d.SUM("+-"), d.GAIN(w.GAIN, premul=True)
    gates = d.FUNCTION(lambda drive: w.gates(drive))
    plant = d.FUNCTION(lambda n, u: np.array(w.rates(n, u)), nin=2)
    d.connect(state, error[0], plant[0])
    d.connect(d.CONSTANT(w.REFERENCE), error[1])
    d.connect(error, gain)
    d.connect(gain, gates)
    d.connect(gates, plant[1])
    d.connect(plant, state)
    return _runner(simulator, d, steps, w.MFD_DT)


def chain(steps: int) -> w.Run:
    simulator = _simulator()
    d = simulator.blockdiagram()
    previous = d.CONSTANT(1.0)
    for _ in range(w.LAGS):
        error, gain, state = d.SUM("+-"), d.GAIN(w.LAG_RATE), d.INTEGRATOR(x0=0.0)
        d.connect(previous, error[0])
        d.connect(state, error[1])
        d.connect(error, gain)
        d.connect(gain, state)
        previous = state
    return _runner(simulator, d, steps, w.CHAIN_DT)
