"""Balance a pole from noisy readings of position and angle, with LQR and a Kalman filter."""

import control
import numpy as np

from loopwright.blocks import AdditiveNoise, KalmanFilter, Select, lqr
from loopwright.compose import Diagram, linearize, simulate
from loopwright.systems import CartPole

PERIOD, NOISE = 0.02, 0.002

rig = Diagram()
rig.add("cart", CartPole())
rig.add("seen", Select(["position", "angle"]))
rig.connect("cart.y", "seen.u")
rig.expose_input("force", "cart.u")
rig.expose_output("y", "seen.y")
model = control.sample_system(linearize(rig, ["force"], ["y"]), PERIOD)

d = Diagram()
plant = d.add("rig", rig)
sensor = d.add("sensor", AdditiveNoise(NOISE, PERIOD))
estimate = d.add("estimate", KalmanFilter(model, Q=[0, 0, 1e-4, 1e-4], R=NOISE**2, P0=0.1))
law = d.add("law", lqr(model, Q=[1, 10, 0.1, 0.1], R=0.1, lower=-10, upper=10, unit="N"))
d.connect(plant.y, sensor.u)
d.connect(sensor.y, estimate.measurement)
d.connect(estimate.y, law.x)
d.connect(law.y, estimate.u)
d.connect(law.y, plant.force)

result = simulate(d, t_end=8, dt=0.01, params={"rig.cart.x0": [0, np.radians(15), 0, 0]})
angle = np.degrees(result["rig.cart.y", "angle"])
print(f"The pole starts at {angle[0]:.0f} degrees.")
print(f"After 5 s it stays within {abs(angle[result.t >= 5]).max():.2f} degrees.")
result.plot("rig.cart.y", "estimate.y", "law.y", path="cart_pole.png")
