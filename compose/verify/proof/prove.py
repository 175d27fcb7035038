"""Proving a specification for all time, or refuting it with a run."""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from loopwright.compose.core.ports import SignalType
from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, SimulationError, by_name, import_extra
from loopwright.compose.runtime.clock import Clock, common_step
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.simulation.single import simulate
from loopwright.compose.verify.cases.inputs import drive
from loopwright.compose.verify.cases.ranges import (
    Pieces,
    Range,
    Simplex,
    finite_part,
    open_range_of,
    parameter_range,
    parameter_type,
)
from loopwright.compose.verify.display import html_table
from loopwright.compose.verify.falsification.counterexample import Counterexample
from loopwright.compose.verify.falsification.falsify import search_of
from loopwright.compose.verify.falsification.trial import Trial
from loopwright.compose.verify.proof.argument import argue
from loopwright.compose.verify.proof.candidates import linearised
from loopwright.compose.verify.proof.expressions import Unprovable
from loopwright.compose.verify.proof.scope import Scope
from loopwright.compose.verify.proof.system import HybridSystem
from loopwright.compose.verify.spec.formula import TEMPORAL, Formula, parse
from loopwright.compose.verify.spec.logic import normal_form, warn_of_parts_at_start
from loopwright.compose.verify.spec.properties import Agreement

CAVEAT = (
    "A proof is about the equations in real numbers, for as long as their solution exists, "
    "not about the solver's steps in floats."
)
# The share of the time limit for a proof. The rest is for a refutation.
PROVING_SHARE = 0.6
# The steps and the cases of each search for a refutation, when no run is given.
HORIZONS = ((200, 200), (2_000, 200), (20_000, 48), (200_000, 16))
# A step is about this share of the fastest time constant.
STEP_SHARE = 0.2
# The step, if no time constant or period is known.
DEFAULT_STEP = 0.05
# With more states, the time constants are not worked out.
MAX_LINEARISED_STATES = 200
# A run whose states pass this has failed only by overflow.
OVERFLOW = 1e100


@dataclass(frozen=True)
class Proof:
    """The end of an attempt at a proof. It is true only if the specification was proved.

    Attributes
    ----------
    status : str
        "proved", "refuted" or "unknown".
    reason : str
        How it was proved, or why it was not.
    spec : str
    counterexample : Counterexample or None
        The run that refutes it.
    """

    status: str
    reason: str
    spec: str
    counterexample: Counterexample | None = None

    def __bool__(self) -> bool:
        return self.status == "proved"

    def __str__(self) -> str:
        if self.counterexample is not None:
            return f"refuted: {self.counterexample}"
        return f"{self.status}: {self.reason}." + (f" {CAVEAT}" if self else "")

    def _repr_html_(self) -> str:
        rows = [("specification", self.spec), ("reason", self.reason)]
        if (found := self.counterexample) is not None:
            return html_table("Refuted", [*rows, *found._values()], found.notes)
        return html_table(self.status.capitalize(), rows, [CAVEAT] if self else [])


def prove(
    diagram: Diagram,
    spec: str | Agreement,
    *,
    params: Mapping[str, Range | Simplex | None] | None = None,
    inputs: Mapping[str, Range | Pieces | None] | None = None,
    time_limit: float = 20.0,
    t_end: float | None = None,
    dt: float | None = None,
    seed: int = 0,
) -> Proof:
    """Show `always(P)` for all time, for all noise, and for every case in the ranges.

    The proof is about the diagram's equations in real numbers. It includes that they stay defined:
    that nothing is divided by zero, for example. It needs the extra `prove`.

    Parameters
    ----------
    diagram : Diagram
    spec : str
        One or more of `always(P)`, with no time operator in P. Any other can only be refuted.
    params : mapping, optional
        Parameters and initial states, each with `(low, high)`, a `Simplex`, or `None` for a
        state's declared bounds. An end may be infinite.
    inputs : mapping, optional
        Source blocks, exposed inputs or input ports, each with `(low, high)` or `None` for the
        port's bounds. They may take any course within them.
    time_limit : float
        In seconds. The step or the batch of runs that is under way may pass it a little.
    t_end, dt : float, optional
        Those of the runs that look for a refutation. By default the step follows the diagram's
        periods and time constants, and ever longer runs are tried.
    seed : int
        Seeds those runs.

    Returns
    -------
    Proof

    Examples
    --------
    >>> from loopwright.blocks import Constant, TransferFunction
    >>> from loopwright.compose import Diagram, verify
    >>> d = Diagram()
    >>> d.connect(d.add("u", Constant(0.0)).y, d.add("lag", TransferFunction([1], [1, 1])).u)
    >>> verify.prove(d, "always(abs(lag.y) <= 2)", inputs={"u": (-2, 2)}).status
    'proved'
    >>> verify.prove(d, "always(abs(lag.y) <= 1.9)", inputs={"u": (-2, 2)}).status
    'refuted'
    """
    if not isinstance(time_limit, numbers.Real) or not 0 < time_limit < math.inf:
        raise DiagramError(f"time_limit must be a positive number of seconds, not {time_limit!r}.")
    deadline = time.monotonic() + time_limit
    attempt = Attempt(diagram, spec, params, inputs)
    warn_of_parts_at_start(attempt.formula, stacklevel=2)
    proof = attempt.prove(PROVING_SHARE * time_limit)
    return proof if proof else attempt.refute(proof.reason, t_end, dt, seed, deadline)


class Attempt:
    """A specification with its ranges, which are cut to finite ones for runs."""

    def __init__(self, diagram: Diagram, spec: str | Agreement, params: Any, inputs: Any) -> None:
        import_extra("z3", "prove")
        model_of(diagram)
        self._diagram, self._spec = diagram, spec
        self._text = spec.spec if isinstance(spec, Agreement) else spec
        self.formula = parse(self._text)
        params = by_name("params", params, '{"k.gain": (1, 10)}')
        inputs = by_name("inputs", inputs, '{"plant.u": (-1, 1)}')
        self._params = {name: finite_part(given) for name, given in params.items()}
        self._inputs = {name: finite_part(given) for name, given in inputs.items()}
        self._driven, driven = drive(diagram, self._inputs, 1.0, None)
        self._input_limits = {
            f"{each.source}.y": _limits(each.kind, inputs[name], name)
            for name, each in driven.items()
        }
        self._limits = {}
        for name, given in params.items():
            parameter_range(self._driven, name, self._params[name])
            if not isinstance(given, Simplex):
                self._limits[name] = _limits(parameter_type(self._driven, name), given, name)
        self._system: HybridSystem | None = None

    def prove(self, seconds: float) -> Proof:
        """A proof, or "unknown" with the reason. No run is made."""
        began, scope = time.monotonic(), None
        try:
            if isinstance(self._spec, Agreement):
                raise Unprovable("the agreement of two diagrams can only be searched")
            for name in self.formula.signals():
                model_of(self._driven).source(name)
            scope = Scope(self._driven, self._params, self._limits, self._input_limits)
            self._system = HybridSystem(scope)
            how = argue(self._system, self.formula, seconds - (time.monotonic() - began))
        except Unprovable as error:
            reason = str(error)
            if scope and scope.derived:
                reason += (
                    f" ({scope.derived[0]} is computed from a range, and was taken as any number)"
                )
            return Proof("unknown", reason, self._text)
        return Proof("proved", how, self._text)

    def refute(
        self, reason: str, t_end: float | None, dt: float | None, seed: int, deadline: float
    ) -> Proof:
        """A refutation, or "unknown" with this reason and the runs that were tried."""
        kinds = [n for n in normal_form(self.formula).walk() if n.kind in ("eventually", "until")]
        if any(node.value[1] == math.inf for node in kinds):
            return Proof("unknown", f"{reason}; and no run is long enough to refute it", self._text)
        cases, longest = 0, 0.0
        for end, step, budget in self._runs(t_end, dt):
            settings = RunSettings(end, step)
            trial = Trial.of(self._diagram, self._spec, settings, self._inputs, step)
            search = search_of(trial, self._params, budget, seed)
            verdict = search.run(lambda: time.monotonic() > deadline)
            if (found := verdict.counterexample) is not None:
                if search.settled and not _overflowed(found):
                    return Proof("refuted", found._event().rstrip("."), self._text, found)
                doubt = "a run broke it, but overflow or the solver may be the cause"
                return Proof("unknown", f"{reason}; {doubt}", self._text)
            cases, longest = cases + verdict.cases, end
            if time.monotonic() > deadline:
                break
        tried = f"no violation was found in {cases} runs of up to {longest:g} s"
        return Proof("unknown", f"{reason}; {tried}", self._text)

    def _runs(self, t_end: float | None, dt: float | None) -> Iterator[tuple[float, float, int]]:
        nodes = model_of(self._driven).nodes
        periods = {path: node.period for path, node in nodes.items() if node.period is not None}
        dt = self._step([*periods.values(), *([t_end] if t_end else [])]) if dt is None else dt
        Clock(t_end or 0.0, dt, periods)
        if t_end is not None:
            yield t_end, float(dt), HORIZONS[0][1]
            return
        reach = math.ceil(_reach(self.formula) / dt)
        for steps, cases in HORIZONS:
            yield float(_fraction(dt) * (steps + reach)), float(dt), cases

    def _step(self, spans: list[float]) -> float:
        """A round step that follows the fastest mode, and divides these spans."""
        wanted, system = DEFAULT_STEP, self._system
        if system is not None and 0 < len(system.rates) <= MAX_LINEARISED_STATES:
            states = list(system.rates)
            start = linearised(system, [system.start[n] for n in states], [], np.empty(0))[0]
            jacobian = linearised(system, list(system.rates.values()), states, start)[1]
            fastest = np.abs(np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0, neginf=0))).max()
            wanted = STEP_SHARE / fastest if fastest > 1e-9 else wanted
        elif spans:
            wanted = min(spans) / (1 if system is not None else 10)
        decade = 10.0 ** math.floor(math.log10(wanted))
        wanted = max(digit * decade for digit in (1, 2, 5) if digit * decade <= wanted * 1.001)
        windows = [x for n in self.formula.walk() if n.kind in TEMPORAL for x in n.value]
        lags = self._driven.parameters()
        for path, node in model_of(self._driven).nodes.items():
            for delay in node.delays.values():
                wanted = min(wanted, float(lags.get(f"{path}.{delay.time}", wanted)))
        ratios = [_fraction(x) for x in [*spans, *windows] if 0 < x < math.inf]
        return float(common_step(ratios, _fraction(wanted)))


def _fraction(value: float) -> Fraction:
    return Fraction(value).limit_denominator(10**9) or Fraction(value)


def _limits(kind: SignalType, given: Range | Pieces | None, name: str) -> Range:
    return open_range_of(
        kind, (given.low, given.high) if isinstance(given, Pieces) else given, name
    )


def _reach(node: Formula) -> float:
    """How long a run must be for its windows to fit."""
    own = [x for x in node.value if x < math.inf] if node.kind in TEMPORAL else []
    return max(own, default=0.0) + max(map(_reach, node.parts), default=0.0)


def _overflowed(found: Counterexample) -> bool:
    """Whether a run failed only because floats have an end."""
    if found._failure is None:
        return False
    model = model_of(found.diagram)
    states = [f"{p}.{n}" for p, node in model.nodes.items() for n in node.states | node.sampled]
    try:
        simulate(found.diagram, params=found.params, record=states, **found.settings)
    except SimulationError as error:
        rows: Any = error.result
        return any(np.abs(rows[name]).max(initial=0.0) > OVERFLOW for name in rows)
    return False
