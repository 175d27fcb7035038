"""What the framework asks of a block, without running one."""

import warnings

import numpy as np
import pytest

from loopwright.blocks import (
    Backlash,
    Gain,
    Monitor,
    ResetIntegrator,
    Stop,
    TransferFunction,
    enabled,
)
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
    simulate,
)
from loopwright.compose.diagram import model_of
from loopwright.compose.drawing.sketch import sketch
from loopwright.compose.files import ModelFile, save_model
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


def lag_with(name, member, annotation=None):
    """A sampled lag that has one more member."""
    members = {
        "period": 0.5,
        "u": Input(default=1.0),
        "y": Output(),
        "h": SampledState(0.0),
        "output": lambda self, h: h,
        "update": lambda self, h, u: (h + u) / 2,
        "__annotations__": {} if annotation is None else {name: annotation},
    }
    return type("Lag", (Block,), members | ({} if member is ... else {name: member}))


NAMES = """implicit eager time_stamps field_aliases _govern signs operations unit_doubt caption
polls runs_code as_state_space start violation ends_run guard output_y suffix""".split()  # noqa: SIM905


@pytest.mark.parametrize("name", NAMES)
def test_a_field_a_port_or_a_helper_of_any_name_is_harmless(name, tmp_path):
    blocks = [
        lag_with(name, True, bool)(),
        lag_with(name, ..., str)("+-"),
        lag_with(name, Input(default=2.0))(),
    ]
    if name not in ("guard", "output_y"):
        blocks.append(lag_with(name, lambda self, x: 1 / 0)())
    for block in blocks:
        d = Diagram()
        d.add("b", block)
        with warnings.catch_warnings(action="error"):
            assert simulate(d, 1, 0.5, engine="python")["b.y"].tolist() == [0, 0.5, 0.75]
        box = sketch(d)[0][0]
        assert (box.lines, box.signs, box.has_dynamics) == (["Lag", "every 0.5 s"], {}, False)
        assert Node("b", block).polls is None
        save_model(ModelFile(d, 1, 0.5), tmp_path / "m.toml", imports=[type(block)])


@pytest.mark.parametrize("name", ["caption", "polls", "runs_code"])
def test_a_required_field_stays_required(name):
    kind = type("Labelled", (Gain,), {"__annotations__": {name: str, "size": float}})
    assert getattr(kind(2.0, "text", 1.0), name) == "text"


@pytest.mark.parametrize("name", ["declare", "reads", "specialize", "jumps", "_lw_inserted"])
def test_a_name_that_every_block_needs_is_refused(name):
    for member, annotation in ((3, int), (SampledState(), None), (lambda self, a, b: 0, None)):
        if callable(member) and name.startswith("_lw_"):
            continue  # a method overrides the hook
        with pytest.raises(DiagramError, match=f"Lag: '{name}' is reserved"):
            lag_with(name, member, annotation)


def test_a_port_named_period_does_not_sample_its_block():
    class Pendulum(Block):
        period = Output()

        def output(self, t):
            return 2 + t

    d = Diagram()
    d.add("b", Pendulum())
    assert simulate(d, 1, 0.5, engine="python")["b.period"].tolist() == [2, 2.5, 3]


def test_a_field_that_would_be_taken_for_a_member_is_refused():
    class Timed(Stop):
        ends_run: float = 60.0

    class Worded(Monitor):
        violation: float = 0.0

    class Resettable(ResetIntegrator):
        reset = Input(default=0.0)

    class Watched(Block):
        guard: object

    assert "Rename your helper" in faults(lag_with("jumps", lambda self, h: h > 0)())
    assert "'traceable' is a flag" in faults(lag_with("traceable", np.ones(2), np.ndarray)())
    assert "'ends_run' is a flag of `require`" in faults(Timed())
    assert "`violation` is the method" in faults(Worded())
    assert "'reset' hides the method `reset` of ResetIntegrator" in faults(Resettable())
    assert "b: the field 'guard' holds a function" in faults(Watched(np.sin))


def test_a_flag_may_be_a_field():
    assert Node("b", lag_with("traceable", False, bool)()).opaque


def test_polling_is_declared_for_one_update():
    class Renamed(Backlash):
        pass

    class Counting(Backlash):
        def update(self, x):
            return x + 1

    class Honest(Counting):
        polls = False

    blocks = Backlash(1), Renamed(1), Counting(1), Honest(1)
    assert [Node("b", block).polls for block in blocks] == [True, True, None, False]
    for block, declared in ((Renamed(1), True), (Counting(1), None)):
        assert model_of(enabled(block)).nodes["block"].polls is declared


def test_another_name_for_a_field_works_wherever_fields_are_set():
    d = Diagram()
    d.add("lag", TransferFunction([1], [1, 1]))
    assert d.with_params({"lag.den": [1, 3]}).parameters()["lag.denominator"].tolist() == [1, 3]


def test_a_port_may_be_added_to_a_class_after_it_is_made():
    """As a decorator does, and the pickles that carry a notebook's classes to workers."""
    kind = type("Late", (Block,), {})
    kind.u = Input()
    assert list(kind().declare()) == ["u"]
