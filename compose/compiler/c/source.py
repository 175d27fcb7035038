"""A model as a header and a source file."""

from __future__ import annotations

from collections.abc import Container, Mapping

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.c import helpers
from loopwright.compose.compiler.c.expressions import Context
from loopwright.compose.compiler.c.precision import Precision
from loopwright.compose.compiler.c.renderer import ARGUMENTS, CRenderer
from loopwright.compose.compiler.c.step import ADVANCE, FIND_JUMP, INIT, OUTPUT, ExportedStep
from loopwright.compose.compiler.c.storage import Storage
from loopwright.compose.compiler.c.structs import Struct
from loopwright.compose.compiler.c.text import (
    NamePool,
    comment,
    identifier,
    literal,
    paragraphs,
    string,
    wrapped,
)
from loopwright.compose.compiler.c.tidying import Tidier, slots_read
from loopwright.compose.compiler.lowering import Lowering
from loopwright.compose.compiler.step.frame import Status
from loopwright.compose.core.protocol import type_name
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.flat import Model
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.settings import check_solver
from loopwright.compose.support.collector import collector_paused

# Every file starts so, which tells it from a user's own.
MARK = "/* Written by loopwright."
# The header declares these, each after the model's name.
PUBLIC = ("inputs", "outputs", "parameters", "state", "status", "defaults", "message")
# A header of one of these names would hide the C library's.
HEADERS = frozenset(
    "assert complex ctype errno fenv float inttypes limits locale math setjmp signal stdarg "  # noqa: SIM905
    "stdbool stddef stdint stdio stdlib string strings time wchar features endian alloca".split()
)


class Source:
    """`header` and `code` are the texts of `name`.h and `name`.c.

    `outputs` gives the signal of each output, and names lose their `prefix`. `statuses` has the
    name and the meaning of each status, and `at_start` the parameters that only `init` reads.
    """

    @collector_paused()
    def __init__(
        self,
        model: Model,
        outputs: Mapping[str, str],
        name: str,
        dt: float,
        solver: str,
        single: bool,
        prefix: str = "",
    ) -> None:
        check_solver(solver)
        name = identifier(name).rstrip("_")
        self.name = f"{name}_model" if name.lower() in HEADERS else name
        self.model, self.solver = model, solver
        config = RunConfig(model, None)
        clock = Clock(0.0, dt, config.cache.layout.periods)
        self.dt = clock.dt
        lowering = Lowering(config.cache.layout, config.blocks)
        _refuse_call_backs(
            lowering.reasons or lowering.false_traces(config.cache.defaults, clock.dt)
        )
        step = ExportedStep(lowering, config, clock, outputs, solver, single)
        module, layout = step.module, lowering.layout
        kept = {step.b.slot_of(slot) for slots in step.results.values() for slot in slots}
        tidier = Tidier(module, step.known)
        tidier.tidy(kept | {*range(layout.x.start, layout.z.stop)})
        indexed = _indexed(module)
        self._guard, self._macro = macros = [f"{self.name.upper()}_{word}" for word in ("H", "DT")]
        self.storage = storage = Storage(
            step, config, clock, outputs, slots_read(module) | indexed, prefix, macros
        )
        running = {storage.places[slot].member for slot in slots_read(module, [ADVANCE])}
        self.at_start = [m for m in storage.parameters.members if m not in running]
        for member in self.at_start:
            member.note = "; ".join(filter(None, [member.note, "read only at the start"]))
        self.feedthrough = {port: _feeding(config, signal) for port, signal in outputs.items()}

        signals = self._signals(lowering, tidier.new)
        precision = _in_float(step, lowering, storage, kept | indexed, signals) if single else None
        scope = NamePool([*ARGUMENTS, "fixed", "memset", *helpers.NAMES, *helpers.LIBM])
        scope.taken |= {f"{self.name}_{word}" for word in (*PUBLIC, *module.entries)}
        scope.taken |= {*macros, *(f"i{depth}" for depth in range(10))}
        raised = {s.status for s in module.statements() if isinstance(s, ir.Exit)}
        self.statuses = {
            code: (scope.claim(f"{self.name}_{word.replace(prefix, '', 1)}".upper()), meaning)
            for code, (word, meaning) in step.statuses.items()
            if code in raised or code <= Status.OUTPUT
        }
        origins = {new: old for old, new in reversed(tidier.new.items())}

        def owner(node: int) -> str | None:
            path = lowering.block_of(origins.get(node, node))
            return path and f"{storage.local(path)} ({type_name(model.blocks[path])})"

        context = Context(module.graph, storage, precision, signals, owner, scope)
        names = {code: word for code, (word, _) in self.statuses.items()}
        functions = CRenderer(module, context, self.name, self._signatures(), names, INIT).lines
        self.header = "\n".join(self._header()) + "\n"
        self.code = "\n".join(self._code(context, functions)) + "\n"

    def _signals(self, lowering: Lowering, new: Mapping[int, int]) -> dict[int, str]:
        """A name for each node that is an element of a block's output."""
        found: dict[int, str] = {}
        for step in lowering.layout.equations.steps:
            for target, value in zip(step.targets, lowering.lowered[step].results, strict=True):
                terms, name = lowering.terms([value]), self.storage.local(target)
                for i, term in enumerate(terms):
                    if term.node in new:
                        found.setdefault(new[term.node], f"{name}_{i}" if len(terms) > 1 else name)
        return found

    def _signatures(self) -> dict[str, str]:
        name = self.name
        arguments = [f"{kind.format(name)} *{argument}" for argument, kind in ARGUMENTS.items()]
        return {
            "defaults": f"void {name}_defaults({name}_parameters *p)",
            INIT: f"void {name}_init({', '.join(arguments[:2])})",
            ADVANCE: f"{name}_status {name}_step({', '.join(arguments)})",
            OUTPUT: f"{name}_status {name}_output({', '.join(arguments)})",
            "message": f"const char *{name}_message({name}_status status)",
        }

    def _header(self) -> list[str]:
        name, storage = self.name, self.storage
        lines = paragraphs(
            f"{MARK[3:]} Export again instead of editing it.",
            f"Call {name}_defaults and {name}_init once, and then {name}_step every "
            f"{self.dt:.12g} s. Continuous states advance by the solver {self.solver}. All memory "
            "is in the structs, so there may be any number of instances.",
        )
        lines += ["", f"#ifndef {self._guard}", f"#define {self._guard}", "", "#include <stdint.h>"]
        lines += ["", "#ifdef __cplusplus", 'extern "C" {', "#endif", ""]
        lines += [f"#define {self._macro} {literal(self.dt)} /* s */", ""]
        fixed = [f"- {key}: {reason}." for key, (_, reason) in storage.fixed.items()]
        direct = sorted({port for ports in self.feedthrough.values() for port in ports})

        def struct(word: str, members: Struct, *about: str) -> list[str]:
            return [
                *paragraphs(*about),
                "typedef struct {",
                *members.declaration(),
                f"}} {name}_{word};",
                "",
            ]

        lines += struct(
            "inputs",
            storage.inputs,
            f"Held over each step. These reach an output at once: {', '.join(direct) or 'none'}.",
        )
        lines += struct("outputs", storage.outputs, "The values at the start of the step.")
        lines += struct(
            "parameters",
            storage.parameters,
            "These may change between any two calls. Nothing checks their ranges.",
            *(["To change one of the others, export again:", *fixed] if fixed else []),
        )
        lines += struct("state", storage.state, "A copy of this struct is a copy of the run.")
        lines += ["typedef enum {"]
        for place, (code, (word, meaning)) in enumerate(sorted(self.statuses.items()), 1):
            comma = "," if place < len(self.statuses) else ""
            lines.append(f"    {word} = {code}{comma} {comment(meaning)}")
        lines += [f"}} {name}_status;", ""]
        about = {
            "defaults": "The parameters as they were exported.",
            INIT: "The state at t = 0.",
            ADVANCE: "The outputs at this instant, from these inputs. Then the state goes on by "
            f"one step. After {self.statuses[Status.OUTPUT][0]}, `out` is untouched and the step "
            "may be tried again. After a fault in a state, start again.",
            OUTPUT: "The same outputs, without going on. It may be called any number of times.",
            "message": "A status in words.",
        }
        for function, signature in self._signatures().items():
            lines += [*paragraphs(about[function]), *wrapped(f"{signature};", 0), ""]
        return [*lines, "#ifdef __cplusplus", "}", "#endif", "", "#endif"]

    def _code(self, context: Context, functions: list[str]) -> list[str]:
        name, storage, signatures = self.name, self.storage, self._signatures()
        lines = [f"{MARK} Export again instead of editing it. */", "", f'#include "{name}.h"', ""]
        lines += ["#include <math.h>", "#include <string.h>", ""]
        lines += ["#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__"]
        lines += ['#error "This code needs infinity and NaN: compile it without -ffast-math."']
        lines += ["#endif", ""]
        if storage.constants.members:
            lines += ["static const struct {", *storage.constants.declaration(), "} fixed = {"]
            lines += [*storage.constants.initializer(1), "};", ""]
        for (number, real), table in context.tables.items():
            items = ", ".join(literal(v, real == "float") for v in context.graph.tables[number])
            lines += [*wrapped(f"static const {real} {table}[] = {{{items}}};", 0), ""]
        for helper, single in context.helpers:
            lines += [helpers.helper(helper, single), ""]
        lines += functions
        lines += [signatures["defaults"], "{", f"    static const {name}_parameters exported = {{"]
        lines += [*storage.parameters.initializer(2), "    };", "    *p = exported;", "}", ""]
        lines += [signatures["message"], "{", "    switch (status) {"]
        for word, text in self.statuses.values():
            lines.append(f"    case {word}: return {string(text)};")
        return [*lines, "    }", '    return "an unknown status";', "}"]


def _refuse_call_backs(reasons: Mapping[str, str]) -> None:
    if reasons:
        raise DiagramError(
            *(
                f"{path} cannot be exported, as it runs in Python: {reason.rstrip('.')}. Write it "
                "so that it can be traced, or leave it outside the part that you export."
                for path, reason in reasons.items()
            )
        )


def _in_float(
    step: ExportedStep,
    lowering: Lowering,
    storage: Storage,
    narrow: set[int],
    signals: Container[int],
) -> Precision:
    """Choose what stays `double`, and make all other members `float`.

    A continuous state may hold a time only if its rate is 0, or its block lists it as a time stamp.
    """
    module, layout, kernels = step.module, lowering.layout, step.frame.kernels
    narrow = narrow | {*map(step.b.slot_of, kernels.rates)}
    for bound in layout.equations.of("derivative"):
        stamps = layout.model.blocks[bound.call.path]._lw_time_stamps
        for state, rate in zip(bound.call.gives, lowering.lowered[bound].results, strict=True):
            moves = any(module.graph.constants.get(t.node) != 0 for t in lowering.terms([rate]))
            if moves and state not in stamps:
                where = layout.where(f"{bound.call.path}.{state}")
                narrow.update(range(where.start, where.stop))
    steady = storage.slots_of(storage.parameters, storage.constants)
    exact = ir.computed_by(module.graph, module.functions.get(FIND_JUMP, []))
    precision = Precision(module, steady, narrow, signals, exact)
    storage.use_float(precision.slots)
    return precision


def _indexed(module: ir.Module) -> set[int]:
    """The slots of the regions that are stored to by a computed index."""
    nodes = module.graph.nodes
    assignments = (s for s in module.statements() if isinstance(s, ir.Assign))
    places = {place for s in assignments for place, _ in s.stores if nodes[place][0] == "item"}
    regions = {module.region_of(nodes[place][2].offset) for place in places}
    return {slot for region in regions for slot in region}


def _feeding(config: RunConfig, signal: str) -> list[str]:
    """The exposed inputs that reach a signal at the same instant."""
    wanted = {signal}
    for step in reversed(config.cache.layout.equations.steps):
        if not wanted.isdisjoint(step.targets):
            wanted.update(step.sources)
    return [name for name, ends in config.model.diagram.inputs.items() if wanted.intersection(ends)]
