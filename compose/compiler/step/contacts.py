"""Resting contact as IR, by the rules in `runtime/events.py`."""

from __future__ import annotations

import math

from loopwright.compose.compiler.builder import Terms
from loopwright.compose.compiler.step.crossings import Crossings
from loopwright.compose.compiler.step.frame import Frame
from loopwright.compose.runtime.events import FLOOR, FREE, GONE, MAX_PASSES, REACH, REARM, SLIDING
from loopwright.compose.tracing.graph.terms import Real, Term


class Contacts:
    """Each lane works through its own sunk crossings, the one in `chosen` at a time."""

    def __init__(self, frame: Frame, crossings: Crossings, may_slide: bool) -> None:
        self._frame, self._b, self._crossings = frame, frame.b, crossings
        self._may_slide = may_slide and any(crossing.is_latch for crossing in crossings.table)
        count = len(crossings.values)
        self._sunk, self._chosen = frame.b.vector("sunk", count), frame.b.vector("chosen", count)
        # Whether a pass corrected anything, the passes made, and the depth that needs no more.
        self._held, self._passes, self._deepest = frame.b.vector("passes", 3)

    def hold(self, wanted: Term) -> None:
        """Correct each touching crossing that has sunk, and bring `values` up to date."""
        b, crossings = self._b, self._crossings
        if any(crossing.may_touch for crossing in crossings.table):
            with b.all_lanes():
                b.set((self._held, wanted & b.any(self._below(0.0))))
            with b.when(self._held):
                b.call(b.define("hold_contacts", self._hold))

    def find_struck(self, fired: Terms) -> None:
        """Fire the resting contacts that get a new impact, if their reset makes them rebound."""
        b, crossings, x = self._b, self._crossings, self._frame.kernels.x
        if not any(crossing.may_touch for crossing in crossings.table):
            return
        now = self._frame.stages.now
        floors, struck = [kind.equals(FLOOR) for kind in crossings.touching], self._chosen
        with b.passive(), b.where(b.any(floors)):
            rates = zip(floors, crossings.rates(), crossings.sinking, strict=True)
            b.set((struck, [floor & (rate < -2 * sinking) for floor, rate, sinking in rates]))
            with b.where(b.any(struck)):
                new_x, kept = crossings.reset(struck)[0], b.vector("kept", len(x))
                b.set((kept, x), (x, new_x))
                turned = [s & (rate > 0) for s, rate in zip(struck, crossings.rates(), strict=True)]
                b.set(
                    (x, kept),
                    (crossings.last, b.select(turned, now, crossings.last)),
                    (fired, [old | new for old, new in zip(fired, turned, strict=True)]),
                    (crossings.touching, b.select(turned, FREE, crossings.touching)),
                )

    def _below(self, depth: Real) -> Terms:
        crossings, below = self._crossings, []
        each = zip(crossings.table, crossings.touching, crossings.values, strict=True)
        for crossing, kind, value in each:
            slides = self._may_slide and crossing.is_latch
            below.append(
                ((kind > 0) | kind.equals(SLIDING) if slides else kind > 0) & (value < depth)
            )
        return below

    def _hold(self) -> None:
        b, f, sunk, chosen = self._b, self._b.f, self._sunk, self._chosen
        depths = b.select(self._below(0.0), self._crossings.values, 0.0)
        with b.passive():
            b.set((self._passes, 0.0), (self._deepest, GONE * b.fold("minimum", depths)))
        with b.repeat(self._held & (self._passes < MAX_PASSES)):
            depth = f.where(self._passes, self._deepest, 0.0)
            b.set((sunk, self._below(depth)), (self._held, 0.0), (self._passes, self._passes + 1))
            with b.repeat(b.any(sunk)):
                first = b.fold("minimum", [f.where(s, i, math.inf) for i, s in enumerate(sunk)])
                b.set((chosen, [first.equals(i) for i in range(len(sunk))]))
                b.set((sunk, [s & ~c for s, c in zip(sunk, chosen, strict=True)]))
                self._contact()
                self._crossings.find()

    def _of_chosen(self, values: Terms) -> Term:
        pairs = zip(self._chosen, values, strict=True)
        return self._b.total(self._b.f.where(chosen, value, 0.0) for chosen, value in pairs)

    def _set_chosen(self, places: Terms, value: Real) -> None:
        self._b.set((places, self._b.select(self._chosen, value, places)))

    def _contact(self) -> None:
        """Try the reset of the chosen crossing, if that is still falling."""
        b, f, frame, crossings = self._b, self._b.f, self._frame, self._crossings
        x, now, rates = frame.kernels.x, frame.stages.now, frame.kernels.rates
        depth, fall, rise, stops = b.vector("contact", 4)
        kept, kept_rates = b.vector("kept", len(x)), b.vector("kept_rates", len(x))
        b.set((depth, self._of_chosen(crossings.values)))
        falls = crossings.rates()
        b.set((fall, self._of_chosen(falls)), (kept, x), (kept_rates, rates))
        slides = b.variable("slides")
        b.set((slides, self._of_chosen(crossings.touching).equals(SLIDING)))
        if self._may_slide:
            with b.where(slides & (fall > 0)):
                self._slide(depth, fall, kept, kept_rates)
        with b.where(~slides & ~(fall < 0)):
            self._set_chosen(crossings.last, now)
        with b.where(~slides & (fall < 0)):
            with b.passive():
                speed = f.maximum(-fall, self._of_chosen(crossings.sinking) / 2)
                self._set_chosen(crossings.sinking, speed)
            new_x, new_z = crossings.reset(self._chosen)
            b.set((x, new_x))
            b.set((rise, self._of_chosen(crossings.rates())))
            floor = self._of_chosen(crossings.touching).equals(FLOOR)
            b.set((stops, floor & (rise >= GONE * fall)))
            with b.where(stops):
                self._set_chosen(crossings.last, now)
                self._stop(f.minimum(1.0, fall / (fall - rise)), kept, kept_rates)
            with b.where(~stops):
                self._lift(depth, floor, kept, new_z)

    def _slide(self, depth: Term, rise: Term, kept: Terms, push: Terms) -> None:
        """Move the crossing just above zero, along the jump of the rates there.

        `kept` and `push` hold the states and their rates. `push` then becomes that jump.
        """
        b, f, kernels = self._b, self._b.f, self._frame.kernels
        height = REARM * self._frame.dt * rise
        time = 2 * (height - depth) / rise
        b.set((kernels.x, [y + time * rate for y, rate in zip(kept, push, strict=True)]))
        kernels.find_rates()
        b.set((push, [time * (old - new) for old, new in zip(push, kernels.rates, strict=True)]))
        b.set((kernels.x, [y + p for y, p in zip(kept, push, strict=True)]))
        self._crossings.find(strict=False)
        there = self._of_chosen(self._crossings.values)
        far = f.where(there > 0, (height - depth) / (there - depth), 0.0)
        b.set((kernels.x, [y + p * far for y, p in zip(kept, push, strict=True)]))

    def _stop(self, share: Term, kept: Terms, push: Terms) -> None:
        """Apply this share of the reset's impulse, and project the crossing back onto zero.

        `kept` and `push` hold the states and rates from before the reset. `push` then becomes the
        direction of the projection, which is the change that the impulse makes to the rates.
        """
        b, f, frame, crossings = self._b, self._b.f, self._frame, self._crossings
        x, here, reach = frame.kernels.x, b.variable("here"), share * (REACH * frame.dt)
        rates = zip(push, frame.kernels.rates, strict=True)
        b.set(
            (kept, [old + share * (new - old) for old, new in zip(kept, x, strict=True)]),
            (push, [reach * (new - old) for old, new in rates]),
            (self._held, 1.0),
        )
        b.set((x, kept))
        crossings.find(strict=False)
        b.set(
            (here, self._of_chosen(crossings.values)),
            (x, [y + p for y, p in zip(kept, push, strict=True)]),
        )
        crossings.find(strict=False)
        there = self._of_chosen(crossings.values)
        far = f.where(here < f.minimum(there, 0.0), here / (here - there), 0.0)
        b.set((x, [y + p * far for y, p in zip(kept, push, strict=True)]))

    def _lift(self, depth: Term, floor: Term, kept: Terms, new_z: Terms) -> None:
        """Keep the whole reset if it lifts the crossing, and otherwise take it back."""
        b, f, frame, crossings = self._b, self._b.f, self._frame, self._crossings
        x, z, now = frame.kernels.x, frame.kernels.z, frame.stages.now
        kept_z, (clear, lifts) = b.vector("kept_z", len(z)), b.vector("lifts", 2)
        b.set((kept_z, z), (z, new_z))
        crossings.find(strict=False)
        lifted = self._of_chosen(crossings.values)
        b.set(
            (clear, lifted > -GONE * depth),
            (lifts, (lifted > -GONE * depth) | floor & (lifted >= GONE * depth)),
        )
        snaps = self._snaps(lifts & ~clear, depth, kept)
        b.set((lifts, lifts & ~snaps))
        with b.where(clear):
            crossings.log(self._chosen)
            chatter = b.slots(frame.layout.chatter)
            changes = (~new.equals(old) for new, old in zip(z, kept_z, strict=True))
            first = ~chatter[0] & b.any(changes)
            number = self._of_chosen([f.term(i + 1) for i in range(len(self._chosen))])
            b.set((chatter, b.select([first] * 2, [number, now], chatter)))
        passed = ~lifts & (now - self._of_chosen(crossings.last) >= frame.dt * 0.5)
        kind = f.where(clear | passed | snaps, FREE, self._of_chosen(crossings.touching))
        self._set_chosen(crossings.touching, kind)
        self._set_chosen(crossings.last, f.where(lifts, now, self._of_chosen(crossings.last)))
        b.set((x + z, b.select([lifts] * len(x + z), x + z, kept + kept_z)))

    def _snaps(self, clamps: Term, depth: Term, sunk: Terms) -> Term:
        """Whether a guard fires both ways, and its reset puts it at zero from above too."""
        b, crossings, x = self._b, self._crossings, self._frame.kernels.x
        twins = [
            c for c, it in zip(self._chosen, crossings.table, strict=True) if it.twin is not None
        ]
        if not twins:
            return b.f.term(0.0)
        snaps, bounced = b.variable("snaps"), b.vector("bounced", len(x))
        b.set((snaps, clamps & b.any(twins)), (bounced, x))
        with b.passive(), b.where(snaps):
            b.set((x, [2 * new - old for new, old in zip(x, sunk, strict=True)]))
            b.set((x, crossings.reset(self._chosen)[0]))
            crossings.find(strict=False)
            b.set((snaps, self._of_chosen(crossings.values) <= -GONE * depth))
        b.set((x, bounced))
        return snaps
