"""Straight-line Python that calls blocks' methods in order, for the Python engine.

Looping over calls and their arguments costs more than most methods do. The source holds only
numbered names, and no text of the user's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import runs_user_code
from loopwright.compose.model.equations import BoundCall, BoundLoop, Step, Values
from loopwright.compose.model.node import DELAYED
from loopwright.compose.runtime.faults import fault_of, guarded
from loopwright.compose.runtime.layout import Layout

# Up to this length, Python adds the elements of a vector faster than NumPy does.
SHORT = 32
# The names that the generated source may use.
HELPERS = {"ndarray": np.ndarray, "float64": np.float64, "empty": np.empty, "fault_of": fault_of}


class Routine:
    """The source of `run(t, t_mid, x, tick=None)`, which makes the calls in `outputs`.

    With calls in `gathered`, it then makes those and returns their results as one vector. With
    none, it stores every output in `values`, and returns their sum as a quick test for NaN.

    The states come from `x`, or from `values` if `settled`, as does any signal that it does not
    compute. For a sampled block it calls `tick(bound)`, and for a loop or a delay `work_out`.
    """

    def __init__(
        self,
        layout: Layout,
        outputs: Sequence[Step],
        gathered: Sequence[BoundCall] = (),
        settled: bool = False,
    ) -> None:
        self._layout, self._keeps = layout, not gathered
        self._bound_calls: list[Step] = [*outputs, *gathered]
        self._constants: dict[str, Any] = HELPERS | {"FLOAT": np.dtype(float)}
        self._variables: dict[str, str] = {}
        self._unchanging: list[BoundCall] = []
        read = {source for bound in self._bound_calls for source in bound.sources}
        lines = [] if settled else list(self._unpack(read))
        for index, bound in enumerate(outputs):
            lines += self._output(index, bound)
        if gathered:
            lines += self._gather(len(outputs), gathered)
        else:
            lines += self._total(outputs)
        source = [
            "def run(t, t_mid, x, tick=None):",
            "  at = None",
            "  try:",
            *(f"    {line}" for line in lines),
            "  except Exception as error:",
            "    if at is None: raise",
            "    raise fault_of(bound_calls[at], error) from error",
        ]
        self._code = compile("\n".join(source), "<loopwright routine>", "exec")

    def bind(
        self, blocks: Mapping[str, Block], values: Values, work_out: Callable[..., Any]
    ) -> Callable[..., Any]:
        names: dict[str, Any] = self._constants | {
            "values": values,
            "bound_calls": self._bound_calls,
            "blocks": blocks,
            "work_out": work_out,
        }
        for index, bound in enumerate(self._bound_calls):
            names[f"method{index}"] = getattr(blocks[bound.call.path], bound.call.method, None)
        for bound in self._unchanging:
            values.update(zip(bound.targets, guarded(bound, blocks, []), strict=True))
        exec(self._code, names)
        return names["run"]

    def _constant(self, value: object) -> str:
        name = f"c{len(self._constants)}"
        self._constants[name] = value
        return name

    def _variable(self, signal: str) -> str:
        return self._variables.setdefault(signal, f"v{len(self._variables)}")

    def _value(self, signal: str) -> str:
        return self._variables.get(signal) or f"values[{self._constant(signal)}]"

    def _assign(self, signal: str, expression: str) -> str:
        kept = f"values[{self._constant(signal)}] = " if self._keeps else ""
        return f"{self._variable(signal)} = {kept}{expression}"

    def _unpack(self, read: set[str]) -> Iterator[str]:
        for name in ("t", "t_mid"):
            if self._keeps or name in read:
                yield self._assign(name, f"float64({name})")
        for name in self._layout.equations.states:
            if self._keeps or name in read:
                shape = self._layout.slots[name][1]
                folded = f".reshape({self._constant(shape)})" if len(shape) > 1 else ""
                yield self._assign(name, f"x[{self._place(name, self._layout.x)}]{folded}")

    def _place(self, name: str, within: slice) -> str:
        where = self._layout.where(name)
        start, stop = where.start - within.start, where.stop - within.start
        return self._constant(slice(start, stop) if self._layout.slots[name][1] else start)

    def _output(self, index: int, bound: Step) -> Iterator[str]:
        if isinstance(bound, BoundLoop) or bound.call.method == DELAYED:
            yield "at = None"
            if isinstance(bound, BoundLoop) and bound.held:
                yield f"if tick: tick(bound_calls[{index}])"
            arguments = ", ".join(map(self._value, bound.sources))
            yield f"found = work_out(bound_calls[{index}], t, t_mid, [{arguments}])"
            yield from (self._assign(name, f"found[{i}]") for i, name in enumerate(bound.targets))
            return
        if bound.call.path in self._layout.periods:
            yield f"at = None; tick(bound_calls[{index}])"
            return
        is_users = runs_user_code(self._layout.model.blocks[bound.call.path])
        if not (bound.sources or is_users):
            self._unchanging.append(bound)
            return
        yield from self._call(index, bound)
        for i, (name, shape) in enumerate(zip(bound.targets, bound.shapes, strict=True)):
            yield self._assign(name, f"y{i}.copy()" if is_users and shape else f"y{i}")

    def _gather(self, first: int, bound_calls: Sequence[BoundCall]) -> Iterator[str]:
        region = self._layout.guards if bound_calls[0].call.method == "guard" else self._layout.x
        yield f"gathered = empty({region.stop - region.start})"
        for index, bound in enumerate(bound_calls, first):
            yield from self._call(index, bound)
            for i, (name, shape) in enumerate(zip(bound.targets, bound.shapes, strict=True)):
                flat = ".ravel()" if len(shape) > 1 else ""
                yield f"gathered[{self._place(name, region)}] = y{i}{flat}"
        yield "return gathered"

    def _total(self, bound_calls: Sequence[Step]) -> Iterator[str]:
        yield "total = 0.0"
        for bound in bound_calls:
            for name, shape in zip(bound.targets, bound.shapes, strict=True):
                short = len(shape) == 1 and shape[0] <= SHORT
                form = "sum({}.tolist())" if short else "{}.sum()" if shape else "{}"
                yield f"total += {form.format(self._value(name))}"
        yield "return total"

    def _call(self, index: int, bound: BoundCall) -> Iterator[str]:
        """`BoundCall.apply`, into y0, y1, ..., with a short way for results that already fit."""
        model, path = self._layout.model, bound.call.path
        results = "".join(f"y{i}, " for i in range(len(bound.shapes)))
        arguments = [self._value(source) for source in bound.sources]
        yield f"at = {index}"
        if bound.reshapes:
            block = f"blocks[{self._constant(path)}]"
            yield f"{results}= bound_calls[{index}].apply({block}, [{', '.join(arguments)}])"
            return
        # The tests check that the project's own blocks leave their arguments alone.
        if runs_user_code(model.blocks[path]):
            arrays = (name in model.types and model.types[name].shape for name in bound.sources)
            arguments = [
                f"{a}.copy()" if array else a for a, array in zip(arguments, arrays, strict=True)
            ]
        yield f"returned = method{index}({', '.join(arguments)})"
        fit = f"{results}= bound_calls[{index}].fitted(returned)"
        if len(bound.shapes) == 1:
            yield "y0 = returned"
        else:
            yield f"if type(returned) is tuple and len(returned) == {len(bound.shapes)}:"
            yield f"  {results}= returned"
            yield f"else: {fit}"
        tests = []
        for i, shape in enumerate(bound.shapes):
            if shape:
                form = f"y{i}.dtype is FLOAT and y{i}.shape == {self._constant(shape)}"
                tests.append(f"type(y{i}) is ndarray and {form}")
            elif bound.call.method.startswith("output"):
                yield f"if type(y{i}) is float: y{i} = float64(y{i})"
                tests.append(f"type(y{i}) is float64")
            else:
                tests.append(f"isinstance(y{i}, float)")
        yield f"if not ({' and '.join(tests)}): {fit}"
