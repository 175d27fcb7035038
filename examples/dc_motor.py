"""Hold a motor's speed against a sudden load, with integral state feedback (LQI)."""

from loopwright.blocks import Convert, Step, lqi
from loopwright.compose import Diagram, linearize, simulate
from loopwright.systems import DCMotor

MOTOR = DCMotor()

alone = Diagram()
alone.add("motor", MOTOR)
alone.expose_input("voltage", "motor.u")
model = linearize(alone, ["voltage"], ["motor.speed"])

d = Diagram()
goal = d.add("goal", Step(0.5, after=10, unit="rpm"))
in_si = d.add("in_si", Convert("rpm", "rad/s"))
load = d.add("load", Step(3, after=0.05, unit="N*m"))
law = d.add("law", lqi(model, Q=[1, 0, 400], R=0.01, lower=-24, upper=24, unit="V"))
motor = d.add("motor", MOTOR)
d.connect(goal.y, in_si.u)
d.connect(in_si.y, law.reference)
d.connect(motor.y, law.x)
d.connect(law.y, motor.u)
d.connect(load.y, motor.load)

result = simulate(d, t_end=6, dt=0.005)
speed, wanted = result["motor.speed"], result["in_si.y"][-1]
print(f"The goal is {wanted:.4f} rad/s.")
print(f"The load pulls the speed to {speed[result.t > 3].min():.4f}. It ends at {speed[-1]:.4f}.")
result.plot("motor.speed", "law.y", "load.y", path="dc_motor.png")
