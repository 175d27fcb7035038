"""The two-region perimeter plant as a Gymnasium environment. It needs the extra `gym`.

The agent sets the two gates each minute, and earns the trips completed.
"""

import numpy as np

from loopwright.blocks import Noise
from loopwright.compose import Diagram, to_gym
from loopwright.systems.traffic import CubicMFD, MFDPlant

mfd = CubicMFD()
d = Diagram()
demand = d.add("demand", Noise(0.05, period=60, mean=[0.5, 2.5, 0.5, 3.0], unit="veh/s"))
plant = d.add("plant", MFDPlant([mfd, mfd], [500, 2500, 500, 4000]))
d.connect(demand.y, plant.q)
d.expose_input("gates", plant.u)

env = to_gym(d, 3600, 10, period=60, observation="plant.total", score="plant.completed")
env.action_space.seed(0)

agents = {
    "open gates": lambda totals: np.ones(2),
    "random gates": lambda totals: env.action_space.sample(),
    "protect the centre": lambda totals: np.array([0.1 if totals[1] > mfd.critical else 1.0, 1.0]),
}
for name, agent in agents.items():
    observation, _ = env.reset(seed=0)
    trips, over = 0.0, False
    while not over:
        observation, reward, terminated, truncated, _ = env.step(agent(observation))
        trips, over = trips + reward, terminated or truncated
    print(f"{name}: {trips:.0f} trips in an hour")
env.close()
