"""The elements of an XML file, read a piece at a time in whatever encoding it was saved."""

from __future__ import annotations

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple, NoReturn
from xml.parsers import expat

from loopwright.compose.errors import DataError
from loopwright.compose.tables.formats import GZIP, encoding_of, first_bytes

# The parser's time grows with the square of a tag's or a comment's length.
MAX_TAG = 10_000_000
CHARACTERS_AT_ONCE = 2**18
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


class XmlElement(NamedTuple):
    """An opening `tag` with its `attributes`, and the `path` and `line` where it stands."""

    path: Path
    line: int
    tag: str
    attributes: dict[str, str]

    def refuse(self, problem: str) -> NoReturn:
        """Raise a `DataError` that says where the element is."""
        raise DataError(f"{self.path}, line {self.line}: {problem}.") from None


def is_markup(path: Path) -> bool:
    """Whether the file holds XML, plain or gzipped, whatever its name."""
    with opened_text(path) as file:
        return file.read(256).lstrip().startswith("<")


def elements(path: Path) -> Iterator[XmlElement]:
    """Each opening tag. A byte that the encoding lacks becomes U+FFFD, harmless in a comment."""
    parser, found = expat.ParserCreate("utf-8"), []

    def start(tag: str, attributes: dict[str, str]) -> None:
        found.append(XmlElement(path, skipped + parser.CurrentLineNumber, tag, attributes))

    def refuse_entity(*_: object) -> NoReturn:
        raise DataError(f"{path} declares XML entities, which are not read. Write them out.")

    parser.StartElementHandler, parser.EntityDeclHandler = start, refuse_entity
    with opened_text(path) as file:
        first = file.read(CHARACTERS_AT_ONCE)
        text = first.lstrip()
        skipped, waiting = first.count("\n", 0, len(first) - len(text)), 0
        try:
            while text:
                parser.Parse(text)
                waiting = 0 if found else waiting + len(text)
                if waiting > MAX_TAG:
                    raise DataError(
                        f"{path} has a tag or comment of over {MAX_TAG} characters. "
                        "Close it, or shorten it."
                    )
                yield from found
                found.clear()
                text = file.read(CHARACTERS_AT_ONCE)
            parser.Parse("", True)
        except expat.ExpatError as error:
            fault = "not valid XML" if text else "not complete XML"
            remedy = "Mend that line" if text else "Let the program that writes it finish"
            raise DataError(
                f"{path}, line {skipped + error.lineno}: this is {fault} "
                f"({expat.ErrorString(error.code)}). {remedy}."
            ) from None
        yield from found


@contextmanager
def opened_text(path: Path) -> Iterator[IO[str]]:
    """An XML file, plain or gzipped, decoded as it was saved."""
    try:
        with gzip.open(path) if first_bytes(path, 2) == GZIP else path.open("rb") as file:
            start = file.read(256)
            file.seek(0)
            # Editors change between the Unicode encodings and leave the declaration as it was.
            declared = match[1].decode() if (match := _DECLARED.match(start)) else "utf"
            encoding = encoding_of(start) if declared.lower().startswith("utf") else declared
            with io.TextIOWrapper(file, encoding, errors="replace") as text:
                yield text
    except (LookupError, UnicodeError):
        raise DataError(f'{path} declares an unknown encoding. Use encoding="UTF-8".') from None
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} is damaged or cut short ({error}). Copy it again.") from error
