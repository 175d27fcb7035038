from pathlib import Path

import numpy as np
import pytest
from hypothesis import find, given
from hypothesis import strategies as st

from loopwright.blocks import Constant
from loopwright.blocks.basic.monitors import Monitor
from loopwright.compose import (
    DataError,
    DiagramError,
    SignalType,
    SimulationError,
    simulate,
    verify,
)
from loopwright.compose.compiler.llvm.machine import machine_code

RUN = {"t_end": 5.0, "dt": 0.05}
SAVED = Path(__file__).parent / "counterexample-1.json"


@pytest.fixture
def lag(kit):
    return kit.series(r=Constant(1.0), lag=kit.Lag())


def test_a_counterexample_is_shrunk_and_replays(lag, tmp_path):
    ranges = {"r.value": (0, 10), "lag.x0": (-1, 1)}
    found = verify.falsify(lag, "always(lag.y < 1.5)", params=ranges, **RUN)
    assert found.params == {"r.value": 2, "lag.x0": 0}
    assert (found.signal, found.time) == ("lag.y", 1.4)  # 2 (1 - exp(-t)) passes 1.5 at ln 4
    found.plot(tmp_path / "case.png")
    assert (tmp_path / "case.png").stat().st_size
    np.testing.assert_array_equal(found.replay()["lag.y"], found.result["lag.y"])


def test_a_case_with_inputs_survives_saving(lag, tmp_path):
    found = verify.falsify(lag, verify.rate_limited("lag.y", 1.2), inputs={"r": (-1, 1)}, **RUN)
    found.save(tmp_path / "case.json")
    loaded = verify.Counterexample.load(tmp_path / "case.json", lag)
    assert loaded.robustness == found.robustness < 0
    np.testing.assert_array_equal(loaded.result["lag.y"], found.result["lag.y"])


def test_version_1_opens_and_others_are_refused(lag, tmp_path):
    assert verify.Counterexample.load(SAVED, lag).time == 1.4
    (tmp_path / "new.json").write_text(SAVED.read_text().replace('"version": 1', '"version": 99'))
    with pytest.raises(DataError, match="Upgrade"):
        verify.Counterexample.load(tmp_path / "new.json", lag)


def test_a_pass_reports_cases_and_margin_without_recompiling(lag, capsys):
    options = {"params": {"r.value": (0, 1)}, "cases": 100, **RUN}
    assert verify.falsify(lag, "always(lag.y < 1.5)", **options) is None
    assert "100 cases; the least margin was 0.507. This is evidence" in capsys.readouterr().err
    compiled = machine_code.cache_info().misses
    verify.assert_holds(lag, "always(lag.y < 1.5)", **options | {"params": {"lag.rate": (1, 2)}})
    assert machine_code.cache_info().misses == compiled


def test_robustness_leads_to_a_corner_that_sampling_misses(kit):
    centre = np.array([0.3, 0.6, 0.8])
    d = kit.series(x=Constant([0, 0, 0]), f=kit.Apply(lambda u: np.linalg.norm(u - centre)))
    assert verify.falsify(d, "f.y > 0.015", params={"x.value": (0, 1)}, t_end=0, dt=1)


def test_a_users_strategy_is_searched_and_shrunk(lag):
    with pytest.raises(AssertionError, match=r"r\.value = 4\.0"):
        verify.assert_holds(lag, "always(lag.y < 3)", params={"r.value": st.integers(0, 99)}, **RUN)


def test_bad_ranges_are_refused(lag):
    for params, text in [({"r.value": (1, 0)}, "low <= high"), ({"r.valu": (0, 1)}, "'value'")]:
        with pytest.raises(DiagramError, match=text):
            verify.falsify(lag, "always(lag.y < 1)", params=params, **RUN)


GATES = SignalType((2,), bounds=(0.1, [0.5, 0.9]))


@given(block=verify.waveforms(GATES, 5.0), value=verify.values(GATES))
def test_strategies_keep_a_ports_shape_and_bounds(kit, block, value):
    rows = np.vstack([simulate(kit.series(u=block), **RUN)["u.y"], value])
    assert ((rows >= 0.1) & (rows <= [0.5, 0.9])).all()


def test_parameters_shrink_to_simple_values(lag):
    drawn = verify.parameters(lag, {"r.value": (-5, 5), "lag.x": (-5, 5)})
    assert find(drawn, lambda p: p["r.value"] >= 2) == {"r.value": 2, "lag.x": 0}


def test_a_monitor_stops_the_run(lag, engine):
    for monitor in (Monitor(upper=0.5, message="too high"), Monitor(lambda u: u * u < 0.25)):
        d = lag.copy()
        d.connect("lag.y", d.add("watch", monitor).u)
        with pytest.raises(
            SimulationError, match=f"watch stopped the run at t = 0.7: {monitor.message}"
        ):
            simulate(d, engine=engine, **RUN)


def test_outcomes_and_verdicts_are_true_only_if_the_specification_holds(kit):
    d = kit.series(x=kit.Source(0.5))
    for limit, holds in ((2, True), (0.4, False)):
        spec = f"always(x.y < {limit})"
        assert bool(verify.check(simulate(d, 1, 1), spec)) is holds
        assert bool(verify.search(d, spec, params={"x.value": (0, 1)}, cases=20, **RUN)) is holds


def test_a_search_that_would_judge_only_the_start_says_so(kit):
    with pytest.warns(UserWarning, match=r"write always\(x.y < 2\)"):
        verify.search(kit.series(x=kit.Source()), "x.y < 2", **RUN)
