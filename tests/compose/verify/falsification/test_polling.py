"""Which blocks keep their meaning when `dt` shrinks."""

import numpy as np
import pytest

from loopwright import blocks as b
from loopwright.compose import Block, Delayed, Input, Output, Random, SampledState
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.simulation.members import Job
from loopwright.compose.verify.falsification.polling import allows_smaller_dt, needs_smaller_dt


class Latch(Block):
    u = Input(())
    y = Output(())
    z = SampledState(0.0)

    def output(self, z):
        return z

    def update(self, z, u):
        return np.where(u >= 1, 1.0, np.where(u <= 0, 0.0, z))


class Thermostat(Latch):
    def update(self, z, u):
        if z > 0.5:
            return 0.0 if u > 21 else 1.0
        return 1.0 if u < 19 else 0.0


class Peak(Latch):
    def update(self, z, u):
        return np.maximum(z, u)


class Previous(Latch):
    def update(self, u):
        return u


class EulerSum(Latch):
    def update(self, z, u, dt):
        return z + dt * u


class Counter(Latch):
    def update(self, z):
        return z + 1


class Toggle(Latch):
    def update(self, z, u):
        return np.where(u > 0, 1 - z, z)


class Smoother(Latch):
    def update(self, z, u):
        return 0.5 * (z + u)


class Dither(Block):
    u = Input(())
    w = Random()
    y = Output(())

    def output(self, u, w):
        return u + w


class Overrun(Latch):
    """Counts the steps above a limit, which only a run can show."""

    def update(self, z, u, t):
        return z + ((abs(u - 29) < 0.9) & (t > 1))


class Echo(Latch):
    past = Delayed("u", 0.2)

    def update(self, past):
        return past


def verdicts(kit, block):
    d = kit.series(r=b.Sine(30.0, 0.5), it=block)
    jobs = [Job(d, RunSettings(4.0, 0.05, engine="python"), [], [0], {})]
    return allows_smaller_dt(jobs), needs_smaller_dt(jobs)


@pytest.mark.parametrize("kind", [Latch, Thermostat, Peak, Previous, EulerSum, Echo])
def test_a_block_that_polls_needs_a_smaller_dt(kit, kind):
    assert verdicts(kit, kind()) == (True, True)


@pytest.mark.parametrize("kind", [Counter, Toggle, Smoother, Dither, Overrun])
def test_a_block_that_counts_steps_forbids_it(kit, kind):
    assert verdicts(kit, kind()) == (False, False)


def test_continuous_and_periodic_blocks_do_not_mind(kit):
    assert verdicts(kit, kit.Lag()) == verdicts(kit, kit.Memory(0.1)) == (True, False)


def test_a_declaration_is_taken_at_its_word(kit):
    class Settling(Smoother):
        polls = True

    class Stepwise(Previous):
        polls = False

    assert verdicts(kit, Settling()) == (True, True)
    assert verdicts(kit, Stepwise()) == (False, False)
