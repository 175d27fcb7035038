import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright.blocks import Constant
from loopwright.blocks.control.neural import NeuralNetwork
from loopwright.compose import DataError, Diagram, DiagramError, simulate

FIXTURE = Path(__file__).with_name("network-1.json")


def test_the_weights_are_in_the_stated_order(engine):
    random = np.random.default_rng(0)
    L, c, W1, b1, W2, b2, V = parts = [
        random.normal(size=s) for s in [(2, 3), 2, (4, 3), 4, (5, 4), 5, (2, 5)]
    ]
    weights = np.concatenate([part.ravel() for part in parts])
    d = Diagram()
    network = NeuralNetwork(
        3, 2, [4, 5], weights=weights, lower=[0, -1], upper=3, centre=1, scale=[1, 2, 4]
    )
    d.connect(d.add("x", Constant([0.5, 2.0, 3.0])).y, d.add("net", network).u)
    z = np.array([-0.5, 0.5, 0.5])
    v = L @ z + c + V @ np.tanh(W2 @ np.tanh(W1 @ z + b1) + b2)
    expected = np.array([0, -1]) + np.array([3, 4]) / (1 + np.exp(-2 * v))
    assert simulate(d, 1, 1, engine=engine)["net.y"][0] == pytest.approx(expected)


@given(st.floats(-1e9, 1e9), st.floats(-9, 9), st.floats(0, 9))
def test_outputs_stay_within_their_limits(u, lower, width):
    network = NeuralNetwork(1, 1, 0, weights=[1, 0], lower=lower, upper=lower + width)
    assert lower <= network.output(u) <= lower + width


def test_a_saved_network_loads_exactly(tmp_path):
    network = NeuralNetwork(2, 1, 3, weights=np.sin(range(15)), scale=[1, 3], period=0.5)
    network.save(tmp_path / "net.json")
    again = NeuralNetwork.load(tmp_path / "net.json")
    assert (again.output([1, 2]), again.period) == (network.output([1, 2]), 0.5)


def test_version_1_opens():
    assert NeuralNetwork.load(FIXTURE).output(-1.0) == pytest.approx(
        5 + 5 * np.tanh(-1 + 2 + 5 * np.tanh(1))
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": "other"}, "cannot be read as a saved network"),
        ({"weights": [1, 2]}, "list of 5"),
        ({"weights": None}, "lacks"),
        ({"hidden": 10**9}, "the most"),
        ({"upper": "high"}, "finite numbers"),
    ],
)
def test_a_faulty_file_is_explained(tmp_path, change, words):
    (path := tmp_path / "net.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(DataError, match=words):
        NeuralNetwork.load(path)


def test_one_limit_alone_is_refused():
    with pytest.raises(DiagramError, match="both"):
        NeuralNetwork(1, 1, lower=0)
