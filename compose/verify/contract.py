"""Checking that a block keeps the rules that the engines rely on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.compose.analysis.probe import Probe
from loopwright.compose.core.block import Block
from loopwright.compose.core.ports import SignalType, as_shape
from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, SimulationError, by_name, suggest
from loopwright.compose.model.node import Node
from loopwright.compose.results.result import Result
from loopwright.compose.simulation.single import simulate
from loopwright.compose.verify.cases.ranges import Range, range_of
from loopwright.compose.verify.cases.space import Axes, Space
from loopwright.compose.verify.cases.waveform import Waveform, waveform_ranges
from loopwright.compose.verify.spec.outcome import check
from loopwright.compose.verify.spec.properties import within_bounds

# The steps of each run, which are few since two of its three runs are in Python.
STEPS = 12
# An output may pass its bounds by this share of its size, for rounding.
BOUNDS_SLACK = 1e-9


def check_block(
    block: Block,
    *,
    inputs: Mapping[str, Range] | None = None,
    dt: float | None = None,
    cases: int = 12,
    seed: int = 0,
) -> None:
    """Raise `AssertionError` unless a block keeps the rules that the engines rely on.

    It must be deterministic, leave its arguments alone, keep its declared shapes and bounds, stay
    finite, and mean the same on both engines. States start anywhere within their declared bounds.

    Parameters
    ----------
    block : Block
    inputs : mapping, optional
        `(low, high)` for input ports, whose shape is also that of a generic port. By default each
        is driven within its bounds, or ±10.
    dt : float, optional
        By default the block's period, or 0.01.
    cases : int
        The number of short runs.
    seed : int
        Seeds the inputs and the starts.

    Examples
    --------
    >>> from loopwright.blocks import Saturation
    >>> check_block(Saturation(-1.0, 1.0), cases=2)
    """
    __tracebackhide__ = True
    d, ranges = Diagram(), dict[str, Range]()
    d.add("block", block)
    node, inputs = Node("block", block), by_name("inputs", inputs, '{"u": (-1, 1)}')
    dt = dt or node.period or 0.01
    for name in inputs.keys() - node.inputs.keys():
        raise DiagramError(f"the block has no input {name!r}. {suggest(name, node.inputs)}")
    for name, port in node.inputs.items():
        if port.default is None or name in inputs:
            given = inputs.get(name)
            free = np.broadcast(*given).shape if given else ()
            shape = free if port.shape is None else as_shape(port.shape)
            limits = range_of(SignalType(shape, bounds=port.bounds), given, name)
            d.connect(d.add(f"input_{name}", Waveform(*limits)).y, f"block.{name}")
            shapes = waveform_ranges(*limits, STEPS * dt, dt)
            ranges |= {f"input_{name}.{part}": edges for part, edges in shapes.items()}
    params: dict[str, Any] = {}
    try:
        types = d.signals()
        for name in node.states | node.sampled:
            if types[f"block.{name}"].bounds:
                ranges[f"block.{name}"] = range_of(types[f"block.{name}"])
        space = Space([Axes(ranges)])
        record = [name for name in types if name.startswith("block.")]
        for point in space.spread(cases if ranges else 1, np.random.default_rng(seed)):
            params = space.params(point)
            options: dict[str, Any] = {"params": params, "record": record, "seed": seed}
            runs = [
                simulate(d, STEPS * dt, dt, engine=engine, **options)
                for engine in ("python", "python", "compiled")
            ]
            fault = _run_fault(node, *runs) or _argument_fault(d, runs[0], dt)
            if not fault and (why := model_of(d).findings.refuted.get("block")):
                fault = f"the compiled engine has to call it back, as {why}."
            if fault:
                raise SimulationError(fault)
    except (DiagramError, SimulationError) as error:
        case = "".join(f"\n  {n} = {v.tolist()}" for n, v in params.items() if np.any(v))
        raise AssertionError(f"{type(block).__name__}: {error}{case}") from None


def _run_fault(node: Node, first: Result, second: Result, compiled: Result) -> str | None:
    for name in first:
        if not np.array_equal(first[name], second[name]):
            return f"{name} differs between two equal runs. Keep state in a State, noise in Random."
        scale = 1e-9 * (1 + np.abs(first[name]).max(initial=0.0))
        if not np.allclose(first[name], compiled[name], rtol=1e-7, atol=scale):
            return f"{name} differs between the Python and the compiled engine."
    for name in (f"block.{port}" for port, output in node.outputs.items() if output.bounds):
        outcome = check(first, within_bounds(name))
        if outcome.robustness < -BOUNDS_SLACK * (1 + np.abs(first[name]).max()):
            return f"{outcome.signal} leaves its declared bounds at t = {outcome.time:g}."
    return None


def _argument_fault(d: Diagram, run: Result, dt: float) -> str | None:
    """The engines pass copies, so this calls the methods itself."""
    model = model_of(d)
    node, block = model.nodes["block"], model.blocks["block"]
    if node.opaque:
        return None
    given = {model.source(name): run[name][-1] for name in run}
    values = Probe(d, "check the block").evaluate(["block"], run.t[-1], given, dt)
    for call in [*node.output_calls, *node.calls.values()]:
        if "fired" in call.reads:
            continue
        names = [n if n in ("t", "t_mid") else f"block.{n}" for n in call.reads]
        originals = [run[name][-1] if name in run else values[name] for name in names]
        copies = [value.copy() for value in originals]
        with np.errstate(all="ignore"):
            getattr(block, call.method)(*copies)
        for name, before, after in zip(call.reads, originals, copies, strict=True):
            if not np.array_equal(before, after):
                return f"`{call.method}` changes its argument {name}. Make a new array instead."
    return None
