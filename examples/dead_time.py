"""A heater with dead time: fit a model to a step test, tune PI control on it, and check margins.

The log is synthetic: 24 exp(-12.5 s) / (40 s + 1), with noise of 0.15 K.
"""

from pathlib import Path

from loopwright import ODE, PID, Constant, Delay, Diagram, fit, margins, simulate, tune

model = Diagram()
heater = ODE(lambda x, u, gain, lag: (gain * u - x) / lag, x0=0.0, params={"gain": 10, "lag": 20})
model.series({"valve": Constant(0.0), "heater": heater, "pipe": Delay(5.0)})

fitted = fit(
    model,
    Path(__file__).with_name("heater-log.csv"),
    inputs={"valve": "valve"},
    outputs={"pipe.y": "rise"},
    params={"heater.gain": (1, 100), "heater.lag": (5, 200), "pipe.time": (1, 60)},
    dt=0.5,
)
print(fitted)

loop = Diagram()
pid = loop.add("pid", PID(0.02, 0.001, lower=0.0, upper=1.0))
loop.connect(loop.add("goal", Constant(10.0)), pid.reference)
for name in ("heater", "pipe"):
    loop.add(name, fitted.diagram.blocks[name])
loop.series(pid, "heater", "pipe", pid.measurement)

best = tune(
    loop,
    "integral(t * abs(goal.y - pipe.y))",
    {"pid.kp": (0, 0.3), "pid.ki": (0, 0.01)},
    t_end=300,
    dt=0.5,
)
print(best)

found = margins(best.diagram, "heater.u")
print(found)
simulate(best.diagram, t_end=300, dt=0.5).plot(["goal", "pipe"], "pid", path="dead_time.png")
