"""Two PI loops control four tanks, until the valves put a zero in the right half-plane."""

from loopwright.blocks import PID, Step
from loopwright.compose import Diagram, linearize, simulate, trim
from loopwright.systems import QuadrupleTank

LEVELS, RAISED = [12.4, 12.7], [13.4, 12.7]

for name, splits in {"direct": (0.7, 0.6), "crossed": (0.43, 0.34)}.items():
    alone = Diagram()
    alone.add("tanks", QuadrupleTank(splits=splits))
    alone.expose_input("pumps", "tanks.u")
    point = trim(alone, inputs={"pumps": [3, 3]}, outputs={"tanks.y": LEVELS})
    zero = linearize(alone, ["pumps"], ["tanks.y"], at=point).zeros().real.max()

    d = Diagram()
    goal = d.add("goal", Step(50, LEVELS, RAISED, unit="cm"))
    pi = d.add("pi", PID(3, 0.1, lower=0, upper=10, integral0=point.inputs["pumps"], unit="V"))
    tanks = d.add("tanks", QuadrupleTank(point["tanks.h"], splits=splits))
    d.connect(goal.y, pi.reference)
    d.connect(tanks.y, pi.measurement)
    d.connect(pi.y, tanks.u)

    result = simulate(d, t_end=600, dt=0.5)
    error = abs(result["tanks.y"][-1] - RAISED).max()
    print(f"{name} flow: a zero at {zero:+.4f} rad/s, and a final error of {error:.3f} cm")
    result.plot("tanks.levels", "pi.y", path=f"quadruple_tank_{name}.png")
