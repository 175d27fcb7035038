"""The main job on real-sized input: a day of demand by the minute."""

import numpy as np
import pytest
from scipy.integrate import trapezoid

from loopwright.systems.traffic import load_study

STUDY = """
version = 1

[study]
t_end = 86400
limits = [0.1, 0.9]
noise = 0.02
set_point = [2500, 2500]

[[regions]]
mfd = { type = "CubicMFD" }
x0 = [800, 1200]

[[regions]]
mfd = { type = "CubicMFD" }
x0 = [1200, 800]

[demand]
file = "day.csv"
interpolation = "linear"
"""
# From each hour on, the vehicles to hold in each region.
SET_POINTS = {0: 1200, 6: 2500, 11: 1800, 15: 2500, 20: 1200}


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    folder, minutes = tmp_path_factory.mktemp("day"), np.arange(1440)
    peaks = sum(np.exp(-(((minutes / 60 - hour) / 2.5) ** 2)) for hour in (8.5, 17.5))
    counted = 1 + 0.05 * np.random.default_rng(0).normal(size=(1440, 4))
    demand = ((0.4 + 1.2 * peaks)[:, None] * counted).round(3)
    rows = (f"{m // 60:02}:{m % 60:02},{','.join(map(str, q))}" for m, q in enumerate(demand))
    header = "time,q11 (veh/s),q12 (veh/s),q21 (veh/s),q22 (veh/s)"
    (folder / "day.csv").write_text("\n".join([header, *rows]))
    phases = (f"[[set_points]]\ntime = {3600 * h}\nn = [{n}, {n}]" for h, n in SET_POINTS.items())
    (folder / "day.toml").write_text("\n".join([STUDY, *phases]))
    return load_study(folder / "day.toml"), trapezoid(demand.sum(axis=1), dx=60)


def check(result, arrived):
    assert result.engine == "compiled" and "back" not in result.engine_reason, result.engine_reason
    present = result["plant.n"][-1].sum() + result["plant.queue"][-1].sum()
    assert result["plant.completed"][-1] + present - 4000 == pytest.approx(arrived, rel=3e-3)
    return np.sqrt(np.mean((result["plant.n"] - result["controller.n_d"]) ** 2))


def test_tpc_learns_and_runs_compiled(day):
    study, arrived = day
    assert check(study.run("tpc"), arrived) < 0.9 * check(study.run("feedforward"), arrived)


@pytest.mark.slow
def test_spc_gets_through_the_night(day):
    study, arrived = day
    with pytest.warns(UserWarning, match="demands have no equilibrium"):
        result = study.run("spc")
    check(result, arrived)
    assert result["plant.total"][12 * 60 : 19 * 60] == pytest.approx(2500, rel=0.2)
