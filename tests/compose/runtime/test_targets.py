"""Every name that `params=` takes works wherever a range is given."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import Phase, find, settings
from scipy import stats

from loopwright import blocks as b
from loopwright.compose import Block, DiagramError, Output, State, simulate, tune, verify
from loopwright.compose.diagram import model_of
from loopwright.compose.runtime.targets import parameter_of
from loopwright.compose.tuning.box import SearchBox


@dataclass(frozen=True)
class Part:
    w: np.ndarray


class Machine(Block):
    parts: tuple
    options: Mapping
    y = Output()
    x = State(0.0)

    def output(self, x):
        return x + sum(self.parts[0].w) + sum(self.options["v"]) + self.options["n"]

    def derivative(self):
        return 0.0


@pytest.fixture(scope="module")
def rig(kit):
    d = kit.series(u=b.Constant(1.0), lag=b.TransferFunction([1], [1, 1]))
    pair = np.zeros(2)
    d.add("sub", kit.series(m=Machine((Part(pair),), {"v": pair, "n": 0})))
    d.expose_input("e", d.add("k", b.StateSpace([[-1]], [[1, 1]], [[1]])).u)
    return d


NAMES = [
    ("lag.den", "lag.denominator", (2,)),
    ("sub.m.v", "sub.m.options.v", (2,)),
    ("sub.m.n", "sub.m.options.n", ()),
    ("sub.m.parts.0.w", "sub.m.parts.0.w", (2,)),
    ("sub.m.x0", "sub.m.x", ()),
    ("e", "e", (2,)),
]


@pytest.mark.parametrize(("name", "full", "shape"), NAMES)
def test_a_short_name_has_the_shape_of_what_it_stands_for(rig, name, full, shape):
    assert parameter_of(model_of(rig), name).name == full
    assert SearchBox(rig, {name: (1, 2)}).shapes == {name: shape}
    drawn = find(
        verify.parameters(rig, {name: (1, 2)}), bool, settings=settings(phases=[Phase.generate])
    )
    assert np.shape(drawn[name]) == shape
    simulate(rig, 0, 1, params={"e": 0.0} | drawn, engine="python")


def test_searches_proofs_and_chances_take_a_short_name(kit):
    d = kit.series(u=b.Constant(1.0), lag=b.TransferFunction([1], [1, 1]))
    ranges, run = {"lag.den": ([1, 0.5], [1, 2])}, {"t_end": 5.0, "dt": 0.1}
    spec = "always(lag.y <= 1.5)"
    found = verify.falsify(d, spec, params=ranges, **run)
    a = found.diagram.parameters()["lag.denominator"][1]
    assert found.robustness == pytest.approx(1.5 - (1 - np.exp(-5 * a)) / a, abs=1e-5)
    assert verify.prove(d, spec, params=ranges, **run).status == "refuted"
    law = stats.multivariate_normal([1, 0.5], 1e-6)
    assert verify.probability(d, spec, params={"lag.den": law}, cases=16, **run).estimate == 1
    with pytest.raises(DiagramError, match="both"):
        tune(d, "lag.y", ranges, over={"lag.denominator": (1, 2)}, **run)


@pytest.mark.parametrize(
    ("name", "words"),
    [("sub.m.options.vv", "Did you mean 'v'"), ("sub.m.options", "has no range")],
)
def test_a_name_that_is_no_number_is_explained(rig, name, words):
    with pytest.raises(DiagramError, match=words):
        verify.parameters(rig, {name: (0, 1)})
