import pickle

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from loopwright.blocks import Gain, Monitor, Ramp, Step, ZeroOrderHold
from loopwright.compose import Diagram, LoopwrightError, Result, simulate, simulate_batch


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture
def diagram():
    d = Diagram()
    d.add("step", Step(0.5))
    ramp = Ramp([1, 2], unit="m", labels=["slow", "_<fast>"])
    d.series({"ramp": ramp, "hold": ZeroOrderHold(0.1), "k": Gain(2.0)})
    return d


def legend(axis):
    return [text.get_text() for text in axis.get_legend().get_texts()]


@pytest.mark.parametrize(
    "key", ["ramp.y[_<fast>]", ("ramp.y", "_<fast>"), ("ramp", -1), "ramp.y[1]"]
)
def test_one_element(diagram, key):
    result = simulate(diagram, 1, 0.1)
    (axis,) = result.plot(key).axes
    (line,) = axis.lines
    assert_array_equal(line.get_ydata(), 2 * result.t)
    assert axis.get_ylabel() == "ramp.y[_<fast>] (m)"


def test_a_list_shares_a_panel_and_held_signals_are_steps(diagram, tmp_path):
    result = simulate(diagram, 1, 0.1)
    result.save(tmp_path / "run.npz")
    for run in (result, Result.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(result))):
        top, _ = run.plot(["step", "ramp.y[0]", "k.y[0]"], "hold").axes
        assert legend(top) == ["step.y", "ramp.y[slow]", "k.y[slow]"]
        assert [line.get_drawstyle() for line in top.lines] == [
            "steps-post",
            "default",
            "steps-post",
        ]


def test_runs_are_drawn_over_each_other(diagram):
    first, second = simulate(diagram, 1, 0.1), simulate(diagram, 2, 0.05, record=["ramp.y"])
    figure, axis = plt.subplots()
    assert first.plot("ramp.y[0]", ax=axis, label="a") is figure
    second.plot("ramp.y[0]", ax=axis, label="b")
    assert legend(axis) == ["a", "b"]
    assert len({line.get_color() for line in axis.lines}) == 2
    first.plot("step", ax=axis)
    assert axis.get_ylabel() == ""
    lines = first.plot(["step", "ramp"], over=second).axes[0].lines
    assert [len(line.get_xdata()) for line in lines] == [11, 11, 11, 41, 41]
    assert (lines[3].get_color(), lines[3].get_linestyle()) == (lines[1].get_color(), "--")


def test_a_mistake_leaves_no_figure(diagram):
    result = simulate(diagram, 1, 0.1)
    with pytest.raises(LoopwrightError, match=r"'k\.u' was not recorded.*record="):
        result.plot("step", "k.u")
    assert not plt.get_fignums()


def test_a_batch_shows_its_median_in_a_band_and_counts_failures():
    d = Diagram()
    d.series({"ramp": Ramp(), "check": Monitor(upper=50)})
    batch = simulate_batch(d, 1, 0.25, params={"ramp.slope": [0, 1, 2, 3, 4, 150]})
    (axis,) = batch.plot("ramp", band=(25, 75)).axes
    assert_allclose(axis.lines[0].get_ydata()[[1, -1]], [2.5 / 4, 2])
    edge = axis.collections[0].get_paths()[0].vertices
    assert set(edge[edge[:, 0] == 1, 1]) == {1, 3}
    assert legend(axis) == ["median, 25 to 75% (1 of 6 failed)"]
    assert "check stopped the run" in batch._repr_html_()


def test_a_notebook_shows_a_table_in_which_names_stay_text(diagram):
    page = simulate(diagram, 1, 0.1)._repr_html_()
    assert "k.y[_&lt;fast&gt;]" in page
    assert "<td>0</td><td>4</td><td>0</td><td>4</td>" in page
    assert page.count("<tr>") == 8
