"""Time and memory of learning Example 1, at its usual amount of data and at ten times that."""

import sys
import time
import tracemalloc

from loopwright.systems.traffic import learn_policy, load_scenario, record_episodes
from loopwright.systems.traffic.controllers.tracking import operating_points
from loopwright.systems.traffic.controllers.tracking_training import EPISODES

MAX_SECONDS = 5.0
MAX_GROWTH = 15.0


def measure(episodes: int) -> tuple[float, float, float]:
    """CPU seconds to record and to learn, and the peak megabytes of learning."""
    scenario = load_scenario("example1")
    start = time.process_time()
    points = operating_points(scenario, scenario.reference)
    data = record_episodes(scenario.plant, *points, episodes=episodes)
    recorded = time.process_time()
    learn_policy(data)
    learned = time.process_time()
    tracemalloc.start()
    learn_policy(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return recorded - start, learned - recorded, peak / 1e6


def main() -> int:
    usual, tenfold = measure(EPISODES), measure(10 * EPISODES)
    growth = [large / small for small, large in zip(usual, tenfold, strict=True)]
    print(f"{'':10}{'record (s)':>12}{'learn (s)':>12}{'peak (MB)':>12}")
    for name, row in (("usual", usual), ("ten times", tenfold), ("ratio", growth)):
        print(f"{name:10}" + "".join(f"{value:12.2f}" for value in row))
    return int(usual[0] + usual[1] > MAX_SECONDS or max(growth) > MAX_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
