"""What a model file holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import by_name
from loopwright.compose.results.result import Result
from loopwright.compose.simulation.single import simulate

RUN_SETTINGS = ("t_end", "dt", "solver", "seed", "record", "every", "rtol")


@dataclass(frozen=True, eq=False)
class ModelFile:
    """A diagram with the settings of `simulate`.

    Parameters
    ----------
    diagram : Diagram
        The model.
    t_end, dt, solver, seed, record, every, rtol
        As for `simulate`.
    properties : mapping
        Specifications by name.
    ranges : mapping
        For parameters, the `(low, high)` within which the properties must hold.

    Examples
    --------
    >>> from loopwright.blocks import Constant
    >>> from loopwright.compose import Diagram
    >>> d = Diagram()
    >>> _ = d.add("c", Constant(2.0))
    >>> ModelFile(d, t_end=1.0, dt=0.5).run()["c.y"]
    array([2., 2., 2.])
    """

    diagram: Diagram
    t_end: float
    dt: float
    _: KW_ONLY
    solver: str = "rk4"
    seed: int = 0
    record: Sequence[str] | None = None
    every: int = 1
    properties: Mapping[str, str] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    rtol: float | None = None

    def __post_init__(self) -> None:
        by_name("properties", self.properties, '{"safe": "always(plant.y < 1)"}')
        by_name("ranges", self.ranges, '{"k.gain": (1, 10)}')

    @property
    def settings(self) -> dict[str, Any]:
        """The run settings, as arguments for `simulate`. `rtol` is among them only if it is set."""
        names = [name for name in RUN_SETTINGS if name != "rtol" or self.rtol is not None]
        return {name: getattr(self, name) for name in names}

    def run(
        self,
        *,
        t_end: float | None = None,
        dt: float | None = None,
        solver: str | None = None,
        engine: str | None = None,
        seed: int | None = None,
        params: Mapping[str, Any] | None = None,
        record: Sequence[str] | None = None,
        every: int | None = None,
        rtol: float | None = None,
        substeps: int | None = None,
    ) -> Result:
        """Simulate the diagram.

        Parameters
        ----------
        t_end, dt, solver, engine, seed, params, record, every, rtol, substeps
            As for `simulate`. Each that is not `None` replaces the file's setting.
        """
        options: dict[str, Any] = {"t_end": t_end, "dt": dt, "solver": solver, "engine": engine}
        options |= {"seed": seed, "params": params, "record": record, "every": every, "rtol": rtol}
        options["substeps"] = substeps
        given = {name: value for name, value in options.items() if value is not None}
        return simulate(self.diagram, **self.settings | given)
