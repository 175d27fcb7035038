"""The two checks on traced user code: trial calls, and a snapshot of what it can change."""

import itertools
import random
from collections import deque
from functools import partial

import numpy as np
import pytest

from loopwright.compose import simulate
from loopwright.compose.compiler.purity import check_against_python, snapshot
from loopwright.compose.diagram import model_of
from loopwright.compose.model.equations import Equations
from loopwright.compose.tracing.paths import Untraceable


def check(kit, function):
    model = model_of(kit.series(r=kit.Source(), f=kit.Apply(function)))
    check_against_python(Equations(model).outputs[-1], model.blocks["f"], [()])


def is_number(u):
    """Tells a number from a symbol, in a way that the tracer cannot hide."""
    return u.__class__.__module__ == "numpy"


@pytest.mark.parametrize("differs", [lambda u: u < -1, lambda u: abs(u) < 1, lambda u: u > 5])
def test_other_results_on_numbers_are_refused_in_any_trial_range(kit, differs):
    with pytest.raises(Untraceable, match="other results"):
        check(kit, lambda u: u + (is_number(u) and differs(u)))


def test_such_code_is_called_back(kit):
    d = kit.series(r=kit.Source(5.0), f=kit.Apply(lambda u: u + is_number(u)))
    assert simulate(d, 0, 1)["f.y"][0] == 6


def test_a_trial_value_outside_the_domain_is_skipped(kit):
    def positive(u):
        if u < 0:
            raise ValueError("negative")
        return u + (is_number(u) and u > 5)

    with pytest.raises(Untraceable, match="other results"):
        check(kit, positive)
    check(kit, np.log)


class Tally:
    count = 0

    def add(self):
        self.count += 1

    @classmethod
    def add_to_class(cls):
        cls.count += 1


SEEN = {}


def closed_over(thing, change):
    return lambda: change(thing)


CHANGES = {
    "list": closed_over([], lambda items: items.append(1)),
    "deque": closed_over(deque([0], 1), lambda items: items.append(1)),
    "array": closed_over(np.zeros(2), lambda array: array.fill(1)),
    "counter": closed_over(itertools.count(), next),
    "generator": closed_over(np.random.default_rng(0), lambda generator: generator.random()),
    "legacy generator": closed_over(np.random.RandomState(0), lambda state: state.rand()),
    "numpy's own generator": lambda: np.random.rand(),
    "python's own generator": lambda: random.random(),
    "global": lambda: SEEN.update(key=1),
    "default": lambda items=[]: items.append(1),
    "partial": partial(list.append, [], 1),
    "attribute": Tally().add,
    "class attribute": Tally.add_to_class,
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_snapshot_changes_only_when_hidden_state_does(kit, name):
    block = kit.Apply(CHANGES[name])
    before = snapshot(block)
    assert snapshot(block) == before
    block.fn()
    assert snapshot(block) != before
