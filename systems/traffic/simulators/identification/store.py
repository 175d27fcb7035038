"""A folder of finished runs, from which an interrupted study goes on."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from loopwright.compose import DataError, Diagram, Result, simulate
from loopwright.systems.traffic.simulators.identification.fingerprint import OpaqueCode, fingerprint

# The control periods that are run again to check the folder: enough for traffic to meet the gates.
CHECKED_PERIODS = 3


class Task(NamedTuple):
    """One run: a name for its file, the loop, its seed and the other arguments of `simulate`."""

    name: str
    loop: Diagram
    seed: int
    settings: dict[str, Any]


class RunStore:
    """Keeps each run under the digest of its loop. `tell` gets what the user should know.

    A digest cannot see everything, such as a simulator's version. So the first stored run that is
    asked for is also made again, briefly. If the two differ, no stored run is used.
    """

    def __init__(self, folder: Path, tell: Callable[[str], object]) -> None:
        self._folder, self._tell = folder, tell
        self._digests: dict[Diagram, str | None] = {}
        self._trusted: bool | None = None

    def load(self, task: Task) -> Result | None:
        """The stored run, or `None` if it must be made."""
        if (path := self._path(task)) is None:
            return None
        try:
            stored = Result.load(path)
        except DataError:  # missing or damaged
            return None
        if self._trusted is None:
            self._trusted = _starts_alike(task, stored)
            if not self._trusted:
                self._tell(f"{path} is not what its loop gives now, so every run was made again.")
        return stored if self._trusted else None

    def save(self, task: Task, result: Result) -> None:
        if (path := self._path(task)) is not None:
            result.save(path)

    def _path(self, task: Task) -> Path | None:
        if task.loop not in self._digests:
            try:
                self._digests[task.loop] = fingerprint(task.loop, **task.settings)
            except OpaqueCode as cause:
                self._digests[task.loop] = None
                self._tell(
                    f"Some runs are not kept in {self._folder}: {cause}, where a change could not "
                    "be seen. To keep them, use blocks that can be traced, and give a simulator "
                    "its city as files."
                )
        if (digest := self._digests[task.loop]) is None:
            return None
        stem = re.sub(r"\W+", "-", task.name).strip("-")
        return self._folder / f"{stem}-{task.seed}-{digest}.npz"


def _starts_alike(task: Task, stored: Result) -> bool:
    briefly = task.settings.copy()
    briefly["t_end"] = float(stored.t[min(CHECKED_PERIODS, len(stored.t) - 1)])
    with warnings.catch_warnings(action="ignore"):
        again = simulate(task.loop, seed=task.seed, **briefly)
    return all(
        name in stored and np.allclose(again[name], stored[name][: len(again.t)], equal_nan=True)
        for name in again
    )
