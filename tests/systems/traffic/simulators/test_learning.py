from dataclasses import replace

import numpy as np
import pytest

from loopwright.compose import DiagramError
from loopwright.systems.traffic import load_scenario
from loopwright.systems.traffic.simulators import explore, learn_gating


@pytest.fixture(scope="module")
def city():
    return replace(load_scenario("twin-peak"), t_end=1800.0)


def test_exploration_keeps_gates_open_until_the_region_is_full(city):
    totals = explore(city, [0], narrowest=1.0, widest=1.0)[0]["plant.total"][:, 1]
    level = np.median(totals)
    (run,) = explore(city, [0], widest=0.5, fill_to=level)
    below, gate = run["plant.total"][:, 1] < level, run["controller.u"][:, 0]
    assert below.any() and not below.all()
    assert (gate[below] == city.limits[1]).all() and (gate[~below] <= 0.5).all()


def test_impossible_requests_are_refused(city):
    with pytest.raises(DiagramError, match="under the narrowest"):
        explore(city, [0], narrowest=0.9)
    with pytest.raises(DiagramError, match="no gate leads into region 3"):
        learn_gating(city, [], 600.0, region=3)
