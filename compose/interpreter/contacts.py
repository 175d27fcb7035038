"""Resting contact in NumPy, by the rules in `runtime/events.py`."""

from __future__ import annotations

import numpy as np

from loopwright.compose.interpreter.crossings import Crossings
from loopwright.compose.runtime.events import FLOOR, FREE, GONE, MAX_PASSES, REACH, REARM, SLIDING
from loopwright.compose.support.arrays import Array, Mask


class Contacts:
    """Keeps the crossings that touch from sinking."""

    def __init__(self, crossings: Crossings, dt: float) -> None:
        self._crossings, self._dt = crossings, dt

    def find_struck(self, now: float, x: Array) -> Mask:
        """Fire the resting contacts that get a new impact, if their reset makes them rebound."""
        crossings = self._crossings
        if (struck := crossings.touching == FLOOR).any():
            struck &= crossings.rates(now, x)[0] < -2 * crossings.sinking
        if struck.any():
            struck &= crossings.rates(now, crossings.reset(now, x, struck)[0])[0] > 0
            crossings.touching[struck], crossings.last[struck] = FREE, now
        return struck

    def hold(self, now: float, x: Array, current: Array) -> tuple[Array, Array]:
        """Correct each touching crossing that has sunk. Gives the state and the crossings."""
        crossings = self._crossings
        depth = 0.0
        for _ in range(MAX_PASSES):
            slides = (crossings.touching == SLIDING) & crossings.is_latch
            sunk = ((crossings.touching > 0) | slides) & (current < depth)
            depth = depth or GONE * current[sunk].min(initial=0.0)
            held = False
            for index in np.flatnonzero(sunk).tolist():
                correct = self._slide if slides[index] else self._contact
                x, stopped = correct(now, x, index, current[index])
                current, held = crossings.values(now, x), held or stopped
            if not held:
                break
        return x, current

    def _slide(self, now: float, x: Array, index: int, depth: float) -> tuple[Array, bool]:
        """Move a sunk crossing just above zero, along the jump of the rates there."""
        crossings = self._crossings
        rises, rates = crossings.rates(now, x)
        if not (rise := rises[index]) > 0:
            return x, False
        height = REARM * self._dt * rise
        time = 2 * (height - depth) / rise
        push = time * (rates - crossings.state_rates(now, x + time * rates))
        there = crossings.values(now, x + push, strict=False)[index]
        return x + push * ((height - depth) / (there - depth) if there > 0 else 0.0), False

    def _contact(self, now: float, x: Array, index: int, depth: float) -> tuple[Array, bool]:
        """Try the reset of one sunk crossing. Gives the state, and whether it stopped a fall."""
        crossings = self._crossings
        floor = crossings.touching[index] == FLOOR
        falls, rates = crossings.rates(now, x)
        if not (fall := falls[index]) < 0:
            crossings.last[index] = now
            return x, False
        crossings.sinking[index] = max(-fall, crossings.sinking[index] / 2)
        bounced, sampled = crossings.reset(now, x, np.arange(len(falls)) == index)
        rises, new_rates = crossings.rates(now, bounced)
        if floor and rises[index] >= GONE * fall:
            crossings.last[index] = now
            share = min(1.0, fall / (fall - rises[index]))
            x = x + share * (bounced - x)
            push = share * REACH * self._dt * (new_rates - rates)
            here, there = (
                crossings.values(now, point, strict=False)[index] for point in (x, x + push)
            )
            return x + push * (here / (here - there) if here < min(there, 0) else 0.0), True
        kept = crossings.swap_sampled(sampled)
        lifted = crossings.values(now, bounced)[index]
        if lifted > -GONE * depth:
            crossings.touching[index] = FREE
            crossings.log.append((now, index))
            if not crossings.chatter[0] and (kept != sampled).any():
                crossings.chatter[:] = index + 1, now
        elif not (clamps := floor and lifted >= GONE * depth) or self._snaps(
            now, 2 * bounced - x, index, depth
        ):
            crossings.swap_sampled(kept)
            if clamps or now - crossings.last[index] >= self._dt / 2:
                crossings.touching[index] = FREE
            return x, False
        crossings.last[index] = now
        return bounced, False

    def _snaps(self, now: float, mirrored: Array, index: int, depth: float) -> bool:
        """Whether a guard fires both ways, and its reset puts it at zero from above too."""
        crossings = self._crossings
        if crossings.twins[index] < 0:
            return False
        snapped = crossings.reset(now, mirrored, np.arange(crossings.twins.size) == index)[0]
        return bool(crossings.values(now, snapped, strict=False)[index] <= -GONE * depth)
