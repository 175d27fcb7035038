"""PID, LQR and ADP take turns to stop the same motor, swapped in with `replace`.

LQR is given the motor's model. ADP sees only recordings, and should find the same optimum.
"""

import numpy as np

from loopwright.blocks import PID, Function, Gain, Integrator, Noise, adp, lqr
from loopwright.compose import Diagram, linearize, simulate
from loopwright.systems import DCMotor

MOTOR = DCMotor(x0=[10, 0], constant=0.1, friction=0.01)
Q, R = np.array([1.0, 0.1]), 0.1


def state_cost(x):
    return x**2 @ Q


def controller(**chain):
    """Blocks in series, as a subsystem from `x` to `u`. Each comes as (block, input, output)."""
    inner, source = Diagram(), None
    for name, (block, input, output) in chain.items():
        inner.add(name, block)
        if source is None:
            inner.expose_input("x", f"{name}.{input}")
        else:
            inner.connect(source, f"{name}.{input}")
        source = f"{name}.{output}"
    inner.expose_output("u", source)
    return inner


bench = Diagram()
bench.add("motor", MOTOR)
bench.add("probe", Noise(std=5, period=0.05))
bench.connect("probe.y", "motor.u")
model = linearize(bench, ["motor.u"], ["motor.y"])
episodes = adp.collect(bench, t_end=10, dt=0.002, state="motor.y", input="probe.y")
policy = adp.learn(episodes, q=state_cost, R=R, critic=adp.Polynomial(2), actor=adp.Polynomial(1))

controllers = {
    "PID": controller(
        error=(Gain([[-1, 0]]), "u", "y"),
        law=(PID(2, 0.1, 0.1, filter0=-10, on_error=True), "u", "y"),
    ),
    "LQR": controller(law=(lqr(model, Q, R), "x", "y")),
    "ADP": controller(law=(adp.Actor(policy), "e", "mu")),
}

d = Diagram()
motor = d.add("motor", MOTOR)
law = d.add("controller", controllers["PID"])
rate = d.add("rate", Function(lambda x, u: state_cost(x) + R * np.sum(u**2)))
cost = d.add("cost", Integrator())
d.connect(motor.y, law.x)
d.connect(law.u, motor.u)
d.connect(motor.y, rate.u1)
d.connect(law.u, rate.u2)
d.connect(rate.y, cost.u)

for name, candidate in controllers.items():
    result = simulate(d.replace("controller", candidate), t_end=10, dt=0.002)
    print(f"{name}: cost {result['cost.y'][-1]:.3f}")
