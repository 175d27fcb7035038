"""Users' text as C identifiers, comments and strings, and numbers as literals."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable

import numpy as np

# The longest line of the generated files.
WIDTH = 100
# C99 tells names apart by 63 characters, and a suffix may follow.
MAX_NAME = 60
# The keywords of C and C++, and the macros without arguments of compilers and the usual headers.
_TAKEN = re.compile(
    r"""auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if
    |inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef
    |union|unsigned|void|volatile|while|align(as|of)|and(_eq)?|asm|bit(and|or)|bool|catch|class
    |compl|concept|const(expr|eval|init)|(const|dynamic|reinterpret|static)_cast|decltype|delete
    |co_(await|return|yield)|explicit|export|false|friend|mutable|namespace|new|noexcept|not(_eq)?
    |nullptr|operator|x?or(_eq)?|private|protected|public|requires|static_assert|template|this
    |thread_local|throw|true|try|type(id|name|of|of_unqual)|using|virtual|(w?char\d*|u?int\d+|size)_t
    |errno|linux|unix|i386|std(in|out|err)|math_errhandling|NULL|NAN|INFINITY|EOF|BUFSIZ|MAXFLOAT
    |DOMAIN|OVERFLOW|UNDERFLOW|E(DOM|RANGE|ILSEQ)|(BIG|LITTLE|PDP)_ENDIAN|BYTE_ORDER|CHAR_BIT
    |(HUGE|FP|MATH|FLT|L?DBL|EXIT|SEEK)_[A-Z0-9_]*[A-Z0-9]|M_(E|PI(_\d)?|\d_(SQRT)?PI|LN\d+|LOG\d+E|SQRT[\d_]*\d)
    |(U?INT\w*|U?L?LONG|U?SHRT|[SUW]?CHAR|WINT|SIZE|PTRDIFF|SIG_ATOMIC|RAND|TMP|FOPEN|FILENAME)
    _(MIN|MAX|WIDTH)|fmi3\w*[A-Za-z0-9]""",
    re.VERBOSE,
)


def identifier(text: str) -> str:
    """The nearest name that is safe in C: `θ dot` gives `theta_dot`, and `int` gives `int_`."""
    spelled = "".join(map(_spelled, unicodedata.normalize("NFKD", text)))
    name = re.sub(r"\W+", "_", spelled).lstrip("_")[:MAX_NAME]
    name = name if text.endswith("_") else name.rstrip("_")
    name = name if name[:1].isalpha() else f"n{name}"
    return f"{name}_" if _TAKEN.fullmatch(name) else name


def _spelled(letter: str) -> str:
    if letter.isascii():
        return letter
    words = unicodedata.name(letter, "").split()
    if words[:1] == ["GREEK"]:
        return words[-1].title() if letter.isupper() else words[-1].lower()
    if letter.isalnum():
        return f"u{ord(letter):04x}"
    return "" if unicodedata.combining(letter) else "_"


class NamePool:
    """Hands out C identifiers, each only once."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = set(taken)
        self._counts: dict[str, int] = {}

    def claim(self, text: str) -> str:
        name = stem = identifier(text)
        while name in self.taken:
            self._counts[stem] = self._counts.get(stem, 1) + 1
            name = f"{stem}_{self._counts[stem]}"
        self.taken.add(name)
        return name

    def numbered(self, stem: str) -> str:
        self._counts[stem] = count = self._counts.get(stem, 0) + 1
        name = f"{stem}{count}"
        return self.numbered(stem) if name in self.taken else self.claim(name)


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def comment(text: str) -> str:
    """One line that nothing in the text can end, not even by a trigraph."""
    safe = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable(text))
    return f"/* {safe} */"


def paragraphs(*texts: str) -> list[str]:
    """A comment of several lines. A text that starts with a dash is an item of a list."""
    lines: list[str] = []
    for text in texts:
        item = text.startswith("- ")
        if lines and not item:
            lines.append("")
        indent = "  " if item else ""
        lines += textwrap.wrap(comment(text)[3:-3], WIDTH - 6, subsequent_indent=indent)
    lines = [f"/* {lines[0]}", *(f" * {line}".rstrip() for line in lines[1:])]
    return [*lines[:-1], f"{lines[-1]} */"]


def string(text: str) -> str:
    """A C string literal, cut to 1000 bytes, as compilers limit their length."""
    codes = printable(text).encode()[:1000].decode(errors="ignore").encode()
    plain = (chr(c) if c < 127 and chr(c) not in '"\\?' else f"\\{c:03o}" for c in codes)
    return f'"{"".join(plain)}"'


def literal(value: float, single: bool = False) -> str:
    """In `float`, a number out of range becomes the nearest one that is finite and not zero."""
    if math.isnan(value):
        return "NAN" if single else "(double) NAN"
    if math.isinf(value):
        infinity = "INFINITY" if single else "HUGE_VAL"
        return f"-{infinity}" if value < 0 else infinity
    if not single:
        return repr(float(value))
    limits = np.finfo(np.float32)
    size = value and min(max(abs(value), float(limits.tiny)), float(limits.max))
    return f"{np.float32(math.copysign(size, value))!s}f"


def wrapped(code: str, depth: int) -> list[str]:
    """A statement with no string or comment in it, as indented lines."""
    indent = "    " * depth
    if len(indent) + len(code) <= WIDTH:
        return [indent + code]
    # No line ends inside a cast, an argument or a short bracket.
    glued = re.sub(r"(?<=\(double\)) |(?<=\(float\)) | (?=\*\w)|(?<=const) ", "\0", code)
    glued = re.sub(r"\([^()]{,40}\)", lambda match: match[0].replace(" ", "\0"), glued)
    lines = textwrap.wrap(
        glued,
        WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + "    ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace("\0", " ") for line in lines]
