"""python-control: `interconnect`, run by SciPy's RK45 held to the same step. It has no RK4."""

import control
import numpy as np
import workloads as w


def mfd(steps: int) -> w.Run:
    def static(function: object, inputs: int, outputs: int, name: str) -> object:
        return control.nlsys(None, function, inputs=inputs, outputs=outputs, name=name)

    blocks = [
        control.nlsys(lambda t, n, u, p: w.rates(n, u), inputs=2, states=4, name="plant"),
        static(lambda t, x, n, p: n - w.REFERENCE, 4, 4, "error"),
        control.ss([], [], [], w.GAIN, name="gain"),
        static(lambda t, x, drive, p: w.gates(drive), 2, 2, "gates"),
    ]
    wires = [["error", "plant"], ["gain", "error"], ["gates", "gain"], ["plant", "gates"]]
    system = control.interconnect(blocks, wires, inplist=[], outlist="plant", check_unused=False)
    t = np.arange(steps + 1) * w.MFD_DT
    options = {"first_step": w.MFD_DT, "max_step": w.MFD_DT}
    respond = control.input_output_response
    return lambda: respond(system, t, 0.0, w.START, solve_ivp_kwargs=options).states.T


def chain(steps: int) -> w.Run:
    """Linear blocks are merged into one state-space system, which `forced_response` steps."""
    blocks = []
    for i in range(w.LAGS):
        blocks += [
            control.summing_junction([f"x{i}", f"-x{i + 1}"], f"e{i}"),
            control.ss([], [], [], w.LAG_RATE, inputs=f"e{i}", outputs=f"rate{i}"),
            control.ss(0, 1, 1, 0, inputs=f"rate{i}", outputs=f"x{i + 1}"),
        ]
    system = control.interconnect(blocks, inputs="x0", outputs=f"x{w.LAGS}")
    t = np.arange(steps + 1) * w.CHAIN_DT
    return lambda: control.forced_response(system, t, 1.0).states.T
