"""What the framework asks of a block, without running one."""

import numpy as np
import pytest

from loopwright.compose import (
    Block,
    Delayed,
    Diagram,
    DiagramError,
    Input,
    Output,
    Resource,
    SampledState,
    State,
)
from loopwright.compose.model.node import Node


class Hybrid(Block):
    gains: np.ndarray = np.array([1, 2])
    period: float | None = None

    a, b = Input(), Input()
    y, rate = Output(), Output()
    count = SampledState(0.0)
    x = State(0.0)

    def output(self, x):
        return x

    def output_rate(self, b):
        return b

    def derivative(self, x, *inputs):
        return sum(inputs) - x

    def guard(self, x, t):
        return x - t

    def reset(self, count, fired):
        return 0.0, count + fired


def faults(block):
    d = Diagram()
    d.add("b", block)
    with pytest.raises(DiagramError) as caught:
        d.validate()
    return str(caught.value)


def test_each_method_reads_its_arguments_and_gives_its_declarations():
    node = Node("b", Hybrid())
    calls = [*node.output_calls, *node.calls.values()]
    assert {call.method: (call.reads, call.gives) for call in calls} == {
        "output_rate": (("b",), ("rate",)),
        "output": (("x",), ("y",)),
        "derivative": (("x", "a", "b"), ("x",)),
        "guard": (("x", "t"), ("guard",)),
        "reset": (("count", "fired"), ("x", "count")),
    }
    assert (node.period, node.opaque, node.problems) == (None, False, [])


def test_a_subclass_adds_to_the_declarations_and_may_replace_them():
    class More(Hybrid):
        c = Input()
        x = State(3.0)

    declared = More().declare()
    assert list(declared) == ["a", "b", "y", "rate", "count", "x", "c"]
    assert declared["x"].initial == 3


def test_an_array_may_be_a_default_and_is_read_only_in_each_block():
    gains = Hybrid().gains
    assert gains.dtype == float and not gains.flags.writeable
    assert gains is not Hybrid().gains


def test_a_period_may_be_a_field_an_attribute_or_a_property():
    class Fixed(Block):
        period = 0.5

    class Derived(Block):
        rate: float

        @property
        def period(self):
            return 1 / self.rate

    class Required(Block):
        period: float
        gain: float

    blocks = Hybrid(period=0.5), Fixed(), Derived(2.0), Required(0.5, 1.0)
    assert [Node("b", block).period for block in blocks] == [0.5] * 4
    with pytest.raises(TypeError, match="period"):
        Required(gain=1.0)


def test_what_a_constructor_derives_becomes_a_parameter_too():
    class Doubling(Block):
        values: object

        def __post_init__(self):
            object.__setattr__(self, "values", [2 * value for value in self.values])

    assert Doubling([1, 2]).values.tolist() == [2.0, 4.0]


@pytest.mark.parametrize(
    ("members", "text"),
    [
        ({"y": Output()}, "nothing computes y"),
        ({"z": SampledState()}, "needs a method `update`"),
        ({"r": Resource()}, "needs a context manager"),
        ({"z": SampledState(), "reset": lambda self: 0.0}, "needs a method `guard`"),
        ({"t": Input(default=0.0)}, "kept for time"),
        ({"x": State("x0"), "derivative": lambda self: 0.0}, "'x0', which does not exist"),
        ({"u": Input(default=0.0), "past": Delayed("v", 1.0)}, "past refers to 'v'"),
    ],
)
def test_an_incomplete_block_is_refused(members, text):
    assert text in faults(type("Partial", (Block,), members)())
