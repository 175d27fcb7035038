from dataclasses import replace

import numpy as np
import pytest

from loopwright.blocks import Constant, MultiplicativeNoise, Table
from loopwright.compose import Block, Output, Result
from loopwright.systems.traffic import CubicMFD, FixedGates, FunctionMFD, MFDPlant, Scenario
from loopwright.systems.traffic.simulators import StreetGrid, UXsimPlant
from loopwright.systems.traffic.simulators.identification.fingerprint import OpaqueCode, fingerprint
from loopwright.systems.traffic.simulators.identification.runs import Runner

TOWN = Scenario("town", MFDPlant([CubicMFD()] * 2, [500] * 4), Constant([1.0] * 4), 300.0, dt=60.0)
JOB = ("open", FixedGates(), 0)
LEVEL = 0.5


def digest(**changes):
    return fingerprint(replace(TOWN, **changes).diagram("open"), 300.0, 60.0)


def late_rise(t):
    """Only its end shows the global, so that a short run cannot."""
    return np.full(4, LEVEL if t > 250 else 0.1)


class Demand(Block):
    y = Output(4)

    def output(self, t):
        return late_rise(t)


class InPython(Demand):
    traceable = False


def test_a_global_behind_a_helper_changes_the_digest(monkeypatch):
    before = digest(demand=Demand())
    assert digest(demand=Demand()) == before
    monkeypatch.setitem(globals(), "LEVEL", 3.0)
    assert digest(demand=Demand()) != before


def test_a_class_with_no_file_counts_by_its_equations():
    def typed_in(level):
        names = {"Block": Block, "Output": Output, "np": np}
        exec(
            f"class D(Block):\n y = Output(4)\n def output(self): return np.full(4, {level})", names
        )
        return digest(demand=names["D"]())

    assert typed_in(1.0) == typed_in(1.0) != typed_in(2.0)


def test_each_part_of_a_loop_changes_the_digest():
    changes = [
        {},
        {"plant": replace(TOWN.plant, x0=[501] * 4)},
        {"plant": replace(TOWN.plant, mfds=[CubicMFD(scale=0.9)] * 2)},
        {"plant": replace(TOWN.plant, mfds=[FunctionMFD(lambda n: 0.002 * n, 9e3)] * 2)},
        {"plant": replace(TOWN.plant, mfds=[FunctionMFD(lambda n: 0.003 * n, 9e3)] * 2)},
        {"demand": Table([0, 100], [[1] * 4, [2] * 4])},
        {"demand": Table([0, 110], [[1] * 4, [2] * 4])},
        {"period": 120.0},
        {"limits": (0.0, 0.9)},
        {"sensors": MultiplicativeNoise(0.1, 60.0)},
    ]
    assert len({digest(**change) for change in changes}) == len(changes)


def test_a_users_function_that_builds_a_world_has_no_digest():
    streets = StreetGrid(4, 2)
    with pytest.raises(OpaqueCode, match=r"plant runs .*lambda"):
        digest(plant=UXsimPlant(lambda seed: streets.uxsim_world(seed), streets.regions))


def test_no_run_is_stored_whose_code_has_no_digest(tmp_path):
    runner = Runner(replace(TOWN, demand=InPython()), tmp_path)
    runner.run([JOB])
    assert not list(tmp_path.iterdir())
    assert ["demand runs InPython in Python" in text for text in runner.warnings] == [True]


def test_a_stored_run_that_starts_otherwise_is_made_again(tmp_path):
    (true,) = Runner(TOWN, tmp_path).run([JOB])
    (path,) = tmp_path.iterdir()
    Result(true.t, {name: 2 * true[name] for name in true}, true.types).save(path)
    runner = Runner(TOWN, tmp_path)
    np.testing.assert_array_equal(runner.run([JOB])[0]["plant.n"], true["plant.n"])
    assert ["made again" in text for text in runner.warnings] == [True]
    np.testing.assert_array_equal(Result.load(path)["plant.n"], true["plant.n"])
