import numpy as np
import pytest

from loopwright.compose import Block, Input, Output, SignalType
from loopwright.compose.model.feedthrough import Feedthrough, staged
from loopwright.compose.model.node import Node

TYPES = dict.fromkeys(["b.u", "b.y"], SignalType((2,)))


class Static(Block):
    fn: object
    u, y = Input(), Output()

    def output(self, u):
        return self.fn(u)


class Opaque(Static):
    traceable = False


def patterns(block):
    (call,) = Node("b", block).output_calls
    return {call: Feedthrough(call, block, TYPES).pattern}


@pytest.mark.parametrize(
    ("block", "needs"),
    [
        (Static(np.sin), [{0}, {1}]),
        (Static(lambda u: np.array([[0.0, 2.0], [0.0, 0.0]]) @ u), [{1}, set()]),
        (Static(lambda u: u @ np.array([[0.0, 2.0], [0.0, 0.0]])), [set(), {0}]),
        (Static(lambda u: u * [0.0, 1.0] * u[::-1]), [set(), {0, 1}]),
        (Static(lambda u: u[::-1] * (u * [0.0, 1.0])), [set(), {0, 1}]),
        (Static(lambda u: [u[0] if u[1] > 0 else 1.0, 1.0]), [{0, 1}, set()]),
        (Opaque(np.sin), [{0, 1}, {0, 1}]),
    ],
)
def test_an_element_needs_what_it_reads_but_not_through_a_factor_of_zero(block, needs):
    assert list(patterns(block).values()) == [needs]


def test_a_false_loop_is_ordered_by_element_and_a_true_one_is_not():
    wires = {"b.u": "b.y"}
    stages = staged(patterns(Static(lambda u: [u[1], 1.0])), TYPES, wires)
    assert [masks for _, masks in stages][-1] == [None]
    assert stages[0][1][0].tolist() == [False, True]
    assert staged(patterns(Static(lambda u: u[::-1])), TYPES, wires) is None
