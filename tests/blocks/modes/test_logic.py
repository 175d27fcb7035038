import itertools
import operator

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from loopwright.blocks import (
    ODE,
    Compare,
    Constant,
    Integrator,
    Logic,
    Pulse,
    Sine,
    Step,
    Stop,
    Switch,
    ZeroOrderHold,
)
from loopwright.compose import Diagram, DiagramError, linearize, simulate, simulate_batch

SIGNS = {">": "gt", ">=": "ge", "<": "lt", "<=": "le", "==": "eq", "!=": "ne"}


@pytest.mark.parametrize("period", [None, 0.1])
def test_a_comparison_is_that_of_numpy(engine, period):
    values = np.array([0.0, 1.0, 2.0])
    d = Diagram()
    u, one = d.add("u", Constant(values)), d.add("one", Constant(1.0))
    for sign, name in SIGNS.items():
        d.series(u, {name: Compare(sign, 1, period=period)})
        d.series(u, {f"{name}2": Compare(sign, period=period)})
        d.connect(one, f"{name}2")
    result = simulate(d, 0.2, 0.1, engine=engine)
    for name in SIGNS.values():
        right = np.tile(getattr(operator, name)(values, 1), (2, 3, 1))
        assert_array_equal([result[name], result[f"{name}2"]], right)


def test_the_time_above_a_level_is_exact(engine):
    d = Diagram()
    d.series({"wave": Sine(), "above": Compare(">", [0.0, 0.5]), "time": Integrator()})
    assert_allclose(simulate(d, 3.5, 0.07, engine=engine)["time.y"][-1], [2, 4 / 3], atol=1e-6)


def test_a_jump_at_an_instant_reaches_that_tick(engine):
    d = Diagram()
    d.series({"step": Step(0.3), "high": Compare(">", 0.5), "held": ZeroOrderHold(0.3)})
    result = simulate(d, 0.9, 0.1, engine=engine)
    assert_array_equal(result["held.y"], result["step.y"])


def test_analysis_sees_the_branch_that_a_comparison_chooses():
    d = Diagram()
    d.series({"c": Constant(2.0), "high": Compare(">", 1.0)}, d.add("pick", Switch()).condition)
    d.expose_input("a", "pick.u1")
    d.connect("c", "pick.u2")
    assert linearize(d, ["a"], ["pick.y"]).D == 1


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("and", all),
        ("or", any),
        ("xor", lambda row: sum(row) % 2),
        ("nand", lambda row: not all(row)),
        ("nor", lambda row: not any(row)),
    ],
)
def test_truth_tables(drive, name, rule):
    rows = np.array(list(itertools.product([0, 1], repeat=3)))
    result = drive(Logic(name, 3), u1=rows[:, 0], u2=5 * rows[:, 1], u3=2 * rows[:, 2] - 1)
    assert result["b.y"][-1].tolist() == [rule(row) for row in rows]
    assert drive(Logic(name, 1), u=rows[3])["b.y"][-1] == rule(rows[3])


def test_not(drive):
    assert drive(Logic("not"), u=[0, 1])["b.y"][-1].tolist() == [1, 0]


def test_a_stop_ends_the_run_with_no_error(engine):
    d = Diagram()
    d.series({"fall": ODE(lambda t: -10 * t, 5.5), "landed": Stop("height <= 0")})
    result = simulate(d, 5, 0.1, engine=engine)
    assert (result.stopped, result.t[-1]) == ("landed", pytest.approx(1.1))
    assert result.events == [(pytest.approx(np.sqrt(1.1)), "landed")]
    batch = simulate_batch(d, 5, 0.1, engine=engine, params={"fall.x0": [5.5, 500]})
    assert (batch.stopped, batch.failures) == ({0: "landed"}, {})
    assert_array_equal(batch.member(0).t, result.t)


def test_a_stop_remembers_a_pulse_inside_a_step(drive):
    assert drive(Stop(), u=Pulse(0.32, 0.01)).t[-1] == pytest.approx(0.4)
    assert drive(Stop(), u=1).t.tolist() == [0]


@pytest.mark.parametrize(
    "text",
    ["__import__('os').getpid()", "a.b > 1", "a = 1", "", "a >", "'a' > 1", "[a]", "-" * 500 + "a"],
)
def test_a_condition_holds_no_code(text):
    with pytest.raises(DiagramError, match=r"Stop: .*condition"):
        Stop(text)
