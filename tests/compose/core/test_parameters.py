import copy
import dataclasses
import pickle
from collections.abc import Mapping

import numpy as np
import pytest

from loopwright.compose import Block, DiagramError, Output, setting, simulate, simulate_batch
from loopwright.compose.core.parameters import (
    map_parameters,
    parameters_of,
    same_structure,
    with_fields,
)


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


@dataclasses.dataclass(frozen=True)
class Material:
    density: float = 2.0
    name: str = "oak"


class Beam(Block):
    length: float = 3
    loads: np.ndarray = (1, 2)
    segments: int = 4
    shape: tuple[int, ...] = (2, 2)
    fixed: float = setting(0.5)
    period: float = 0.1
    material: Material = Material()
    layers: tuple = (Material(1.0), Material(5.0))


def test_floats_are_parameters_but_integers_settings_and_the_period_are_not():
    beam = Beam()
    assert list(parameters_of(beam)) == [
        "length",
        "loads",
        "material.density",
        "layers.0.density",
        "layers.1.density",
    ]
    assert (type(beam.length), beam.loads.dtype) == (float, float)
    assert (type(beam.segments), beam.shape) == (int, (2, 2))


@pytest.mark.parametrize(
    ("path", "value", "same"),
    [
        ("length", 9, True),
        ("layers.1.density", 9, True),
        ("loads", [1, 2, 3], False),
        ("segments", 5, False),
        ("fixed", 0.6, False),
        ("period", 0.2, False),
        ("material.name", "ash", False),
    ],
)
def test_only_the_values_of_parameters_keep_the_structure(path, value, same):
    assert same_structure(with_fields(Beam(), [(path.split("."), value)], "b"), Beam()) is same


def test_mapping_parameters_reaches_every_one_and_leaves_the_original():
    beam = Beam()
    doubled = map_parameters(beam, lambda name, value: 2 * value)
    assert (doubled.length, doubled.layers[1].density, doubled.fixed) == (6, 10, 0.5)
    assert (beam.length, beam.layers[1].density) == (3, 5)
