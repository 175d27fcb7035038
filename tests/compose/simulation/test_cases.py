import numpy as np
import pytest

from loopwright.blocks import Constant
from loopwright.compose import DiagramError
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.simulation import cases
from loopwright.compose.simulation.members import Job


def last(batch):
    return batch["root.y"][:, -1]


def test_each_chunk_gives_its_own_members_and_nan_for_those_that_fail(kit, monkeypatch):
    monkeypatch.setattr(cases, "MAX_MEMBERS", 16)
    d = kit.series(r=kit.Source(), lag=kit.Lag(), root=kit.Apply(np.sqrt))
    levels = np.arange(40.0)
    levels[[2, 35]] = -9
    shared = {"lag.x0": 1.0, "lag.rate": 2.0}
    job = Job(d, RunSettings(1.0, 0.01), ["root.y"], [0] * 40, {"r.value": levels}, shared)
    found, failure = cases.map_cases(job, last)
    expected = np.where(levels < 0, np.nan, levels + (1 - levels) * np.exp(-2))
    np.testing.assert_allclose(found**2, expected, rtol=1e-7)
    assert failure.block == "root"
    found, failure = cases.map_cases(Job(d, job.settings, ["root.y"], [0], {"r.valu": [1]}), last)
    assert np.isnan(found).all() and isinstance(failure, DiagramError)


@pytest.mark.parametrize(("values", "size"), [(33 * 40, 32), (33 * 5, 5), (1, 1)])
def test_a_chunk_is_whole_groups_of_lanes_where_those_fit(kit, values, size):
    job = Job(kit.series(r=Constant([1, 2, 3])), RunSettings(1.0, 0.1), ["r.y"], range(100), {})
    parts = [range(100)[part] for part in cases.chunks([job], values)]
    assert len(parts[0]) == size and [m for part in parts for m in part] == [*range(100)]
