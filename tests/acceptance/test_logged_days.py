"""Example 1 from whole days of noisy logs, on a model of the city that is written out here."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import adp
from loopwright.cli import main
from loopwright.compose import DataError
from loopwright.systems.traffic import learn_policy, load_scenario
from loopwright.systems.traffic.data.logged_days import read_days
from loopwright.systems.traffic.scenarios.example1 import DEMANDS, SET_POINTS

SEEDS = [20, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(21, 30))]
SCHEDULE = load_scenario("example1").reference
PHASES = np.repeat([0, 1, 2], [60, 150, 90])
START = np.array([450.0, 1050, 1750, 750])
# By direct optimisation of 300 held inputs with IPOPT, for each transition of Example 1.
MIN_COSTS = np.array([255.9, 791.6, 1100.7])


def after_a_minute(n, u, q):
    def rate(n):
        total = n.reshape(-1, 2, 2).sum(axis=2).repeat(2, axis=1)
        done = n * np.polyval([1.4877e-7, -2.9815e-3, 15.0912], total) / 3600
        done[:, 1:3] *= u
        return q - done + done[:, [2, 0, 0, 1]] * [1, 0, 0, 1]

    for _ in range(4):
        n = n + 15 * rate(n + 7.5 * rate(n))
    return n


def logged_days(seed, days=10):
    """Accumulations and gates by day and minute, with 10% demand noise and 2% sensor noise."""
    rng = np.random.default_rng(seed)
    u = SCHEDULE.gates[PHASES, None] + rng.uniform(-0.1, 0.1, (300, days, 2))
    n = [START * rng.uniform(0.8, 1.2, (days, 4))]
    for gates, phase in zip(u[:-1], PHASES, strict=False):
        n.append(after_a_minute(n[-1], gates, DEMANDS[phase] * rng.normal(1, 0.1, (days, 4))))
    return (n * rng.normal(1, 0.02, np.shape(n))).swapaxes(0, 1), u.swapaxes(0, 1)


def worst_transition(policy):
    n_d, cost = SCHEDULE.states, 0.0
    n = np.vstack([START, n_d[:2]])
    for _ in range(300):
        mu = np.clip(SCHEDULE.gates + policy(n - n_d, n_d), 0, 1) - SCHEDULE.gates
        before, n = n, after_a_minute(n, SCHEDULE.gates + mu, np.array(DEMANDS))
        squares = (before - n_d) ** 2 + (before + n - 2 * n_d) ** 2 + (n - n_d) ** 2
        effort = 0.6 * mu * np.arctanh(mu / 0.3) + 0.09 * np.log(1 - (mu / 0.3) ** 2)
        cost += 60 * (squares.sum(axis=1) / 6e6 + effort.sum(axis=1))
    return np.max(cost / MIN_COSTS)


def write_days(folder, seed, days=10):
    paths = [str(folder / f"day{day}.csv") for day in range(days)]
    targets = np.repeat(np.array(SET_POINTS)[PHASES, None], 2, axis=1)
    for path, n, u in zip(paths, *logged_days(seed, days), strict=True):
        rows = np.column_stack([np.arange(300), n.round(), (100 * u).round(2), targets])
        heading = "time (min);N11;N12;N21;N22;u12 (%);u21 (%);n1_ref;n2_ref"
        np.savetxt(path, rows, "%g", ";", header=heading, comments="")
    return paths


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_ten_days_come_within_five_percent_of_the_optimum(seed):
    t, n_d, u_s = 60.0 * np.arange(300), SCHEDULE.states[PHASES], SCHEDULE.gates[PHASES]
    days = zip(*logged_days(seed), strict=True)
    policy = learn_policy([part for n, u in days for part in adp.split_log(t, n, u - u_s, n_d)])
    ratio = worst_transition(policy)
    print(f"{ratio:.3f} times the optimum, {policy.report.way}")
    assert 0.999 < ratio < 1.05


@pytest.mark.slow
def test_the_command_gives_a_policy_for_tpc_from_files(tmp_path, capsys):
    file = str(tmp_path / "policy.json")
    assert main(["learn", *write_days(tmp_path, 30), "--out", file]) == 0
    assert "Learned through a model" in capsys.readouterr().out
    assert worst_transition(adp.Policy.load(file)) < 1.05
    assert main(["run", "example1", "--controller", "tpc", "--policy", file, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["tpc"]["tts"] == pytest.approx(8.53e7, rel=0.01)


def test_steady_states_are_estimated_from_regional_set_points(tmp_path):
    episodes = read_days(write_days(tmp_path, 31, days=6))
    found = sorted({tuple(episode.reference[0]) for episode in episodes})
    # The first phase ends before it has settled, so its steady state is extrapolated.
    assert_allclose(found, sorted(map(tuple, SCHEDULE.states)), rtol=0.06)
    assert_allclose(np.diff(episodes[0].t), 60)
    assert np.abs(np.concatenate([episode.u for episode in episodes]).mean(axis=0)).max() < 0.02


def test_logged_steady_states_are_taken_as_they_are(tmp_path):
    heading = "t,n11,n12,n21,n22,u21,u12,n11_ref,n12_ref,n21_ref,n22_ref,u12_ref,u21_ref"
    rows = [f"{60 * k},1,2,3,{k},0.7,0.4,5,6,7,8,0.5,0.5" for k in range(3)]
    (tmp_path / "log.csv").write_text("\n".join([heading, *rows]))
    (episode,) = read_days(tmp_path / "log.csv")
    assert_allclose([*episode.u[0], *episode.reference[0]], [-0.1, 0.2, 5, 6, 7, 8])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("u12 (%)", "u12", r"line 2: u12 is \d+.*percentages"),
        ("n2_ref", "other", "has n1_ref but no n2_ref"),
        ("n1_ref;n2_ref", "a;b", "no set points"),
        ("u12 (%);u21 (%)", "a;b", "no gates"),
        ("N21", "a", "n21"),
        ("u21 (%)", "a", "other regions, gates or set points"),
    ],
)
def test_a_faulty_log_is_named(tmp_path, old, new, message):
    paths = write_days(tmp_path, 0, days=2)
    file = tmp_path / "day1.csv"
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(DataError, match=f"day1.csv.*{message}"):
        read_days(paths)
