import pickle

import pytest

from loopwright.blocks import ODE, Constant, Gain
from loopwright.compose import (
    AccuracyWarning,
    Block,
    Diagram,
    DiagramError,
    Output,
    SimulationError,
    simulate,
)
from loopwright.compose.errors import Kind, Message


def test_a_kind_travels_with_its_error_to_another_process():
    error = SimulationError(Message("no", Kind.MEMBER_REFUSED, cause="why"), "plant", 2.0)
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.block, copy.time) == ("no", "plant", 2.0)
    assert (Message.of(copy).kind, Message.of(copy).fields) == (
        Kind.MEMBER_REFUSED,
        {"cause": "why"},
    )


@pytest.mark.parametrize("source", ["dt is too long", ValueError("dt is too long"), KeyError()])
def test_words_alone_give_no_kind(source):
    assert (Message.of(source), Message.of(source).kind) == (str(source), None)


def test_an_accuracy_warning_names_its_state():
    d = Diagram()
    d.add("fast", ODE(lambda x: -50 * x, 1.0))
    with pytest.warns(AccuracyWarning) as caught:
        result = simulate(d, 1.0, 0.1)
    for about in map(Message.of, (caught[0].message, result.warnings[0])):
        assert (about.kind, about.fields) == (Kind.STEP_TOO_LONG, {"subject": "fast.x"})


def test_the_engines_reason_lists_its_call_backs():
    class Opaque(Block):
        traceable = False
        y = Output()

        def output(self, t):
            return t

    d = Diagram()
    d.add("source", Constant(1.0))
    assert simulate(d, 1.0, 0.5).engine_reason.kind is Kind.COMPILED
    assert simulate(d, 1.0, 0.5, engine="python").engine_reason.kind is Kind.INTERPRETED
    d.add("opaque", Opaque())
    reason = simulate(d, 1.0, 0.5).engine_reason
    assert (reason.kind, list(reason.fields["callbacks"])) == (Kind.CALLED_BACK, ["opaque"])


def test_an_unknown_parameter_is_named_in_a_field():
    d = Diagram()
    d.series({"u": Constant(1.0), "k": Gain(2.0)})
    with pytest.raises(DiagramError) as caught:
        simulate(d, 1.0, 0.5, params={"k.gian": 1.0})
    assert Message.of(caught.value).fields == {"name": "k.gian"}
