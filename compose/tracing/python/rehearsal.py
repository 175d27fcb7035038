"""Calling code on numbers in a way that leaves no mark: all that it changes is a copy."""

from __future__ import annotations

import collections
import copy
import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from loopwright.compose.tracing.paths import DisturbedState, HiddenState, SideEffect, Untraceable
from loopwright.compose.tracing.python.libraries import Effect, for_library, is_device
from loopwright.compose.tracing.python.proxies import hidden_state_error
from loopwright.compose.tracing.python.reach import CHANGES_SOMETHING, Reach, shared_numpy_state
from loopwright.compose.tracing.python.shadows import Shadows


class Rehearsal(Shadows):
    """Shadows that let a call go on past its effects.

    `effect` is one that the real call would have had. A generator or a device cannot be copied,
    and is taken to give `guess`. `guessed` says whether one was asked.
    """

    def __init__(self, owner: object, guess: float) -> None:
        self._owner = owner
        self._reach: Reach | None = None
        super().__init__()
        self.guess = np.float64(guess)
        self.effect: SideEffect | None = None
        self.guessed = False
        self.writes.may_fill = False
        # The error that ended it early, and whether its one effect is a write to its copies.
        self._stop: Untraceable | None = None
        self.only_writes = False
        # Whether the real call would have changed something outside Python.
        self.held_back = False

    @property
    def opaque(self) -> bool:
        return self._reach is not None

    @opaque.setter
    def opaque(self, value: bool) -> None:
        # From here on, code may run with no shadows, so only a comparison can show its effects.
        if value and self._reach is None:
            self._reach = Reach(self._owner)

    def run(self, method: str, arguments: list[Any]) -> Any:
        """What a method of the `owner` returns."""
        # SciPy's distributions draw from NumPy's shared generator, out of the shadows' sight.
        saved, before = np.random.get_state(legacy=False), shared_numpy_state()
        try:
            result = getattr(self.of(self._owner), method)(*arguments)
            if self._stop:
                raise self._stop
            return result
        finally:
            if shared_numpy_state() != before:
                np.random.set_state(saved)
                self.note(hidden_state_error("draws random numbers (declare a Random)"))
            try:
                self.writes.refuse_state()
            except SideEffect as effect:
                self.only_writes = self.effect is None
                self.note(effect)
            if self._reach and self._reach.has_changed():
                self.effect, self.only_writes = DisturbedState(CHANGES_SOMETHING), False

    def note(self, effect: SideEffect) -> None:
        if not isinstance(self.effect, HiddenState):
            self.effect = effect

    def _give_up(self, error: Untraceable) -> NoReturn:
        self._stop = error
        if isinstance(error, SideEffect):
            self.note(error)
            self.held_back = True
        raise error

    def _lock(self, lock: object) -> Any:
        return _IdleLock(lambda: _Inert(self), lambda: self.note(hidden_state_error("uses a lock")))

    def _changing(self, value: Any, what: str) -> Any:
        def twin() -> Any:
            try:
                return _Inert(self) if is_device(value) else copy.deepcopy(value)
            except (TypeError, copy.Error):
                return _Inert(self)

        return _Noting(twin, lambda: self.note(hidden_state_error(what)))

    def _log(self, logger: object) -> Any:
        return _Noting(lambda: _Inert(self), lambda: self.note(SideEffect("it writes to a log")))

    def _array(self, array: np.ndarray) -> Any:
        if not array.flags.writeable:
            return array
        twin = array.copy()
        self.writes.copies.append(("an array", lambda: twin.tobytes() == array.tobytes()))
        return twin

    def _container(self, value: Any) -> Any:
        kind = type(value)
        if kind is dict:
            twin: Any = {key: self.of(item) for key, item in value.items()}
        else:
            bound = [value.maxlen] if kind is collections.deque else []
            twin = kind(value if kind is set else map(self.of, value), *bound)

        def items() -> list[object]:
            return [len(twin), *twin, *(twin.values() if kind is dict else ())]

        size, *was = items()
        self.writes.copies.append(
            (
                f"a {kind.__name__}",
                lambda: len(twin) == size and all(map(operator.is_, was, items()[1:])),
            )
        )
        return twin

    def _cached(self, function: Any) -> Any:
        return self.of(function.__wrapped__)

    def _call_with_effect(self, effect: Effect, call: Callable[[], Any]) -> Any:
        self.note(effect.error)
        self.held_back |= isinstance(effect.error, HiddenState) and not effect.is_harmless
        return call() if effect.is_harmless else _Inert(self)

    def _call_library(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        options = {name: for_library(value) for name, value in options.items()}
        return function(*map(for_library, arguments), **options)


class _Noting:
    """Stands for something that changes whenever it is used, and passes each use on to a twin."""

    def __init__(self, make: Callable[[], Any], note: Callable[[], None]) -> None:
        self._make, self._note, self._twin = make, note, None

    def _used(self) -> Any:
        self._note()
        if self._twin is None:
            self._twin = self._make()
        return self._twin

    def __getattr__(self, name: str) -> Any:
        return getattr(self._used(), name)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._used())

    def __next__(self) -> Any:
        return next(self._used())

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._used()(*arguments, **options)

    def __enter__(self) -> Any:
        return self._used()

    def __exit__(self, *details: object) -> None:
        return None


class _IdleLock(_Noting):
    """A `with` leaves a lock as it was."""

    def __enter__(self) -> bool:
        return True


class _Inert:
    """Stands for a file, a device or a generator. Its methods do nothing, and give a guess."""

    def __init__(self, rehearsal: Rehearsal) -> None:
        self._rehearsal = rehearsal

    def __call__(self, *arguments: object, **options: object) -> np.float64:
        self._rehearsal.guessed = True
        return self._rehearsal.guess

    __next__ = __call__

    def __getattr__(self, name: str) -> _Inert:
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __enter__(self) -> _Inert:
        return self

    def __exit__(self, *details: object) -> None:
        return None
