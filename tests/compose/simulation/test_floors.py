"""Floors beside kinks and jumps of the rates, and resets that make no floor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from loopwright.blocks import Pulse, enabled
from loopwright.compose import Block, Diagram, Output, State, simulate, simulate_batch
from loopwright.compose.runtime import error_control
from loopwright.compose.simulation.effort import Effort

pytestmark = pytest.mark.filterwarnings("error")
engines = pytest.mark.parametrize("engine", ["compiled", "python"])


def alone(block):
    d = Diagram()
    d.add("it", block)
    return d


class Tank(Block):
    leak: float = 0.3

    y = Output()
    h = State(1.0)

    def output(self, h):
        return h

    def derivative(self, t, h):
        return -np.sin(t) - self.leak * np.sqrt(np.maximum(h, 0.0))

    def guard(self, h):
        return h

    def reset(self):
        return 0.0


@engines
def test_a_floor_holds_where_the_rate_has_a_kink(engine):
    level = simulate(alone(Tank()), 5, 0.02, engine=engine)["it.y"]
    refilled = solve_ivp(Tank().derivative, (np.pi, 5), [0.0], rtol=1e-9, atol=1e-12).y[0, -1]
    assert level.min() > -1e-12
    assert level[-1] == pytest.approx(refilled, abs=1e-3)


@pytest.mark.slow
def test_such_a_floor_holds_in_every_member_of_a_batch():
    leaks = {"it.leak": np.linspace(0.05, 0.5, 64)}
    levels = simulate_batch(alone(Tank()), 20, 0.01, params=leaks)["it.y"]
    # The step in which a level turns to rise is not corrected, and may end dt² / 2 low.
    assert levels.min() > -(0.01**2) / 2


class ClampedTank(Tank):
    guard_direction = 0

    def reset(self, h):
        return np.maximum(h, 0.0)


@engines
def test_a_clamp_is_a_floor_though_its_guard_fires_both_ways(engine):
    assert simulate(alone(ClampedTank()), 3, 0.02, engine=engine)["it.y"].min() > -1e-12


class Snapped(Block):
    """A spring with dry friction, whose every swing is 1.4 shorter than the last."""

    guard_direction = 0

    y = Output()
    x = State(10.0)
    v = State(0.0)

    def output(self, x):
        return x

    def derivative(self, x, v):
        return v, -x - 0.7 * np.where(v == 0, np.sign(-x), np.sign(v))

    def guard(self, v):
        return v

    def reset(self, x):
        return x, 0.0


@engines
def test_a_speed_that_is_snapped_to_zero_reverses(engine):
    result = simulate(alone(Snapped()), 8, 0.02, engine=engine)
    assert_allclose([time for time, _ in result.events], [np.pi, 2 * np.pi], atol=1e-6)
    assert result["it.y"][-1] == pytest.approx(0.7 + 6.5 * np.cos(8), abs=1e-6)


class Ball(Block):
    y = Output()
    h = State(1.0)
    v = State(0.0)

    def output(self, h):
        return h

    def derivative(self, v):
        return v, -9.81

    def guard(self, h):
        return h

    def reset(self, h, v):
        return h, -0.7 * v


@engines
def test_a_resting_ball_rests_on_when_it_is_enabled_again(engine):
    d = alone(enabled(Ball()))
    d.connect(d.add("on", Pulse(0, 0.55, repeat=0.8)), "it.enable")
    assert_allclose(simulate(d, 6, 0.01, engine=engine)["it.y"][390:], 0, atol=1e-9)


class Seated(Ball):
    """Pressed onto its seat, with dry friction."""

    h = State(0.0)

    def derivative(self, t, v):
        return v, -2 - t - np.sign(v)

    def reset(self):
        return 0.0, 0.0


@engines
def test_error_control_takes_long_steps_on_a_seat_with_friction(engine, monkeypatch):
    controls, write = [], Effort.write

    def keep_control(effort, memory, layout, clock):
        controls.append(memory[layout.control])
        write(effort, memory, layout, clock)

    monkeypatch.setattr(Effort, "write", keep_control)
    assert not simulate(alone(Seated()), 1, 0.1, rtol=1e-4, engine=engine)["it.y"].any()
    assert 10 <= max(control[error_control.TRIES] for control in controls) < 200
