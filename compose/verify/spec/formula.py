"""Signal temporal logic as text, and its parser. A specification is never evaluated as code."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

from loopwright.compose.errors import LoopwrightError, suggest

# Longer text is refused, which bounds the work of parsing it.
MAX_LENGTH = 10_000
# Keeps the parser and the monitor within Python's limit of recursion.
MAX_NESTING = 40
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
LOGIC = ("not", "and", "or", "implies", "always", "eventually", "until")
QUANTIFIERS = ("all", "any")
# "release", the negation of "until", appears only in the normal form.
TEMPORAL = ("always", "eventually", "until", "release")
CONNECTIVES = frozenset([*LOGIC, *QUANTIFIERS, *TEMPORAL])
FUNCTIONS = {
    **dict.fromkeys(["abs", "sqrt", "sum", "initial", "change", "rate", "integral"], 1),
    **dict.fromkeys(["lower", "upper", *QUANTIFIERS], 1),
    **dict.fromkeys(["min", "max"], 2),
}
SYNONYMS = {"&&": "and", "&": "and", "||": "or", "|": "or", "!": "not", "->": "implies"}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*(?:\.\w+)*|`[^`]+`)"
    r"|(?P<sign><=|>=|==|!=|->|&&|\|\||\*\*|\S)"
)
# The operators from the loosest to the tightest, for printing.
_LEVELS = [
    ["implies"],
    ["or"],
    ["and"],
    ["until", "release"],
    ["not"],
    COMPARISONS,
    ["+", "-"],
    ["*", "/"],
    ["negative"],
    ["**"],
]
_BINDING = {word: level for level, words in enumerate(_LEVELS) for word in words}
# What to say of a sign that other languages have.
_HINTS = {"=": ". Write == for a mode, or abs(a - b) <= tolerance", "^": ". Write ** for a power"}


class SpecError(LoopwrightError, ValueError):
    """A specification that cannot be read, or cannot be judged on a run."""


@dataclass(frozen=True, eq=False)
class Formula:
    """A node of a specification. `value` is a number, a (signal, element), or a window."""

    kind: str
    parts: tuple[Formula, ...] = ()
    value: Any = None
    depth: int = 0

    @property
    def is_condition(self) -> bool:
        return self.kind in COMPARISONS or self.kind in CONNECTIVES

    @property
    def looks_past_start(self) -> bool:
        return any(node.kind in TEMPORAL for node in self.walk())

    def walk(self) -> Iterator[Formula]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def signals(self) -> list[str]:
        return list(dict.fromkeys(n.value[0] for n in self.walk() if n.kind == "signal"))

    def __str__(self) -> str:
        kind = self.kind
        if kind == "number":
            return f"{self.value:.15g}"
        if kind == "signal":
            name, element = self.value
            return quoted(name) + ("" if element is None else f"[{element}]")
        bounded = kind in TEMPORAL and self.value != (0.0, math.inf)
        word = "{}[{:g}, {:g}]".format(kind, *self.value) if bounded else kind
        if kind not in _BINDING:
            return f"{word}({', '.join(map(str, self.parts))})" if self.parts else word
        texts = []
        for index, part in enumerate(self.parts):
            # A chain of one operator is read from the left, but for these two.
            tighter = _BINDING[kind] + (index > 0 or kind in ("implies", "**"))
            texts.append(f"({part})" if _BINDING.get(part.kind, math.inf) < tighter else str(part))
        if len(texts) == 2:
            return f" {word} ".join(texts)
        return ("-" if kind == "negative" else "not ") + texts[0]


def quoted(name: str) -> str:
    """A signal's name as a specification writes it."""
    plain = re.fullmatch(r"[^\W\d]\w*(\.\w+)*(\[(\w+|[-+, 0-9]+)\])?", name)
    return name if plain else f"`{name}`"


def parse(text: str) -> Formula:
    """The syntax tree of a condition."""
    return _parsed(_checked(text), True)


def parse_number(text: str) -> Formula:
    """The syntax tree of a number, such as a cost."""
    return _parsed(_checked(text), False)


def _checked(text: str) -> str:
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise SpecError(f"a specification is text of at most {MAX_LENGTH} characters.")
    return text


@functools.lru_cache(maxsize=128)
def _parsed(text: str, condition: bool) -> Formula:
    parser = _Parser(text)
    formula = parser.implication()
    parser.expect("")
    if condition and not formula.is_condition:
        parser.fail("this is a number, not a condition. Compare it with <, <=, > or >=", 0)
    if formula.is_condition and not condition:
        parser.fail("this is a condition, not a number. Leave out the comparison", 0)
    return formula


class _Parser:
    """Recursive descent, from the loosest operator to the tightest."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [
            (m.lastgroup, SYNONYMS.get(m.group(), m.group()), m.start())
            for m in _TOKEN.finditer(text)
        ]
        self._tokens.append(("end", "", len(text)))
        self._at = 0
        self._nesting = 0

    def fail(self, problem: str, column: int | None = None) -> NoReturn:
        column = self._tokens[self._at][2] if column is None else column
        start = max(0, column - 60)
        line = re.sub(r"\s", " ", self._text[start : column + 20])
        raise SpecError(f"column {column + 1}: {problem}.\n  {line}\n  {' ' * (column - start)}^")

    def expect(self, word: str) -> None:
        if self._word != word:
            wanted, found = (repr(w) if w else "the end" for w in (word, self._word))
            self.fail(f"expected {wanted}, found {found}{_HINTS.get(self._word, '')}")
        self._take()

    def implication(self) -> Formula:
        left = self._chain(("or",), lambda: self._chain(("and",), self._until))
        if self._word != "implies":
            return left
        column = self._take()[2]
        return self._node("implies", column, left, self._nested(self.implication))

    @property
    def _word(self) -> str:
        return self._tokens[self._at][1]

    def _take(self) -> tuple[str | None, str, int]:
        token = self._tokens[self._at]
        self._at = min(self._at + 1, len(self._tokens) - 1)
        return token

    def _nested(self, rule: Callable[[], Formula]) -> Formula:
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep")
        formula = rule()
        self._nesting -= 1
        return formula

    def _node(self, kind: str, column: int, *parts: Formula, value: Any = None) -> Formula:
        logical = kind in CONNECTIVES
        if any(part.is_condition != logical for part in parts):
            self.fail(f"{kind!r} needs {'conditions' if logical else 'numbers'}", column)
        depth = 1 + max(part.depth for part in parts)
        if depth > 5 * MAX_NESTING:
            self.fail(f"it chains more than {5 * MAX_NESTING} operators. Split it", column)
        return Formula(kind, parts, value, depth)

    def _chain(self, words: tuple[str, ...], operand: Callable[[], Formula]) -> Formula:
        left = operand()
        while self._word in words:
            _, word, column = self._take()
            window = self._window() if word == "until" else None
            left = self._node(word, column, left, operand(), value=window)
        return left

    def _until(self) -> Formula:
        return self._chain(("until",), self._prefix)

    def _prefix(self) -> Formula:
        if self._word not in ("not", "always", "eventually"):
            return self._chain(COMPARISONS, self._sum)
        _, word, column = self._take()
        window = None if word == "not" else self._window()
        return self._node(word, column, self._nested(self._prefix), value=window)

    def _sum(self) -> Formula:
        return self._chain(("+", "-"), lambda: self._chain(("*", "/"), self._power))

    def _power(self) -> Formula:
        """As in Python, -a ** -b ** c is -(a ** (-(b ** c)))."""
        if self._word == "-":
            column = self._take()[2]
            return self._node("negative", column, self._nested(self._power))
        base = self._atom()
        if self._word != "**":
            return base
        column = self._take()[2]
        return self._node("**", column, base, self._nested(self._power))

    def _window(self) -> tuple[float, float]:
        if self._word != "[":
            return 0.0, math.inf
        column = self._take()[2]
        start = self._number()
        self.expect(":" if self._word == ":" else ",")
        end = self._number()
        self.expect("]")
        if not start <= end or start == math.inf:
            self.fail("a window is [start, end], with start <= end", column)
        return start, end

    def _number(self) -> float:
        if self._tokens[self._at][0] != "number" and self._word != "inf":
            self.fail("expected a number, 0 or more")
        return float(self._take()[1])

    def _atom(self) -> Formula:
        kind, word, column = self._take()
        if kind == "number" or word == "inf":
            return Formula("number", value=float(word))
        if word == "(":
            inside = self._nested(self.implication)
            self.expect(")")
            return inside
        if kind != "name" or word in LOGIC:
            self.fail("expected a signal, a number or '('", column)
        if self._word == "(":
            return self._call(word, column)
        element = self._element() if self._word == "[" else None
        return Formula("t") if word == "t" else Formula("signal", value=(word.strip("`"), element))

    def _element(self) -> str:
        """What stands between brackets: a label, a position such as -1, or a row and a column."""
        start = self._take()[2] + 1
        if self._word == "]":
            self.fail("expected a label or a position")
        while self._word not in ("]", ""):
            self._take()
        text = self._text[start : self._tokens[self._at][2]]
        self.expect("]")
        return text.strip().strip("`")

    def _call(self, name: str, column: int) -> Formula:
        if name not in FUNCTIONS:
            hint = suggest(name, [*FUNCTIONS, *LOGIC]).rstrip(".?")
            self.fail(f"there is no function {name!r}. {hint}", column)
        arguments = []
        for opening in "(,"[: FUNCTIONS[name]]:
            self.expect(opening)
            arguments.append(self._nested(self.implication))
        self.expect(")")
        if name in ("lower", "upper") and (arguments[0].kind != "signal" or arguments[0].value[1]):
            self.fail(f"{name!r} takes a whole signal, and gives its declared bound", column)
        return self._node(name, column, *arguments)
