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
    u, one = d.add("u", Constant(0.0)), d.add("one", Constant(1.0))
    for sign, name in SIGNS.items():
        d.series(u, {name: Compare(sign, 1, period=period)})
        d.series(u, {f"{name}2": Compare(sign, period=period)})
        d.connect(one, f"{name}2")
    # A run for each value, as each element of a vector would add an event to compile.
    runs = [simulate(d, 0.2, 0.1, engine=engine, params={"u.value": value}) for value in values]
    for name in SIGNS.values():
        right = np.tile(getattr(operator, name)(values, 1), (2, 3, 1))
        assert_array_equal(np.transpose([[r[name], r[f"{name}2"]] for r in runs], (1, 2, 0)), right)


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


RULES = [
    ("and", all),
    ("or", any),
    ("xor", lambda row: sum(row) % 2),
    ("nand", lambda row: not all(row)),
    ("nor", lambda row: not any(row)),
]


def test_truth_tables(drive_all):
    rows = np.array(list(itertools.product([0, 1], repeat=3)))
    three = {"u1": rows[:, 0], "u2": 5 * rows[:, 1], "u3": 2 * rows[:, 2] - 1}
    of_three = drive_all([(Logic(name, 3), three) for name, _ in RULES], 0.1)
    of_one = drive_all([(Logic(name, 1), {"u": rows[3]}) for name, _ in RULES], 0.1)
    assert [y[-1].tolist() for y in of_three] == [[rule(r) for r in rows] for _, rule in RULES]
    assert [y[-1] for y in of_one] == [rule(rows[3]) for _, rule in RULES]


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
