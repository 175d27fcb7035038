"""The ratios to hand-written C, timed in turns in one process. It needs only gcc."""

import importlib
import sys
from pathlib import Path

from against_peers import batch, check_agreement, own_runs, states_of
from peers import workloads as w
from timing import at_most, in_turns

# Each workload, whether its C is vectorised, its steps, the turns to take, and the limit.
ROWS = [
    ("mfd", False, w.MFD_STEPS, 300, 1.1),
    ("chain", True, w.CHAIN_STEPS, 2000, 1.4),
    ("batch", True, w.MFD_STEPS, 8, 1.15),
]


def main() -> None:
    # The peers import their workloads as scripts do.
    sys.path.append(str(Path(__file__).parent / "peers"))
    with_c = importlib.import_module("with_c")
    ours = {name: run for name, (run, _) in own_runs("compiled").items()} | {"batch": batch(1)}
    print("| Ratio | Measured | Target | |\n|---|---|---|---|")
    for workload, vectorised, steps, repeats, limit in ROWS:
        run, theirs = ours[workload], getattr(with_c, workload)(steps, vectorised)
        check_agreement("C", workload, theirs(), states_of(workload, run()))
        mine, c = in_turns(run, theirs, repeats=repeats)
        at_most(
            f"`{workload}`, time over {'vectorised ' if vectorised else ''}C's", mine / c, limit
        )


if __name__ == "__main__":
    main()
