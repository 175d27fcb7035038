import control
import numpy as np
import pytest

from loopwright.blocks import LTI, Delay, Step, Sum, TransferFunction
from loopwright.compose import Block, Diagram, DiagramError, Output, simulate, simulate_batch

SYSTEMS = {
    "ringing": control.tf([4], [1, 1, 4]),
    "inverse response": control.tf([-1, 1], [1, 1, 1]),
    "negative": control.tf([-3], [1, 1.2, 1]),
    "feedthrough": control.tf([0.5, 1, 2], [1, 1.5, 2]),
    "sampled": control.tf([0.2], [1, -1.3, 0.6], 0.02),
}


def stepped(system, step):
    d = Diagram()
    d.series({"r": step, "g": LTI(system)})
    return d


@pytest.mark.parametrize("time", [0.0, 1.5])
@pytest.mark.parametrize("name", SYSTEMS)
def test_it_agrees_with_python_control(name, time):
    result = simulate(stepped(SYSTEMS[name], Step(time)), 40 + time, 0.02, record=["g.y"])
    right = control.step_info(SYSTEMS[name], np.arange(2001) * 0.02)
    assert result.step_info("g.y") == pytest.approx(right, abs=1e-4)


def test_dead_time_counts_and_the_level_before_does_not():
    d = stepped(SYSTEMS["ringing"], Step(1.0, after=-2))
    d.series("g", {"dead": Delay(3.0), "y": Sum()})
    d.series({"level": Step(45.0, 60, 0)}, "y")
    info = simulate(d, 50, 0.02).step_info("y", end=44)
    right = control.step_info(SYSTEMS["ringing"], np.arange(2001) * 0.02)
    assert info["Overshoot"] == pytest.approx(right["Overshoot"], abs=1e-3)
    assert info["PeakTime"] == pytest.approx(right["PeakTime"] + 3)
    assert info["SteadyStateValue"] == pytest.approx(58)


def test_what_cannot_be_measured_is_said():
    d = stepped(SYSTEMS["ringing"], Step(1.0))
    with pytest.warns(RuntimeWarning, match="still moves"):
        simulate(d, 3, 0.02).step_info("g")
    with pytest.raises(DiagramError, match="no step to measure"):
        simulate(d, 0.5, 0.02).step_info("g", start=0)
    with pytest.raises(DiagramError, match="before any source steps"):
        simulate(d, 30, 0.02, params={"g.x": [1, 0]}).step_info("g")
    with pytest.raises(DiagramError, match="varies in this batch"):
        simulate_batch(d, 30, 0.02, params={"r.time": [1, 2]}).member(1).step_info("g")


def test_a_varied_field_that_times_a_users_step_is_known_by_its_use():
    class Switched(Block):
        at: float = 1.0
        level: float = 1.0
        y = Output()

        def output(self, t_mid):
            return self.level * (t_mid >= self.at)

        def jumps(self, t_end):
            return [self.at]

    d = Diagram()
    d.series({"r": Switched(), "lag": TransferFunction([1], [1, 1])})

    def rise_time(name):
        batch = simulate_batch(d, 12, 0.1, engine="python", params={name: [2.0]})
        return batch.member(0).step_info("lag.y")["RiseTime"]

    assert rise_time("r.level") == pytest.approx(np.log(9), abs=0.1)
    with pytest.raises(DiagramError, match="varies in this batch"):
        rise_time("r.at")
