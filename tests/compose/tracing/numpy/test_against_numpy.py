"""The tracer gives what Python and NumPy give, or refuses. It never gives another answer."""

# ruff: noqa: E501

import bisect
import contextlib
import itertools
import math
import warnings

import numpy as np
import pytest
import scipy.special
from scipy import interpolate

from loopwright.blocks import Function, Table
from loopwright.compose import Diagram, simulate
from loopwright.compose.tracing.numpy.symbols import Untraceable
from loopwright.compose.tracing.traced import trace

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.5, -3.0, 2.0, 1000.0, 1e-200, np.inf, -np.inf, np.nan]
NAMES = {
    "np": np,
    "math": math,
    "bisect": bisect,
    "special": scipy.special,
    "GRID": np.array([-1.0, 0.0, 0.0, 1.0, 2.5]),
    "CUBE": np.arange(24.0).reshape(2, 3, 4) ** 2,
    "ORDER": np.array([2, 0, 1]),
    "SPLINE": interpolate.CubicSpline([-1, 0, 0.7, 3], [[1, 0], [2, 1], [0, 5], [4, 1]]),
    "INSIDE": interpolate.PchipInterpolator([-1, 0, 0.7, 2], [1, 2, 0, 4], extrapolate=False),
    "LINE": interpolate.interp1d([-1, 0, 2], [1, 3, 2]),
    "LONG": interpolate.interp1d([-1, 0, 2], [1, 3, 2], fill_value="extrapolate"),
    "HELD": interpolate.interp1d([-1, 0, 2], [1, 3, 2], bounds_error=False, fill_value=(7, 8)),
    "LIST": [3.0, 1.5, -2.0],
    "NESTED": [[1, 2], [3, 4], (5, 6)],
    "MAP": {0: 4.0, 1: 2.0, 2: -1.0},
}

# Each is in a and b, which are scalars, or in the vector x = [a, b, c].
TRACED = """
a + 0.0; 0 + a; a - b; a * 0; a / b; a // b; a % b; divmod(a, b); -a; +a; abs(a); a**2; abs(a)**b; a**(3 * b); a**-1
np.fmod(a, b); np.hypot(a, b); np.arctan2(a, b); np.copysign(a, b); np.logaddexp(a, b); np.sign(a)
np.heaviside(a, b); np.fmin(a, b) + 0; np.fmax(a, b) + 0; np.minimum(a, b) + 0; np.maximum(a, b) + 0
np.floor(np.log10(a)); np.log2(a); np.exp2(a); np.cbrt(a); np.sinc(x); np.rint(a); np.fix(x)
np.round(x, 1); np.round(a, -2); np.isnan(x); np.isinf(x); np.isfinite(x); np.signbit(x / 1e300 == 7)
special.erf(a); special.erfc(x); special.expit(x); np.clip(x, b, 1) + 0; x.clip(min=0.2); np.square(x)
(a > 0) + (b > 0); (a > 0) * (b > 0); (a > 0) + 1; ~(a > 0); (a > 0) ^ (b > 0); (x > 0) @ (x > 0.6)
(float(a) > 0) + (float(b) > 0); -(float(a) > 0); (float(a) > 0) & (b > 0); (x > 0) + (x > 0.6)
np.sum(x > 0); sum(x > 0); np.mean(x > 0); np.cumsum(x > 0); np.diff(x > 0); np.dot(x > 0, x < 1)
np.any(x); np.all(x); (x > 0).any(); any(x > 1); all(v > 0 for v in x); np.count_nonzero(x)
np.logical_and(a, b); np.logical_or(x, 0); np.logical_xor(a, b); np.logical_not(x); np.outer(x > 0, x > 1)
np.array([a > 0, b > 0]) + np.array([True, False]); np.array([a > 0, 1]) + np.array([b > 0, 2])
np.array([a > 0, b > 0], dtype=float) + (a > 0); np.where(x > 0, True, False) + (x > 1); np.max(x > 0) + (a > 0)
x.astype(int); x.astype(bool); x.astype(np.float32); np.float32(a) * 0.1; np.float32(a) / np.float32(b) + b
np.array(x, dtype=int) // 2; np.asarray([a, 1.5], dtype=float); np.array([[a, 1], [2, b]]).T; a.astype(int)
int(a); int(a) // 2; int(a) % 3; int(a) / int(b); int(a) * int(b); -int(a); 1.0 / int(a); 2 ** int(c > 0)
np.int64(c > 0) // np.int64(b > 0); int(a) // int(b); np.zeros_like(x > 0) + (x > 0); np.full(2, a); np.full_like(x, b)
np.full_like(ORDER, np.clip(np.nan_to_num(a), -9, 9)); np.ones(3, dtype=int) * x; np.eye(2) * a; np.r_[a, x, 1]; np.c_[x, x]
float(a) / float(b); float(a) % float(b); float(a) // 2; float(a) ** 2; float(a) ** 0.3; bool(a) + bool(b); not a
round(a); round(a, 1); round(float(a), 2); round(float(a) * 1.07, 2); round(float(a) + 0.005, 2); math.floor(a); math.ceil(a); math.trunc(a)
min(a, b); max(a, b); max(x); min(a, 0, b); max([a, b], key=abs); min(v * v for v in x); a and b; a or b
0 < a <= b; a if a > b else b; 1 if a else 2; sorted([a, b])[0]; a in (0, 1); a == None; isinstance(a, float)
type(float(a)) is float; isinstance(x, np.ndarray); np.isscalar(a); isinstance(a, (int, np.integer)); a.item(); x.tolist()
math.sin(a); math.tan(a); math.sqrt(a); math.log(a); math.log(a, b); math.log10(a); math.log1p(a); math.exp(a)
math.asin(a); math.acosh(a); math.atanh(a); math.atan2(a, b); math.pow(a, 3 * b); math.fmod(a, b); math.hypot(a, b, c)
math.remainder(a, b); bisect.bisect(GRID.tolist(), a); bisect.bisect_left([0, 1], a)
math.copysign(a, b); math.fabs(a); math.erf(a); math.isclose(a, b); math.isnan(a); math.degrees(a); math.prod(x)
1 / (1 + math.exp(a)); max(0, math.sqrt(a)); math.log(a) > 0; math.cosh(a) > 2; math.sqrt(a) if a >= 0 else -1
np.nan_to_num(x); np.nan_to_num([a, b], nan=9.0); np.nan_to_num(x, posinf=2, neginf=b); np.nansum(x) + 0; np.isclose(x, b)
np.maximum([a, b], 0.2); np.sum([a, b]) + 0; np.abs([a, b]); np.concatenate([[a], [1, b]]); np.hstack([a, x]); np.append(x, a)
np.where([a, b], 1, 2); np.select([x > 1, x > 0], [1, x]); np.stack([x > 0, x]); np.block([[a, 1], [0, b]]); np.tile(x, 2)
np.argmax(x); x.argmin(); np.sort(x) + 0; np.argsort(x); np.median(x) + 0; np.max(x) + 0; np.ptp(x) + 0; np.nanmax(x) + 0
np.var(x); x.std(ddof=1); np.average(x, weights=[1, 2, 3]) + 0; np.prod(x); np.cumprod(x); np.polyval([1, 2, 3], x); np.polyval(x, 2)
np.diag(x); np.roll(x, 1); np.flip(x); np.pad(x, 1); np.triu(np.outer(x, x)); np.cross(x, [1, 2, 3]); np.kron([1, 2], x)
np.linalg.norm(x); np.linalg.norm([a, b], 1); np.einsum("i,i", x, x); np.trace(np.diag(x)) + 0; np.convolve(x, [1, 2]) + 0
np.array([1.0, 0.0]) @ [1.0, 1 / b]; np.add.outer(x, [1, 2]); np.sum(x, where=x > 0) + 0; np.gradient(x); np.trapezoid(x) + 0
np.divide(1, x, out=np.zeros(3), where=x != 0); np.piecewise(x, [x < 0], [lambda v: -v, 2.0]); np.repeat(x, 2); np.delete(x, 1)
np.interp(x, GRID, [1, 2, 4, 8, 3]); np.interp(a, [0, 1], [2, 5], left=b, right=7); np.interp(a, [1], [2]) if a == a else 0
np.interp(a, [0, 1, 2], x) + 0; np.interp(a, [0, 1, 2], [1, np.inf, 3]); np.interp(a, [0.2, 0.7], [1, 3], period=2)
SPLINE(np.clip(x, -9, 9)); INSIDE(a); LINE(a); LONG(np.clip(x, -9, 9)); HELD(x); np.poly1d([1, 2, 3])(a)
np.searchsorted(GRID, x); GRID.searchsorted(a, "right"); np.digitize(a, GRID); GRID[int(a)]; x[int(a)]; x[np.argmax(x)] + 0
LIST[int(a)]; NESTED[int(a)][int(b)]; MAP[int(a)]; [a, b, 7][int(c)]; (1, 2)[int(a > 0)]; [3, 4][float(a) > 0]; x[ORDER]; x[ORDER[int(a)]]
CUBE[int(a)]; CUBE[:, int(a)]; CUBE[..., int(a)]; CUBE[int(a), 1:, int(b)]; CUBE[1, (x > 0) * 2]; CUBE[(x > 0) * 1, :, ORDER]; CUBE[:, (x > 0) * 1, int(a)]
np.take(GRID, int(a)); np.take(CUBE, (x > 0) * 5, axis=1, mode="clip"); GRID.take(int(a), mode="wrap"); np.choose(int(a), [b, c, 3]); x[x > 0].sum() + 0
"""
STATEMENTS = """
y = np.zeros(3); y[0] = a; y[1:] += x[:2]
y = np.zeros(2, dtype=int); y[0] = np.clip(np.nan_to_num(a), -9, 9)
y = np.zeros(2); y[0] = a > 0; y[1] = b > 0; y = y[0] + y[1]
y = x > 0; y[0] = b; y = y + y
y = x.copy(); y[y < 0] = 0
y = x.copy(); y[y < 0] *= 2
y = np.ones(3); y[int(a)] = b
y = np.eye(2) * 2; y[0, 1] = a; y = y.T
y = GRID.copy(); z = y[1:]; z[0] = a; z *= 2
y = x * 1; z = np.asarray(y); z += 1
y = x * 1; z = np.array(y); z += 1
y = x * 1; z = y.astype(float); z[0] = 5
y = np.zeros(4); z = np.reshape(y, (2, 2)); z[1, 0] = a
y = np.zeros((2, 2)); np.fill_diagonal(y, a)
y = np.zeros(2); np.add.at(y, [0, 0, 1], x)
y = np.empty(3); np.multiply(x, 2, out=y); np.clip(y, 1, 2, out=y)
y = x * 1; np.nan_to_num(y, copy=False)
y = x * 1; y.sort(); y += 0
y = np.array(a); z = y; z += 1
y = a; z = y; z += 1
y = [a, b]; y.append(c); y = np.array(y[::-1])
y = np.array([0.0, 0.0]); y.fill(a); y[1] = int(b)
"""
MAY_REFUSE = """
x.astype(np.uint8) + 200; np.sin(np.float32(a)); np.sum(x.astype(np.float32)); (1103515245 * int(a) + 12345) % 2**31
int(a) & 1; int(a) << 2; np.sqrt(x > 0); (x > 0) - (x > 1); abs(a * 1j); math.gamma(a); special.gamma(a); math.fsum(x)
np.interp(a, [2, 1, 0], [1, 2, 4]); np.unique(x).sum(); np.nanmean(x); np.percentile(x, 30); np.unwrap(x); np.linalg.eigvalsh(np.diag(x))
np.vectorize(lambda v: v if v > 0 else 0)(x); np.isin(x, [1.0]); np.angle(a); np.real(x); np.imag(x); len(str(a)); np.lexsort([x])
np.nanargmax(x); np.partition(x, 1)[1] + 0; np.isposinf(x); np.ediff1d(x); np.tensordot(x > 0, x > 0, 1); np.nextafter(a, b); np.cov(x)
x.dtype == float; np.ldexp(a, 2); np.flatnonzero(x).sum(); np.histogram(x, [0, 1, 2])[0]; np.linspace(a, 1, 3); np.modf(a); x.view(np.int64)
"""


def expressions(text):
    return [part.strip() for line in text.splitlines() for part in line.split(";") if part.strip()]


def function_of(statements):
    names = dict(NAMES)
    exec(f"def f(x):\n a, b, c = x\n {statements}\n return np.asarray(y)", names)
    return names["f"]


def compare(function, traced):
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for i, pair in enumerate(itertools.product(EDGES, repeat=2)):
            x = np.array([*pair, EDGES[i * 5 % 13]])
            ours = traced.evaluate([x])
            try:
                right = np.ravel(function(x.copy())).astype(float, casting="same_kind").tolist()
            except (ArithmeticError, ValueError, LookupError, TypeError):
                assert not np.isfinite(ours).all(), f"at {x} Python raises, but this gives {ours}"
                continue
            for a, b in zip(map(float, ours), right, strict=True):
                close = b != 0 and math.isclose(a, b, rel_tol=1e-14)
                assert close or repr(a) == repr(b), f"at {x} this gives {ours}, not {right}"


@pytest.mark.parametrize(
    "code", [f"y = {e}" for e in expressions(TRACED)] + STATEMENTS.strip().splitlines()
)
def test_it_traces_to_numpys_answer_at_the_edges(code):
    function = function_of(code)
    compare(function, trace(function, 3))


@pytest.mark.parametrize("expression", expressions(MAY_REFUSE))
def test_it_gives_numpys_answer_or_refuses(expression):
    function = function_of(f"y = {expression}")
    try:
        traced = trace(function, 3)
    except Untraceable as error:
        assert str(error)
    else:
        compare(function, traced)


@pytest.mark.slow
@pytest.mark.parametrize("line", TRACED.strip().splitlines(), ids=lambda line: line[:30])
def test_machine_code_gives_numpys_answer_at_the_edges(line):
    edges, places = np.array(EDGES), np.indices((len(EDGES),) * 2).reshape(2, -1).T
    places = np.c_[places, np.arange(len(places)) * 5 % 13]
    for expression in expressions(line):
        function = function_of(f"y = {expression}")

        def finite(u, function=function):
            y = np.ravel(function(edges[u.astype(int)])) * 1.0
            return np.r_[
                np.nan_to_num(y, nan=12.3, posinf=45.6, neginf=-45.6), np.signbit(y) & (y == 0)
            ]

        rows, right = [], []
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for row in places:
                with contextlib.suppress(ArithmeticError, ValueError, LookupError, TypeError):
                    right.append(finite(row).astype(float, casting="same_kind"))
                    rows.append(row)
            d = Diagram()
            d.add("x", Table(range(len(rows)), rows))
            d.connect("x.y", d.add("f", Function(lambda u, finite=finite: finite(u))).u)
            result = simulate(d, len(rows) - 1, 1)
        assert result.engine_reason == "every block was traced", expression
        np.testing.assert_allclose(result["f.y"], right, rtol=1e-13, err_msg=expression)


def test_linear_algebra_agrees_on_random_matrices():
    def function(a):
        solved = np.linalg.solve(a, np.arange(4.0))
        return np.r_[solved, np.linalg.det(a), np.linalg.matrix_power(a, -2).ravel()]

    traced = trace(function, (4, 4))
    for a in np.random.default_rng(0).normal(size=(10, 4, 4)):
        a[0, 0] = 0
        np.testing.assert_allclose(traced.evaluate([a]), function(a), rtol=1e-9)
