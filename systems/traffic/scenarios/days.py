"""The congested scenarios on uncertain days, where a fixed plan no longer does."""

from __future__ import annotations

from dataclasses import replace

from loopwright.blocks import MultiplicativeNoise
from loopwright.systems.traffic.plants.days import UncertainDays
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.scenarios.peaks import city_peak, twin_peak
from loopwright.systems.traffic.scenarios.seven_region import seven_region

# Relative standard deviations, drawn each period.
DEMAND_NOISE = 0.1
SENSOR_NOISE = 0.05


def twin_peak_days() -> Scenario:
    return _on_days(twin_peak(), UncertainDays())


def city_peak_days() -> Scenario:
    return _on_days(city_peak(), UncertainDays())


def seven_region_days() -> Scenario:
    return _on_days(seven_region(), UncertainDays(by="origin"))


def _on_days(base: Scenario, days: UncertainDays) -> Scenario:
    return replace(
        base,
        name=f"{base.name}-days",
        days=days,
        noise=DEMAND_NOISE,
        sensors=MultiplicativeNoise(SENSOR_NOISE, base.period, lower=0.0),
        defaults=("open", "greedy", "trained"),
        description=f"{base.description} Each seed is another day, seen through noisy sensors.",
    )
