"""Where a frequency response crosses the unit circle and the negative real axis."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

Response = Callable[[np.ndarray], np.ndarray]
Crossing = tuple[float, complex]

# The first grid, which is then refined where the response changes fast.
POINTS_A_DECADE = 30
# Points for each 360° of a dead time's lag, so that no crossing falls between two.
POINTS_A_TURN = 16
# A dead time turns the phase for ever. Beyond this many turns, every phase is taken to occur.
MAX_TURNS = 400
# Refining stops at this size of the grid.
MAX_POINTS = 30_000
# A smaller gain is a zero on the imaginary axis, or rounding error.
MIN_GAIN = 1e-10
# A larger gain is a pole on it.
MAX_GAIN = 1e8


class FrequencyGrid:
    """A response on a grid that is fine enough to show each crossing.

    `poles` are the open and the closed loop's, in s. `lag` bounds the dead time round the loop.
    A sampled loop ends at `nyquist`.
    """

    def __init__(self, response: Response, poles: np.ndarray, lag: float, nyquist: float) -> None:
        self._response, self._nyquist = response, nyquist
        self.frequencies, self.values = np.zeros(0), np.zeros(0, complex)
        poles = poles[np.isfinite(poles)]
        poles = poles[abs(poles) > 1e-13 * abs(poles).max(initial=0.0)]
        corners = np.append(abs(poles), [c for c in (lag and 1 / lag, nyquist) if 0 < c < np.inf])
        low, high = (corners.min(), corners.max()) if corners.size else (1.0, 1.0)
        low, high = low / 1e3, nyquist if nyquist < np.inf else high * 1e3
        self._add(np.geomspace(low, high, int(POINTS_A_DECADE * np.log10(high / low)) + 2))
        ringing = poles[(poles.imag > 10 * abs(poles.real)) & (poles.imag < high)]
        widths = np.maximum(abs(ringing.real), 1e-9 * ringing.imag)
        around = ringing.imag[:, None] + np.outer(widths, [-3, -1, -0.3, 0.3, 1, 3])
        self._add(around[around < high])
        self._resolved, self._floor, self._dense = high, MIN_GAIN, False
        if lag:
            self._follow_turns(lag, high)
        self._refine()

    def crossings(self) -> tuple[list[Crossing], list[Crossing]]:
        """Those of the unit circle, and those of the negative real axis."""
        return self._roots(_off_circle, abs(self.values) > 0), self._phase_crossings()

    def _phase_crossings(self) -> list[Crossing]:
        """Those that matter: the few whose gains are nearest to 1, on each side of it."""
        w, values, gains = self.frequencies, self.values, abs(self.values)
        negative = (values.real < 0) & (gains > MIN_GAIN) & (gains < MAX_GAIN)
        found = self._roots(_off_axis, negative & self._followed(), nearest=6)
        found = [(at, value) for at, value in found if abs(_off_axis(value)) < 1e-6]
        # A response that levels off on the axis crosses it at 0, at infinity, or at its end.
        ends = [(0.0, w[0] / 1e3, values[0])]
        if self._nyquist < np.inf:
            ends.append((self._nyquist, self._nyquist, values[-1]))
        elif self._resolved >= w[-1]:
            ends.append((np.inf, w[-1] * 1e3, values[-1]))
        for at, beyond, last in ends:
            value = self._at(beyond)
            if abs(value - last) < 0.05 * abs(value) and MIN_GAIN < -value.real < MAX_GAIN:
                found.append((at, complex(value.real)))
        # Dead times that cancel, as in a Smith predictor, leave the phase still.
        turning = np.convolve(self._crosses(), np.ones(21))[10:-10] > 0
        tail = np.flatnonzero(~self._followed() & (gains > MIN_GAIN) & turning)
        if tail.size:
            peak = tail[np.argmax(gains[tail])]
            level = abs(gains[-1] - gains[peak]) < 1e-3 * gains[peak]
            found.append((np.inf if level else w[peak], complex(-gains[peak])))
        return found

    def _at(self, frequency: float) -> complex:
        return complex(self._response(np.array([frequency]))[0])

    def _followed(self) -> np.ndarray:
        """At which points the grid follows the phase."""
        tall = self._dense & (abs(self.values) > self._floor)
        return (self.frequencies <= self._resolved) | tall

    def _crosses(self) -> np.ndarray:
        """At which points the response is on the left, and about to change sides of the axis."""
        sides = np.sign(self.values.imag)
        return (self.values.real < 0) & (np.diff(sides, append=sides[-1]) != 0)

    def _add(self, frequencies: np.ndarray) -> None:
        values = np.append(self.values, self._response(frequencies))
        frequencies, first = np.unique(np.append(self.frequencies, frequencies), return_index=True)
        finite = np.isfinite(values[first])
        self.frequencies, self.values = frequencies[finite], values[first][finite]

    def _follow_turns(self, lag: float, high: float) -> None:
        """Add even steps, for as long as a turn can come nearer to -1 than those before."""
        step = 2 * np.pi / lag / POINTS_A_TURN
        for start, stop in itertools.pairwise([0, 4, 16, 64, MAX_TURNS]):
            steps = step * np.arange(start * POINTS_A_TURN + 0.37, stop * POINTS_A_TURN)
            self._add(steps[steps < high])
            self._resolved = min(steps[-1], high)
            gains, inside = abs(self.values), self.frequencies <= self._resolved
            nearest = gains[inside & self._crosses() & (gains < 1)].max(initial=0.0)
            if gains[~inside].max(initial=0.0) <= nearest / 2:
                break
        # Further out, only a resonance matters, if it is narrow enough to step through.
        w, self._floor = self.frequencies, max(nearest / 2, MIN_GAIN)
        tall = (np.maximum(gains[:-1], gains[1:]) > self._floor) & ~inside[1:]
        if tall.any() and np.diff(w)[tall].sum() < step * MAX_POINTS / 2:
            spans = zip(w[:-1][tall], w[1:][tall], strict=True)
            self._add(np.concatenate([np.arange(*span, step) for span in spans]))
            self._dense = True

    def _refine(self) -> None:
        for _ in range(30):
            w, values = self.frequencies, self.values
            change = abs(np.log(values[1:] / values[:-1]))
            seen = (abs(values[1:]) > MIN_GAIN) & (abs(values[1:]) < MAX_GAIN)
            # Near the unit circle a small bump can be a pair of crossings.
            limit = np.where(abs(np.log(abs(values[1:]))) < 0.05, 0.1, 0.5)
            coarse = (change > limit) & seen & self._followed()[1:] & (np.diff(w) > 1e-9 * w[1:])
            if not coarse.any() or w.size > MAX_POINTS:
                break
            self._add(np.sqrt(w[1:] * w[:-1])[coarse])

    def _roots(
        self, miss: Callable[..., np.ndarray], allowed: np.ndarray, nearest: int = 200
    ) -> list[Crossing]:
        from scipy.optimize import brentq

        w, misses = self.frequencies, miss(self.values)
        # A response that runs along the axis or the circle has only rounding to cross with.
        kept = np.flatnonzero(abs(misses) > 1e-12)
        left, right = kept[:-1], kept[1:]
        crossing = (misses[left] * misses[right] < 0) & allowed[left] & allowed[right]
        left, right = left[crossing], right[crossing]
        levels = np.log(abs(self.values[left] * self.values[right]))
        order = np.argsort(abs(levels), kind="stable")
        chosen = [*order[levels[order] > 0][:nearest], *order[levels[order] <= 0][:nearest]]
        found = []
        for low, high in zip(w[left[chosen]], w[right[chosen]], strict=True):
            try:
                root = brentq(lambda at: miss(self._at(at)), low, high, xtol=1e-13 * low)
            except ValueError:  # a pole on the axis
                continue
            found.append((root, self._at(root)))
        return sorted(found, key=lambda crossing: crossing[0])


def _off_circle(value: np.ndarray | complex) -> np.ndarray:
    return np.log(np.abs(value))


def _off_axis(value: np.ndarray | complex) -> np.ndarray:
    return np.imag(value) / np.abs(value)
