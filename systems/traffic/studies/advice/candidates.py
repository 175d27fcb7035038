"""The controllers that `advise` builds from a plant's logged runs."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np

from loopwright.compose.errors import Kind, LoopwrightError, Message
from loopwright.compose.support.arrays import Array, Mask
from loopwright.compose.tuning.tune import tune
from loopwright.systems.traffic.controllers.design import Controller, gate_options
from loopwright.systems.traffic.controllers.gating import PIGating
from loopwright.systems.traffic.controllers.standard import INTEGRAL, PROPORTIONAL
from loopwright.systems.traffic.controllers.training import COST, longest_step, train_actor
from loopwright.systems.traffic.plants.parts import (
    as_mfd_plant,
    mfds_of,
)
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.simulators.identification.fitting import fit_city
from loopwright.systems.traffic.simulators.identification.logs import Logs
from loopwright.systems.traffic.simulators.identification.training import train_on_model
from loopwright.systems.traffic.simulators.learning import learn_gating

CANDIDATES = ("trained", "pi", "adp-gating")
# Relative to a region's critical accumulation. The highest set point leaves it unprotected.
PI_RANGES = {"set_point": (0.3, 4.0), "kp": (0.0, 6.0), "ki": (0.05, 3.0)}
PI_STEPS = 40
# The error in a logged run's time spent above which the fitted model gets a note.
POOR_MODEL = 0.25


class CandidateBuilder:
    """Builds each candidate, or else notes why it cannot."""

    def __init__(self, scenario: Scenario, logs: Logs, seed: int) -> None:
        self._scenario, self._logs, self._seed = scenario, logs, seed
        self._has_model = scenario.model is not None or bool(as_mfd_plant(scenario.plant))
        self.notes: list[str] = []

    def build(self, name: str) -> dict[str, Controller]:
        makers = dict(zip(CANDIDATES, (self._trained, lambda: self._pi, self._adp), strict=True))
        try:
            # The learners' warnings do not matter, as each candidate is judged in the plant.
            with warnings.catch_warnings(action="ignore"):
                return {name: makers[name]()}
        except LoopwrightError as error:
            # The learner's remedies are for those who call it themselves.
            told = Message.of(error)
            cause = told.fields["cause"] if told.kind is Kind.NOT_LEARNED else str(error)
            self.notes.append(f"There is no {name}: {cause.rstrip('.')}.")
            return {}

    @cached_property
    def _model(self) -> Scenario:
        """The scenario with its own model as the plant, or else with one fitted to the logs."""
        scenario = self._scenario
        if self._has_model:
            return replace(scenario, plant=scenario.model or scenario.plant)
        fitted = fit_city(scenario, self._logs)
        if fitted.error > POOR_MODEL:
            self.notes.append(
                f"The fitted model misses a typical logged run's time spent by {fitted.error:.0%}, "
                "so better controllers may exist. Try more runs, or other regions."
            )
        return fitted.scenario

    @cached_property
    def _critical(self) -> Array:
        if mfds := mfds_of(self._model.plant):
            return np.array([mfd.critical for mfd in mfds])
        return np.array([self._logs.busiest(i) for i in range(self._logs.network.size)])

    def _trained(self) -> Controller:
        if self._has_model:
            policy = train_actor(
                self._scenario, seed=self._seed, critical=self._critical, progress=False
            )
        else:
            policy = train_on_model(self._model, self._logs, self._seed)
        return policy.controller(self._scenario)

    @cached_property
    def _pi(self) -> PIGating:
        model, scale, protected = self._model, self._critical, self._protected
        units = {"set_point": scale, "kp": 1 / scale, "ki": 1 / scale}
        start = PIGating(
            scale * np.where(protected, 0.8, PI_RANGES["set_point"][1]),
            protected * PROPORTIONAL / scale,
            INTEGRAL / scale,
            **gate_options(self._scenario),
        )
        best = tune(
            model.diagram(start),
            COST,
            {
                f"controller.{k}": (lo * units[k], hi * units[k])
                for k, (lo, hi) in PI_RANGES.items()
            },
            t_end=model.t_end,
            dt=longest_step(model),
            seed=self._seed,
            steps=PI_STEPS,
            progress=False,
        )
        if best.interrupted:
            raise KeyboardInterrupt
        return replace(start, **{key: best.params[f"controller.{key}"] for key in PI_RANGES})

    @property
    def _protected(self) -> Mask:
        """For each region, whether most of the logged runs gated the way into it."""
        network = self._logs.network
        ahead = np.array(network.gates)[self._logs.protecting, 1]
        return np.isin(range(network.size), ahead)

    def _adp(self) -> Controller:
        """It holds one region, at the tuned set point of `pi` but at most at the critical one."""
        shares = np.where(self._protected, self._pi.set_point / self._critical, np.inf)
        region = int(shares.argmin())
        set_point = min(shares[region], 1.0) * self._critical[region]
        gated = self._logs.gating(region)
        return learn_gating(self._scenario, gated, float(set_point), region=region + 1)
