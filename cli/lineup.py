"""What `run` and `compare` share for a traffic scenario: its controllers, table and files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.blocks.adp import Policy
from loopwright.blocks.control.neural import FORMAT as NETWORK_FORMAT
from loopwright.cli.report.page import Report
from loopwright.cli.terminal import Rows, note, progress, share_progress
from loopwright.compose import DiagramError, Result
from loopwright.compose.support.inputs import check_outputs
from loopwright.systems.traffic import Design, Scenario, TrainedPolicy
from loopwright.systems.traffic.controllers.design import Controller, WrongPolicy
from loopwright.systems.traffic.studies.outcomes import write_csv
from loopwright.systems.traffic.studies.plots import MAX_PANELS, figures, save_plots
from loopwright.systems.traffic.studies.properties import property_margins

HEADINGS = {
    "tts": "TTS (veh·s)",
    "ctc": "CTC (veh)",
    "rms_error": "RMS error (veh)",
    "queue": "longest queue (veh)",
    "teleports": "teleports",
    "removed": "removed (veh)",
    "discarded": "discarded (veh)",
    "seconds_per_decision": "s per decision",
}


class Lineup:
    """The chosen controllers of a scenario, built and, where they learn, trained."""

    def __init__(
        self,
        scenario: Scenario,
        names: Sequence[str] | None,
        seed: int,
        policy: Path | None,
        out: Path | None = None,
    ) -> None:
        self.scenario = scenario
        self.controllers: dict[str, Controller] = {}
        self.policies: dict[str, Any] = {}
        loaded = None if policy is None else _load(policy)
        names = list(dict.fromkeys(names or scenario.defaults))
        factories = {name: scenario.factory(name) for name in names}
        if out is not None:
            check_outputs(*(out / f"{name}.csv" for name in names))
        designs: dict[str, Design] = {}
        if loaded is not None:
            for name, factory in factories.items():
                # One that learns another kind of policy is left to learn its own.
                with suppress(WrongPolicy), progress(f"Preparing {name}"):
                    self.controllers[name] = factory(design := Design(scenario, seed, loaded))
                    designs[name] = design
            if all(design.used_policy is None for design in designs.values()):
                owner = "trained" if isinstance(loaded, TrainedPolicy) else "tpc"
                raise DiagramError(
                    f"--policy has no effect on {', '.join(names)}. "
                    f"Add --controller {owner}, or drop it."
                )
        for name in (name for name in names if name not in designs):
            with share_progress(f"Preparing {name}") as tell:
                designs[name] = Design(scenario, seed, None, tell)
                self.controllers[name] = factories[name](designs[name])
        self.controllers = {name: self.controllers[name] for name in names}
        for name, design in designs.items():
            if design.used_policy is not None:
                self.policies[name] = design.used_policy

    def finish(
        self, results: Mapping[str, Result], rows: Rows, seed: int | str, out: Path | None
    ) -> None:
        """Tell of each violated property, and write the files if a folder is given."""
        properties = {
            f"{name}: {title}": outcome
            for name, result in results.items()
            for title, outcome in property_margins(self.scenario, result).items()
        }
        for name, (spec, robustness) in properties.items():
            if not robustness >= 0:
                note(f"violated by {-robustness:.3g}  {name}: {spec}")
        if out is not None:
            self._write(out, results, rows, seed, properties)

    def _write(
        self,
        out: Path,
        results: Mapping[str, Result],
        rows: Rows,
        seed: int | str,
        properties: Mapping[str, tuple[str, float]],
    ) -> None:
        """Write a CSV file for each controller, the plots and the report."""
        report = Report(self.scenario.name, seed=seed)
        if self.scenario.description:
            report.text(self.scenario.description)
        report.table("Indices", rows, corner="controller")
        first = next(iter(self.controllers))
        report.diagram(
            self.scenario.diagram(self.controllers[first]),
            title=f"Diagram, with the controller “{first}”",
        )
        for _, panels in figures(results):
            for panel in panels:
                lines, dashed = panel.lines | panel.dashed, panel.follows
                report.plot(panel.label, lines, y_label=panel.unit, steps=panel.held, dashed=dashed)
        if self.scenario.network.size**2 > MAX_PANELS:
            report.text(
                f"At most {MAX_PANELS} plots of each kind are shown. The CSV files have all."
            )
        curves = {
            name: (np.arange(len(policy.report.residuals)) + 1, policy.report.residuals)
            for name, policy in self.policies.items()
            if policy.report is not None and not isinstance(policy, TrainedPolicy)
        }
        for name in curves:
            learned = self.policies[name].report
            notes = "".join(f" Note: {text}" for text in learned.notes)
            report.text(f"The policy of {name} was learned {learned.way}.{notes}")
        if curves:
            axes = {"x_label": "iteration", "y_label": "Bellman residual"}
            report.plot("Learning curve", curves, log=True, **axes)  # type: ignore[arg-type]
        for name, policy in self.policies.items():
            if isinstance(policy, TrainedPolicy) and policy.report is not None:
                curve = {name: tuple(policy.report.history.T)}
                report.plot("Training", curve, x_label="days run", y_label="mean TTS (veh·s)")
        report.properties(properties)
        for name, result in results.items():
            write_csv(result, out / f"{name}.csv")
        save_plots(results, out)
        report.write(out / "report.html")
        note(f"Wrote CSV files, plots and report.html to {out}")


def _load(path: Path) -> Policy | TrainedPolicy:
    return TrainedPolicy.load(path) if NETWORK_FORMAT.claims(path) else Policy.load(path)
