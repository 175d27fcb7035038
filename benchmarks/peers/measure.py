"""Time one peer on one workload: `measure.py PEER WORKLOAD OUT.npz`, or `measure.py --list`.

The file holds `states`, the number of `steps` and `members`, the CPU `seconds` of the best run,
and `setup`, the CPU seconds that building and the first run took beyond that.
"""

import argparse
import importlib
import json
import os
import time

import numpy as np
import workloads

# Each peer's module, its options, and the steps of each workload. Slow peers take fewer.
FULL = {"mfd": workloads.MFD_STEPS, "chain": workloads.CHAIN_STEPS, "batch": workloads.MFD_STEPS}
PEERS = {
    "c": ("with_c", {"vectorised": False}, FULL),
    "c-vector": ("with_c", {"vectorised": True}, FULL),
    "casadi": ("with_casadi", {}, FULL),
    "jaxonomy": ("with_jaxonomy", {}, {"mfd": FULL["mfd"], "chain": FULL["chain"]}),
    "pathsim": ("with_pathsim", {}, {"mfd": 3000, "chain": 200}),
    "bdsim": ("with_bdsim", {}, {"mfd": 1000, "chain": 100}),
    "python-control": ("with_control", {}, {"mfd": 600, "chain": FULL["chain"]}),
}
REPEAT_SECONDS, MAX_REPEATS = 1.0, 30


def cpu_time() -> float:
    """CPU seconds of this process and of the compilers that it has run."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def measure(peer: str, workload: str) -> dict[str, object]:
    module, options, lengths = PEERS[peer]
    build = getattr(importlib.import_module(module), workload)
    start = cpu_time()
    run = build(lengths[workload], **options)
    states = run()
    first = cpu_time() - start
    times: list[float] = []
    while sum(times) < REPEAT_SECONDS and len(times) < MAX_REPEATS:
        start = cpu_time()
        run()
        times.append(cpu_time() - start)
    return {
        "states": states,
        "steps": lengths[workload],
        "members": len(states) if workload == "batch" else 1,
        "seconds": min(times),
        "setup": max(first - min(times), 0.0),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--list", action="store_true", help="print each peer's workloads as JSON")
    parser.add_argument("peer", nargs="?", choices=PEERS)
    parser.add_argument("workload", nargs="?", choices=FULL)
    parser.add_argument("out", nargs="?")
    arguments = parser.parse_args()
    if arguments.list:
        print(json.dumps({peer: list(lengths) for peer, (_, _, lengths) in PEERS.items()}))
    elif arguments.out is None or arguments.workload not in PEERS[arguments.peer][2]:
        parser.error("give a peer, one of its workloads and a file; --list shows them")
    else:
        np.savez(arguments.out, **measure(arguments.peer, arguments.workload))


if __name__ == "__main__":
    main()
