"""A Functional Mock-up Unit as a block, through FMPy."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import vector_shape
from loopwright.compose import Block, Input, Output, Resource, SampledState, Signal
from loopwright.compose.errors import import_extra, suggest

# FMPy changes the working directory while it loads a library.
_LOADING = threading.Lock()


@dataclass(frozen=True)
class _Variable:
    name: str
    reference: int
    kind: str
    unit: str | None

    def get(self, instance: Any) -> float:
        return float(getattr(instance, f"get{self.kind}")([self.reference])[0])

    def set(self, instance: Any, value: float) -> None:
        if self.kind == "Boolean":
            value = bool(value)
        elif not self.kind.startswith(("Real", "Float")):
            value = round(value)
        getattr(instance, f"set{self.kind}")([self.reference], [value])


class FMU(Block):
    """An FMI 2 or 3 co-simulation unit. It needs the extra `fmi`, and runs the file's own code.

    y[k] = the unit's outputs, after it has run from t[k−1] to t[k] on the input u[k−1]

    `inputs` and `outputs` list the variables in `u` and `y`: by default, all that the unit
    declares as such. `parameters` sets start values by name. Each run has its own instance.
    """

    path: Path
    period: float
    _: KW_ONLY
    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    parameters: Mapping[str, float] | None = None
    variables: Any = field(init=False, repr=False, metadata={"setting": True})
    description: Any = field(init=False, repr=False, metadata={"setting": True})

    runs_code: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.period(self)
        checks.store(self, path=Path(self.path).resolve())
        checks.store(self, description=self._describe())
        everything = self.description.modelVariables
        inputs = [variable for variable in everything if variable.causality == "input"]
        outputs = [variable.name for variable in everything if variable.causality == "output"]
        settable = [v for v in everything if v.start is not None and v.variability != "constant"]
        given = [variable.name for variable in inputs] if self.inputs is None else self.inputs
        variables = {
            "u": self._find("input", given, inputs),
            "y": self._find("variable", self.outputs or outputs, everything),
            "start": self._find("parameter", list(self.parameters or {}), settable),
        }
        if not variables["y"]:
            checks.refuse(self, f"{self.path.name} declares no outputs. Name some in outputs=.")
        for name, value in (self.parameters or {}).items():
            if not isinstance(value, Real) or not np.isfinite(float(value)):
                checks.refuse(self, f"the parameter {name} takes one number, not {value!r}.")
        checks.store(self, variables=variables)

    def _describe(self) -> Any:
        fmpy = import_extra("fmpy", "fmi")
        try:
            description = fmpy.read_model_description(self.path, validate=False)
            platforms = fmpy.supported_platforms(self.path)
        except Exception as error:  # FMPy raises plain exceptions
            checks.refuse(self, f"cannot read {self.path} as an FMU: {error}")
        if description.coSimulation is None or description.fmiVersion.startswith("1"):
            checks.refuse(self, f"export {self.path.name} again, as FMI 2 or 3 co-simulation.")
        if fmpy.platform not in platforms:
            checks.refuse(
                self,
                f"{self.path.name} has no binary for {fmpy.platform}. Export it for this platform, "
                "or build its sources with `fmpy compile`.",
            )
        return description

    def _find(self, role: str, names: Sequence[str], among: Sequence[Any]) -> list[_Variable]:
        known, found = {variable.name: variable for variable in among}, []
        for name in [names] if isinstance(names, str) else names:
            if name not in known:
                advice = suggest(name, known)
                checks.refuse(self, f"{self.path.name} has no {role} {name!r}. {advice}")
            variable = known[name]
            kind = variable.type
            if kind in ("String", "Binary", "Clock") or variable.dimensions:
                checks.refuse(
                    self, f"{name} is not one number. List the {role}s to use without it."
                )
            if kind == "Enumeration":
                kind = "Integer" if self.description.fmiVersion.startswith("2") else "Int64"
            unit = variable.unit or getattr(variable.declaredType, "unit", None)
            found.append(_Variable(name, variable.valueReference, kind, unit))
        return found

    def _port(self, kind: type, name: str) -> Any:
        variables = self.variables[name]
        units = {variable.unit for variable in variables}
        return kind(
            vector_shape(len(variables)),
            unit=units.pop() if len(units) == 1 else None,
            labels=[variable.name for variable in variables],
        )

    def declare(self) -> dict[str, Any]:
        ports = {"y": self._port(Output, "y"), "instance": Resource()}
        if self.variables["u"]:
            ports |= {"u": self._port(Input, "u"), "held": SampledState(0.0, like="u")}
        return ports

    def reads(self, method: str) -> tuple[str, ...]:
        if method == "output" and not self.variables["u"]:
            return "t", "instance"
        return super().reads(method)

    @contextmanager
    def start(self, seed: int) -> Iterator[Any]:
        fmpy = import_extra("fmpy", "fmi")
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            with _LOADING:
                instance = fmpy.instantiate_fmu(
                    str(fmpy.extract(self.path, folder)), self.description, "CoSimulation"
                )
            try:
                if self.description.fmiVersion.startswith("2"):
                    instance.setupExperiment(startTime=0.0)
                for variable in self.variables["start"]:
                    variable.set(instance, (self.parameters or {})[variable.name])
                instance.enterInitializationMode()
                instance.exitInitializationMode()
                yield instance
                # A unit that has failed may be freed, but not terminated.
                with suppress(fmpy.fmi1.FMICallException):
                    instance.terminate()
            finally:
                instance.freeInstance()

    def output(self, t: Signal, instance: Any, held: Signal = ()) -> Signal:
        if t > 0:
            for variable, value in zip(self.variables["u"], np.ravel(held), strict=True):
                variable.set(instance, value)
            flags = instance.doStep(t - self.period, self.period)
            if flags and flags[1]:
                raise RuntimeError("the unit asked to end the simulation")
        return [variable.get(instance) for variable in self.variables["y"]]

    def update(self, u: Signal) -> Signal:
        return u
