"""A car meets a steep hill. A PI controller holds its speed, with and without anti-windup."""

import numpy as np

from loopwright.blocks import PID, Constant, Table
from loopwright.compose import Diagram, simulate, trim
from loopwright.systems import CruiseCar

SPEED = 20.0

car = Diagram()
car.add("car", CruiseCar(SPEED, gear=4))
car.expose_input("throttle", "car.u")
throttle = trim(car, inputs={"throttle": 0.5}, outputs={"car.y": SPEED}).inputs["throttle"]
print(f"On the flat, {SPEED:g} m/s takes a throttle of {throttle:.6f}.")

d = Diagram()
goal = d.add("goal", Constant(SPEED, unit="m/s"))
hill = d.add("hill", Table([5, 6], [0, np.radians(6)], "linear", unit="rad"))
pi = d.add("pi", PID(0.5, 0.1, lower=0, upper=1, integral0=throttle))
plant = d.add("car", CruiseCar(SPEED, gear=4))
d.connect(goal.y, pi.reference)
d.connect(plant.y, pi.measurement)
d.connect(pi.y, plant.u)
d.connect(hill.y, plant.slope)

for anti_windup in (False, True):
    result = simulate(d, t_end=60, dt=0.05, params={"pi.anti_windup": anti_windup})
    speed = result["car.y"]
    print(f"anti_windup={anti_windup}: from {speed.min():.2f} to {speed.max():.2f} m/s")
result.plot("car.y", "pi.y", "hill.y", path="cruise_control.png")
