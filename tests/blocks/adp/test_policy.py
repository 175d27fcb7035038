import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from loopwright.blocks import adp
from loopwright.compose import DataError

VERSION_1 = Path(__file__).parent / "fixtures" / "policy-v1.json"


def test_version_1_files_mean_what_they_did(tmp_path):
    adp.Policy.load(VERSION_1).save(tmp_path / "copy.json")
    for path in (VERSION_1, tmp_path / "copy.json"):
        policy = adp.Policy.load(path)
        assert policy.value([1.0, 2.0], [1.0, 3.0]) == pytest.approx(1 + 0.5 * 4 + 2 * 4)
        demanded = (1 - np.exp(-0.5)) * (-1 - 0.5 * 4)
        assert policy([1.0, 0.0], [1.0, 3.0]) == pytest.approx(2 * np.tanh(demanded / 2))


def test_a_basis_of_ones_own_is_given_again_on_loading(oscillator, quadratic, tmp_path):
    policy = adp.learn(oscillator.episodes, **quadratic | {"actor": np.sin})
    policy.save(tmp_path / "p.json")
    with pytest.raises(DataError, match=r"load\(path, actor=...\)"):
        adp.Policy.load(tmp_path / "p.json")
    assert_array_equal(adp.Policy.load(tmp_path / "p.json", actor=np.sin)([1, 2]), policy([1, 2]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2"),
        ({"format": "other"}, "cannot be read as a saved policy"),
        ({"critic_weights": [1.0]}, "need 6 critic weights"),
        ({"actor_weights": [[None], [1]]}, "finite"),
        ({"actor_weights": None}, "saved policy"),
        ({"bound": [-1]}, "bound must be"),
        ({"bound": 10**400}, "finite"),
        ({"anchored": "false"}, "true or false"),
        ({"reference_range": [[5, 5], [0, 0]]}, "lowest"),
        ({"critic": {"type": "Polynomial", "degree": 2}}, "Did you mean 'polynomial'"),
        ({"states": 3}, "columns"),
        ({"critic": {"type": "polynomial", "degree": 10**9}}, "degree must be"),
    ],
)
def test_damaged_files_are_refused(tmp_path, change, message):
    (tmp_path / "p.json").write_text(json.dumps(json.loads(VERSION_1.read_text()) | change))
    with pytest.raises(DataError, match=message):
        adp.Policy.load(tmp_path / "p.json")


def test_other_files_are_refused(tmp_path):
    np.save(tmp_path / "p.npy", np.ones(3))
    with pytest.raises(DataError, match="saved policy: it is not valid JSON"):
        adp.Policy.load(tmp_path / "p.npy")
    with pytest.raises(DataError, match="cannot read"):
        adp.Policy.load(tmp_path / "missing.json")


def test_wrong_arguments_are_named():
    policy = adp.Policy.load(VERSION_1)
    with pytest.raises(adp.LearningError, match="state of 2 values"):
        policy([1.0, 2.0, 3.0], [1.0, 1.0])
    with pytest.raises(adp.LearningError, match=r"policy\(error, reference\)"):
        policy([1.0, 2.0])
