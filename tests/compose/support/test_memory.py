import math
import sys

import pytest

from loopwright.compose.support import memory


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": "500000000"}, 5e8),
        ("0::/", {"memory.max": "max"}, math.inf),
        ("0::/job/step", {"job/memory.max": "400000000", "job/step/memory.max": "max"}, 4e8),
        ("5:cpu:/x\n4:memory:/docker/a", {"memory/memory.limit_in_bytes": "300000000"}, 3e8),
        ("4:memory:/", {"memory/memory.limit_in_bytes": str(2**63 - 4096)}, math.inf),
        ("", {}, math.inf),
    ],
)
def test_a_container_limits_the_budget(tmp_path, monkeypatch, groups, files, limit):
    for name, text in ({"cgroup": groups} | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n" * bool(text))
    monkeypatch.setattr(memory, "PROCESS", tmp_path)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "container_limit", memory.container_limit.__wrapped__)
    assert memory.container_limit() == limit
    assert memory.memory_budget() == 0.8 * limit or limit == math.inf


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's account of the process")
@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_ulimit_leaves_less_than_itself(monkeypatch, name):
    import resource

    def limits(kind):
        return (2**40 if kind == getattr(resource, name) else resource.RLIM_INFINITY,) * 2

    monkeypatch.setattr(resource, "getrlimit", limits)
    monkeypatch.setattr(memory, "_physical_bytes", lambda: 2**50)
    monkeypatch.setattr(memory, "container_limit", lambda: math.inf)
    assert 0.7 * 2**40 < memory.memory_budget() < 0.8 * (2**40 - 1e7)
