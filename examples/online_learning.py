"""The city loses a tenth of its capacity in mid-run. One policy is frozen, one keeps learning."""

import numpy as np

from loopwright.blocks import Constant, LimitedSum, Sum, adp
from loopwright.compose import Diagram, simulate
from loopwright.systems.traffic import (
    CapacityChange,
    CubicMFD,
    MFDPlant,
    equilibrium,
    record_episodes,
)

HOUR = 3600
demand = [1.2, 1.6, 1.0, 1.4]
model = MFDPlant([CubicMFD()] * 2, np.zeros(4))
target = equilibrium(model, 2000, demand)
cost = {"q": lambda e: (e**2).sum(axis=-1) / 1000**2, "R": 1.0, "discount": 3e-4}

# The feedforward will be wrong after the change, so the feedback must be free at zero error.
policy = adp.learn(
    record_episodes(model, target.n, target.u, demand, episodes=300),
    critic=adp.Polynomial(2),
    actor=adp.Polynomial(1),
    bound=0.3,
    anchored=False,
    method="direct",
    **cost,
)

frozen = Diagram()
frozen.add("plant", MFDPlant(model.mfds, target.n))
frozen.add("change", CapacityChange([0.9, 0.9], time=4 * HOUR))
frozen.add("demand", Constant(demand))
frozen.add("n_d", Constant(target.n))
frozen.add("u_s", Constant(target.u))
frozen.add("error", Sum("+-"))
frozen.add("actor", adp.Actor(policy, period=60))
frozen.add("limits", LimitedSum(0.0, 1.0, period=60))
frozen.connect("change.y", "plant.capacity")
frozen.connect("demand.y", "plant.q")
frozen.connect("plant.n", "error.u1")
frozen.connect("n_d.y", "error.u2")
frozen.connect("error.y", "actor.e")
frozen.connect("u_s.y", "limits.feedforward")
frozen.connect("actor.mu", "limits.feedback")
frozen.connect("limits.y", "plant.u")

online = frozen.copy()
online.add(
    "learner",
    adp.OnlineLearner(policy, period=60, amplitude=0.05, window=180, refit_every=30, **cost),
)
online.add("online_actor", adp.Actor(policy, period=60, online=True))
online.disconnect("limits.feedback")
online.connect("error.y", "online_actor.e")
online.connect("online_actor.mu", "limits.feedback")
online.connect("error.y", "learner.e")
online.connect("limits.applied", "learner.applied")
online.connect("learner.exploration", "limits.trim")
online.connect("learner.actor_weights", "online_actor.weights")

print("hours                       0-4    4-8   8-12  12-16")
for name, diagram in (("frozen", frozen), ("online", online)):
    result = simulate(diagram, 16 * HOUR, 30, every=2)
    error, mu = result["error.y"][1:], result["limits.applied"][1:]
    effort = 0.6 * mu * np.arctanh(mu / 0.3) + 0.09 * np.log(1 - (mu / 0.3) ** 2)
    costs = 60 * (cost["q"](error) + effort.sum(axis=1)).reshape(4, -1).sum(axis=1)
    errors = np.sqrt(np.mean(error.reshape(4, -1) ** 2, axis=1))
    for label, row in (("RMS error (veh)", errors), ("cost", costs)):
        print(f"{name}, {label:16}" + "".join(f"{value:7.0f}" for value in row))
print(f"{result['learner.refits'][-1]:.0f} refits, {result['learner.refusals'][-1]:.0f} refused")
