"""What the parts of the compiled step share, and how it stops."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from enum import IntEnum

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder
from loopwright.compose.compiler.lowering import Lowering
from loopwright.compose.compiler.step.error_control import ErrorControl
from loopwright.compose.compiler.step.kernels import Kernels
from loopwright.compose.compiler.step.stages import Stages
from loopwright.compose.compiler.step.watch import Watch
from loopwright.compose.runtime.layout import DT
from loopwright.compose.runtime.tableaux import TABLEAUX
from loopwright.compose.tracing.graph.terms import Term


class Status(IntEnum):
    """Why a program returned. The Python engine then finds the block at fault, from the memory."""

    CALLBACK = ir.CALLBACK_FAILED
    DONE = 0
    OUTPUT = 1  # before the row is recorded
    REQUIRE = 2
    UPDATE = 3
    STEP = 4  # from the states in `start`
    GUARD = 5
    RESET = 6
    CONSTRAIN = 7
    EVENTS = 8
    TAPE_FULL = 9
    OUT_OF_STEPS = 10


class Frame:
    """A single run exits when it fails. Lanes go on, and one that failed is marked in `failed`.

    If `differentiable`, it is written for reverse mode. With `logs` it lists its events. If the
    solver is a pair, it has `control` in place of `watch`.
    """

    def __init__(
        self,
        b: IRBuilder,
        lowering: Lowering,
        periods: Mapping[str, int],
        solver: str,
        differentiable: bool,
        logs: bool,
        watches: bool,
    ) -> None:
        self.b, self.layout = b, lowering.layout
        self.differentiable, self.logs = differentiable, logs
        self.kernels = Kernels(b, lowering, periods)
        self.stages = Stages(b, self.kernels, TABLEAUX[solver], differentiable)
        self.dt, self.failed = b.f.load(DT), b.variable("failed")
        x = self.kernels.x
        self.watch: Watch | None = None
        self.control: ErrorControl | None = None
        if x and self.stages.tableau.embedded:
            self.control = ErrorControl(b, self.layout, self.stages, self.kernels, self.failed)
        elif x and watches:
            self.watch = Watch(b, self.layout, self.stages, x)

    def fail(self, condition: Term, status: Status) -> None:
        b = self.b
        with b.where(condition):
            if b.module.lanes == 1:
                b.add(ir.Exit(int(status)))
            else:
                b.set((self.failed, 1.0))

    def advance(self, checked: bool = True, rescue: Callable[[], None] | None = None) -> None:
        """Go from `now` to `stop`. A step that is `checked` under error control may end early.

        `rescue` may take back a step that is not finite, before that fails the run.
        """

        def require_finite() -> None:
            self.fail(~self.b.finite(self.kernels.x), Status.STEP)

        if self.control and checked:
            self.control.advance()
            self.fail(self.control.exhausted, Status.OUT_OF_STEPS)
        else:
            self.stages.advance()
        if rescue:
            rescue()
        if self.watch and checked:
            self.watch.after_a_step(require_finite)
        else:
            require_finite()

    def constrain(self) -> None:
        places, values = self.kernels.constrained()
        self.fail(~self.b.finite(values), Status.CONSTRAIN)
        self.b.set((places, values))
