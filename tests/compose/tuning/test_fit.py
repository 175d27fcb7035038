import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import curve_fit
from scipy.signal import lfilter

from loopwright.blocks import Constant, Gain, Integrator, ResetIntegrator
from loopwright.compose import Block, DataError, Diagram, DiagramError, Output, State
from loopwright.compose.tuning.fit import fit

TRUTH = {"plant.mass": 2.0, "plant.damping": 0.8, "plant.stiffness": 3.0}
RANGES = dict.fromkeys(TRUTH, (0.1, 10))
COLUMNS = {"inputs": {"force": "u"}, "outputs": {"plant.y": "y"}, "dt": 0.02}


def experiment(seed, x0=0.0, noise=0.01, rows=120):
    """The spring's exact response to a held force, at uneven times."""
    random = np.random.default_rng(seed)
    t = np.append(0, np.cumsum(random.uniform(0.05, 0.25, rows - 1)))
    u = np.repeat(random.uniform(-2, 2, rows // 10), 10)
    rates = np.array([[0, 1, 0], [-1.5, -0.4, 0.5], [0, 0, 0]])
    states = [np.array([x0, 0.0])]
    for step, force in zip(np.diff(t), u, strict=False):
        states.append((expm(rates * step) @ [*states[-1], force])[:2])
    return {"t": t, "u": u, "y": np.array(states)[:, 0] + noise * random.normal(size=rows)}


def covers(found, truth=TRUTH):
    return [
        found.intervals[name][0] < value < found.intervals[name][1] for name, value in truth.items()
    ]


@pytest.fixture(scope="module")
def messy(make_spring):
    """A log with gaps and outliers, and its fit."""
    log = experiment(1)
    log["y"][[7, 50, 51, 90]] = 3.0, -9999.0, 0.9, 5.0
    log["y"][20:35], log["u"][[3, 44]] = np.nan, np.nan
    return log, fit(make_spring(), log, params=RANGES, **COLUMNS)


def test_under_rtol_the_step_may_be_too_long_for_the_model(kit):
    t = np.arange(30) * 0.1
    log = {"t": t, "y": 1 - (400 * np.exp(-2 * t) - 2 * np.exp(-400 * t)) / 398}
    d = kit.series(r=Constant(1.0), fast=kit.Lag(400.0), slow=kit.Lag())
    given = {"inputs": {}, "outputs": {"slow.y": "y"}, "params": {"slow.rate": (0.1, 1e4)}}
    found = fit(d, log, **given, dt=0.1, rtol=1e-6)
    assert found.params["slow.rate"] == pytest.approx(2, rel=1e-5) and not found.warnings
    with pytest.warns(UserWarning) as caught:
        fit(d, log, **given, dt=0.4, rtol=1e-6)
    assert any("slow.y is interpolated" in str(each.message) for each in caught)


def test_a_log_with_uneven_times_gaps_and_outliers(messy, tmp_path):
    _, found = messy
    assert found.params == pytest.approx(TRUTH, rel=0.02)
    assert all(covers(found)) and not found.warnings
    assert np.flatnonzero(found.logs[0].outliers["plant.y"]).tolist() == [7, 50, 51, 90]
    assert found.noise["plant.y"] == pytest.approx(0.01, rel=0.2)
    assert found.diagram.parameters()["plant.mass"] == found.params["plant.mass"]
    assert len(found.plot(tmp_path / "fit.png").axes) == 2


def test_each_experiment_has_its_own_start(spring):
    logs = [experiment(2, 0.5, rows=60), experiment(3, -1.0, rows=60), experiment(4, rows=30)]
    found = fit(spring, logs, params=RANGES | {"plant.x0": (-2, 2)}, **COLUMNS)
    assert found.params == pytest.approx(TRUTH | {"plant.x0": 0.5}, rel=0.02)
    assert [log.params["plant.x0"] for log in found.logs] == pytest.approx([0.5, -1, 0], abs=0.02)
    starts = [{"plant.x0": x0} for x0 in (0.5, -1.0, 0.0)]
    assert fit(spring, logs, params=RANGES, given=starts, **COLUMNS).params == pytest.approx(
        TRUTH, rel=0.02
    )


class Tether(Block):
    """`x0` is a rest length, and the start is called something else."""

    x0: float = 0.0
    first: float = 0.0
    y = Output()
    p = State("first")

    def output(self, p):
        return p

    def derivative(self, p):
        return self.x0 - p


def test_logs_share_a_field_unless_it_only_starts_a_state(kit):
    t, random = np.arange(30) / 10, np.random.default_rng(0)
    logs = [
        {"t": t, "y": 0.7 + (first - 0.7) * np.exp(-t) + random.normal(0, 0.01, 30)}
        for first in (-1, 2)
    ]
    ranges = {"it.x0": (0, 2), "it.first": (-3, 3)}
    d = kit.series(it=Tether())
    one, two = fit(d, logs, inputs={}, outputs={"it.y": "y"}, params=ranges, dt=0.1).logs
    assert one.params["it.x0"] == two.params["it.x0"] == pytest.approx(0.7, abs=0.01)
    assert [one.params["it.first"], two.params["it.first"]] == pytest.approx([-1, 2], abs=0.02)


def test_a_start_that_is_also_a_reset_value_is_fitted_for_each_log():
    t = np.arange(30) / 10
    logs = [{"t": t, "y": first + t} for first in (-1, 2)]
    d = Diagram()
    d.add("it", ResetIntegrator())
    d.connect(d.add("one", Constant(1.0)).y, "it.u")
    d.connect(d.add("off", Constant(-1.0)).y, "it.trigger")
    found = fit(d, logs, inputs={}, outputs={"it.y": "y"}, params={"it.x0": (-3, 3)}, dt=0.1)
    assert [log.params["it.x0"] for log in found.logs] == pytest.approx([-1, 2])


def test_estimates_and_intervals_match_scipys():
    d = Diagram()
    d.connect(d.add("x", Integrator(1.0)).y, d.add("k", Gain(-1.0)).u)
    d.connect("k.y", "x.u")
    t = np.arange(5, 105) / 20
    y = 3 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.05, 100)
    values, covariance = curve_fit(lambda t, k, x0: x0 * np.exp(k * t), t, y, [-1, 1])
    found = fit(
        d, {"Time": t, "y": y}, inputs={}, outputs={"x.y": "y"}, params=["k.gain", "x.x0"], dt=0.05
    )
    assert list(found.params.values()) == pytest.approx(values, rel=1e-5)
    halves = np.ptp(list(found.intervals.values()), axis=1) / 2
    assert halves == pytest.approx(1.9845 * np.sqrt(np.diag(covariance)), rel=0.01)


def test_an_output_that_jumps_with_its_input_between_steps():
    d = Diagram()
    d.expose_input("u", d.add("k", Gain(1.0)).u)
    log = experiment(5)
    log["u"] = np.random.default_rng(0).normal(size=120)
    log["y"] = 2.5 * log["u"]
    options = {"inputs": {"u": "u"}, "outputs": {"k.y": "y"}, "robust": False}
    assert fit(d, log, params={"k.gain": (0, 9)}, dt=0.02, **options).params[
        "k.gain"
    ] == pytest.approx(2.5)


def test_a_file_as_a_spreadsheet_saves_it(spring, messy, tmp_path):
    (log, clean), path = messy, tmp_path / "rig.csv"
    rows = [
        f"{1000 * (t + 500):.3f};{u:.6f};{y:.6f}".replace(".", ",").replace("nan", "")
        for t, u, y in zip(*log.values(), strict=True)
    ]
    path.write_text("\n".join(["Rig 4", "Time (ms);U;Y", *rows]), encoding="utf-16")
    assert fit(spring, path, params=RANGES, **COLUMNS).params == pytest.approx(
        clean.params, rel=1e-4
    )


def test_parameters_that_trade_off_or_do_nothing_are_named(spring):
    spring.disconnect("plant.u")
    spring.connect("force.y", spring.add("motor", Gain(1.0)).u)
    spring.connect("motor.y", "plant.u")
    spring.connect("force.y", spring.add("spare", Gain(1.0)).u)
    with pytest.warns(UserWarning) as caught:
        found = fit(
            spring,
            experiment(7),
            params=RANGES | {"motor.gain": (0.1, 5), "spare.gain": (0, 5)},
            **COLUMNS,
        )
    first, second = (str(warning.message) for warning in caught)
    assert "plant.stiffness and motor.gain apart" in first and "spare.gain" in second
    assert found.intervals["motor.gain"] == (-np.inf, np.inf)


def test_a_wrong_model_is_doubted(spring):
    with pytest.warns(UserWarning) as caught:
        fit(spring, experiment(8), params={"plant.damping": (0.1, 10)}, **COLUMNS)
    assert any("pattern" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("log", "options", "words"),
    [
        ({"t": [0, 1, 2, 3], "u": [1] * 4}, {}, "no column 'y'"),
        ({"when": [0, 1], "u": [1, 1], "y": [0, 1]}, {}, "time="),
        ({"t": [0, 1, 2], "u": [1, 1], "y": [0, 1, 2]}, {}, "3 times, but 2"),
        ({"t": [0, 1, 2, 0, 1], "u": [1] * 5, "y": [0] * 5}, {}, "row 3: the time goes back"),
        ({"t": [0, 1], "u": [1, 1], "y": [0, 1]}, {}, "cannot fix 3"),
        ({"t": [0, 1], "u": [1, 1], "y": [None] * 2}, {}, "no values under y"),
        ({"t": [0, 1e9], "u": [1, 1], "y": [0, 1]}, {}, "unit of its times"),
        ({}, {"inputs": {"forse": "u"}}, "Did you mean 'force'"),
        ({}, {"params": {"force.value": (0, 1)}}, "takes its place"),
    ],
)
def test_mistakes_are_explained(spring, log, options, words):
    with pytest.raises((DataError, DiagramError), match=words):
        fit(spring, log, **COLUMNS | {"params": RANGES} | options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the residuals follow")
@pytest.mark.parametrize("memory", [0.0, 0.7])
def test_intervals_cover_the_truth(spring, memory):
    hits = []
    for seed in range(100):
        log, random = experiment(seed, noise=0.0), np.random.default_rng(1000 + seed)
        log["y"] += lfilter([0.02], [1, -memory], random.normal(size=120))
        log["y"][random.choice(120, 3)] += 1.0
        hits.append(covers(fit(spring, log, params=RANGES, **COLUMNS)))
    assert np.sum(hits, axis=0).min() >= 88
