"""A case that breaks a specification."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError
from loopwright.compose.results.result import Result
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.settings import RunSettings
from loopwright.compose.runtime.targets import parameter_of
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.atomic import saved
from loopwright.compose.support.stored import JsonFormat
from loopwright.compose.verify.cases.inputs import without_idle_noise
from loopwright.compose.verify.cases.ranges import Pieces
from loopwright.compose.verify.cases.waveform import idle_parameters
from loopwright.compose.verify.display import html_table, with_notes
from loopwright.compose.verify.falsification.trial import Case, Trial
from loopwright.compose.verify.spec.formula import SpecError
from loopwright.compose.verify.spec.properties import Agreement

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = JsonFormat("loopwright-counterexample", 3, "counterexample", "Counterexample.save")
SETTINGS = ("t_end", "dt", "solver", "engine", "every")
# Version 2 added the first of these, and version 3 the second.
OPTIONAL = ("substeps", "rtol")


class Counterexample:
    """A violation that a search found, or a saved one that was run again.

    `simulate(found.diagram, params=found.params, **found.settings)` repeats it.

    Attributes
    ----------
    spec : str
    params : dict
        The shrunk parameters and initial states, and those that shape the inputs.
    seed : int
        The seed of its noise.
    settings : dict
        The other arguments of `simulate`, with the seed. They have `rtol`, `substeps` or a smaller
        `dt` if the search's own step misjudges the case.
    time, signal, robustness : float, str, float
        The first violation, and the margin.
    result : Result
        The specification's signals, and the inputs.
    notes : tuple of str
        What finer steps showed, if they differ.
    """

    def __init__(self, trial: Trial, case: Case, notes: Sequence[str] = ()) -> None:
        self._trial, self.spec, self.notes = trial, trial.spec, tuple(notes)
        model = model_of(trial.diagram)
        self._parameters = {name: parameter_of(model, name) for name in case.params}
        self.params = {
            name: _plain(value, real=self._is_tunable_field(name))
            for name, value in case.params.items()
        }
        self.seed = case.seed
        self.settings = {**trial.settings.arguments(), "seed": case.seed}
        outcome, self.result, self._failure = trial.judge(Case(self.params, self.seed))
        self.time, self.signal, self.robustness = outcome.time, outcome.signal, outcome.robustness

    @cached_property
    def diagram(self) -> Diagram:
        """The diagram with the case's parameters and input sources. `params` adds its states."""
        fields = {name: x for name, x in self.params.items() if self._is_tunable_field(name)}
        return without_idle_noise(self._trial.diagram.with_params(fields), self._trial.inputs)

    def replay(self) -> Result:
        """Run the case again. If the run fails, this gives its rows until then."""
        return self._trial.judge(Case(self.params, self.seed))[1]

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the specification's signals and the inputs, with the violation marked.

        Parameters
        ----------
        path : path, optional
            Where to save the figure.
        """
        figure = self.result.plot()
        for axes in figure.axes:
            axes.axvline(self.time, color="C3", linestyle="--", linewidth=1)
        verb = "breaks the specification" if self.robustness < 0 else "comes closest"
        figure.suptitle(f"{self.signal} {verb} at t = {self.time:g}", parse_math=False)
        return saved(figure, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the case as JSON. The diagram is not in it.

        Parameters
        ----------
        path : path
            The file, which is replaced whole or not at all.
        """
        inputs = {
            name: {"low": each.low, "high": each.high, "pieces": each.pieces}
            for name, each in self._trial.inputs.items()
        }
        FORMAT.write(
            path,
            {
                "spec": self.spec,
                "settings": self.settings,
                "grid": self._trial.grid,
                "inputs": inputs,
                "params": self.params,
            },
        )

    @staticmethod
    def load(
        path: str | os.PathLike[str], diagram: Diagram, *, other: Diagram | None = None
    ) -> Counterexample:
        """Run a saved case. If the diagram has been mended, `robustness` is 0 or more.

        Parameters
        ----------
        path : path
            A file that `save` wrote, in this release or an earlier one.
        diagram : Diagram
            The diagram as it was given to the search, or a changed one.
        other : Diagram, optional
            The second diagram, for a case of `agree`.
        """
        content = FORMAT.read(path)
        try:
            content = _migrated(content)
            options = {name: content["settings"][name] for name in SETTINGS}
            options |= {n: content["settings"][n] for n in OPTIONAL if n in content["settings"]}
            case = Case(dict(content["params"].items()), content["settings"]["seed"])
            spec, grid = content["spec"], content["grid"]
            inputs = {name: _input(each) for name, each in content["inputs"].items()}
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise FORMAT.refusal(path, error) from None
        try:
            settings = RunSettings(**options)
            Clock(settings.t_end, settings.dt, {} if grid is None else {"the inputs": grid})
            spec = spec if other is None else Agreement(other, spec)
            return Counterexample(Trial.of(diagram, spec, settings, inputs, grid), case)
        except DiagramError as error:
            raise DiagramError(*(f"{path}: {problem}" for problem in error.problems)) from error
        except SpecError as error:
            raise SpecError(f"{path}, spec: {error}") from error

    def __str__(self) -> str:
        lines = "".join(f"\n  {name} = {text}" for name, text in self._values())
        return with_notes(f"{self._title()}: {self._event()}{lines}", self.notes)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_table(self._title(), [("what", self._event()), *self._values()], self.notes)

    def _is_tunable_field(self, name: str) -> bool:
        return self._parameters[name].is_field and self._parameters[name].tunable

    def _title(self) -> str:
        return f"{self.spec} {'is violated' if self.robustness < 0 else 'holds in this case'}"

    def _event(self) -> str:
        verb = "breaks it" if self.robustness < 0 else "comes closest"
        where = f"at t = {self.time:g} (robustness {self.robustness:.3g})."
        return self._failure or f"{self.signal} {verb} {where}"

    def _values(self) -> Iterator[tuple[str, str]]:
        """Each value that plays a role, with the labels of its elements."""
        trial, sources = self._trial, {each.source: each for each in self._trial.inputs.values()}
        types, noisy = self.diagram.signals(), Trial.of(self.diagram, "", trial.settings, {}, None)
        for name, value in self.params.items():
            path, _, field = name.rpartition(".")
            if path not in sources:
                yield name, _labelled(value, self._parameters[name].kind.labels)
            elif sources[path].pieces:
                yield (
                    f"{path}.y",
                    _pieces(value, types[f"{path}.y"].labels, trial.settings.t_end),
                )
            elif field not in idle_parameters(self.diagram.blocks[path]):
                yield name, _labelled(value, types[f"{path}.y"].labels)
        if noisy.has("randoms", "resources"):
            yield "seed", str(self.seed)


def _labelled(value: Any, labels: Sequence[str] | None) -> str:
    if not isinstance(value, np.ndarray):
        return str(value)
    if value.size > 1 and len(labels or ()) == value.size:
        pairs = zip(labels or (), value.ravel().tolist(), strict=True)
        return f"[{', '.join(f'{label}: {x}' for label, x in pairs)}]"
    return str(value.tolist())


def _pieces(values: Array, labels: Sequence[str] | None, t_end: float) -> str:
    return ", ".join(
        f"{_labelled(value, labels)} from t = {piece * t_end / len(values):g}"
        for piece, value in enumerate(values)
        if not piece or np.any(value != values[piece - 1])
    )


def _plain(value: Any, real: bool) -> Any:
    """Numbers as floats and arrays. Whole numbers stay so, unless the parameter is `real`."""
    if not isinstance(value, numbers.Real | np.ndarray | list | tuple):
        return value
    try:
        array = np.array(value)
    except ValueError:
        return value
    if array.dtype.kind == "f" or (real and array.dtype.kind in "iu"):
        return array.astype(float) if array.ndim else float(array)
    return value if array.ndim else array.item()


def _migrated(content: dict[str, Any]) -> dict[str, Any]:
    """The content of a file of any version, as that of the latest."""
    if content["version"] == 1:
        edges = content["inputs"].items()
        inputs = {name: {"low": low, "high": high, "pieces": None} for name, (low, high) in edges}
        content |= {"grid": None, "inputs": inputs}
    return content


def _input(entry: Mapping[str, Any]) -> Any:
    edges = entry["low"], entry["high"]
    return edges if entry["pieces"] is None else Pieces(*edges, entry["pieces"])
