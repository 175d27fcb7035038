import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from loopwright.blocks import Constant, Function, Integrator
from loopwright.compose import AccuracyWarning, DiagramError, simulate, simulate_batch

RATES = np.linspace(0.5, 3, 37)


@pytest.mark.parametrize("fn", [np.tanh, lambda u: math.tanh(u)], ids=["lanes", "call-back"])
def test_members_match_their_single_runs_on_any_thread_count(kit, fn):
    d = kit.series(w=kit.Hiss(0.2), lag=kit.Lag(), f=kit.Apply(fn), z=kit.Memory(0.3))
    options = {"params": {"lag.rate": RATES, "lag.x": -RATES}, "seed": range(37), "every": 2}
    one, three = (simulate_batch(d, 3, 0.1, threads=n, **options) for n in (1, 3))
    np.testing.assert_array_equal(one["z.y"], three["z.y"])
    for index, rate in enumerate(RATES):
        alone = simulate(d, 3, 0.1, params={"lag.rate": rate, "lag.x": -rate}, seed=index, every=2)
        np.testing.assert_allclose(one.member(index)["z.y"], alone["z.y"], rtol=1e-10, atol=1e-14)


def test_members_with_their_own_jumps(kit, engine):
    times = np.array([0.33] * 5 + [0.21, 0.5, 0.77])
    d = kit.series(r=kit.Jump(0.5), lag=kit.Lag())
    batch = simulate_batch(d, 1, 0.05, params={"r.time": times}, engine=engine)
    np.testing.assert_allclose(batch["lag.y"][:, -1], 1 - np.exp(times - 1), atol=1e-7)


def test_a_failed_member_spoils_no_other(kit):
    levels = np.ones(20)
    levels[[3, 18]] = -1
    d = kit.series(r=kit.Source(), lag=kit.Lag(x0=1.0), root=kit.Apply(np.sqrt))
    batch = simulate_batch(d, 2, 0.1, params={"r.value": levels})
    assert {i: (e.block, e.time) for i, e in batch.failures.items()} == dict.fromkeys(
        (3, 18), ("root", 0.7)
    )
    assert np.isnan(batch["root.y"][3]).tolist() == [False] * 7 + [True] * 14
    assert (batch["root.y"][levels > 0] == 1).all()


def test_member_counts_must_agree(kit):
    d = kit.series(r=kit.Source(), lag=kit.Lag())
    with pytest.raises(DiagramError, match=r"r\.value has 2, seed has 3"):
        simulate_batch(d, 1, 0.1, params={"r.value": [1, 2]}, seed=[1, 2, 3])
    with pytest.raises(DiagramError, match="one value for each member"):
        simulate_batch(d, 1, 0.1, params={"r.value": 1})


def test_progress_goes_to_stderr(kit, capsys):
    simulate_batch(kit.series(r=kit.Source()), 1, 1, seed=range(5), progress=True)
    shown = capsys.readouterr()
    assert ("100%" in shown.err, shown.out) == (True, "")


def test_a_process_pool_gives_the_same_members(kit):
    d = kit.series(r=Constant(1.0), x=Integrator())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        batch = simulate_batch(d, 2, 0.1, params={"r.value": RATES}, executor=pool)
    np.testing.assert_allclose(batch["x.y"][:, -1], 2 * RATES)


def test_an_executor_keeps_failures_events_and_warnings_with_their_members(kit):
    d = kit.series(r=kit.Source(), lag=kit.Lag(), ball=kit.Bouncer(9.0))
    rates, heights = np.ones(40), np.full(40, 9.0)
    rates[17], heights[21], rates[38] = np.nan, 0.5, 30
    params = {"lag.rate": rates, "ball.height0": heights}
    with ThreadPoolExecutor(1) as pool, pytest.warns(AccuracyWarning, match="In member 38"):
        batch = simulate_batch(d, 1, 0.1, params=params, executor=pool)
    assert list(batch.failures) == [17]
    assert [member for member in range(40) if member != 17 and batch.member(member).events] == [21]


def test_no_member_is_missing_when_a_dask_worker_is_lost(kit, tmp_path):
    from distributed import Client, LocalCluster

    marker, parent = str(tmp_path / "lost"), os.getpid()

    def crash_once(u):
        if u == 5 and os.getpid() != parent and not os.path.exists(marker):
            os.mkdir(marker)
            os._exit(1)
        return u

    d = kit.series(r=Constant(1.0), f=Function(crash_once), x=Integrator())
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        batch = simulate_batch(d, 2, 0.1, params={"r.value": range(12)}, executor=client)
    assert os.path.exists(marker)
    assert not batch.failures
    np.testing.assert_allclose(batch["x.y"][:, -1], 2 * np.arange(12))
