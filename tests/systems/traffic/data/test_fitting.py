import json

import numpy as np
import pytest
from scipy.optimize import curve_fit

from loopwright.cli import main
from loopwright.compose import DataError
from loopwright.systems.traffic import CubicMFD, ParabolicMFD, TrapezoidalMFD
from loopwright.systems.traffic.data import fit_mfd, fitting
from loopwright.systems.traffic.studies.reading import load_study


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(fitting, "RESAMPLES", 20)


def measure(mfd, reach, seed=0, outliers=0.1):
    random = np.random.default_rng(seed)
    n = random.uniform(0, reach, 300)
    flow = np.array([mfd(x) for x in n]) * random.normal(1, 0.05, len(n))
    return n, np.where(random.random(len(n)) < outliers, random.choice([0, 20], len(n)), flow)


@pytest.mark.parametrize(
    ("shape", "truth"),
    [
        ("cubic", CubicMFD()),
        ("parabolic", ParabolicMFD(2, 900)),
        ("triangular", TrapezoidalMFD(3, 500, 2500)),
        ("trapezoidal", TrapezoidalMFD(3, 500, 2500, 1000)),
    ],
)
def test_a_known_curve_is_found_despite_a_tenth_of_outliers(quick, shape, truth):
    fit = fit_mfd(*measure(truth, truth.jam), shape=shape)
    assert (fit.critical, fit.capacity) == pytest.approx((truth.critical, truth.capacity), rel=0.03)
    assert (fit.critical, fit.capacity) == pytest.approx((fit.mfd.critical, fit.mfd.capacity))
    assert fit.jam == pytest.approx(truth.jam, rel=0.05)
    assert fit.warnings == ()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("reach", "guessed"), [(2000, True), (6000, False)])
def test_it_warns_of_what_the_data_do_not_reach(quick, reach, guessed, seed):
    warnings = " ".join(fit_mfd(*measure(CubicMFD(), reach, seed)).warnings)
    assert ("critical point is extrapolated" in warnings) == guessed
    assert "jam point is extrapolated" in warnings


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    truth = CubicMFD()
    fits = [fit_mfd(*measure(truth, 8000, seed)) for seed in range(40)]
    for name in ("critical", "capacity"):
        ends = np.array([getattr(fit, f"{name}_interval") for fit in fits]) / getattr(truth, name)
        assert ((ends[:, 0] < 1) & (ends[:, 1] > 1)).sum() >= 34
        assert np.ptp(ends, axis=1).max() < 0.06


def test_too_few_points_are_refused():
    with pytest.raises(DataError, match="there are 2"):
        fit_mfd([1, 2, 3], [1, 1, 0])


def test_the_command_gives_an_mfd_that_a_study_can_use(quick, tmp_path, capsys):
    rows = "".join(f"{n},{flow}\n" for n, flow in zip(*measure(CubicMFD(), 9000), strict=True))
    (tmp_path / "points.csv").write_text(f"accumulation,outflow\n{rows}5,NA\n")
    assert main(["fit-mfd", str(tmp_path / "points.csv"), "--json", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert "(line 302)" in printed.err
    assert (tmp_path / "mfd.png").read_bytes().startswith(b"\x89PNG")
    regions = '[[regions]]\nmfd = { file = "mfd.toml" }\n' * 2
    study = f"version = 1\nstudy.t_end = 60\ndemand.values = [1, 1, 1, 1]\n{regions}"
    (tmp_path / "study.toml").write_text(study)
    mfd = load_study(tmp_path / "study.toml").plant.mfds[0]
    assert mfd.critical == pytest.approx(json.loads(printed.out)["critical"])
    assert mfd.critical == pytest.approx(3392, rel=0.03)


def test_a_long_congested_branch_is_not_taken_for_outliers(quick):
    # One simulated loop: percent occupied, and vehicles a minute. It stands still at 100%.
    rows = """0.5 1  0.6 1  0.6 1  1.2 2  1.2 2  1.3 2  1.4 3  1.9 3  2 3  2 3  2.3 2  2.4 3  2.4 4
        2.5 4  3 3  3.6 5  3.8 3  3.9 5  3.9 6  4 6  4.2 6  4.2 7  4.9 4  4.9 8  5.4 6  5.5 9
        6.6 10  7 10  8 12  9.9 9  34.4 10  36 1  37.5 8  59.6 8  62.6 13  88.3 4  92.4 1  93.8 1"""
    n, flow = np.array(rows.split() + [100, 0] * 9, dtype=float).reshape(-1, 2).T
    assert fit_mfd(n, flow, shape="trapezoidal").jam == pytest.approx(100, rel=0.1)


def long_tail():
    n = np.linspace(50, 3300, 300)
    return n, 0.01 * n * np.exp(-n / 1000) * np.random.default_rng(0).normal(1, 0.05, 300)


def test_a_shape_that_does_not_fit_is_told(quick):
    warnings = " ".join(fit_mfd(*long_tail()).warnings)
    assert "cubic shape does not fit" in warnings and "skew sits on its bound" in warnings


def test_the_long_tail_is_found_and_saved(quick, tmp_path):
    fit = fit_mfd(*long_tail(), shape="auto")
    assert (fit.shape, fit.critical) == ("exponential", pytest.approx(1000, rel=0.02))
    assert fit.capacity == pytest.approx(10 / np.e, rel=0.02)
    assert fit.mfd(fit.jam) == pytest.approx(0.02 * fit.capacity)
    assert not any("shape" in warning for warning in fit.warnings)
    fit.save(tmp_path / "mfd.toml")


@pytest.mark.parametrize(
    ("shape", "truth"),
    [("parabolic", ParabolicMFD(2, 900)), ("trapezoidal", TrapezoidalMFD(3, 500, 2500, 1000))],
)
def test_auto_takes_the_simplest_shape_that_fits(quick, shape, truth):
    assert fit_mfd(*measure(truth, truth.jam), shape="auto").shape == shape


def test_the_interval_is_as_wide_as_the_normal_theory_of_least_squares_says():
    n = np.linspace(20, 880, 150)
    flow = ParabolicMFD(2, 900)(n) + np.random.default_rng(0).normal(0, 0.03, len(n))
    _, covariance = curve_fit(lambda n, peak, at: peak * n / at * (2 - n / at), n, flow, [2, 450])
    fit = fit_mfd(n, flow, shape="parabolic")
    widths = np.ptp([fit.capacity_interval, fit.critical_interval], axis=1)
    # An 80% interval would be 35% narrower.
    np.testing.assert_allclose(widths, 2 * 1.96 * np.sqrt(np.diag(covariance)), rtol=0.18)
