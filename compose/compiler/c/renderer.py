"""Each function of a module as a C function."""

from __future__ import annotations

import re
from collections.abc import Mapping

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.c.expressions import ATOM, Code, Context, Expressions, Read
from loopwright.compose.compiler.c.structs import Member
from loopwright.compose.compiler.c.text import NamePool, comment, wrapped
from loopwright.compose.compiler.ir import Index, Module, Statement

# The type of each struct that a function may take, for the model's name.
ARGUMENTS = {
    "s": "{}_state",
    "p": "const {}_parameters",
    "in": "const {}_inputs",
    "out": "{}_outputs",
}
# The comment above each function.
PURPOSES = {
    "settle": "The time of this instant, and every signal at it.",
    "instant": "The blocks' outputs. A sampled block ticks if it is due.",
    "give_outputs": "Hand out the outputs, and check the required conditions.",
    "find_jump": "The next time inside this step at which a source jumps.",
    "update": "The next values of the sampled states that are due.",
    "derivative": "The rates of the continuous states.",
    "advance": "One step of the solver, from `now` to `stop`.",
    "guard": "The values whose crossings of zero are events.",
    "look_closer": "Have a step taken again if a stage, or a brief pulse, lay beyond a guard.",
    "probe": "The states and the guards at a time inside the step.",
    "locate": "Find the time of the first crossing.",
    "fire": "Apply the events that are due.",
    "reset": "The states after the events in `fired`.",
    "hold_contacts": "Keep resting contacts from sinking.",
    "constrain": "The continuous states within their limits.",
    "stage": "Newton's method, for one stage of the implicit solver.",
}


class CRenderer:
    """`lines` has the inner functions, then the entries under the `signatures` given.

    A function takes only the structs that it uses, and gives a status only if it can fail. The
    entry named in `clears` starts by zeroing the state.
    """

    def __init__(
        self,
        module: Module,
        context: Context,
        name: str,
        signatures: Mapping[str, str],
        statuses: Mapping[int, str],
        clears: str,
    ) -> None:
        self._context, self._statuses, self._name = context, statuses, name
        self._calls: dict[str, tuple[str, bool]] = {}
        self.lines: list[str] = []
        order = sorted(module.reachable(), key=module.entries.__contains__)
        names = {f: context.scope.claim(f) for f in order if f not in module.entries}
        for function in order:
            self._body: list[str] = []
            self._names, self._used = NamePool(context.scope.taken), set[str]()
            self._depth, self._fails, self._owner = 1, False, ""
            if function == clears:
                self._write("memset(s, 0, sizeof *s);")
                self._used.add("s")
            self._block(module.functions[function])
            if function in module.entries:
                head = signatures[function]
                idle = [a for a in re.findall(r"\*(\w+)", head) if a not in self._used]
                self._body[:0] = [f"    (void) {argument};" for argument in idle]
            else:
                taken = [argument for argument in ARGUMENTS if argument in self._used]
                listed = ", ".join(f"{ARGUMENTS[a].format(name)} *{a}" for a in taken) or "void"
                gives = f"{name}_status" if self._fails else "void"
                head = f"static {gives} {names[function]}({listed})"
                self._calls[function] = f"{names[function]}({', '.join(taken)})", self._fails
                if function in PURPOSES:
                    self.lines.append(comment(PURPOSES[function]))
            if f"{name}_status " in head:
                self._write(f"return {statuses[0]};")
            self.lines += [*wrapped(head, 0), "{", *self._body, "}", ""]

    def _write(self, code: str, owner: str | None = None) -> None:
        if owner and owner != self._owner:
            self._body.append("    " * self._depth + comment(owner))
            self._owner = owner
        self._used.update(re.findall(r"\b(s|p|in|out)->", code))
        self._body += wrapped(code, self._depth)

    def _nest(self, head: str, body: list[Statement]) -> None:
        self._write(f"{head} {{")
        self._depth += 1
        self._block(body)
        self._depth -= 1
        self._write("}")
        self._owner = ""

    def _block(self, body: list[Statement]) -> None:
        for statement in body:
            match statement:
                case ir.Assign(stores):
                    self._assign(stores)
                case ir.Set(str(counter), value):
                    target, new = map(self._context.index, (Index.of(counter), value))
                    self._write(f"{target.text} = {new.text};")
                case ir.If(condition, inner):
                    self._nest(f"if ({self._holds(condition).text})", inner)
                case ir.While(condition, inner):
                    self._while(condition, inner)
                case ir.For(counter, start, stop, inner):
                    first, last = (self._context.index(index).text for index in (start, stop))
                    head = f"for (long {counter} = {first}; {counter} < {last}; {counter}++)"
                    self._nest(head, inner)
                case ir.CallFunction(function):
                    self._call(function)
                case ir.Exit(status):
                    self._fails = True
                    self._write(f"return {self._statuses[status]};")
                case _:
                    raise NotImplementedError(f"C has no form for {type(statement).__name__}")

    def _call(self, function: str) -> None:
        call, fails = self._calls[function]
        self._used.update(re.findall(r"\w+", call.partition("(")[2]))
        if not fails:
            self._write(f"{call};")
            return
        self._fails, status = True, self._names.claim("status")
        self._write(f"const {self._name}_status {status} = {call};")
        self._write(f"if ({status} != {self._statuses[0]}) return {status};")

    def _while(self, condition: ir.Condition, body: list[Statement]) -> None:
        """A condition that needs temporaries is tested inside an endless loop."""
        start = len(self._body)
        self._depth += 1
        test = self._holds(condition)
        if len(self._body) == start:
            self._depth -= 1
            self._nest(f"while ({test.text})", body)
            return
        self._write(f"if (!{test.within(ATOM)}) break;")
        self._depth -= 1
        before, self._body[start:] = self._body[start:], []
        self._nest("for (;;)", body)
        self._body[start + 1 : start + 1] = before

    def _holds(self, condition: ir.Condition) -> Code:
        if isinstance(condition, Index):
            return Code(f"{self._context.index(condition).text} > 0", "int", 0)
        if isinstance(condition, ir.Multiple):
            index = self._context.index(condition.index).within(ATOM)
            return Code(f"{index} % {condition.period} == 0", "int", 0)
        return Expressions(self._context, self._names, self._write).values([condition])[0].truth()

    def _assign(self, stores: list[tuple[int, int]]) -> None:
        """A value that reads what an earlier store changes is put aside first."""
        graph = self._context.graph
        expressions = Expressions(self._context, self._names, self._write)
        codes = expressions.values(ir.roots_of(graph, stores))
        addresses = iter(codes[len(stores) :])
        changed: set[Read] = set()
        # The members that were stored to at a computed index, so that any element may have changed.
        whole: set[Member] = set()
        lines = []
        for (node, value), code in zip(stores, codes, strict=False):
            is_computed = graph.nodes[node][0] == "at"
            place = expressions.place(node, next(addresses) if is_computed else None)
            members = {read[0] for read in code.reads if isinstance(read, tuple)}
            if code.reads & changed or members & whole:
                code = expressions.named(code, value)
            for written in [self._context.storage.history] if is_computed else place.reads:
                if isinstance(written, tuple):
                    changed |= {written, written[0]}
                else:
                    changed.add(written)
                    whole.add(written)
            owner = self._context.owner(value) if code.binds < ATOM or "(" in code.text else None
            lines.append((f"{place.text} = {code.to(place.type).text};", owner))
        for line, owner in lines:
            self._write(line, owner)
        self._owner = ""
