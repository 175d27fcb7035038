"""`loopwright learn`."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from loopwright.blocks import adp
from loopwright.blocks.adp.learning import check_method
from loopwright.cli.options import Imports, Json, Seed, Sets, check_plot
from loopwright.cli.targets import resolve_scenario
from loopwright.cli.terminal import note, print_json, print_table
from loopwright.compose import DataError, DiagramError
from loopwright.compose.errors import Message
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.inputs import check_outputs

if TYPE_CHECKING:
    from loopwright.systems.traffic import Scenario

LOG_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
# The arguments that the library's advice names, as this command spells them.
FLAGS = {
    "anchored=False": "--unanchored",
    'method="auto"': "--method auto",
    "discount=": "--discount ",
}
NAMED = "loopwright learn log.csv --state x1,x2 --input u"


def _log_option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=f"For a log: {text}")


def learn(
    target: Annotated[
        str, typer.Argument(metavar="NAME_OR_FILE", help="A scenario, a study file, or a log.")
    ],
    more: Annotated[
        list[Path] | None, typer.Argument(metavar="[LOG]...", help="More logs, such as other days.")
    ] = None,
    out: Annotated[
        Path, typer.Option("--out", metavar="FILE", dir_okay=False, help="The policy file.")
    ] = Path("policy.json"),
    controller: Annotated[
        str | None,
        typer.Option(
            "--controller",
            metavar="NAME",
            help="The controller to train: trained if the study runs it by default, else tpc.",
        ),
    ] = None,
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
    method: Annotated[
        str,
        typer.Option(
            "--method",
            metavar="WAY",
            help="direct (model-free), model (through one fitted to a log), or auto.",
        ),
    ] = "auto",
    interval: Annotated[
        float | None, _log_option("--interval", "X", "the length of the Bellman intervals.")
    ] = None,
    unanchored: Annotated[
        bool, typer.Option("--unanchored", help="For a log: counter an unknown constant load.")
    ] = False,
) -> None:
    """Learn a policy for a scenario or from logs, and save it for `run --policy`.

    Logs of a city need no options, and give a policy for tpc. Their columns are t, n11, n12, ...,
    u12, u21, ..., and the set points n1_ref, n2_ref, ... For other logs, name the columns.
    """
    check_plot(plot)
    check_method(method)
    named = {"--state": state, "--input": inputs, "--reference": reference, "--q": q, "--r": r}
    named |= {"--feedforward": feedforward}
    general = _given(named | {"--degree": degree, "--interval": interval})
    shared = _given({"--time": time, "--bound": bound, "--discount": discount})
    is_log = Path(target).suffix.lower() in LOG_SUFFIXES or bool(state and inputs)
    if (general and not (state and inputs)) or (not is_log and (shared or unanchored or more)):
        raise DataError(f"a log and its options need the columns named: {NAMED}")
    if is_log and (sets or imports or controller not in (None, "tpc")):
        raise DataError("--set, --import and --controller are for scenarios, not for a log.")
    paths = [Path(target), *(more or ())]
    options: dict[str, Any] = {"method": method, "anchored": not unanchored}
    options |= {k: v for k, v in {"bound": bound, "discount": discount}.items() if v is not None}
    with _advice_as_flags():
        if state and inputs:
            columns = {"state": state, "input": inputs, "reference": reference}
            names: Any = {k: _names(v) for k, v in (columns | {"feedforward": feedforward}).items()}
            episodes = [
                episode
                for path in paths
                for episode in adp.read_log(path, **names, time=time or "t", decimal=decimal)
            ]
            check_outputs(out, plot)
            degree = 2 if degree is None else degree
            policy = _from_log(episodes, q, r, degree, options | {"interval": interval})
        elif is_log:
            from loopwright.systems.traffic.controllers.tracking_training import learn_policy
            from loopwright.systems.traffic.data.logged_days import NotACityLog, read_days

            try:
                episodes = read_days(paths, time=time, decimal=decimal)
            except NotACityLog as error:
                raise DataError(f"{error} For another plant, name the columns: {NAMED}") from None
            check_outputs(out, plot)
            policy = learn_policy(episodes, **options)
        else:
            scenario = resolve_scenario(target, sets, imports)
            check_outputs(out, plot)
            policy = _from_scenario(scenario, controller, seed or 0, method)
    assert policy.report is not None
    policy.save(out)
    if plot is not None:
        policy.report.plot(plot)
    _show(policy.report, as_json)
    note(f"Wrote {out}")


def _given(options: dict[str, Any]) -> bool:
    return any(value is not None for value in options.values())


@contextmanager
def _advice_as_flags() -> Iterator[None]:
    def spelled(message: str | BaseException) -> Message:
        told = Message.of(message)
        return told.reworded(re.sub("|".join(FLAGS), lambda match: FLAGS[match[0]], told))

    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except adp.LearningError as error:
        raise adp.LearningError(spelled(error), error.discount) from None
    finally:
        for warning in caught:
            warnings.warn(spelled(warning.message), warning.category, stacklevel=1)


def _show(report: Any, as_json: bool) -> None:
    summary, checked = report.summary(), isinstance(report, adp.LearningReport)
    if as_json:
        way = {"method": report.method, "solver": report.solver} if checked else {}
        print_json(summary | way)
        return
    if checked:
        print(f"Learned {report.way}.")
    rows = {name: {"value": value} for name, value in summary.items() if value == value}
    print_table(rows, corner="learning")


def _from_scenario(scenario: Scenario, controller: str | None, seed: int, method: str) -> Any:
    from loopwright.cli.lineup import Lineup

    if method == "model":
        raise DataError("--method model is for a log. A scenario takes auto or direct.")
    usual = "trained" if "trained" in scenario.defaults and method == "auto" else "tpc"
    controller = controller or usual
    if controller == "trained" and method == "direct":
        raise DataError("trained always learns on the scenario's model. Drop --method direct.")
    policies = Lineup(scenario, [controller], seed, None).policies
    if controller not in policies:
        raise DiagramError(
            f"the controller {controller!r} learns nothing. Choose trained, tpc or spc."
        )
    if method == "direct" and policies[controller].report.method != "direct":
        raise adp.LearningError(
            "the direct way did worse on this scenario than a fitted model. Use --method auto."
        )
    return policies[controller]


def _from_log(
    episodes: list[adp.Episode], q: str | None, r: str | None, degree: int, options: dict[str, Any]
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
        **options,
    )


def _names(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def _weights(option: str, text: str | None, size: int) -> Array:
    try:
        weights = np.broadcast_to([float(word) for word in _names(text or "1")], size)
    except ValueError:
        weights = np.array(np.nan)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise DataError(f"{option} takes one positive number, or {size} with commas between.")
    return weights
