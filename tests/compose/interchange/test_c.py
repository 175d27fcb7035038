import dataclasses
import math
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

from loopwright import blocks
from loopwright.blocks import PID, Delay, Gain, Integrator, Pulse, Sine, Step, TransferFunction
from loopwright.compose import (
    Block,
    DataError,
    Delayed,
    Diagram,
    DiagramError,
    Input,
    Output,
    SimulationError,
    State,
    simulate,
    verify,
)
from loopwright.compose.interchange.c import export_c
from loopwright.compose.interchange.toolchain import compiler
from loopwright.compose.tracing.graph.operations import TABLE

pytestmark = [
    pytest.mark.usefixtures("run_c"),
    pytest.mark.filterwarnings("ignore:.*will smear that"),
    pytest.mark.filterwarnings("ignore::loopwright.compose.AccuracyWarning"),
]


def chain(**parts):
    d = Diagram()
    d.series(parts)
    return d


def loop(controller):
    d = Diagram()
    d.series({"r": Step(0.2), "c": controller, "plant": TransferFunction([1], [1, 2, 1])}, "c")
    return d


def gap(d, folder, t_end=3.0, dt=0.05, params=None, solver="rk4", engine="python", **options):
    """The greatest difference of any output between a diagram and the block of its C."""
    code = export_c(d, folder, dt=dt, solver=solver, **options)
    twin = Diagram()
    twin.add("c", code.block())
    own = {f"c.code.{name}": value for name, value in (params or {}).items()}
    ours = simulate(d, t_end, dt, params=params, solver=solver, engine=engine)
    theirs = simulate(twin, t_end, dt, params=own, engine="python")
    assert_array_equal(ours.t, theirs.t)
    return max(abs(ours[name] - theirs[f"c.{name}"]).max() for name in twin.blocks["c"].outputs)


def test_a_main_program_gives_the_closed_form_and_may_change_parameters(tmp_path, run_c):
    code = export_c(PID(2.0, 3.0, on_error=True, period=0.2), tmp_path, dt=0.1, name="pi")
    body = """in.u = 1;
    for (int k = 0; k < 6; k++) {
        if (k == 4) p.kp = 5;
        pi_output(&s, &p, &in, &out);
        if (pi_step(&s, &p, &in, &out) != PI_OK) return 1;
        printf("%.17g\\n", out.y);
    }"""
    assert_allclose(run_c(code, body).ravel(), [2, 2, 2.6, 2.6, 6.2, 6.2], rtol=1e-15)
    assert not re.search(r"alloc|^static [^(\n]*[^)\n];", code.source.read_text(), re.MULTILINE)


def test_a_step_that_got_nan_leaves_the_outputs_and_can_be_tried_again(tmp_path, run_c):
    code = export_c(PID(2.0, 3.0, on_error=True, period=0.1), tmp_path, dt=0.1, name="pi")
    body = """const double errors[] = {1, NAN, 1};
    for (int k = 0; k < 3; k++) {
        in.u = errors[k];
        const int status = (int) pi_step(&s, &p, &in, &out);
        printf("%d %.17g\\n", status, out.y);
    }"""
    assert_allclose(run_c(code, body), [[0, 2], [1, 2], [0, 2.3]])


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-12), ("float", 1e-5)])
def test_the_block_agrees_in_the_loop_for_other_gains(tmp_path, precision, tolerance):
    d = loop(PID(3.0, 2.0, 0.4, upper=2.5, period=0.1))
    other = d.replace("c", export_c(d, tmp_path, dt=0.05, part="c", precision=precision).block())
    run = {"t_end": 2.0, "dt": 0.05, "cases": 5, "params": {"c.kp": (1, 5), "c.kd": (0.1, 1)}}
    assert (
        verify.falsify(
            d, verify.agree(other, "plant.y", tolerance=tolerance), engine="python", **run
        )
        is None
    )


def test_the_block_is_built_from_the_files_so_a_wrong_edit_is_found(tmp_path):
    d = loop(PID(3.0, 2.0, period=0.1))
    code = export_c(d, tmp_path, dt=0.1, part="c")
    code.source.write_text(code.source.read_text().replace("p->ki *", "-p->ki *"))
    other = d.replace("c", code.block())
    assert abs(simulate(other, 2, 0.1)["plant.y"] - simulate(d, 2, 0.1)["plant.y"]).max() > 0.1


def test_every_operation_has_its_value(tmp_path, run_c):
    names = "fabs floor ceil trunc rint sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan "
    names += "arcsin arccos arctan sinh cosh tanh arcsinh arctanh sign negative float32"
    pairs = "add subtract multiply divide less less_equal equal minimum maximum copysign fmod "
    pairs += "power hypot arctan2"
    grid = np.linspace(-1, 1, 9)

    def everything(a, b):
        values = [getattr(np, name)(a) for name in names.split()]
        values += [getattr(np, name)(a, b) for name in pairs.split()]
        values += [np.arccosh(1 + a), math.erf(a), math.erfc(a), np.where(a > b, a, -b)]
        values += [np.searchsorted(grid, a, side) for side in ("left", "right")]
        values += [
            np.interp(b, grid, grid**2 + a),
            a - (b - a),
            a / (b * a),
            np.negative(-a) * -2.0,
        ]
        return np.array(values) * 1.0

    known = {*names.split(), *pairs.split(), "absolute", "arccosh", "erf", "erfc", "where"}
    assert set(TABLE) - known == {"gather", "search", "search_below", "multiply_add"}
    for precision, tolerance in (("double", 1e-14), ("float", 1e-5)):
        code = export_c(blocks.Function(everything), tmp_path, dt=1, precision=precision)
        for_each = 'for (unsigned i = 0; i < sizeof out.y / sizeof *out.y; i++) printf("%.17g ", (double) out.y[i]);'  # noqa: E501
        points = [(0.75, -0.625), (0.25, 0.25)]
        body = "".join(
            f'in.u1 = {a}; in.u2 = {b}; model_step(&s, &p, &in, &out); {for_each} puts("");'
            for a, b in points
        )
        rows = run_c(code, body, ["-Wdouble-promotion"])
        assert_allclose(rows, [everything(*point) for point in points], rtol=tolerance)


def machine():
    changes = [("off", "on", "u > high"), ("on", "off", "elapsed >= 0.33")]
    return blocks.StateMachine(["off", "on"], changes, {"y": {"on": 2}}, constants={"high": 0.7})


def governed(system, port):
    d = chain(u=Sine(frequency=0.31), inner=system)
    d.connect(d.add("gate", Sine(frequency=0.83, phase=0.4)).y, f"inner.{port}")
    return d


def solved():
    d = Diagram(solve_loops=True)
    d.series({"u": Sine(), "e": blocks.Sum("+-"), "f": blocks.Function(lambda u: u**3 + u)}, "e")
    return d


times = np.linspace(0.013, 2.5, 40)
MODELS = {
    "pulses": lambda: chain(u=Pulse(0.013, 0.02, repeat=0.171), lag=Delay(0.123), x=Integrator()),
    "table": lambda: chain(u=blocks.Table(times, np.cos(times * 5)), x=Integrator(0, -0.1, 0.1)),
    "machine": lambda: chain(u=Sine(frequency=0.9), x=Integrator(0.5), m=machine()),
    "rates": lambda: chain(
        u=blocks.Chirp(0.1, 1, 1.23),
        fast=blocks.LowPass(2.0, 2, period=0.1),
        slow=blocks.MovingAverage(9, 0.15),
        limit=blocks.RateLimit(0.4),
    ),
    "network": lambda: chain(u=Sine(np.arange(9) / 9), net=blocks.NeuralNetwork(9, 2, [12, 10])),
    "friction": lambda: chain(u=Sine(2.0, 0.7), mass=blocks.Friction(1.0, 0.5, 0.8)),
    "relay": lambda: chain(u=Sine(frequency=0.7), r=blocks.Relay(-0.3, 0.4), x=Integrator()),
    "enabled": lambda: governed(blocks.enabled(Integrator()), "enable"),
    "triggered": lambda: governed(blocks.triggered(Gain(2.0)), "trigger"),
    "stop": lambda: chain(u=blocks.Ramp(), x=Integrator(), end=blocks.Stop("u > 1.01")),
    "solved": solved,
}
QUICK = ("pulses", "machine", "network", "solved", "stop")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in MODELS]
)
def test_library_blocks_agree_with_the_python_engine(name, tmp_path):
    assert gap(MODELS[name](), tmp_path) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_float_is_near_and_compiles_with_no_hidden_double(name, tmp_path, run_c):
    assert gap(MODELS[name](), tmp_path, precision="float") < 2e-5
    code = export_c(MODELS[name](), tmp_path, dt=0.05, precision="float")
    run_c(code, "", ["-O2", "-Wdouble-promotion", "-Wconversion"])


def test_the_implicit_solver_takes_a_stiff_model_in_float(tmp_path):
    d = chain(u=Step(0.11), lag=blocks.ODE(lambda x, u: 1e4 * (u - x - x**3), 0.0))
    assert gap(d, tmp_path, solver="implicit", precision="float") < 1e-5


def test_jumps_delays_and_starts_follow_their_parameters(tmp_path):
    d = chain(u=Step(0.3), lag=Delay(0.5, 0.1), x=Integrator(0.2))
    params = {"u.time": 0.777, "lag.time": 0.212, "lag.history": -1.0, "x.x0": 3.0}
    assert gap(d, tmp_path, params=params) < 1e-14
    with pytest.raises(SimulationError, match="longer than when exported"):
        gap(d, tmp_path, params={"lag.time": 0.6})


def test_time_in_float_is_still_right_after_a_year(tmp_path, run_c):
    d = chain(wave=Sine(frequency=0.3), area=Integrator())
    d.add("pulse", Pulse(0.0, 0.0105, repeat=0.02))
    code = export_c(d, tmp_path, dt=0.001, precision="float")
    body = """s.internal.step = 31536000000;
    for (int k = 0; k < 40; k++) {
        model_step(&s, &p, &in, &out);
        printf("%.9g %.9g\\n", (double) out.wave.y, (double) out.area.y);
    }"""
    phase = math.tau * 0.3 * np.arange(40) * 0.001
    wanted = np.column_stack([np.sin(phase), (1 - np.cos(phase)) / (math.tau * 0.3)])
    assert_allclose(run_c(code, body), wanted, atol=1e-6)


def test_a_timer_in_float_is_still_right_after_a_year(tmp_path, run_c):
    changes = [("off", "on", "u > 0"), ("on", "off", "elapsed >= 0.0105")]
    code = export_c(
        blocks.StateMachine(["off", "on"], changes), tmp_path, dt=0.001, precision="float"
    )
    body = """s.internal.step = 31536000000;
    for (int k = 0; k < 20; k++) {
        in.u = k == 2;
        if (model_step(&s, &p, &in, &out)) return 1;
        printf("%g\\n", (double) out.state);
    }"""
    assert np.flatnonzero(run_c(code, body)).tolist() == list(range(3, 13))


class Scaled(Block):
    tau: float = 2.0
    gain: float = 3.0
    offset: float = 0.5
    rate: float = dataclasses.field(init=False)
    u = Input()
    y = Output()

    def __post_init__(self):
        object.__setattr__(self, "rate", 1 / self.tau)
        object.__setattr__(self, "hidden", 2 * self.gain)

    def output(self, u):
        return u * self.rate * self.tau**2 + self.hidden * self.gain + self.offset


def test_a_parameter_that_a_constructor_uses_cannot_go_stale(tmp_path, run_c):
    code = export_c(Scaled(), tmp_path, dt=1)
    assert code.fixed.keys() == {"tau", "gain"}
    assert "tau: rate is worked out from it" in code.header.read_text()
    body = 'in.u = 1; p.offset = 1; model_step(&s, &p, &in, &out); printf("%g", out.y);'
    assert run_c(code, body) == 21
    filtered = export_c(blocks.LowPass(2.0), tmp_path, dt=0.01)
    assert "worked out from it" in filtered.fixed["cutoff"]


NAMES = [
    "int",
    "a b",
    "a_b",
    "a-b",
    "θ",
    "速度",
    "2nd",
    "*/ x /*",
    "??/",
    "NAN",
    "_",
    'q"\\\n',
    "t",
]
NAMES += ["internal", "step", "unused", "x" * 300, "x" * 301, "MODEL_DT", "MODEL_H", "sin", "s"]


def test_any_name_stays_a_name(tmp_path, run_c):
    d = Diagram()
    for number, name in enumerate(NAMES):
        d.add(name, Integrator(float(number), labels=[name]))
        d.expose_input(name, f"{name}.u")
        d.expose_output(f"{name}'", f"{name}.y")
    code = export_c(d, tmp_path, dt=0.5)
    body = """in.int_ = 2; in.a_b = 4; in.theta = 6;
    model_step(&s, &p, &in, &out);
    printf("%g %g %g", s.int_.x, s.a_b.x, s.theta.x);"""
    assert run_c(code, body).tolist() == [[1, 4, 7]]
    outer = Diagram()
    outer.add("c", code.block())
    for name in NAMES:
        outer.connect(outer.add(f"one {name}", blocks.Constant(1.0)).y, f"c.{name}")
    result = simulate(outer, 1, 0.5, engine="python")
    assert_allclose([result[f"c.{name}'"][-1] for name in NAMES], 1 + np.arange(len(NAMES)))


@pytest.mark.parametrize("name", ["math", "../up", "int", "Größe", "stage"])
def test_the_files_stay_in_their_folder_under_any_name(name, tmp_path, run_c):
    code = export_c(Gain(2.0), tmp_path / "c", dt=1, name=name)
    assert code.source.parent == tmp_path / "c"
    run_c(code, "", ["-I."])


def test_a_part_keeps_the_shapes_and_units_of_its_wires(tmp_path):
    inner = chain(k=Gain(2.0), noise=blocks.AdditiveNoise(0.1, 0.2))
    inner.expose_input("speed", "k.u")
    inner.expose_output("y", "noise.y")
    d = chain(u=Sine([1.0, 2.0], unit="m/s", labels=["left", "right"]), c=inner)
    code = export_c(d, tmp_path, dt=0.1, part="c")
    assert "double speed[2]; /* m/s; left, right */" in code.header.read_text()
    assert code.noise == ["noise.w"]
    a, b = (simulate(x, 2, 0.1, seed=7, engine="python") for x in (d, d.replace("c", code.block())))
    assert_allclose(a["c.y"], b["c.y"], atol=1e-15)


def test_a_block_with_no_feedthrough_closes_a_loop_with_no_lag(tmp_path):
    d = Diagram()
    d.series(
        {"r": Step(0.2), "e": blocks.Sum("+-"), "c": blocks.UnitDelay(0.1), "k": Gain(0.5)}, "e"
    )
    other = d.replace("c", export_c(d, tmp_path, dt=0.1, part="c").block())
    assert_array_equal(simulate(other, 2, 0.1)["k.y"], simulate(d, 2, 0.1)["k.y"])


def test_a_required_condition_names_its_block(tmp_path):
    d = chain(u=blocks.Ramp(), watch=blocks.Monitor(lambda u: u < 1))
    twin = Diagram()
    twin.add("c", export_c(d, tmp_path, dt=0.25).block())
    with pytest.raises(SimulationError, match="status 16: watch: ") as caught:
        simulate(twin, 2, 0.25)
    assert caught.value.time == 1


class Pipe(Block):
    u = Input()
    y = Output()
    lag = State(0.2)
    past = Delayed("u", "lag")

    def output(self, past):
        return past

    def derivative(self):
        return 0.0


class Quickening(Block):
    y = Output()

    def output(self, t_mid):
        return np.floor(t_mid**2)

    def jumps(self, t_end):
        return np.sqrt(np.arange(t_end**2))


@pytest.mark.parametrize(
    ("diagram", "options", "message"),
    [
        (
            chain(
                a=Sine(), b=blocks.Function(scipy.special.j0), c=blocks.Function(scipy.special.j1)
            ),
            {},
            "(?s)b cannot be exported.*c cannot be exported",
        ),
        (chain(a=Sine(), b=Pipe()), {}, "b cannot be exported.*`longest`"),
        (chain(a=Sine(), b=Delay(0.01)), {}, "b: a delay of 0.01 is shorter"),
        (chain(a=Quickening(), b=Integrator()), {}, "a cannot be exported.*do not repeat"),
        (PID(1.0, period=0.25), {}, "not a multiple of dt"),
        (loop(PID(1.0)), {"part": "plan"}, "Did you mean 'plant'"),
        (loop(PID(1.0)), {"outputs": ["c.z"]}, "no signal 'c.z'"),
        (loop(PID(1.0)), {"precision": "single"}, "no precision 'single'"),
        (loop(PID(1.0)), {"solver": "rk45"}, "no solver 'rk45'"),
        (Diagram(), {}, "no output"),
    ],
)
def test_what_cannot_be_exported_is_named_and_nothing_is_written(
    diagram, options, message, tmp_path
):
    with pytest.raises(DiagramError, match=message):
        export_c(diagram, tmp_path / "c", dt=0.1, **options)
    assert not list(tmp_path.iterdir())


def test_a_file_of_the_user_is_never_replaced(tmp_path):
    (tmp_path / "main.c").write_text("mine")
    with pytest.raises(DataError, match=r"main\.c was not written by loopwright"):
        export_c(Gain(2.0), tmp_path, dt=1, name="main")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_with_no_compiler_only_the_block_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    code = export_c(Gain(2.125), tmp_path, dt=1)
    with pytest.raises(DataError, match="no C compiler was found"):
        code.block()


def test_the_main_program_of_the_manual_prints_what_it_says(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "export.md").read_text(encoding="utf-8")
    (tmp_path / "main.c").write_text(re.findall(r"```c\n(.*?)```", page, re.DOTALL)[0])
    pid = PID(3.0, 2.0, 1.0, lower=-2.5, upper=2.5, period=0.02)
    export_c(pid, tmp_path / "firmware", dt=0.02, name="pid", precision="float")
    arguments = re.findall(r"^cc (.*)", page, re.MULTILINE)[0].split()
    subprocess.run([*compiler(), "-Werror", *arguments, "-o", "main"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "main"], text=True).split()
    assert f"/* {', '.join(printed)} */" in page


class Rounded(Block):
    window: float = 1.04
    u = Input()
    y = Output()

    def __post_init__(self):
        object.__setattr__(self, "count", round(self.window))

    def output(self, u):
        return u * self.count / self.window


def test_a_parameter_is_fixed_if_it_is_rounded_or_its_zeros_order_a_loop(tmp_path):
    assert export_c(Rounded(), tmp_path, dt=1).fixed.keys() == {"window"}
    d = Diagram()
    shift = Gain([[0.0, 0.0], [2.0, 0.0]])
    d.series({"u": Sine([1.0, 2.0]), "e": blocks.Sum("++"), "shift": shift}, "e")
    assert "zeros decide the order" in export_c(d, tmp_path, dt=1).fixed["shift.gain"]


class Leaky(Integrator):
    def derivative(self, x, u):
        return u - x


class Offset(PID):
    def output(self, *values):
        return super().output(*values) + 1.0


def test_a_subclass_is_exported_with_its_own_equations(tmp_path, run_c):
    body = 'in.u = 1; for (int k = 0; k <= 100; k++) model_step(&s, &p, &in, &out); printf("%.17g", out.y);'  # noqa: E501
    assert_allclose(run_c(export_c(Leaky(), tmp_path, dt=0.01), body), 1 - math.exp(-1))
    assert run_c(export_c(Offset(2.0, on_error=True, period=1), tmp_path, dt=1), body) == 3


@pytest.mark.slow
def test_switching_models_keep_their_edges(tmp_path):
    saw = blocks.Sawtooth(2.0, 3.0, offset=-0.5)
    timer = blocks.StateMachine(["a", "b"], [("a", "b", "elapsed >= 0.3"), ("b", "a", "u <= 0")])
    models = [
        chain(duty=Sine(0.6, offset=0.5), pwm=blocks.PWM(70.0, phase=1.0), area=Integrator()),
        chain(saw=saw, sign=blocks.Sign(), area=Integrator()),
        chain(body=blocks.ODE(lambda x: 0.5 - 2 * np.sign(x), 4.4), timer=timer),
    ]
    for index, d in enumerate(models):
        assert gap(d, tmp_path / str(index), t_end=2.95) < 1e-7
