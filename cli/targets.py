"""From a name or a path on the command line to a scenario or a model."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from loopwright.cli.terminal import note
from loopwright.compose.core.parameters import with_fields
from loopwright.compose.errors import DataError, DiagramError
from loopwright.compose.files import ModelFile
from loopwright.compose.files.document import parse_value, read_document
from loopwright.compose.files.overrides import edited, with_overrides
from loopwright.compose.files.reading import model_from
from loopwright.compose.files.registry import known_types
from loopwright.compose.runtime.settings import check_rtol

if TYPE_CHECKING:
    from loopwright.systems.traffic import Scenario

# The demand noise of a scenario that has no randomness of its own.
DEFAULT_NOISE = 0.1
RTOL_PATHS = ("rtol", "study.rtol")


def resolve(
    target: str, sets: Sequence[str] | None = None, imports: Sequence[str] | None = None
) -> Scenario | ModelFile:
    """A built-in scenario, a traffic study or a model file, with each `--set` applied."""
    changes = dict(map(_change, sets or ()))
    types = known_types(imports or ())
    root = read_document(target) if _is_path(target) else None
    if root is not None and "study" not in root and "regions" not in root:
        # A diagram with an algebraic loop does not load without this.
        if "solve_loops" in changes:
            root = edited(root, ["solve_loops"], changes.pop("solve_loops"))
        return with_overrides(model_from(root, types), changes)
    from loopwright.systems.traffic import load_scenario
    from loopwright.systems.traffic.studies.reading import check_loop, study_from, with_changes

    if root is not None:
        return study_from(with_changes(root, changes), types)
    scenario = load_scenario(target)
    if changes:
        fields = [(_scenario_field(path), value) for path, value in changes.items()]
        scenario = with_fields(scenario, fields, target)
        try:
            check_loop(scenario)
        except (AttributeError, TypeError) as error:
            raise DiagramError(f"--set gave {target} the wrong kind of value: {error}") from error
        if scenario.reference and {"plant", "demand", "limits"} & {keys[0] for keys, _ in fields}:
            note(f"The reference stays the one that was made for {target} without these changes.")
    return scenario


def resolve_with_rtol(
    target: str, sets: Sequence[str] | None, imports: Sequence[str] | None, rtol: float | None
) -> tuple[Scenario | ModelFile, dict[str, Any]]:
    """As `resolve`, with the option for a scenario's `run` that `--rtol` or `--set rtol=` gives.

    A model file gets the tolerance as its own setting instead.
    """
    changes = [(text, *_change(text)) for text in sets or ()]
    given = [value for _, path, value in changes if path in RTOL_PATHS] if rtol is None else [rtol]
    accuracy = {"rtol": given[-1]} if given else {}
    subject = resolve(
        target, [text for text, path, _ in changes if path not in RTOL_PATHS], imports
    )
    if isinstance(subject, ModelFile):
        return with_overrides(subject, accuracy) if accuracy else subject, {}
    check_rtol(accuracy.get("rtol"))
    return subject, accuracy


def resolve_scenario(
    target: str, sets: Sequence[str] | None = None, imports: Sequence[str] | None = None
) -> Scenario:
    """As `resolve`, for a command that needs a scenario or a study."""
    subject = resolve(target, sets, imports)
    if isinstance(subject, ModelFile):
        raise DataError(
            f"{target} is a block diagram, and this needs a traffic scenario or a study file. "
            "To start one: loopwright init --traffic study.toml"
        )
    return subject


def with_randomness(scenario: Scenario, sets: Sequence[str] | None) -> Scenario:
    """A scenario whose seeds differ, unless `--set noise=` was given. Equal runs test nothing."""
    from loopwright.systems.traffic.plants.parts import as_mfd_plant

    chosen = any(_change(text)[0] in ("noise", "study.noise") for text in sets or ())
    varies = scenario.noise or scenario.disturbance or scenario.days or scenario.sensors
    if varies or chosen or not as_mfd_plant(scenario.plant):
        return scenario
    note(f"Demand noise is {DEFAULT_NOISE:.0%}. Change it with --set noise=...")
    return replace(scenario, noise=DEFAULT_NOISE)


def _scenario_field(path: str) -> list[str]:
    """The keys of a file's [study] are the scenario's fields, but for its list of controllers."""
    name = path.removeprefix("study.")
    return ["defaults"] if name == "controllers" else name.split(".")


def _is_path(target: str) -> bool:
    """A scenario's name has no dot or slash, and wins over a folder of the same name."""
    return any(sign in target for sign in "./\\") or os.path.isfile(target)


def _change(text: str) -> tuple[str, Any]:
    path, equals, value = (part.strip() for part in text.partition("="))
    if not (path and equals and value):
        raise DiagramError(f"--set takes PATH=VALUE, such as t_end=600, not {text!r}.")
    return path, parse_value(value)
