"""The variables of a Functional Mock-up Unit, and one running instance of it."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose.errors import import_extra
from loopwright.compose.support.units import difference_of

NOT_NUMBERS = ("String", "Binary", "Clock")
# FMPy changes the working directory while it loads a library, and stays there if that fails.
_LOADING = threading.Lock()


@dataclass(frozen=True)
class Variable:
    """`kind` names FMI's functions that get and set it. Only whole numbers have `limits`."""

    name: str
    reference: int
    kind: str
    shape: tuple[int, ...]
    unit: str | None
    limits: tuple[int, int] | None
    structural: bool

    @classmethod
    def described(cls, variable: Any, version: str, shape: tuple[int, ...]) -> Variable:
        def stated(name: str) -> Any:
            own = getattr(variable, name, None)
            return getattr(variable.declaredType, name, None) if own is None else own

        kind, unit, limits = variable.type, stated("unit") or None, None
        if kind == "Enumeration":
            kind = "Integer" if version.startswith("2") else "Int64"
        if "Int" in kind:
            width = np.iinfo("int32" if kind == "Integer" else kind.lower())
            items = [int(item.value) for item in stated("items") or ()] or [width.min, width.max]
            low, high = stated("min"), stated("max")
            limits = (
                min(items) if low is None else int(low),
                max(items) if high is None else int(high),
            )
        if unit and stated("relativeQuantity") in (True, "true", "1"):
            unit = difference_of(unit)
        structural = variable.causality == "structuralParameter"
        return cls(variable.name, variable.valueReference, kind, shape, unit, limits, structural)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """FMI counts the elements of an array from 1."""
        places = (",".join(str(i + 1) for i in place) for place in np.ndindex(self.shape))
        return [f"{self.name}[{place}]" if place else self.name for place in places]

    def checked(self, value: Any) -> list[Any]:
        """The elements as FMI takes them. Raises `ValueError` for one that would wrap round."""
        values = np.ravel(value).tolist()
        if self.kind == "Boolean":
            return [bool(item) for item in values]
        if self.limits is None:
            return values
        for item in values:
            if not (math.isfinite(item) and self.limits[0] <= round(item) <= self.limits[1]):
                raise ValueError(
                    f"{self.name} takes whole numbers from {self.limits[0]} to {self.limits[1]}, "
                    f"not {item:g}"
                )
        return [round(item) for item in values]


class UnitInstance:
    """One run of a unit that is unpacked in `folder`. It has `ended` once the unit asks to."""

    def __init__(
        self,
        folder: str,
        description: Any,
        starts: Sequence[tuple[Variable, Any]],
        tolerance: float | None,
    ) -> None:
        self._fmpy = import_extra("fmpy", "fmi")
        self._folder, self._description = folder, description
        self._starts, self._tolerance = starts, tolerance
        self._second = description.fmiVersion.startswith("2")
        self.initialised = self.ended = False
        self._unit: Any = None
        self._instantiate()

    def initialise(self, inputs: Sequence[Variable], values: Any) -> None:
        """Start from these inputs, and from the start values of all others. It may be redone."""
        if self.initialised:
            self.close()
            self._instantiate()
        unit = self._unit
        if self._second:
            unit.setupExperiment(tolerance=self._tolerance, startTime=0.0)
        if sizes := [start for start in self._starts if start[0].structural]:
            unit.fmi3EnterConfigurationMode(unit.component)
            for variable, value in sizes:
                self.write([variable], value)
            unit.fmi3ExitConfigurationMode(unit.component)
        for variable, value in self._starts:
            if not variable.structural:
                self.write([variable], value)
        unit.enterInitializationMode(**({} if self._second else {"tolerance": self._tolerance}))
        self.write(inputs, values)
        unit.exitInitializationMode()
        self.initialised = True

    def write(self, variables: Sequence[Variable], values: Any) -> None:
        values, start = np.ravel(values), 0
        for variable in variables:
            own = variable.checked(values[start : start + variable.size])
            getattr(self._unit, f"set{variable.kind}")([variable.reference], own)
            start += variable.size

    def read(self, variables: Sequence[Variable]) -> list[float]:
        found: list[float] = []
        for variable in variables:
            count = [variable.size] if variable.shape else []
            values = getattr(self._unit, f"get{variable.kind}")([variable.reference], *count)
            found += map(float, map(bool, values) if variable.kind == "Boolean" else values)
        return found

    def step(self, start: float, length: float) -> None:
        fmi2 = self._fmpy.fmi2
        try:
            flags = self._unit.doStep(start, length)
        except self._fmpy.fmi1.FMICallException as error:
            discarded = self._second and error.status == fmi2.fmi2Discard
            if not (discarded and self._unit.getBooleanStatus(fmi2.fmi2Terminated)):
                raise
            flags = False, True
        self.ended = bool(flags and flags[1])

    def close(self, failed: bool = False) -> None:
        """Free the unit. One that has failed, or never started, may not be terminated."""
        unit, self._unit = self._unit, None
        if unit is not None:
            if self.initialised and not failed:
                with contextlib.suppress(self._fmpy.fmi1.FMICallException):
                    unit.terminate()
            unit.freeInstance()

    def _instantiate(self) -> None:
        with _LOADING, contextlib.chdir("."):
            self._unit = self._fmpy.instantiate_fmu(self._folder, self._description, "CoSimulation")
        self.initialised = False
