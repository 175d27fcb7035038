"""What a run of a scenario achieved: its indices and its table of series."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence

import numpy as np

from loopwright.compose import Result, SignalType
from loopwright.compose.support.arrays import Array
from loopwright.systems.traffic.plants.network import Network, regional


def indices(result: Result) -> dict[str, float]:
    """What a run achieved.

    Parameters
    ----------
    result : Result
        A run of a scenario.

    Returns
    -------
    dict
        `tts` (veh·s, queues included), `ctc` (veh) and the longest total origin `queue` (veh).
        A controller with a reference adds the `rms_error` of the regional totals (veh), and a
        simulator its counts of vehicles that it moved or dropped.
    """
    found = {
        "tts": float(result["plant.time_spent"][-1]),
        "ctc": float(result["plant.completed"][-1]),
        "queue": float(_total_queue(result).max()),
    }
    if "controller.n_d" in result:
        error = regional(result["plant.n"] - result["controller.n_d"])
        found["rms_error"] = float(np.sqrt(np.mean(error**2)))
    for name in ("teleports", "removed", "discarded"):
        if f"plant.{name}" in result:
            found[name] = float(result[f"plant.{name}"][-1])
    return found


def series(result: Result) -> dict[str, Mapping[str, Array]]:
    """The series of a run by kind, then by label such as "n12"."""

    def labelled(name: str, like: str = "") -> dict[str, Array]:
        return dict(zip(_labels(result, like or name), result[name].T, strict=True))

    def totals(name: str) -> dict[str, Array]:
        columns = regional(result[name]).T if name in result else ()
        return {f"n{i + 1}": column for i, column in enumerate(columns)}

    tracks = "controller.n_d" in result
    varies = any(f"{block}.y" in result for block in ("noise", "level", "timing"))
    return {
        "n": labelled("plant.n"),
        "u": labelled("plant.u"),
        "q": labelled("plant.q"),
        "total": totals("plant.n"),
        "index": {"tts": result["plant.time_spent"], "ctc": result["plant.completed"]},
        "queue": {"queue": _total_queue(result)},
        "n_ref": labelled("controller.n_d", "plant.n") if tracks else {},
        "total_ref": totals("controller.n_d"),
        "q_nominal": labelled("demand.y", "plant.q") if varies and "demand.y" in result else {},
    }


def write_csv(result: Result, path: str | os.PathLike[str]) -> None:
    """A row for each control instant: t, n11, ..., u12, ..., q11, ..., totals and references."""
    columns = {
        "_".join([label, *kind.split("_")[1:]]): values
        for kind, group in series(result).items()
        for label, values in group.items()
    }
    Result(result.t, columns, dict.fromkeys(columns, SignalType())).to_csv(path)


def _labels(result: Result, port: str) -> Sequence[str]:
    """The labels of the plant's `n`, `q` or `u`, which a user's own plant need not state."""
    if labels := result.types[port].labels:
        return labels
    prefix, size = port.rpartition(".")[2], result[port].shape[1]
    if prefix != "u":
        return Network.complete(math.isqrt(size)).pair_labels(prefix)
    gates = result.types.get("controller.u", SignalType()).labels
    return gates or [f"u{number + 1}" for number in range(size)]


def _total_queue(result: Result) -> Array:
    return result["plant.queue"].reshape(len(result.t), -1).sum(axis=1)
