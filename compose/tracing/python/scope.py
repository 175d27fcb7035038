"""The globals of a shadowed function, through which each name gives its shadow."""

from __future__ import annotations

import builtins
import sys
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from loopwright.compose.support import cpython
from loopwright.compose.tracing.numpy.symbols import Symbol, SymbolArray
from loopwright.compose.tracing.paths import SHADOW_MARK, refuse, refuse_if_caught
from loopwright.compose.tracing.python.libraries import is_ours
from loopwright.compose.tracing.python.proxies import MISSING

if TYPE_CHECKING:
    from loopwright.compose.tracing.python.shadows import Shadows

# Python raises these on real objects too, wherever their shadows do.
LOOKUPS = (LookupError, AttributeError, ImportError, OSError, ArithmeticError)


class Globals(dict[str, Any]):
    """The globals of a shadowed function. What it holds itself was written by that function."""

    def __init__(self, shadows: Shadows, real: dict[str, Any]) -> None:
        own = {"__builtins__": vars(builtins) | {"__import__": shadows.load}, SHADOW_MARK: True}
        super().__init__(own | {n: real.get(n) for n in ("__name__", "__package__", "__spec__")})
        self.shadows, self.real, self.size = shadows, real, len(self)
        self.is_ours = is_ours(real.get("__name__"))

    def __missing__(self, name: str) -> Any:
        # An `except` clause looks up the names of its classes while the error is being handled.
        error = sys.exception()
        if error and error is not self.shadows.outside and _may_be_the_tracers(error):
            refuse_if_caught(error)
        value = self._find(name)
        return self.shadows.of(vars(builtins)[name] if value is MISSING else value)

    def _find(self, name: str) -> Any:
        if self.is_ours:
            return self.real.get(name, MISSING)
        value = self.shadows.readings.read(self.real, name)
        return self.shadows.writes.kept.get((id(self.real), name), value)

    # The rest is for code that calls `globals()`.
    def __contains__(self, name: Any) -> bool:
        return super().__contains__(name) or self._find(name) is not MISSING

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> NoReturn:
        refuse("it goes through all of its globals")

    keys = values = items = __iter__


def _may_be_the_tracers(error: BaseException) -> bool:
    """Whether an error that the code is handling might not arise on numbers."""
    if isinstance(error, AttributeError) and type(error.obj) in (Symbol, SymbolArray):
        real = np.float64 if type(error.obj) is Symbol else np.ndarray
        return hasattr(real, error.name or "")
    is_lookup = isinstance(error, LOOKUPS) and not isinstance(error, TypeError | ValueError)
    return not is_lookup and not cpython.arose_in(error, SHADOW_MARK)
