"""The compiled step against the Python engine, alone and in lanes, on random diagrams."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright.blocks import Integrator
from loopwright.compose import Diagram, Simulation, simulate, simulate_batch
from loopwright.compose.compiler.passes import rolling

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
SOLVERS = st.sampled_from(["euler", "heun", "rk4", "implicit"])


def assert_same(first, second):
    for name in first:
        np.testing.assert_allclose(second[name], first[name], rtol=1e-7, atol=1e-8, err_msg=name)
    # Bounces pile up without end, so rounding decides the count of the last ones.
    events = [
        [e for e in run.events if first.events and e[0] < first.events[0][0] + 0.05]
        for run in (first, second)
    ]
    assert bool(first.events) == bool(second.events)
    for (time, label), (other_time, other_label) in list(zip(*events, strict=False))[:4]:
        assert (other_time, other_label) == (pytest.approx(time, abs=1e-8), label)


@settings(max_examples=40)
@given(data=st.data(), solver=SOLVERS, substeps=st.sampled_from([1, 1, 3]))
def test_the_engines_agree(random_diagrams, monkeypatch, data, solver, substeps):
    # Also through the loops that only large diagrams would get.
    monkeypatch.setattr(rolling, "MAX_UNROLLED", data.draw(st.sampled_from([400, 0])))
    # Most of these runs are coarse, and saying so would compile each twice more.
    monkeypatch.setattr("loopwright.compose.simulation.single.too_long", lambda *_: [])
    d = data.draw(random_diagrams())
    python, compiled = (
        simulate(d, 1, 0.05, solver=solver, engine=engine, substeps=substeps)
        for engine in ("python", "compiled")
    )
    assert (python.engine, compiled.engine) == ("python", "compiled")
    assert_same(python, compiled)


@settings(max_examples=8)
@given(data=st.data(), solver=SOLVERS)
@pytest.mark.slow
def test_lanes_agree_with_single_runs(random_diagrams, monkeypatch, data, solver):
    d = data.draw(random_diagrams(callbacks=False))
    scales = np.linspace(0.95, 1.0, 5)
    params = {
        name: np.multiply.outer(scales, value)
        for name, value in d.parameters().items()
        if np.isfinite(value).all()
    }
    with monkeypatch.context() as patch:
        patch.delattr("loopwright.compose.simulation.members.Members._run_alone")
        batch = simulate_batch(d, 1, 0.05, solver=solver, params=params, seed=range(5))
    for member in range(5):
        own = {name: values[member] for name, values in params.items()}
        assert_same(
            simulate(d, 1, 0.05, solver=solver, params=own, seed=member), batch.member(member)
        )


def test_the_python_engine_reuses_no_loop_solution_after_a_change(kit):
    outside = {"gain": 1.0}
    d = Diagram(solve_loops=True)
    d.add("r", kit.Source(6.0))
    d.add("mix", kit.Blend(-1.0))
    d.add("back", kit.Apply(lambda u: outside["gain"] * u))
    d.add("area", Integrator())
    for wire in ("r mix.a", "back mix.b", "mix back.u", "mix area.u"):
        d.connect(*wire.split())
    # The loop gives y = 6 / (1 - weight · gain): first 3, then 2, then 1.2.
    run = Simulation(d, 3, 0.5, solver="implicit", engine="python")
    run.advance(2)
    run.set({"mix.weight": -2.0})
    run.advance(2)
    outside["gain"] = 2.0
    run.advance(2)
    assert run.result()["area.y"][::2] == pytest.approx([0, 3, 5, 6.2])
