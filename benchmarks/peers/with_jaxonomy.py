"""jaxonomy: its own blocks and fixed-step RK4, compiled once by JAX."""

import jax.numpy as jnp
import jaxonomy
import numpy as np
import workloads as w
from jaxonomy import library


class Plant(jaxonomy.LeafSystem):
    def __init__(self) -> None:
        super().__init__()
        self.declare_input_port()
        self.declare_continuous_state(default_value=jnp.array(w.START), ode=self.ode)
        self.declare_continuous_state_output()

    def ode(self, time: object, state: object, u: object, **parameters: object) -> jnp.ndarray:
        return jnp.array(w.rates(state.continuous_state, u))


def _runner(builder: jaxonomy.DiagramBuilder, recorded: list, steps: int, dt: float) -> w.Run:
    diagram = builder.build()
    context = diagram.create_context()
    options = jaxonomy.SimulatorOptions(
        math_backend="jax",
        ode_solver_method="rk4",
        max_minor_step_size=dt,
        buffer_length=steps + 10,
    )
    signals = {str(index): block.output_ports[0] for index, block in enumerate(recorded)}

    def run() -> np.ndarray:
        results = jaxonomy.simulate(
            diagram, context, (0.0, steps * dt), options=options, recorded_signals=signals
        )
        return np.column_stack([results.outputs[name] for name in signals])[: steps + 1]

    return run


def mfd(steps: int) -> w.Run:
    builder = jaxonomy.DiagramBuilder()
    plant, error = builder.add(Plant()), builder.add(library.Adder(2, operators="+-"))
    reference = builder.add(library.Constant(w.REFERENCE))
    gain = builder.add(library.FeedthroughBlock(lambda e: w.GAIN @ e))
    gates = builder.add(library.FeedthroughBlock(lambda drive: w.gates(drive, jnp)))
    for source, target in [(plant, error), (error, gain), (gain, gates), (gates, plant)]:
        builder.connect(source.output_ports[0], target.input_ports[0])
    builder.connect(reference.output_ports[0], error.input_ports[1])
    return _runner(builder, [plant], steps, w.MFD_DT)


def chain(steps: int) -> w.Run:
    builder = jaxonomy.DiagramBuilder()
    signals = [builder.add(library.Constant(1.0))]
    for _ in range(w.LAGS):
        error = builder.add(library.Adder(2, operators="+-"))
        gain, state = builder.add(library.Gain(w.LAG_RATE)), builder.add(library.Integrator(0.0))
        for source, target in [(signals[-1], error), (error, gain), (gain, state)]:
            builder.connect(source.output_ports[0], target.input_ports[0])
        builder.connect(state.output_ports[0], error.input_ports[1])
        signals.append(state)
    return _runner(builder, signals[1:], steps, w.CHAIN_DT)
