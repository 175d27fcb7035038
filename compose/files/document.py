"""Reading TOML within limits, and saying where in it a fault lies."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from loopwright.compose.errors import DataError, LoopwrightError, suggest
from loopwright.compose.support.inputs import mark_input
from loopwright.compose.tables.formats import (
    ZIP,
    encoding_of,
    first_bytes,
    foreign_format,
    is_undecoded,
)

VERSION = 1
# These two bound the time and memory that a file can cost the parser.
MAX_BYTES = 2 * 2**20
MAX_DEPTH = 32

_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_KEY = rf"{_PART}(?:[ \t]*+\.[ \t]*+{_PART})*+"
_LINE_START = re.compile(rf"[ \t]*+(?:(\[\[?)[ \t]*+({_KEY})[ \t]*+\][\]\s]*+(?:#|$)|({_KEY})\s*=)")
# The parser's time and memory grow with the square of a dotted key's length.
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{_PART}[ \t]*+\.[ \t]*+){{{MAX_DEPTH}}}", re.M)
# What messages call each type of value.
_KINDS = {
    dict: "a table",
    list: "a list",
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
}


class FileError(DataError):
    """A fault whose message already says where it is."""


@dataclass(frozen=True)
class Entry:
    """A value in a file, as `tomllib` gives it, with the keys and positions that lead to it."""

    path: Path
    text: str
    value: Any
    keys: tuple[str | int, ...] = ()
    parent: Entry | None = field(default=None, repr=False, compare=False)

    def __contains__(self, key: str) -> bool:
        return key in self.expect(dict)

    def __getitem__(self, key: str) -> Entry:
        if key not in self:
            self.fail(f"{key!r} is missing. Add a line: {key} = ...")
        return self._child(key, self.value[key])

    def get(self, key: str, default: Any) -> Entry:
        """The entry at a key of this table, with the value `default` if it is absent."""
        return self[key] if key in self else self._child(key, default)

    def items(self) -> list[tuple[str, Entry]]:
        """The keys and entries of this table."""
        return [(key, self[key]) for key in self.expect(dict)]

    def elements(self) -> list[Entry]:
        """The entries of this list."""
        return [self._child(*item) for item in enumerate(self.expect(list))]

    def expect(self, *kinds: type) -> Any:
        """The value, which must be of one of these kinds. A whole number is also a float."""
        if type(self.value) is int and int not in kinds and float in kinds:
            return float(self.value)
        if type(self.value) not in kinds:
            wanted = " or ".join(_KINDS[kind] for kind in kinds)
            self.fail(f"expected {wanted}, not {repr(self.value)[:60]}.")
        return self.value

    def texts(self) -> list[str]:
        """A list of names, or one name."""
        if isinstance(self.expect(list, str), str):
            return [self.value]
        return [element.expect(str) for element in self.elements()]

    def allow(self, keys: Collection[str]) -> None:
        """Refuse any other key, so that a misspelt one is never ignored."""
        for key, entry in self.items():
            if key in ("wires", "solve_loops") and key not in keys and self.keys:
                entry.fail("in TOML this belongs to the [table] above it. Move it above them all.")
            if key not in keys:
                entry.fail(f"there is no key {key!r} here. {suggest(key, keys)}")

    def file(self) -> Path:
        """The file that this value names, from the folder of the file that holds it."""
        name = self.expect(str).replace("\\", "/")
        path = self.path.parent / name
        if os.path.islink(self.path) and not os.path.isfile(path):
            path = self.path.resolve().parent / name
        if not os.path.isfile(path):
            self.fail(f"there is no file {path}. Paths start from the model file's folder.")
        mark_input(path)
        return path

    def fail(self, problem: str) -> NoReturn:
        """Raise a `FileError` about this entry."""
        raise FileError(self.describe(problem))

    def describe(self, problem: str) -> str:
        """A message that starts with the file, the line and the keys."""
        line = self._line()
        name = "".join(f"[{k}]" if isinstance(k, int) else f".{k}" for k in self.keys)[1:]
        place = [str(self.path), *([f"line {line}"] if line else []), *([name] if name else [])]
        return f"{', '.join(place)}: {problem}"

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report whatever goes wrong as a fault of this entry: any value can reach a block."""
        try:
            yield
        except (FileError, MemoryError):
            raise
        except Exception as error:
            own = isinstance(error, LoopwrightError)
            problem = str(error) if own else f"these values do not fit ({error})."
            raise FileError(self.describe(problem)) from error

    def _child(self, key: str | int, value: Any) -> Entry:
        return Entry(self.path, self.text, value, (*self.keys, key), self)

    def _line(self) -> int | None:
        """The line that defines the most of this entry's keys."""
        lines = self.text.split("\n")
        best, depth = None, 0
        for number, keys in _definitions(lines):
            shared = min(len(keys), len(self.keys))
            if shared > depth and keys[:shared] == self.keys[:shared]:
                best, depth = number, shared
        if best and depth < len(self.keys) and isinstance(self.value, str):
            later = enumerate(lines[best - 1 :], best)
            return next((number for number, line in later if f'"{self.value}"' in line), best)
        return best


def _definitions(lines: list[str]) -> Iterator[tuple[int, tuple[str | int, ...]]]:
    table: tuple[str | int, ...] = ()
    counts: dict[tuple[str, ...], int] = {}
    for number, line in enumerate(lines, 1):
        if match := _LINE_START.match(line):
            bracket, header, key = match.groups()
            parts = tuple(part.strip("\"'") for part in re.findall(_PART, header or key))
            if bracket == "[[":
                counts[parts] = counts.get(parts, -1) + 1
                table = (*parts, counts[parts])
            elif bracket:
                inside = parts[:1] in counts
                table = (parts[0], counts[parts[:1]], *parts[1:]) if inside else parts
            yield number, table if bracket else table + parts


def read_document(path: str | os.PathLike[str]) -> Entry:
    """The top table of a file whose version this release can read."""
    file = Path(path)
    return parse_document(file, _read_text(file))


def parse_document(file: Path, text: str) -> Entry:
    """The top table of a text, checked as by `read_document`."""
    too_deep = FileError(f"{file} nests more than {MAX_DEPTH} levels deep. Flatten it.")
    if _LONG_KEY.search(text):
        raise too_deep
    try:
        root = Entry(file, text, tomllib.loads(text))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise FileError(_syntax_fault(file, text, str(error))) from None
    level = [root.value]
    for _ in range(MAX_DEPTH):
        _check_decoded(file, text, level)
        nested = (v.values() if type(v) is dict else v for v in level if type(v) in (dict, list))
        level = [value for values in nested for value in values]
        if any(type(value) is int and abs(value) >= 2**63 for value in level):
            root.fail("a whole number has more than 64 bits. Write it like 1e20.")
    if any(type(value) in (dict, list) for value in level):
        raise too_deep
    if "version" not in root:
        root.fail(f"a model file starts with the line: version = {VERSION}")
    if root["version"].expect(int) != VERSION:
        root["version"].fail(f"this loopwright reads version {VERSION}. A later one may read more.")
    return root


def _check_decoded(file: Path, text: str, values: list[Any]) -> None:
    """Bytes that are not UTF-8 do no harm in a comment, but a name or a value needs its letters."""
    for value in values:
        for word in [value] if type(value) is str else value if type(value) is dict else ():
            if is_undecoded(word):
                line = text.count("\n", 0, max(0, text.find(word))) + 1
                raise FileError(f"{file}, line {line}: this is not UTF-8. Save it as UTF-8.")


def _read_text(path: Path) -> str:
    data = first_bytes(path, MAX_BYTES + 1)
    if (found := foreign_format(path)) or data.startswith(ZIP):
        raise FileError(
            f"{path} is {found[0] if found else 'a workbook'}, not a model file. "
            "For one to start from, run: loopwright init"
        )
    if len(data) > MAX_BYTES:
        raise FileError(f"{path} is over {MAX_BYTES >> 20} MiB. Move its tables to data files.")
    try:
        return re.sub(r"\r\n?", "\n", data.decode(encoding_of(data), "surrogateescape"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FileError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None


def _syntax_fault(path: Path, text: str, message: str) -> str:
    match = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", message, re.S)
    if not match:
        return f"{path}: this is not TOML: {message}."
    line = text.split("\n")[int(match[2]) - 1].strip()[:100]
    if path.suffix.lower() in (".csv", ".tsv", ".json", ".xml", ".sumocfg", ".py", ".yaml"):
        return f"{path} is not a model file, which is TOML. For one to start from: loopwright init"
    hints = {
        "^[^#]*[\udc80-\udcff]": "It is not UTF-8. Save it as UTF-8.",
        "[“”‘’]": 'Use straight quotes: ".',
        "[\u00a0\u200b\u202f\ufeff]": "It has an invisible character: type its spaces again.",
        r"=\s*-?\d+,\d": "Write numbers with a decimal point.",
        r"=\s*-?\.\d|\d\.(\s|$)": "A decimal point needs a digit on each side.",
        r"\\": "Write paths with /.",
        r"=\s*[A-Za-z]": "Text goes in quotes, and true and false are in lower case.",
    }
    hint = next((f" {hint}" for sign, hint in hints.items() if re.search(sign, line)), "")
    line = line.encode(errors="replace").decode()
    return f"{path}, line {match[2]}, column {match[3]}: not TOML ({match[1]}).{hint}\n  {line}"


def parse_value(text: str) -> Any:
    """A value as TOML writes it. Else a number or a Boolean as Python writes it, or else text."""
    if text in ("True", "False"):
        return text == "True"
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    with suppress(ValueError):
        return float(text)
    return text
