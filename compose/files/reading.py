"""Loading a model file."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, Message, suggest
from loopwright.compose.files.columns import check_column_units
from loopwright.compose.files.document import Entry, read_document
from loopwright.compose.files.model_file import RUN_SETTINGS, ModelFile
from loopwright.compose.files.registry import Importable, known_types
from loopwright.compose.files.values import ARROW, DIAGRAM_KEYS, SUBSYSTEM, diagram_from
from loopwright.compose.files.values import block_from as block_from
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.recording import Recording
from loopwright.compose.runtime.settings import RunSettings, check_seed

# Bounds the work that a file can ask for.
MAX_BLOCKS = 10_000
# No more faults than these are shown at once.
MAX_PROBLEMS = 20


def load_model(path: str | os.PathLike[str], *, imports: Iterable[Importable] = ()) -> ModelFile:
    """Read and validate a model file. It runs no code but that of `imports`.

    Parameters
    ----------
    path : path
        A TOML file.
    imports : iterable
        Modules, their names, .py files or classes, whose blocks the file may use.

    Examples
    --------
    >>> from importlib.resources import files
    >>> model = load_model(files("loopwright.cli") / "starters" / "loop.toml")
    >>> model.run(params={"k.gain": 18.0})["plant.y"][-1].round(2)
    np.float64(0.9)
    """
    return model_from(read_document(path), known_types(imports))


def model_from(root: Entry, types: Mapping[str, type]) -> ModelFile:
    """The validated model that a file describes."""
    if "study" in root:
        root["study"].fail("this is a study, not a diagram. Read it with load_study.")
    root.allow(["version", "run", *DIAGRAM_KEYS, "properties", "ranges"])
    if _count_blocks(root) > MAX_BLOCKS:
        root.fail(f"it has more than {MAX_BLOCKS} blocks. Build such a diagram in Python.")
    run = root["run"]
    run.allow(RUN_SETTINGS)
    diagram = diagram_from(root, types)
    with root.blamed():
        problems = _problems(diagram)
    if problems:
        shown = [_culprit(root, problem).describe(problem) for problem in problems[:MAX_PROBLEMS]]
        raise DiagramError(*shown)
    model = ModelFile(
        diagram,
        run["t_end"].expect(float),
        run["dt"].expect(float),
        solver=run.get("solver", ModelFile.solver).expect(str),
        seed=run.get("seed", ModelFile.seed).expect(int),
        record=_recorded(run["record"], diagram) if "record" in run else None,
        every=run.get("every", ModelFile.every).expect(int),
        rtol=run["rtol"].expect(float) if "rtol" in run else None,
        **claims_from(root, diagram),
    )
    with run.blamed():
        check_settings(model)
    check_column_units(root, diagram)
    return model


def claims_from(root: Entry, diagram: Diagram) -> dict[str, Any]:
    """The `properties` and `ranges` of a file, which must name what the diagram has."""
    properties, ranges = (root.get(key, {}).items() for key in ("properties", "ranges"))
    return {
        "properties": {name: _specification(entry, diagram) for name, entry in properties},
        "ranges": {name: _range(name, entry, diagram) for name, entry in ranges},
    }


def check_settings(model: ModelFile) -> None:
    """Refuse settings that a run would refuse, without starting one."""
    RunSettings(model.t_end, model.dt, model.solver, every=model.every, rtol=model.rtol)
    check_seed(model.seed)
    flat = model_of(model.diagram)
    periods = {path: node.period for path, node in flat.nodes.items() if node.period is not None}
    Recording(flat, Clock(model.t_end, model.dt, periods), model.record, model.every)


def _specification(entry: Entry, diagram: Diagram) -> str:
    from loopwright.compose.verify.spec.formula import parse

    with entry.blamed():
        _check_signals(entry, parse(entry.expect(str)).signals(), diagram)
    return entry.value


def _count_blocks(table: Entry) -> int:
    return sum(1 + _count_blocks(entry) for _, entry in table.get("blocks", {}).items())


def _problems(diagram: Diagram) -> list[Message]:
    try:
        diagram.validate()
    except DiagramError as error:
        return [_in_terms_of_a_file(Message.of(problem)) for problem in error.problems]
    return []


def _in_terms_of_a_file(problem: Message) -> Message:
    if lead_in := problem.fields.get("lead_in"):
        return problem.reworded(f"{lead_in}solve_loops = true at the top of the file.")
    return problem


def _culprit(root: Entry, problem: Message) -> Entry:
    """The wire, or else the block, that a fault from validation is about."""
    subjects, blocks = problem.fields.get("subjects", ()), root["blocks"]
    first = next((name for each in subjects if (name := each.split(".")[0]) in blocks), None)
    if first is None:
        return root
    tables = [(root, "")]
    if blocks[first].value.get("type") == SUBSYSTEM:
        tables.append((blocks[first], f"{first}."))
    for table, prefix in tables:
        for wire in table.get("wires", []).elements():
            if all(prefix + end.strip() in subjects for end in str(wire.value).split(ARROW)):
                return wire
    return blocks[first]


def _recorded(entry: Entry, diagram: Diagram) -> tuple[str, ...]:
    _check_signals(entry, entry.texts(), diagram)
    return tuple(entry.texts())


def _check_signals(entry: Entry, names: Iterable[str], diagram: Diagram) -> None:
    signals = diagram.signals()
    for name in names:
        if name not in signals:
            entry.fail(f"there is no signal {name!r}. {suggest(name, signals)}")


def _range(name: str, entry: Entry, diagram: Diagram) -> tuple[float, float]:
    if isinstance(entry.value, dict):
        entry.fail('put the whole name in quotes: "plant.mass" = [1, 2].')
    known = diagram.parameters() | diagram.signals()
    if name not in known:
        entry.fail(f"there is no parameter {name!r}. {suggest(name, known)}")
    ends = [end.expect(float) for end in entry.elements()]
    if len(ends) != 2 or not -math.inf < ends[0] <= ends[1] < math.inf:
        entry.fail("a range is two finite numbers: [low, high].")
    return ends[0], ends[1]
