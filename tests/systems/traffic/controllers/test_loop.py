import pickle
from dataclasses import replace

import numpy as np
import pytest

from loopwright.blocks import Delay, Gain
from loopwright.compose import Block, DataError, DiagramError, Input, Output
from loopwright.systems.traffic import UncertainDays, load_scenario, load_study

STUDY = """version = 1
[study]
t_end = 600
[[regions]]
mfd = { type = "CubicMFD" }
x0 = [900, 900]
[[regions]]
mfd = { type = "CubicMFD" }
[demand]
values = [1, 1, 1, 1]
[controllers.half]
type = "FixedGates"
opening = 0.5
"""


class Watcher(Block):
    total = Input(2, default=0.0)
    completed = Input()
    u = Output(2)

    def output(self, total, completed):
        return np.ones(2)


def study(tmp_path, more):
    (path := tmp_path / "study.toml").write_text(STUDY + more)
    return load_study(path)


def test_a_controller_gets_each_plant_output_that_it_names():
    run = load_scenario("twin-peak").run(Watcher(), t_end=600, engine="python")
    for name in ("total", "completed"):
        assert (run[f"controller.{name}"] == run[f"plant.{name}"]).all()


def test_totals_come_through_the_sensors():
    s = replace(load_scenario("twin-peak"), sensors=Gain(2.0))
    run = s.run(Watcher(), t_end=600, engine="python")
    assert run["controller.total"] == pytest.approx(2 * run["plant.total"])
    run = replace(s, sensors={"total": Delay(60.0)}).run(Watcher(), t_end=600, engine="python")
    assert run["controller.total"][1:] == pytest.approx(run["plant.total"][:-1])
    with pytest.raises(DiagramError, match="Did you mean 'total'"):
        replace(s, sensors={"totals": Gain(1.0)}).diagram("open")


def test_a_study_file_has_days_and_sensors_and_pickles(tmp_path):
    s = study(tmp_path, '[days]\ndemand = 0.1\nby = "origin"\n[sensors]\nnoise = 0.02\n')
    s = pickle.loads(pickle.dumps(s))
    assert s.days == UncertainDays(demand=0.1, by="origin")
    assert (s.sensors.std, s.sensors.period) == (0.02, 60)
    assert (s.run("half", engine="python")["plant.u"] == 0.5).all()
    s = study(tmp_path, '[sensors.n]\ntype = "Delay"\ntime = 60\n[sensors.queue]\nnoise = 0.1\n')
    assert (s.sensors["n"].time, s.sensors["queue"].std) == (60, 0.1)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("[days]\ndemand = 25", "share"),
        ("[days]\ndemnd = 0.1", "demand"),
        ("[sensors]\nstd = 0.1", "noise = 0.05"),
    ],
)
def test_faulty_days_and_sensors_are_explained(tmp_path, more, words):
    with pytest.raises(DataError, match=f"(?s)study.toml.*{words}"):
        study(tmp_path, more)
