"""The controller `trained` for a simulator, which has no model but the one its runs give."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

from loopwright.compose.tuning.tune import tune
from loopwright.systems.traffic.controllers import training
from loopwright.systems.traffic.controllers.actor import TrainedPolicy
from loopwright.systems.traffic.controllers.design import Controller, Design
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.simulators.identification.fitting import fit_city
from loopwright.systems.traffic.simulators.identification.logs import Logs, log_plant, log_seeds
from loopwright.systems.traffic.simulators.identification.runs import Runner

LOGGED_RUNS = 12
# Training is Adam on new days at each step, and then descent on one fixed set of days.
ADAM_STEPS = 150
DESCENT_STEPS = 25
DESCENT_DAYS = 64
# Bounds the descent. With this weight a gate is already as good as a switch.
MAX_WEIGHT = 8.0


def train_on_model(
    model: Scenario, logs: Logs, seed: int, progress: Callable[[float], object] | bool = False
) -> TrainedPolicy:
    """A linear policy: a hidden layer would overfit so rough a model.

    Near a gridlock Adam's gradients are noisy, and it stops at gains that are too low. Descent on
    fixed days finishes the work.
    """
    critical = [logs.busiest(region) for region in range(logs.network.size)]
    rough = training.train_actor(
        model, seed=seed, hidden=0, critical=critical, steps=ADAM_STEPS, progress=False
    )
    report = tune(
        model.diagram(rough.controller(model)),
        training.COST,
        {training.WEIGHTS: (-MAX_WEIGHT, MAX_WEIGHT)},
        t_end=model.t_end,
        dt=model.dt,
        seed=seed,
        method="descent",
        steps=DESCENT_STEPS,
        cases=DESCENT_DAYS,
        progress=progress,
    )
    if report.interrupted:
        raise KeyboardInterrupt
    return TrainedPolicy(replace(rough.actor, weights=report.params[training.WEIGHTS]), report)


def trained_from_runs(design: Design) -> Controller:
    """Log the plant, fit a model to its runs, and train on that."""
    scenario, tell = design.scenario, design.progress or (lambda share: None)
    if scenario.model is not None:
        return training.trained(design)

    def learn() -> TrainedPolicy:
        runner = Runner(scenario)
        runner.finished = lambda: tell(0.8 * runner.count / LOGGED_RUNS)
        logs = log_plant(runner, log_seeds(design.seed, LOGGED_RUNS))
        for warning in runner.warnings:
            warnings.warn(warning, stacklevel=2)
        model = fit_city(scenario, logs).scenario
        return train_on_model(model, logs, design.seed, lambda share: tell(0.8 + 0.2 * share))

    return design.policy_or(learn, TrainedPolicy).controller(scenario)
