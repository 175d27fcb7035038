"""A case that breaks a specification."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DataError, DiagramError
from loopwright.compose.results.result import Result
from loopwright.compose.support.atomic import atomic_path, saved
from loopwright.compose.verify.formula import SpecError
from loopwright.compose.verify.trial import Trial, drive
from loopwright.compose.verify.waveform import Waveform

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "loopwright-counterexample", 1
MAX_FILE = 10_000_000
SETTINGS = ("t_end", "dt", "solver", "engine", "seed", "every")


class Counterexample:
    """The `params` of a violation, its `time`, `signal` and `robustness`, and its `result`."""

    def __init__(self, trial: Trial, params: Mapping[str, Any]) -> None:
        self._trial = trial
        self.spec = trial.spec
        self.params = {n: float(v) if np.ndim(v) == 0 else np.array(v) for n, v in params.items()}
        outcome, self.result, self._failure = trial.judge(self.params)
        self.time, self.signal, self.robustness = outcome.time, outcome.signal, outcome.robustness

    def replay(self) -> Result:
        """Run the case again. If the run fails, this gives its rows until then."""
        return self._trial.judge(self.params)[1]

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The specification's signals and the inputs, with the violation marked."""
        figure = self.result.plot()
        for axes in figure.axes:
            axes.axvline(self.time, color="C3", linestyle="--", linewidth=1)
        figure.suptitle(
            f"{self.signal} breaks the specification at t = {self.time:g}", parse_math=False
        )
        return saved(figure, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the case as JSON. The diagram is not in it."""
        trial = self._trial
        content = {"format": FORMAT, "version": VERSION, "spec": self.spec}
        content |= {"settings": trial.settings, "inputs": trial.inputs, "params": self.params}
        text = json.dumps(content, indent=1, default=lambda array: array.tolist())
        with atomic_path(path) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")

    @staticmethod
    def load(
        path: str | os.PathLike[str], diagram: Diagram, *, other: Diagram | None = None
    ) -> Counterexample:
        """Run a saved case on a diagram. If that has been mended, `robustness` is 0 or more."""
        try:
            with Path(path).open("rb") as file:
                data = file.read(MAX_FILE + 1)
            if len(data) > MAX_FILE:
                raise ValueError(f"it is over {MAX_FILE // 10**6} MB")
            content = json.loads(data, parse_int=_whole)
            if not isinstance(content, dict) or content.get("format") != FORMAT:
                raise ValueError("its format is another")
            if content["version"] != VERSION:
                raise ValueError(f"its version is {content['version']!r}; upgrade loopwright")
            settings = {name: content["settings"][name] for name in SETTINGS}
            inputs = {name: (low, high) for name, (low, high) in content["inputs"].items()}
            params = {name: np.array(v, dtype=float) for name, v in content["params"].items()}
            spec = content["spec"]
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise DataError(
                f"{path} cannot be read as a saved counterexample: {cause}. "
                "Give a file that Counterexample.save wrote."
            ) from None
        try:
            for name, within in inputs.items():
                diagram = drive(diagram, name, within)[0]
                other = other and drive(other, name, within)[0]
            return Counterexample(Trial(diagram, spec, settings, inputs, other), params)
        except DiagramError as error:
            raise DiagramError(*(f"{path}: {problem}" for problem in error.problems)) from error
        except SpecError as error:
            raise SpecError(f"{path}, spec: {error}") from error

    def __str__(self) -> str:
        what = self._failure or (
            f"{self.signal} breaks it at t = {self.time:g} (robustness {self.robustness:.3g})."
        )
        # The parts of a waveform that are zero play no role.
        shapes = {f"{path}." for path in self._trial.diagram.blocks if self._is_waveform(path)}
        lines = [
            f"\n  {name} = {np.asarray(value).tolist()}"
            for name, value in self.params.items()
            if np.any(value) or not name.startswith(tuple(shapes))
        ]
        return f"{self.spec} is violated: {what}{''.join(lines)}"

    __repr__ = __str__

    def _is_waveform(self, path: str) -> bool:
        return isinstance(self._trial.diagram.blocks[path], Waveform)


def _whole(digits: str) -> float:
    """A whole number too long for a float becomes infinite, which each setting refuses."""
    return int(digits) if len(digits) < 300 else float(digits)
