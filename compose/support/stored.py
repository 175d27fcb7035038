"""JSON files that state their format and version: policies, networks and counterexamples."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.compose.errors import DataError
from loopwright.compose.support.atomic import atomic_path
from loopwright.compose.support.inputs import mark_input

# An integer with more digits than this is near the end of the range of floats.
MAX_DIGITS = 300


@dataclass(frozen=True)
class JsonFormat:
    """One kind of file. Versions from 1 to `version` are read; migrating them is the caller's job.

    `noun` and `writer` are for messages: what the file holds, and what makes one.
    """

    name: str
    version: int
    noun: str
    writer: str
    max_bytes: int = 10_000_000

    def write(self, path: str | os.PathLike[str], content: Mapping[str, Any]) -> None:
        """Replace the file whole or not at all. Arrays become lists."""
        document = {"format": self.name, "version": self.version, **content}
        text = json.dumps(document, indent=1, default=self._listed)
        with atomic_path(path) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")

    def read(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        """The file's content, with its "format" and "version" checked."""
        data = self._bytes(path)
        if len(data) > self.max_bytes:
            raise self.refusal(path, f"it is over {self.max_bytes // 10**6} MB")
        try:
            document = json.loads(data, parse_int=_integer)
        except (ValueError, RecursionError) as error:
            raise self.refusal(path, f"it is not valid JSON ({error})") from None
        if not isinstance(document, dict) or document.get("format") != self.name:
            raise self.refusal(path, f'its "format" is not "{self.name}"')
        version = document.get("version")
        if type(version) not in (int, float):
            raise self.refusal(path, "it needs its version as a number")
        if version not in range(1, self.version + 1):
            raise DataError(
                f"{path} has format version {version!r}, and this loopwright reads up to "
                f"version {self.version}. Upgrade loopwright."
            )
        return document

    def claims(self, path: str | os.PathLike[str]) -> bool:
        """Whether a file names this format, even if the rest of it is damaged."""
        return f'"{self.name}"' in self._text(path)

    def refusal(self, path: str | os.PathLike[str], cause: str | Exception) -> DataError:
        """The error for a file that cannot be used. A `KeyError` stands for a missing entry."""
        why = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause)[:300].rstrip(".")
        return DataError(
            f"{path} cannot be read as a saved {self.noun}: {why}. Write one with {self.writer}."
        )

    def _bytes(self, path: str | os.PathLike[str]) -> bytes:
        mark_input(path)
        try:
            with Path(path).open("rb") as file:
                return file.read(self.max_bytes + 1)
        except OSError as error:
            raise DataError(f"cannot read {path}: {error.strerror}. Check the path.") from None

    def _text(self, path: str | os.PathLike[str]) -> str:
        data = self._bytes(path)
        return data.decode(json.detect_encoding(data), errors="replace")

    def _listed(self, value: object) -> Any:
        if not isinstance(value, np.ndarray | np.generic):
            raise DataError(
                f"a {self.noun} can be saved with numbers and text, not a {type(value).__name__}."
            )
        return value.tolist()


def _integer(digits: str) -> float:
    """One too long for a float becomes infinite, which the checks of each field refuse."""
    return int(digits) if len(digits) < MAX_DIGITS else float(digits)
