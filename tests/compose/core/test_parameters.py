import copy
import pickle
from collections.abc import Mapping

import numpy as np
import pytest

from loopwright.compose import Block, DiagramError, Output, simulate, simulate_batch


class Weighted(Block):
    weights: Mapping
    y = Output()

    def output(self):
        w = self.weights
        return w["gain"] * np.sum(w["shape"]) + w["inner"]["offset"] * (w["mode"] == "on")


def weighted(kit):
    given = {"gain": 2, "shape": np.ones(3), "inner": {"offset": 0.5}, "mode": "on"}
    return given, kit.series(b=Weighted(given))


def test_the_numbers_in_a_mapping_are_parameters(kit):
    given, d = weighted(kit)
    assert set(d.parameters()) == {f"b.weights.{n}" for n in ("gain", "shape", "inner.offset")}
    given["shape"][0] = given["gain"] = 9
    assert simulate(d, 0, 1)["b.y"][0] == 6.5
    batch = simulate_batch(d, 0, 1, params={"b.weights.gain": [1, 2.5], "b.inner.offset": [0, 1]})
    assert batch["b.y"][:, 0].tolist() == [3, 8.5]
    assert simulate(d.with_params({"b.mode": "off"}), 0, 1)["b.y"][0] == 6


def test_a_wrong_entry_is_named(kit):
    d = weighted(kit)[1]
    with pytest.raises(DiagramError, match="Did you mean 'gain'"):
        d.with_params({"b.gian": 1})
    with pytest.raises(DiagramError, match=r"b\.weights\.gain takes numbers"):
        d.with_params({"b.gain": "high"})


def test_a_mapping_is_read_only_and_can_be_copied():
    weights = Weighted({"gain": 2}).weights
    with pytest.raises(TypeError, match="never change"):
        weights["gain"] = 3
    assert pickle.loads(pickle.dumps(weights)) == copy.deepcopy(weights) == {"gain": 2}


def test_an_integer_that_counts_stays_one(kit):
    class Counted(Weighted):
        def output(self):
            return sum(range(self.weights["n"]))

    d = kit.series(b=Counted({"n": 3}))
    assert [simulate(d, 0, 1, params={"b.n": n})["b.y"][0] for n in (3, 5.0)] == [3, 10]
