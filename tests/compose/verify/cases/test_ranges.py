import numpy as np
import pytest
from scipy import stats

from loopwright import blocks as b
from loopwright.compose import Block, DiagramError, Output, State, verify
from loopwright.compose.verify.cases.ranges import parameter_range
from loopwright.compose.verify.cases.space import Space, parameter_axes


class Tanks(Block):
    h0: tuple = (1.0, 2.0)
    y = Output(2)
    h = State("h0", bounds=(0, [3, 4]))
    spilt = State(0.0, bounds=(0, None))

    def output(self, h):
        return h

    def derivative(self, h):
        return -h, 0.0


@pytest.fixture
def tanks(kit):
    d = kit.series(c=b.Constant(np.zeros(4)), k=b.Gain(1.0))
    d.add("tanks", Tanks())
    return d


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("k.gain", (1, 2), [1, 2]),
        ("tanks.h0", (0, [1, 2]), [[0, 0], [1, 2]]),
        ("tanks.h0", None, [[0, 0], [3, 4]]),
        ("tanks.h", None, [[0, 0], [3, 4]]),
        ("tanks.spilt", None, [0, 10]),
        ("c.value", verify.Simplex([5, 7]), [[0, 0, 0, 0], [5, 5, 7, 7]]),
    ],
)
def test_a_range_has_its_parameters_shape_and_none_is_the_bounds(tanks, name, given, expected):
    assert np.array(parameter_range(tanks, name, given)).tolist() == expected


@pytest.mark.parametrize(
    ("name", "given", "words"),
    [
        ("k.gain", None, "declares no bounds"),
        ("k.gain", (0, None), "finite"),
        ("k.gain", (2, 1), "low <= high"),
        ("tanks.h0", (0, [1, 2, 3]), "needs a range"),
        ("c.value", verify.Simplex([1, 2, 3]), "3 equal groups"),
        ("k.gain", verify.Pieces(0, 1, 2), "inputs="),
    ],
)
def test_a_faulty_range_is_explained(tanks, name, given, words):
    with pytest.raises(DiagramError, match=words):
        parameter_range(tanks, name, given)


def test_points_stay_in_range_and_a_simplex_is_drawn_uniformly(tanks):
    ranges = {"k.gain": (1, 100), "c.value": verify.Simplex([5, 7]), "tanks.h": None}
    space, random = Space(parameter_axes(tanks, ranges)), np.random.default_rng(0)
    for points in (space.spread(200, random), space.uniform(2000, random)):
        named = space.params(points)
        assert ((named["k.gain"] >= 1) & (named["k.gain"] <= 100)).all()
        assert ((named["tanks.h"] >= 0) & (named["tanks.h"] <= [3, 4])).all()
        assert (named["c.value"].reshape(-1, 2, 2).sum(axis=2) <= [5, 7]).all()
    # One side of a uniform triangle follows Beta(1, 2).
    assert stats.kstest(named["c.value"][:, 3] / 7, stats.beta(1, 2).cdf).pvalue > 0.01
