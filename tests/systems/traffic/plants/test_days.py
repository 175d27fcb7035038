from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest

from loopwright.blocks import Constant, Noise, Table
from loopwright.compose import DiagramError, simulate_batch
from loopwright.systems.traffic import CapacityChange, MFDPlant, UncertainDays, load_scenario

CERTAIN = {"demand": 0, "timing": 0, "capacity": 0, "start": 0}


def only(name, **spreads):
    return replace(load_scenario(name), days=UncertainDays(**CERTAIN | spreads))


def test_the_draws_of_a_days_scenario_have_the_stated_laws():
    s = load_scenario("twin-peak-days")
    names = [
        "plant.n",
        "plant.capacity",
        "controller.n",
        "timing.y",
        "level.y",
        "plant.q",
        "day.shift",
    ]
    runs = simulate_batch(s.diagram("greedy"), 600, 60, seed=range(200), record=names)
    n, capacity, seen, shifted, level, q, shift = (runs[name] for name in names)
    for values, middle, spread in [
        (n[:, 0] / s.plant.x0, 1, 0.15),
        (capacity[:, 0], 1, 0.1),
        (level[:, 0] / shifted[:, 0], 1, 0.25),
        (shift[:, 0], 0, 300),
    ]:
        assert kstest(values.ravel(), "uniform", (middle - spread, 2 * spread)).pvalue > 0.01
    assert not np.ptp(capacity, axis=1).any()
    assert (np.std(q / level), np.std(seen / n)) == pytest.approx((0.1, 0.05), rel=0.03)


def test_a_day_is_the_plain_scenario_with_its_draws_written_in(engine):
    days = only("twin-peak", demand=0.25, timing=300, capacity=0.1, start=0.15)
    day = days.run("open", seed=3, engine=engine, t_end=1200)
    level, shift, capacity, start = (
        day[f"day.{n}"][0] for n in ("level", "shift", "capacity", "start")
    )
    plain = replace(
        days,
        days=None,
        plant=MFDPlant(days.plant.mfds, days.plant.x0 * start),
        demand=Table(days.demand.times + shift, days.demand.values * level, "linear"),
        disturbance=CapacityChange(capacity),
    ).run("open", engine=engine, t_end=1200)
    for name in ("plant.n", "plant.total", "plant.q", "plant.time_spent", "plant.completion"):
        assert day[name] == pytest.approx(plain[name], rel=1e-4)


def test_seven_regions_draw_a_level_for_each_origin():
    day = load_scenario("seven-region-days").run("open", t_end=60, engine="python")
    levels = (day["level.y"][0] / day["demand.y"][0]).reshape(7, 7)
    assert np.ptp(levels, axis=1).max() < 1e-12 < np.ptp(levels[:, 0])


def test_no_day_starts_above_jam():
    s = only("twin-peak", start=0.5)
    s = replace(s, plant=MFDPlant(s.plant.mfds, [4900] * 4))
    totals = simulate_batch(s.diagram("open"), 0, 10, seed=range(16), engine="python")[
        "plant.total"
    ]
    assert totals.max() == pytest.approx(10_000, abs=1e-9)


def test_a_disturbance_multiplies_the_days_capacity():
    day = replace(only("twin-peak", capacity=0.1), disturbance=CapacityChange([0.5, 1])).run(
        "open", t_end=120, engine="python"
    )
    assert day["plant.capacity"] == pytest.approx(day["day.capacity"] * [0.5, 1])


def test_what_cannot_vary_is_refused():
    with pytest.raises(DiagramError, match="share from 0 to 1"):
        UncertainDays(demand=25)
    with pytest.raises(DiagramError, match="timing = 0"):
        replace(only("twin-peak", timing=9), demand=Noise([0.1] * 4, 60, mean=1)).diagram("open")
    assert (
        "timing"
        not in replace(only("twin-peak", timing=9), demand=Constant([1] * 4)).diagram("open").blocks
    )
