import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import stats

from loopwright import blocks as b
from loopwright.compose import DiagramError, verify
from loopwright.compose.verify.chance import clopper_pearson

ONCE = {"t_end": 1.0, "dt": 1.0}


@pytest.mark.parametrize(("events", "trials"), [(0, 10), (3, 50), (7, 7), (400, 100_000)])
def test_each_end_of_the_interval_leaves_half_of_the_risk(events, trials):
    low, high = clopper_pearson(events, trials, 0.9)
    assert stats.binom.sf(events - 1, trials, low) == pytest.approx(0.05) if events else low == 0
    at_most = stats.binom.cdf(events, trials, high)
    assert at_most == pytest.approx(0.05) if events < trials else high == 1


def test_each_case_has_noise_of_its_own(kit):
    d = kit.series(w=b.Noise(1.0, 0.1))
    run = {"t_end": 0.9, "dt": 0.1, "cases": 1500}
    chance = verify.probability(d, "always(w.y < 2)", **run)
    assert chance.interval[0] < 1 - stats.norm.cdf(2) ** 10 < chance.interval[1]
    with ThreadPoolExecutor(2) as pool:
        assert verify.probability(d, "always(w.y < 2)", executor=pool, **run) == chance


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"params": {"c.value": (1e-3, 2)}}, 0.25),
        ({"params": {"c.value": stats.norm(1, 0.5)}}, stats.norm.sf(1)),
        ({"params": {"c.value": verify.Simplex(6)}}, 0.75),
        ({"inputs": {"c": verify.Pieces(0, 2, 2)}}, 1 - 0.75**2),
    ],
    ids=["uniform", "normal", "simplex", "pieces"],
)
def test_ranges_are_uniform_and_distributions_are_followed(kit, given, expected):
    d = kit.series(c=b.Constant(0.0), k=b.Gain(1.0))
    chance = verify.probability(d, "always(k.y < 1.5)", cases=1000, **given, **ONCE)
    assert chance.interval[0] < expected < chance.interval[1]
    assert chance.estimate == chance.violations / 1000


def test_the_solvers_faults_are_not_counted(kit):
    d = kit.series(r=b.Constant(1.0), lag=kit.Lag())
    run = {"params": {"lag.rate": (1, 60)}, "t_end": 2.0, "dt": 0.1, "cases": 60}
    chance = verify.probability(d, "always(abs(lag.y) < 1.5)", **run)
    assert chance.violations == 0 and "misjudged" in str(chance)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_cases(kit):
    d, peaks = kit.series(w=b.Noise(1.0, 1.0)), []
    for cases in (16, 2100, 8400):
        tracemalloc.start()
        verify.probability(d, "always(w.y < 3)", t_end=200.0, dt=1.0, cases=cases)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_what_has_no_distribution_is_refused(kit):
    d = kit.series(c=b.Constant(0.0), k=b.Gain(1.0))
    with pytest.raises(DiagramError, match="Pieces"):
        verify.probability(d, "always(k.y < 1)", inputs={"c": (0, 1)}, cases=5, **ONCE)
    assert "all cases are the same" in str(
        verify.probability(d, "always(k.y < 1)", cases=5, **ONCE)
    )
