import numpy as np
import pytest

from loopwright.compose import DiagramError
from loopwright.compose.runtime.clock import Clock


def test_instants_are_the_floats_nearest_to_their_decimals():
    clock = Clock(3.0, 0.015, {})
    assert clock.steps == 200
    assert [clock.time(k) for k in range(201)] == [float(f"{15 * k}e-3") for k in range(201)]


def test_cutting_the_steps_keeps_the_instants_and_the_ticks():
    for clock in (Clock(1.0, 0.1, {"pid": 0.3}, 6), Clock(1.0, 0.1, {"pid": 0.3}, 2).cut(3)):
        assert (clock.steps, clock.period("pid"), clock.period("other")) == (60, 18, 6)
        assert (clock.grid, clock.time(18), clock.dt) == (0.1, 0.3, pytest.approx(0.1 / 6))


def test_only_jumps_between_instants_split_a_step():
    times = np.array([0.75, -1.0, 0.0, 0.1 + 0.2, 0.25, 0.25 + 1e-13, 7.0])
    assert Clock(1.0, 0.1, {}).inside_steps(times).tolist() == [0.25, 0.75, np.inf]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((1.0, 0.1, {"pid": 0.25}), r"the period of pid \(0.25\).*dt = 1/12 would work"),
        ((1.0, 0.3, {}), "dt = 0.25 would work"),
        ((np.pi, 0.1, {}), "t_end = 3.1 would work"),
        ((1.0, 0.0, {}), "dt must be a positive"),
        ((np.inf, 0.1, {}), "t_end must be a positive"),
        ((1e9, 1e-9, {}), "Use a larger dt"),
    ],
)
def test_a_step_that_does_not_fit_is_refused_with_a_remedy(arguments, words):
    with pytest.raises(DiagramError, match=words):
        Clock(*arguments)
