"""Choosing parameters for the least cost, over uncertain cases and under a specification."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, NotDifferentiable, SimulationError
from loopwright.compose.model.effects import warn_of_runs
from loopwright.compose.runtime.settings import RunSettings, check_choice, check_seed, check_whole
from loopwright.compose.simulation.single import simulate
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.progress import Progress, Show, showing
from loopwright.compose.tuning import optimisers
from loopwright.compose.tuning.box import SearchBox
from loopwright.compose.tuning.ranking import FAILS, VIOLATES, Ranking
from loopwright.compose.tuning.trials import Cases, Trials
from loopwright.compose.tuning.tuned import Tuned, TuningError
from loopwright.compose.verify.falsification.falsify import Verdict, search
from loopwright.compose.verify.spec.formula import parse

METHODS = ("auto", "descent", "adam", "evolution")
# Up to this many numbers, a spread of candidates covers the box to some use.
MAX_EXPLORED = 24
# The least size of that spread.
EXPLORED = 64
# Descent starts from this many of its best candidates.
STARTS = 3
# The reported cost comes from this many fresh cases for each case of the search.
FRESH_PER_CASE = 4
# The constraint cases start with this many that are spread over the ranges.
SPREAD_CONSTRAINTS = 8
# And with every corner, if `over` has at most this many numbers.
MAX_CORNERS_OF = 4
# The most rounds of improving a candidate and attacking it.
MAX_ROUNDS = 10
# The falsifier's budget in each attack.
ATTACK_CASES = 300
# A probe that gains this share of the cost shows that descent missed something.
MISLED = 2e-3


def tune(
    diagram: Diagram,
    cost: str,
    params: Mapping[str, Any],
    *,
    t_end: float,
    dt: float,
    over: Mapping[str, Any] | None = None,
    subject_to: str | None = None,
    seed: int = 0,
    solver: str = "rk4",
    method: str = "auto",
    steps: int = 500,
    cases: int = 32,
    progress: Progress = None,
) -> Tuned:
    """Find the parameters with the least mean cost. Ctrl-C gives the best so far.

    Parameters
    ----------
    diagram : Diagram
        The loop. Its own values are the starting point.
    cost : str
        A number in the specification language, read at the last row.
    params : dict
        The ``(low, high)`` of each parameter to choose. For an array, each limit is one number
        or an array. `None` leaves a limit, or both, open.
    t_end, dt : float
        The length of a run, and its step.
    over : dict, optional
        The ``(low, high)`` of uncertain parameters. The cost is the mean over these, and over
        the seeds of any noise.
    subject_to : str, optional
        A specification that must hold throughout `over`. The falsifier attacks each winner, and
        the search goes on with its counterexample.
    seed : int
        The seed of the search and of its cases.
    solver : str
        As in `simulate`.
    method : {"auto", "descent", "adam", "evolution"}
        Quasi-Newton descent on fixed cases, Adam on new cases at each step, or differential
        evolution, which needs no gradient. "auto" takes Adam for over 24 numbers with anything
        uncertain, and otherwise descent, or evolution where the gradient fails.
    steps : int
        The most iterations of each search. Adam takes them all.
    cases : int
        How many cases make a mean, if anything is uncertain.
    progress : bool or callable, optional
        Whether to show a bar; by default on a terminal. A function is told the share that is done.

    Returns
    -------
    Tuned
        With `params`, `diagram`, and the `cost` on fresh cases beside `start_cost`.

    Raises
    ------
    TuningError
        If no candidate meets the specification, or every run fails.

    Examples
    --------
    >>> from loopwright.blocks import Gain, Integrator
    >>> d = Diagram()
    >>> x, k = d.add("x", Integrator(1.0)), d.add("k", Gain(-0.2))
    >>> d.connect(x.y, k.u)
    >>> d.connect(k.y, x.u)
    >>> cost = "integral(4 * x.y * x.y + k.y * k.y)"
    >>> round(tune(d, cost, {"k.gain": (-9, 0)}, t_end=10, dt=0.01).params["k.gain"], 2)
    -2.0
    """
    settings = RunSettings(t_end, dt, solver)
    check_seed(seed)
    check_choice("method", method, METHODS)
    check_whole("steps", steps)
    check_whole("cases", cases)
    box = SearchBox(diagram, params)
    ranges = SearchBox(diagram, {} if over is None else over, "over")
    if not box.size:
        raise DiagramError('name a parameter to tune, such as {"pid.kp": (0, 20)}.')
    if not ranges.bounded.all():
        raise DiagramError("over: each range needs a finite low and high.")
    for name in box.full_names.keys() & ranges.full_names.keys():
        raise DiagramError(f"{name} is in both params and over. It is either chosen or uncertain.")
    if subject_to is not None and not parse(subject_to).looks_past_start:
        raise DiagramError(
            f"subject_to would be judged at t = 0 alone. Write always({subject_to})."
        )
    trials = Trials(diagram, cost, subject_to, box, ranges, settings)
    with showing(progress) as show:
        tuned = _Tuning(trials, method, steps, cases, seed, show).run()
    warn_of_runs(model_of(diagram), "tuning")
    return tuned


class _Tuning:
    def __init__(
        self,
        trials: Trials,
        method: str,
        steps: int,
        cases: int,
        seed: int,
        show: Show,
    ) -> None:
        self._trials, self._box, self._steps, self._show = trials, trials.box, steps, show
        self._random = random = np.random.default_rng(seed)
        self._few = self._box.size <= MAX_EXPLORED
        self._auto = method == "auto"
        needs_adam = not self._few and (trials.uncertain or trials.spec is not None)
        self._method = ("adam" if needs_adam else "descent") if self._auto else method
        self._why, self._exact, self._share = "", True, 0.0
        self._fresh = trials.cases(FRESH_PER_CASE * cases, random)
        constraint_cases = None if trials.spec is None else self._first_constraint_cases()
        self._ranking = Ranking(
            trials, trials.cases(cases, random), constraint_cases, self._show_progress
        )
        self._verdict: Verdict | None = None

    def run(self) -> Tuned:
        ranking, box = self._ranking, self._box
        try:
            ranking.rate(np.clip(box.start, box.low, box.high)[None])
            if (self._few and self._method != "adam") or ranking.merits[0] >= FAILS:
                ranking.rate(box.explore(max(EXPLORED, 16 * min(box.size, 16)), self._random))
            if ranking.merits[0] >= FAILS:
                cause = self._trials.failure or "the cost is not finite."
                if isinstance(cause, DiagramError):
                    raise cause
                raise TuningError(f"every candidate failed, the last like this: {cause}")
            passed = self._search()
        except KeyboardInterrupt:
            if not len(ranking.merits):
                raise
            unchecked = (
                "" if ranking.constraint_cases is None else " The falsifier has not passed it."
            )
            warnings.warn(
                f"tuning was interrupted: this is its best so far.{unchecked}", stacklevel=3
            )
            self._verdict = None
            return self._result(interrupted=True)
        self._show_progress(1.0)
        best = self._result()
        if not passed:
            nearest = ", ".join(f"{n} = {v:.4g}" for n, v in best.params.items() if np.ndim(v) == 0)
            raise TuningError(
                f"no candidate meets the specification. The nearest ({nearest or 'see .best'}) "
                f"fails like this: {self._verdict}\nWiden the ranges in params, or relax it.",
                best,
            )
        self._warn(best)
        return best

    def _search(self) -> bool:
        """Improve the best candidate until the falsifier finds nothing. Gives whether it passed."""
        ranking = self._ranking
        for attempt in range(MAX_ROUNDS):
            self._improve(STARTS if attempt == 0 and self._few else 1)
            if ranking.constraint_cases is None:
                return True
            if attempt == 0 and ranking.merits[0] < VIOLATES:
                self._allow_for_rows()
            broken = self._attack(ranking.points[0])
            if broken is None:
                return True
            if ranking.merits[0] >= VIOLATES:
                return False
            if attempt:
                # Ask for more than was missing, or each round would find a smaller violation.
                least = np.minimum(
                    *(
                        self._trials.margins(ranking.points[:1], broken, f)[0, 0]
                        for f in (False, True)
                    )
                )
                ranking.safety = ranking.safety - np.where(np.isfinite(least), least.clip(max=0), 0)
            if attempt < MAX_ROUNDS - 1:
                ranking.add_constraint_cases(broken)
        return False

    def _allow_for_rows(self) -> None:
        """A winner on the limit crosses it between the rows, so keep that far inside."""
        ranking = self._ranking
        assert ranking.constraint_cases is not None
        margins = self._trials.margins(ranking.points[:1], ranking.constraint_cases, finer=True)
        least = margins[0].min(axis=0)
        if (excess := np.where(np.isfinite(least), -least.clip(max=0), 0)).any():
            ranking.safety = ranking.safety + 3 * excess
            ranking.add_constraint_cases(ranking.constraint_cases[:0])
            self._improve(1)

    def _improve(self, starts: int) -> None:
        ranking, random, steps = self._ranking, self._random, self._steps
        try:
            if self._method == "descent":
                for number, start in enumerate(ranking.points[:starts]):
                    self._show_progress((number + 1) / (starts + 2))
                    optimisers.descend(ranking, start, steps)
                if self._auto and self._few:
                    gain = optimisers.probe(ranking, random)
                    if (
                        gain > MISLED
                        or ranking.merits[0] >= VIOLATES
                        or optimisers.is_rough(ranking)
                    ):
                        self._why = ", and evolution where that stalled"
                        optimisers.evolve(ranking, steps, random)
            elif self._method == "adam":
                optimisers.train(ranking, steps, random, self._exact, self._show_progress)
            else:
                optimisers.evolve(ranking, steps, random)
        except NotDifferentiable as error:
            if self._method == "descent" and not self._auto:
                raise
            self._method = "evolution" if self._auto and self._few else "adam"
            self._exact, self._why = False, f", without a gradient: {str(error).rstrip('.')}"
            self._improve(starts)

    def _first_constraint_cases(self) -> Cases:
        """A few cases and the corners of `over`, where most specifications are at their worst."""
        over = self._trials.over
        constraint_cases = self._trials.cases(SPREAD_CONSTRAINTS, self._random)
        if not 0 < over.size <= MAX_CORNERS_OF:
            return constraint_cases
        corners = over.at(np.array([*itertools.product((0.0, 1.0), repeat=over.size)]))
        return constraint_cases + Cases(corners, np.resize(constraint_cases.seeds, len(corners)))

    def _attack(self, point: Array) -> Cases | None:
        """The worst case that can be found for a candidate, if it breaks the specification."""
        trials, over, random = self._trials, self._trials.over, self._random
        assert self._ranking.constraint_cases is not None
        cases = self._ranking.constraint_cases + trials.cases(len(self._fresh), random)
        worst, margin = self._worst(point, cases)
        if margin >= 0:
            self._verdict = self._falsify(point, over.low, over.high, int(worst.seeds[0]))
            if (found := self._verdict.counterexample) is None:
                return None
            worst = Cases(over.joined(found.params)[None], np.array([found.seed]))
        # A counterexample is shrunk until it barely fails. The worst case nearby teaches more.
        for radius in optimisers.PROBE_RADII if over.size else ():
            moved = worst.points + radius * over.width * random.normal(size=(15, over.size))
            near = Cases(np.clip(moved, over.low, over.high), np.repeat(worst.seeds, 15))
            worst = self._worst(point, worst + near)[0]
        verdict = self._falsify(point, worst.points[0], worst.points[0], worst.seeds[0], 1)
        self._verdict = self._verdict if verdict.holds and margin >= 0 else verdict
        return worst

    def _worst(self, point: Array, cases: Cases) -> tuple[Cases, float]:
        margins = self._trials.margins(point[None], cases)[0].min(axis=1)
        return cases[[margins.argmin()]], margins.min()

    def _falsify(
        self, point: Array, low: Array, high: Array, seed: int, cases: int = ATTACK_CASES
    ) -> Verdict:
        trials, box = self._trials, self._box
        assert trials.spec is not None
        ranges = {n: (v, v) for n, v in box.named(point).items() if n not in box.fields}
        highs = trials.over.named(high)
        ranges |= {name: (value, highs[name]) for name, value in trials.over.named(low).items()}
        diagram = box.applied(trials.diagram, point)
        with warnings.catch_warnings(action="ignore"):
            verdict = search(
                diagram,
                trials.spec,
                params=ranges,
                seed=int(seed),
                cases=cases,
                **trials.settings.arguments(),
            )
        trials.runs += verdict.cases
        return verdict

    def _result(self, interrupted: bool = False) -> Tuned:
        trials, box, point = self._trials, self._box, self._ranking.points[0]
        cost, start_cost = (trials.costs(p[None], self._fresh).mean() for p in (point, box.start))
        return Tuned(
            box.named(point),
            float(cost),
            float(start_cost),
            box.applied(trials.diagram, point),
            self._verdict,
            self._method + self._why,
            trials.runs,
            np.reshape(self._ranking.history, (-1, 2)),
            interrupted,
        )

    def _warn(self, best: Tuned) -> None:
        """Warn of what would make the winner a poor one to use."""
        trials, ranking = self._trials, self._ranking
        if not np.isfinite(best.cost):
            text = f"the best candidate fails on a fresh case: {trials.failure} Raise cases."
            warnings.warn(text, stacklevel=4)
        elif (
            len(ranking.merits) > 2 and not np.ptp(ranking.merits) and best.cost == best.start_cost
        ):
            names = ", ".join(best.params)
            warnings.warn(f"the cost did not change with {names}. Check the wiring.", stacklevel=4)
        # A search can exploit the solver's error, and a single run warns of that.
        params = best.params | trials.over.named(self._fresh.points[0])
        params = {name: value for name, value in params.items() if name not in self._box.fields}
        with contextlib.suppress(SimulationError):
            simulate(
                best.diagram,
                params=params,
                seed=int(self._fresh.seeds[0]),
                **trials.settings.arguments(),
            )

    def _show_progress(self, share: float | None = None) -> None:
        # A search has no known length, so each batch takes the bar a little nearer its end.
        creep = 0.0 if self._method == "adam" else 0.01 * (0.95 - self._share)
        self._share = max(self._share + creep, share or 0.0)
        passing = self._ranking.merits[0] < VIOLATES
        state = f"cost {self._ranking.cost:.5g}" if passing else "no candidate passes yet"
        self._show(self._share, f"Tuning: {state}")
