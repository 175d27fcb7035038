"""`loopwright learn`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from loopwright.blocks import adp
from loopwright.cli.options import Imports, Json, Seed, Sets
from loopwright.cli.targets import resolve_scenario
from loopwright.cli.terminal import note, print_json, print_table
from loopwright.compose import DataError, DiagramError

LOG_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def _log_option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=f"For a log: {text}")


def learn(
    target: Annotated[
        str, typer.Argument(metavar="NAME_OR_FILE", help="A scenario, a study file, or a log.")
    ],
    out: Annotated[
        Path, typer.Option("--out", metavar="FILE", dir_okay=False, help="The policy file.")
    ] = Path("policy.json"),
    controller: Annotated[
        str, typer.Option("--controller", metavar="NAME", help="The controller to train.")
    ] = "tpc",
    plot: Annotated[
        Path | None, typer.Option("--plot", metavar="FILE", help="Draw the learning report.")
    ] = None,
    seed: Seed = None,
    as_json: Json = False,
    sets: Sets = None,
    imports: Imports = None,
    state: Annotated[str | None, _log_option("--state", "A,B", "the state columns.")] = None,
    inputs: Annotated[str | None, _log_option("--input", "A,B", "the applied inputs.")] = None,
    time: Annotated[str | None, _log_option("--time", "A", "the time column (t).")] = None,
    reference: Annotated[str | None, _log_option("--reference", "A,B", "one per state.")] = None,
    feedforward: Annotated[
        str | None, _log_option("--feedforward", "A,B", "columns to subtract from the inputs.")
    ] = None,
    q: Annotated[str | None, _log_option("--q", "X,Y", "the diagonal of Q (1).")] = None,
    r: Annotated[str | None, _log_option("--r", "X,Y", "the diagonal of R (1).")] = None,
    bound: Annotated[float | None, _log_option("--bound", "X", "the feedback's bound.")] = None,
    discount: Annotated[float | None, _log_option("--discount", "X", "per unit of time.")] = None,
    degree: Annotated[int | None, _log_option("--degree", "N", "the critic's degree (2).")] = None,
    decimal: Annotated[str | None, _log_option("--decimal", "MARK", "'.' or ','.")] = None,
) -> None:
    """Learn a policy for a scenario or from a log, and save it for `run --policy`."""
    if plot is not None and plot.suffix.lower() not in PLOT_SUFFIXES:
        raise DataError(f"--plot takes a file that ends in one of {', '.join(PLOT_SUFFIXES)}.")
    if out.resolve() == Path(target).resolve():
        raise DataError(f"--out would overwrite {target}. Choose another file.")
    if state and inputs:
        if sets or imports or controller != "tpc":
            raise DataError("--set, --import and --controller are for scenarios, not for a log.")
        episodes = adp.read_log(
            target,
            state=_names(state),
            input=_names(inputs),
            time=time or "t",
            reference=_names(reference),
            feedforward=_names(feedforward),
            decimal=decimal,
        )
        policy = _from_log(episodes, q, r, bound, discount or 0.0, 2 if degree is None else degree)
    elif Path(target).suffix.lower() in LOG_SUFFIXES or any(
        option is not None
        for option in (state, inputs, time, reference, feedforward, q, r, bound, discount, degree)
    ):
        raise DataError(
            "a log and its options need the columns named: "
            "loopwright learn log.csv --state x1,x2 --input u"
        )
    else:
        policy = _from_scenario(resolve_scenario(target, sets, imports), controller, seed or 0)
    assert policy.report is not None
    policy.save(out)
    if plot is not None:
        policy.report.plot(plot)
    summary = policy.report.summary()
    if as_json:
        print_json(summary)
    else:
        print_table({name: {"value": value} for name, value in summary.items()}, corner="learning")
    note(f"Wrote {out}")


def _from_scenario(scenario: Any, controller: str, seed: int) -> adp.Policy:
    from loopwright.cli.lineup import Lineup

    policies = Lineup(scenario, [controller], seed, None).policies
    if controller not in policies:
        raise DiagramError(f"the controller {controller!r} learns nothing. Choose tpc or spc.")
    return policies[controller]


def _from_log(
    episodes: list[adp.Episode],
    q: str | None,
    r: str | None,
    bound: float | None,
    discount: float,
    degree: int,
) -> adp.Policy:
    if degree < 2:
        raise DataError("--degree must be at least 2, as a value is at least quadratic.")
    first = episodes[0]
    weights = _weights("--q", q, first.x.shape[1])
    return adp.learn(
        episodes,
        q=lambda error: error**2 @ weights,
        R=_weights("--r", r, first.u.shape[1]),
        critic=adp.Polynomial(degree),
        actor=adp.Polynomial(degree - 1),
        reference=None if first.reference is None else adp.Polynomial(1),
        bound=bound,
        discount=discount,
    )


def _names(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def _weights(option: str, text: str | None, size: int) -> Any:
    try:
        weights = np.broadcast_to([float(word) for word in _names(text or "1")], size)
    except ValueError:
        weights = np.array(np.nan)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise DataError(f"{option} takes one positive number, or {size} with commas between.")
    return weights
