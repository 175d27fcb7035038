"""Writes blocks.md from the blocks' docstrings: python docs/generate_blocks.py

The second paragraph of each docstring holds its equations.
"""

import inspect
import sys
import textwrap
from pathlib import Path

import loopwright.blocks
import loopwright.systems
from loopwright.compose.atomic import atomic_path

SECTIONS = {
    "Sources": "sources",
    "Noise": "noise",
    "Tables": "tables",
    "Arithmetic": "arithmetic",
    "Routing": "routing",
    "Dynamics": "dynamics",
    "Linear systems": "linear",
    "Nonlinear systems": "iosystem",
    "Filters": "filters",
    "Nonlinearities": "nonlinear",
    "PID control": "pid",
    "State feedback": "feedback",
    "Estimation": "estimation",
    "Monitors": "monitors",
    "Functional Mock-up Units": "fmu",
}

INTRODUCTION = """\
# Blocks

<!-- Generated from the docstrings by `python docs/generate_blocks.py`. Edit those. -->

Import blocks from `loopwright.blocks` and plants from `loopwright.systems`.
All run on both engines.

- One input is `u`, several are `u1`, `u2`, ..., and one output is `y`. Other ports are named below.
- A signal takes its shape from its wire. Most fields take one number, or one for each element.
- `params={"name.field": value}` changes a field for one run.
- A block with a `period` is sampled: it reads its inputs at each tick and holds its outputs.
- Where the signature has `unit` and `labels`, they describe `y`.

```python
import control

from loopwright.blocks import LTI, PID, Step
from loopwright.compose import Diagram, simulate

d = Diagram()
goal = d.add("goal", Step(time=1.0))
pid = d.add("pid", PID(2.0, 1.0, lower=-1.5, upper=1.5, period=0.1))
plant = d.add("plant", LTI(control.tf([1], [1, 2, 1])))
d.connect(goal.y, pid.reference)
d.connect(plant.y, pid.measurement)
d.connect(pid.y, plant.u)
result = simulate(d, t_end=20.0, dt=0.01, params={"pid.kd": 0.3})
```

Other pages cover the blocks for [learning and tracking](adp.md), [predictive control](mpc.md)
and [traffic](traffic.md).
"""

PLANTS = """\
Each has an example: [cruise control](../examples/cruise_control.py),
[cart-pole](../examples/cart_pole.py), [DC motor](../examples/dc_motor.py) and
[quadruple tank](../examples/quadruple_tank.py). [Another](../examples/pid_lqr_adp.py) runs PID, LQR
and ADP on one plant through `replace`."""


def entry(item):
    summary, equations, *notes = inspect.getdoc(item).split("\n\n")
    call = item.__name__ + str(without_annotations(item))
    code = f"```text\n{wrapped(call)}\n\n{equations}\n```"
    return "\n\n".join([f"### {item.__name__}", summary, code, *notes])


def without_annotations(item):
    signature = inspect.signature(item)
    arguments = [a.replace(annotation=a.empty) for a in signature.parameters.values()]
    # A block's own options come before the two that it inherits.
    arguments.sort(key=lambda argument: (argument.kind, argument.name in ("unit", "labels")))
    return signature.replace(parameters=arguments, return_annotation=signature.empty)


def wrapped(call):
    return "\n".join(textwrap.wrap(call, 100, subsequent_indent="    "))


def sections():
    """For each title, its opening text and its blocks."""
    for title, name in SECTIONS.items():
        module = sys.modules[f"loopwright.blocks.{name}"]
        items = [
            item
            for key, item in vars(module).items()
            if key in loopwright.blocks.__all__ and item.__module__ == module.__name__
        ]
        yield title, inspect.getdoc(module), items
    yield "Plants", PLANTS, [getattr(loopwright.systems, n) for n in loopwright.systems.__all__]


def page():
    index, body = ["| Kind | Blocks |", "|---|---|"], []
    for title, opening, items in sections():
        links = ", ".join(f"[{item.__name__}](#{item.__name__.lower()})" for item in items)
        index.append(f"| {title} | {links} |")
        body += [f"## {title}", opening, *map(entry, items)]
    return "\n\n".join([INTRODUCTION.rstrip(), "\n".join(index), *body]) + "\n"


if __name__ == "__main__":
    with atomic_path(Path(__file__).with_name("blocks.md")) as scratch:
        scratch.write_text(page(), encoding="utf-8")
