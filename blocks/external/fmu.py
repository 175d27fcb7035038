"""A Functional Mock-up Unit as a block, through FMPy."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import specialized, vector_shape
from loopwright.blocks.external.fmu_instance import NOT_NUMBERS, UnitInstance, Variable
from loopwright.compose import Block, Input, Output, Resource, SampledState, Signal
from loopwright.compose.errors import import_extra, suggest

# Bounds the size of ports and start values, which a unit's own description states.
MAX_ELEMENTS = 1_000_000


class FMU(Block):
    """An FMI 2 or 3 co-simulation unit. It needs the extra `fmi`, and runs the file's own code.

        y[k] = the unit's outputs, after it has run from t[k−1] to t[k] on the input u[k−1]

    Each run has its own instance, initialised on u[0]. If the unit asks to end, the run stops
    with that row.

    Parameters
    ----------
    path : str or Path
        The .fmu file.
    period : float
        The communication step.
    inputs, outputs : sequence of str, optional
        The variables in `u` and `y`, with arrays laid out by rows. By default, all the numbers
        that the unit declares as such.
    parameters : mapping, optional
        Start values by name: numbers, lists for arrays, or text.
    tolerance : float, optional
        For the unit's own solver. By default, that of its default experiment.
    """

    path: Path
    period: float
    _: KW_ONLY
    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    parameters: Mapping[str, Any] | None = None
    tolerance: float | None = field(default=None, metadata={"setting": True})
    variables: Any = field(init=False, repr=False, metadata={"setting": True})
    description: Any = field(init=False, repr=False, metadata={"setting": True})
    sees_first_input: bool = field(init=False, default=False, repr=False)

    runs_code: ClassVar[bool] = True
    ends_run: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.period(self)
        if self.tolerance is not None and not 0 < checks.as_floats(self.tolerance).sum() < 1:
            checks.refuse(self, f"tolerance must lie between 0 and 1, not {self.tolerance!r}.")
        checks.kind(self, "parameters", Mapping | None, "a dictionary of start values by name")
        checks.store(self, path=Path(self.path).resolve())
        checks.store(self, description=self._describe())
        everything = self.description.modelVariables
        inputs = [variable for variable in everything if variable.causality == "input"]
        settable = [v for v in everything if v.start is not None and v.variability != "constant"]

        def declared(causality: str) -> list[str]:
            numbers = (variable for variable in everything if variable.type not in NOT_NUMBERS)
            return [variable.name for variable in numbers if variable.causality == causality]

        given = declared("input") if self.inputs is None else self.inputs
        variables: dict[str, Any] = {
            "start": self._find("parameter", list(self.parameters or {}), settable),
            "u": self._find("input", given, inputs),
            "y": self._find("variable", self.outputs or declared("output"), everything),
        }
        if not variables["y"]:
            checks.refuse(self, f"{self.path.name} declares no outputs. Name some in outputs=.")
        variables["start"] = [(v, self._start_value(v)) for v in variables["start"]]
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

    def _find(self, role: str, names: Sequence[str], among: Sequence[Any]) -> list[Variable]:
        known, found = {variable.name: variable for variable in among}, []
        for name in [names] if isinstance(names, str) else names:
            if name not in known:
                advice = suggest(name, known)
                checks.refuse(self, f"{self.path.name} has no {role} {name!r}. {advice}")
            variable = known[name]
            if variable.type in NOT_NUMBERS and (role, variable.type) != ("parameter", "String"):
                checks.refuse(self, f"{name} is not a number. List the {role}s to use without it.")
            shape = tuple(self._length(dimension) for dimension in variable.dimensions or ())
            found.append(Variable.described(variable, self.description.fmiVersion, shape))
        if sum(variable.size for variable in found) > MAX_ELEMENTS:
            checks.refuse(self, f"the {role}s have over {MAX_ELEMENTS:,} elements. List fewer.")
        return [variable for variable in found if variable.size]

    def _length(self, dimension: Any) -> int:
        """That of an array along one axis, which a structural parameter may set."""
        if dimension.start is not None:
            return int(dimension.start)
        size = dimension.variable
        length = checks.as_floats((self.parameters or {}).get(size.name, size.start))
        if length.ndim or not 0 <= length <= MAX_ELEMENTS:
            checks.refuse(
                self, f"the size {size.name} takes a whole number up to {MAX_ELEMENTS:,}."
            )
        return int(length)

    def _start_value(self, variable: Variable) -> Any:
        given = (self.parameters or {})[variable.name]
        text = variable.kind == "String"
        values = np.array(given, dtype=object) if text else checks.as_floats(given)
        if text:
            valid = all(isinstance(item, str) for item in values.flat)
        else:
            whole = variable.limits is None or not np.any(values % 1)
            valid = bool(np.isfinite(values).all()) and whole and not isinstance(given, str)
        if not valid or values.shape not in ((), variable.shape, (variable.size,)):
            what = "text" if text else "number" if variable.limits is None else "whole number"
            count = (
                f"{'×'.join(map(str, variable.shape))} values, each one"
                if variable.shape
                else "one"
            )
            checks.refuse(
                self, f"the parameter {variable.name} takes {count} {what}, not {given!r}."
            )
        values = np.broadcast_to(values.ravel(), variable.size)
        try:
            variable.checked(values)
        except ValueError as error:
            checks.refuse(self, f"the parameter {error}.")
        return values

    def _port(self, kind: type, name: str) -> Any:
        variables = self.variables[name]
        units = {variable.unit for variable in variables}
        labels = [label for variable in variables for label in variable.labels]
        unit = units.pop() if len(units) == 1 else None
        return kind(vector_shape(len(labels)), unit=unit, labels=labels)

    def declare(self) -> dict[str, Any]:
        ports = {"y": self._port(Output, "y"), "instance": Resource()}
        if self.variables["u"]:
            ports |= {"u": self._port(Input, "u"), "held": SampledState(0.0, like="u")}
        return ports

    def _lw_eager(self) -> Block:
        return specialized(self, sees_first_input=bool(self.variables["u"]))

    def reads(self, method: str) -> tuple[str, ...]:
        if method != "output":
            return super().reads(method)
        inputs = ("held", "u") if self.sees_first_input else ("held",)
        return ("t", "instance", *(inputs if self.variables["u"] else ()))

    @contextmanager
    def start(self, seed: int) -> Iterator[UnitInstance]:
        stated = getattr(self.description.defaultExperiment, "tolerance", None)
        tolerance = float(self.tolerance or stated or 0) or None
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            import_extra("fmpy", "fmi").extract(self.path, folder)
            instance = UnitInstance(folder, self.description, self.variables["start"], tolerance)
            try:
                yield instance
                instance.close()
            finally:
                instance.close(failed=True)

    def output(
        self, t: Signal, instance: UnitInstance, held: Signal = (), u: Signal = ()
    ) -> Signal:
        inputs = self.variables["u"]
        if not instance.initialised:
            instance.initialise(inputs if self.sees_first_input else [], u)
        elif t > 0:
            instance.write(inputs, held)
            instance.step(t - self.period, self.period)
        return instance.read(self.variables["y"])

    def require(self, instance: UnitInstance) -> Signal:
        return not instance.ended

    def violation(self) -> str:
        return "the unit asked to end"

    def update(self, t: Signal, instance: UnitInstance, u: Signal) -> Signal:
        inputs, outputs = self.variables["u"], self.variables["y"]
        if t == 0 and not self.sees_first_input and np.any(instance.read(inputs) != np.ravel(u)):
            shown = instance.read(outputs)
            instance.initialise(inputs, u)
            if not np.allclose(shown, instance.read(outputs), rtol=1e-9, atol=0):
                warnings.warn(
                    f"the first output of {self.path.name} depends on its first input, which is "
                    "not known before it. The first row is that of the inputs' start values. To "
                    "make the two agree, give those in parameters=.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return u
