"""Example 1 of Chen et al. (2025), wired block by block: record, learn, then close the loop."""

import numpy as np

from loopwright.blocks import Feedforward, LimitedSum, Sum, Table, adp
from loopwright.compose import Diagram, simulate
from loopwright.systems.traffic import CubicMFD, MFDPlant, SetPointSchedule, record_episodes

times = [0, 3600, 12600]
demands = [[1.2, 1.6, 1.0, 1.4], [1.6] * 4, [0.9] * 4]
plant = MFDPlant([CubicMFD()] * 2, x0=[450, 1050, 1750, 750])
schedule = SetPointSchedule(plant, times, set_points=[2000, 3000, 1500], demands=demands)

# The learner gets these arrays and nothing else.
episodes = record_episodes(plant, schedule.states, schedule.gates, demands, seed=0)
policy = adp.learn(
    episodes,
    q=lambda e: (e**2).sum(axis=-1) / 1000**2,
    R=np.eye(2),
    bound=0.3,
    critic=adp.Polynomial(2),
    actor=adp.Polynomial(1),
    reference=adp.Polynomial(2, projection=np.ones(4)),
    discount=3e-4,
)
print("learned:", policy.report)

d = Diagram()
demand = d.add("demand", Table(times, demands, unit="veh/s"))
command = d.add("command", schedule)
feedforward = d.add("feedforward", Feedforward(lambda n: plant.drift(n, 0.0), plant.input_matrix))
error = d.add("error", Sum("+-"))
actor = d.add("actor", adp.Actor(policy, period=60))
critic = d.add("critic", adp.Critic(policy, period=60))
limits = d.add("limits", LimitedSum(0.0, 1.0, period=60))
city = d.add("plant", plant)

d.connect(demand.y, city.q)
d.connect(demand.y, feedforward.load)
d.connect(command.n_d, feedforward.reference)
d.connect(city.n, error.u1)
d.connect(command.n_d, error.u2)
for network in (actor, critic):
    d.connect(error.y, network.e)
    d.connect(command.n_d, network.reference)
d.connect(feedforward.y, limits.feedforward)
d.connect(actor.mu, limits.feedback)
d.connect(limits.y, city.u)

result = simulate(d, t_end=18000, dt=10, every=6)
for end in (3600, 12600, 18000):
    print(f"regions at {end:5} s:", result["plant.total"][end // 60].round(1))
print(f"total time spent {result['plant.time_spent'][-1]:.4g} veh·s")
print(f"trips completed  {result['plant.completed'][-1]:.4g} veh")
