"""The time loop as an LLVM function. It returns to Python for whatever is rare."""

from __future__ import annotations

from enum import IntEnum

from loopwright.compose.compiler.assembly import Index, IRBuilder, scalar
from loopwright.compose.compiler.lowering import Lowering
from loopwright.compose.runtime.layout import RESUME, T_MID, T
from loopwright.compose.runtime.solvers import EXPLICIT


class Stop(IntEnum):
    """Why the loop returned."""

    DONE = 0
    OUTPUT = 1  # an output failed; its row is not recorded
    INSTANT = 2  # a requirement or an update failed
    STEP = 3  # Python must finish this step, from the time in RESUME


# The step is read from and written to `counts[0]`; `counts[1]` is the index of the next jump.
SIGNATURE = (
    "i64 @run(ptr {memory}%m, ptr noalias %table, ptr %noise, ptr %jumps, ptr noalias %counts, "
    "ptr %python, i64 %end, i64 %last, i64 %every, i64 %members, i64 %stride, "
    "double %numerator, double %denominator)"
)


class Loop:
    """With several lanes it never stops: a lane that fails gets NaN in the slot `failed`."""

    def __init__(self, a: IRBuilder, lowering: Lowering, solver: str) -> None:
        self._a, self._lowering, self._solver = a, lowering, solver
        self._layout = lowering.layout
        self._start = lowering.reserve(lowering.states)
        self._total = lowering.reserve(lowering.states)
        self._guard_count = self._layout.guards.stop - self._layout.guards.start
        self._before = lowering.reserve(self._guard_count)
        self.failed = lowering.reserve(1)
        with a.function(SIGNATURE.format(memory="" if lowering.callbacks else "noalias ")):
            self._emit()

    def _emit(self) -> None:
        a, lowering, noise = self._a, self._lowering, self._layout.noise
        first = a.load(0, "%counts", "i64")
        self._jump = a.variable("i64", a.load(1, "%counts", "i64"))
        late = a.offset(a.offset(first, "%every"), -1)
        self._row = a.variable("i64", a.let(f"udiv i64 {late}, %every"))
        with a.count("%end", first) as self._k:
            a.store(0, self._k, "%counts", "i64")
            width = noise.stop - noise.start
            drawn = a.offset(0, a.let(f"sub i64 {self._k}, {first}"), width)
            for i in a.each(width):
                a.store(a.offset(noise.start, i), a.load(a.offset(drawn, i), "%noise"))
            start, end = self._time(self._k), self._time(a.offset(self._k, 1))
            self._set_times(start, self._sub_step(start, end)[1])
            self._kernel("instant", Stop.OUTPUT)
            self._require(lowering.finite, Stop.OUTPUT)
            self._record()
            self._require(lowering.satisfied, Stop.INSTANT)
            with a.when(a.let(f"icmp ne i64 {self._k}, %last")):
                if lowering.kernels["update"]:
                    self._kernel("update", Stop.INSTANT)
                    self._require(lowering.finite, Stop.INSTANT)
                self._integrate(start, end)
        a.store(0, "%end", "%counts", "i64")
        a.do(f"ret i64 {Stop.DONE:d}")

    def _time(self, step: Index) -> str:
        a = self._a
        scaled = a.let(f"fmul double {a.let(f'sitofp i64 {step} to double')}, %numerator")
        return a.let(f"fdiv double {scaled}, %denominator")

    def _sub_step(self, start: str, end: str) -> tuple[str, str]:
        """Where the sub-step from `start` stops, and its middle."""
        a = self._a
        jump = a.load(a.load(0, self._jump, "i64"), "%jumps", "double")
        sooner = a.let(f"fcmp olt double {jump}, {end}")
        stop = a.let(f"select i1 {sooner}, double {jump}, double {end}")
        return stop, a.let(f"fmul double {a.let(f'fadd double {start}, {stop}')}, 0.5")

    def _set_times(self, t: str, middle: str) -> None:
        self._a.store(T, self._a.splat(t))
        self._a.store(T_MID, self._a.splat(middle))

    def _stop_if(self, condition: str, why: Stop, restore: bool = False) -> None:
        a = self._a
        with a.when(condition):
            if restore:
                self._copy(self._layout.x.start, self._start, self._lowering.states)
            a.do(f"ret i64 {why:d}\n{a.fresh()}:")

    def _kernel(self, name: str, why: Stop) -> None:
        a = self._a
        worked = a.let(f"call i1 @{name}(ptr %m, i64 {self._k}, ptr %python)")
        if self._lowering.callbacks:
            self._stop_if(a.let(f"xor i1 {worked}, true"), why)

    def _fail_if(self, condition: str, why: Stop) -> None:
        a = self._a
        if a.lanes == 1:
            self._stop_if(condition, why, restore=why == Stop.STEP)
        else:
            a.store(self.failed, a.select(condition, a.number(float("nan")), a.load(self.failed)))

    def _require(self, slot: int, why: Stop) -> None:
        self._fail_if(self._a.compare("oeq", self._a.load(slot), self._a.number(0)), why)

    def _copy(self, target: int, source: int, count: int) -> None:
        a = self._a
        for i in a.each(count):
            a.store(a.offset(target, i), a.load(a.offset(source, i)))

    def _record(self) -> None:
        a, lowering = self._a, self._lowering
        row = a.load(0, self._row, "i64")
        due = a.let(f"icmp eq i64 {self._k}, {a.offset(0, row, '%every')}")
        with a.when(a.let(f"or i1 {due}, {a.let(f'icmp eq i64 {self._k}, %last')}")):
            with a.count(1 if a.lanes == 1 else "%members") as lane:
                start = a.offset(a.offset(0, row, lowering.width), lane, "%stride")
                for i in a.each(lowering.width):
                    slot = a.offset(lane, a.offset(lowering.row, i), a.lanes)
                    a.store(a.offset(start, i), a.load(slot, kind="double"), "%table", "double")
            a.store(0, a.offset(row, 1), self._row, "i64")

    def _integrate(self, first: str, end: str) -> None:
        a, lowering = self._a, self._lowering
        a.store(RESUME, a.splat(first))
        if self._solver not in EXPLICIT and lowering.states:
            return self._stop_if("true", Stop.STEP)
        now = a.variable("double", first)
        if not lowering.instant_gives_rates:
            self._kernel("rates", Stop.STEP)
        with a.forever() as done:
            start = a.load(0, now, "double")
            stop, _ = self._sub_step(start, end)
            self._guards(self._layout.guards.start, self._before, restore=False)
            if lowering.states:
                self._stages(start, stop)
            a.store(T, a.splat(stop))
            self._guards(self._before, self._layout.guards.start, restore=True)
            if lowering.kernels["constrain"]:
                self._kernel("constrain", Stop.STEP)
                self._require(lowering.finite, Stop.STEP)
            a.break_if(a.let(f"fcmp oeq double {stop}, {end}"), done)
            a.store(0, a.offset(a.load(0, self._jump, "i64"), 1), self._jump, "i64")
            a.store(0, stop, now, "double")
            a.store(RESUME, a.splat(stop))
            self._set_times(stop, self._sub_step(stop, end)[1])
            self._kernel("rates", Stop.STEP)
        self._kernel("tail", Stop.STEP)

    def _guards(self, earlier: int, keep: int, restore: bool) -> None:
        if not self._guard_count:
            return
        a, now = self._a, self._lowering.guards
        self._kernel("guards", Stop.STEP)
        for i in a.each(self._guard_count):
            was_above = a.compare("ogt", a.load(a.offset(earlier, i)), a.number(0))
            guard = a.load(a.offset(now, i))
            fell = a.let(f"and i1 {was_above}, {a.compare('ole', guard, a.number(0))}")
            is_nan = a.compare("uno", guard, guard)
            self._stop_if(a.let(f"or i1 {fell}, {is_nan}"), Stop.STEP, restore)
        self._copy(keep, now, self._guard_count)

    def _stages(self, start: str, stop: str) -> None:
        """The stages of a sub-step, given the rates at its start."""
        a, lowering = self._a, self._lowering
        stages, x = EXPLICIT[self._solver], self._layout.x.start
        h = a.let(f"fsub double {stop}, {start}")
        bad = a.variable(a.integer, a.whole(0))
        for number, (_, weight) in enumerate(stages):
            last = number + 1 == len(stages)
            reach = h if last else a.let(f"fmul double {h}, {scalar(stages[number + 1][0])}")
            span = a.splat(reach)
            for i in a.each(lowering.states):
                slope = a.load(a.offset(lowering.rates, i))
                total = a.arithmetic("fmul", a.number(weight), slope)
                if number:
                    total = a.arithmetic("fadd", a.load(a.offset(self._total, i)), total)
                else:
                    a.store(a.offset(self._start, i), a.load(a.offset(x, i)))
                change = a.arithmetic("fmul", span, total if last else slope)
                value = a.arithmetic("fadd", a.load(a.offset(self._start, i)), change)
                a.store(a.offset(x, i), value)
                if last:
                    infinite = a.compare("ueq", a.intrinsic("fabs", value), a.number(float("inf")))
                    flag = a.let(f"zext {a.bit} {infinite} to {a.integer}")
                    either = a.let(f"or {a.integer} {a.load(0, bad, a.integer)}, {flag}")
                    a.store(0, either, bad, a.integer)
                else:
                    a.store(a.offset(self._total, i), total)
            if not last:
                a.store(T, a.splat(a.let(f"fadd double {start}, {reach}")))
                self._kernel("rates", Stop.STEP)
        failed = a.let(f"icmp ne {a.integer} {a.load(0, bad, a.integer)}, {a.whole(0)}")
        self._fail_if(failed, Stop.STEP)
