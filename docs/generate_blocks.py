"""Writes blocks.md from the blocks' docstrings: python docs/generate_blocks.py

The second paragraph of each docstring holds its equations, unless it quotes a name.
"""

import inspect
import re
import sys
import textwrap
from pathlib import Path

import loopwright.blocks
import loopwright.systems
from loopwright.blocks import adp, mpc
from loopwright.compose import Block
from loopwright.compose.support.atomic import atomic_path
from loopwright.systems import traffic
from loopwright.systems.traffic import simulators

SECTIONS = {
    "Sources": "blocks.basic.sources",
    "Noise": "blocks.basic.noise",
    "Tables": "blocks.basic.tables",
    "Arithmetic": "blocks.basic.arithmetic",
    "Routing": "blocks.basic.routing",
    "Dynamics": "blocks.dynamics",
    "Linear systems": "blocks.linear.systems",
    "Nonlinear systems": "blocks.external.iosystem",
    "Filters": "blocks.linear.filters",
    "Nonlinearities": "blocks.basic.nonlinear",
    "Friction": "blocks.modes.friction",
    "Logic": "blocks.modes.logic",
    "Switching": "blocks.modes.switching",
    "State machines": "blocks.modes.machine",
    "Conditional subsystems": "blocks.modes.conditional",
    "PID control": "blocks.control.pid",
    "State feedback": "blocks.control.feedback",
    "Estimation": "blocks.control.estimation",
    "Tracking": "blocks.control.tracking",
    "Monitors": "blocks.basic.monitors",
    "Functional Mock-up Units": "blocks.external.fmu",
    "Neural networks": "blocks.control.neural",
    "Learning": "blocks.adp",
    "Predictive control": "blocks.mpc",
    "Traffic plant": "systems.traffic.plants.accumulation",
    "Traffic references": "systems.traffic.plants.equilibria",
    "Perimeter controllers": "systems.traffic.controllers.gating",
    "Trained perimeter control": "systems.traffic.controllers.actor",
    "Traffic disturbances": "systems.traffic.plants.disturbances",
    "Traffic simulators": "systems.traffic.simulators",
}
HEADING = re.compile(r"^([A-Z][\w ]+)\n-{3,}\n", re.MULTILINE)
PACKAGES = (adp, mpc, traffic, simulators)

INTRODUCTION = """\
# Blocks

<!-- Generated from the docstrings by `python docs/generate_blocks.py`. Edit those. -->

Import blocks from `loopwright.blocks`, unless a section names another package.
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
"""

PLANTS = """\
Import these from `loopwright.systems`. Each has an example:
[cruise control](../examples/cruise_control.py),
[cart-pole](../examples/cart_pole.py), [DC motor](../examples/dc_motor.py) and
[quadruple tank](../examples/quadruple_tank.py). [Another](../examples/pid_lqr_adp.py) runs PID, LQR
and ADP on one plant through `replace`."""


def entry(item):
    text, *rest = HEADING.split(inspect.getdoc(item))
    summary, *notes = text.strip().split("\n\n")
    fields = dict(zip(rest[::2], rest[1::2], strict=True)).get("Parameters", "")
    call = item.__name__ + str(without_annotations(item))
    parts = [wrapped(call.replace("network=<factory>", "network=Network()"))]
    if notes and "`" not in notes[0]:
        parts.append(textwrap.dedent(notes.pop(0)))
    code = "```text\n" + "\n\n".join(parts) + "\n```"
    return "\n\n".join(
        filter(None, [f"### {item.__name__}", summary, code, *notes, listed(fields)])
    )


def listed(fields):
    """A NumPy-style list of parameters, in Markdown. The introduction covers unit and labels."""
    found = re.findall(r"^(\S.*?)(?: : .*)?\n((?: +.*\n?)+)", fields, re.MULTILINE)
    return "\n".join(
        f"- `{names}`: {' '.join(meaning.split())}"
        for names, meaning in found
        if names not in ("unit", "labels", "unit, labels")
    )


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
    exported = {getattr(loopwright.blocks, name): "" for name in loopwright.blocks.__all__}
    for package in PACKAGES:
        for item in map(vars(package).get, package.__all__):
            if inspect.isclass(item) and issubclass(item, Block):
                exported[item] = f"Import from `{package.__name__}`. "
    homes = {title: f"loopwright.{name}" for title, name in SECTIONS.items()}
    for home in dict.fromkeys(item.__module__ for item in exported):
        # A module that has no title of its own is listed under its name.
        if not f"{home}.".startswith(tuple(f"{known}." for known in homes.values())):
            homes[home.rpartition(".")[2].replace("_", " ").capitalize()] = home
    for title, home in homes.items():
        own = [item for item in exported if f"{item.__module__}.".startswith(f"{home}.")]
        if items := sorted(
            own, key=lambda item: (item.__module__, inspect.getsourcelines(item)[1])
        ):
            yield title, exported[items[0]] + inspect.getdoc(sys.modules[home]), items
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
