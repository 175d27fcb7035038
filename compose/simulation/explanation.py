"""Naming the block behind a stop of the compiled engine, by asking the Python one."""

from __future__ import annotations

import numpy as np

from loopwright.compose.compiler.execution import Execution
from loopwright.compose.compiler.step.frame import Status
from loopwright.compose.interpreter.evaluator import Interpreter
from loopwright.compose.interpreter.stepper import Stepper
from loopwright.compose.runtime.events import too_many_events
from loopwright.compose.runtime.faults import BlockFault, not_finite
from loopwright.compose.runtime.layout import T_MID, T


def explain(
    status: Status, execution: Execution, interpreter: Interpreter, stepper: Stepper, step: int
) -> BlockFault:
    """Do again what failed, which raises the fault. If it does not, give the best that is known."""
    program, memory, layout = execution.program, execution.memory, interpreter.layout
    t, t_mid, x = memory[T], memory[T_MID], memory[layout.x].copy()
    if status == Status.UPDATE:
        interpreter.settle(t, t_mid, None)
        interpreter.update(step)
    elif status == Status.STEP:
        stepper.flow(memory[program.now], memory[program.stop], t_mid, memory[program.start])
        index = int(np.argmin(np.isfinite(x)))
        if stepper.implicit:
            return stepper.not_converged(index)
        path, _, name = layout.state_at(index).rpartition(".")
        return BlockFault(path, not_finite("the step gave", name, x[index]))
    elif status == Status.GUARD:
        interpreter.guards(t, t_mid, x)
    elif status == Status.CONSTRAIN:
        interpreter.constrained(t, t_mid, x)
    elif status == Status.RESET:
        first = program.lowering.fired
        fired = memory[first : first + layout.guards.stop - layout.guards.start]
        interpreter.reset(t, t_mid, x, fired > 0)
    elif status == Status.EVENTS:
        crossing = layout.crossings[int(np.argmax(memory[program.fired]))]
        return BlockFault(crossing.path, too_many_events())
    return BlockFault(
        "a block", 'a check failed in compiled code but not in Python. Run it with engine="python"'
    )
