"""The rules by which both engines vary their steps under a local tolerance.

A step is tried with an embedded pair. It is accepted if each state's estimated error is within
what is allowed, and is otherwise tried again, shorter. The way to the next instant or jump is
divided evenly, so that no sliver of it is left.

A pair cannot see what `constrain` does. If that holds a state whose rate turns round within the
step, the way that the state was held back for counts as an error too.

An implicit step that is far too long for a growing mode damps it, and its estimate shows nothing.
The matrix of Newton's method then has a negative determinant, and such a step is rejected.

An implicit step may end on a jump of the rates, as in a sliding mode. The next then starts from the
rates with which it ended, and not from those on either side.

Where a rate jumps again and again, hardly any other step passes. So rejections are rationed. With
none to spare, a step of `COARSE` is forced through whatever its error, and the comparison of whole
runs in `simulation/tolerance.py` judges the outcome.
"""

from __future__ import annotations

# A state's error is measured against its own present size, however small, since it may grow again.
# One that grows from zero has no size yet. So it counts as at least this share of how far it would
# move in one of the engine's steps, or of the largest state if that is less.
MOTION_SHARE = 0.1
# The rates inherit rounding from the states. Nudging those by this share shows how much.
NUDGE = 1e-8
# An error is rounding if it is what this share of the states would cause in a step.
INHERITED = 1e-15
# But it must also be under this share of the largest state.
ROUNDING = 1e-16
# An error under this is always allowed, which keeps a decay clear of underflow.
TINY = 1e-250
# The next step aims at this share of the length that the estimate allows.
SAFETY = 0.9
# A step is at least this share of the one tried before.
MAX_SHRINK = 0.1
# And at most this multiple of it, unless that one followed a rejection.
MAX_GROWTH = 5.0
# No step is shorter than this share of the time, which a float could hardly tell from none.
SHORTEST = 4e-15
# At t = 0, that time counts as this share of the engine's step.
EARLIEST = 1e-8
# The rejections that a run may spend at once, for each part of `dt`.
FREE_REJECTIONS = 1000
# And in all, however many parts there are.
MAX_FREE_REJECTIONS = 30_000
# Each of the engine's steps earns one more, and each step that passes earns this many.
EARNED = 0.1
# A step under this share of the engine's costs that instead, so that a run cannot stand still.
CRAWL = 1e-6
# With no rejections to spare, steps are this share of the engine's.
COARSE = 0.25

# The slots of `Layout.control`. The caller sets these four: the local tolerance, the length of the
# next step, the rejections to spare, and the most steps that may be tried.
TOLERANCE, PROPOSED, SPARE, MAX_TRIES = range(4)
# The run counts these: steps tried, steps forced through, the steps in the present `dt`, and the
# most in any.
TRIES, FORCED, PARTS, MOST_PARTS = range(4, 8)
SLOTS = 8
