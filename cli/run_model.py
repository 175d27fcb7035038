"""`run` and `compare` for a model file that holds a block diagram."""

from __future__ import annotations

from pathlib import Path

from loopwright.cli.report.page import Report, property_rows
from loopwright.cli.terminal import note, print_json, print_table, progress
from loopwright.compose import Result
from loopwright.compose.files import ModelFile
from loopwright.compose.support.estimate import Estimate
from loopwright.compose.support.inputs import check_outputs


def run_diagram(
    model: ModelFile, target: str, *, seed: int | None, out: Path | None, as_json: bool
) -> None:
    """Simulate a model once, and print its signals and properties."""
    _check_folder(out)
    with progress("Simulating"):
        result, robustness = _run(model, seed)
    rows = {
        name: {"final": values[-1], "min": values.min(), "max": values.max()}
        for name, values in result.columns().items()
    }
    properties = {name: (model.properties[name], value) for name, value in robustness.items()}
    if model.rtol is not None:
        note_substeps(model.rtol, result.substeps)
    if as_json:
        accuracy = {"warnings": result.warnings, "substeps": result.substeps}
        print_json({"signals": rows, "properties": property_rows(properties)} | accuracy)
    else:
        print_table(rows, corner="signal")
        if properties:
            print()
            print_table(property_rows(properties), corner="property")
    if out is not None:
        report = Report(Path(target).stem, seed=result.seed)
        report.table("Signals", rows, corner="signal")
        report.properties(properties)
        _write(report, model, result, out)


def compare_model(
    model: ModelFile,
    target: str,
    *,
    seeds: int,
    seed: int | None = None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Simulate a model for several seeds, and print means with their intervals."""
    _check_folder(out)
    start = model.seed if seed is None else seed
    samples: dict[str, list[float]] = {}
    violations, substeps = dict.fromkeys(model.properties, 0), 1
    with progress("Simulating", total=seeds) as advance:
        # Last to first, so that the result left for the plots is the first seed's.
        for number in reversed(range(start, start + seeds)):
            result, robustness = _run(model, number)
            for name, values in result.columns().items():
                samples.setdefault(f"final {name}", []).append(values[-1])
            for name, value in robustness.items():
                samples.setdefault(f"robustness of {name}", []).append(value)
                violations[name] += not value >= 0
            substeps = max(substeps, result.substeps)
            advance()
    if model.rtol is not None:
        note_substeps(model.rtol, substeps)
    rows: dict[str, dict[str, float]] = {}
    for name, sample in samples.items():
        estimate = Estimate.of(sample)
        rows[name] = {"mean": estimate.mean, "ci95": estimate.margin}
        rows[name] |= {"min": min(sample), "max": max(sample)}
    for name, count in violations.items():
        rows[f"robustness of {name}"]["violations"] = count
    if as_json:
        print_json(rows)
    else:
        print_table(rows, corner="quantity")
    if out is not None:
        numbers = f"{start} to {start + seeds - 1}; the plots show the first"
        report = Report(Path(target).stem, seed=numbers)
        report.table(f"Over {seeds} seeds", rows, corner="quantity")
        _write(report, model, result, out)


def note_substeps(rtol: float, substeps: int, prefix: str = "") -> None:
    """Say how finely a run was cut."""
    note(f"{prefix}rtol = {rtol:g} is met with each step cut into {substeps} parts at most.")


def _run(model: ModelFile, seed: int | None) -> tuple[Result, dict[str, float]]:
    """The recorded signals, and each property's robustness over every step of the same run."""
    from loopwright.compose.verify import check
    from loopwright.compose.verify.spec.formula import parse

    result = judged = model.run(seed=seed)
    needed = sorted({name for spec in model.properties.values() for name in parse(spec).signals()})
    if model.properties and (model.every != 1 or any(name not in result for name in needed)):
        judged = model.run(seed=seed, record=needed, every=1)
    return result, {name: check(judged, spec).robustness for name, spec in model.properties.items()}


def _check_folder(out: Path | None) -> None:
    if out is not None:
        check_outputs(out / "signals.csv", out / "report.html")


def _write(report: Report, model: ModelFile, result: Result, out: Path) -> None:
    report.diagram(model.diagram)
    report.signals(result)
    result.to_csv(out / "signals.csv")
    report.write(out / "report.html")
    note(f"Wrote signals.csv and report.html to {out}")
