"""MPC against the best plan, and against tracking that plan, on the two peaks."""

import dataclasses

from loopwright.systems.traffic import evaluate, indices, load_scenario, tracking_controller
from loopwright.systems.traffic.controllers.planning import best_plan, planned_reference

NOISE, SEEDS = 0.1, range(20)

for name in ("twin-peak", "city-peak"):
    scenario = load_scenario(name)
    gates_alone = tracking_controller(planned_reference(best_plan(scenario)), None)
    best, mpc = (indices(scenario.run(controller))["tts"] for controller in (gates_alone, "mpc"))
    print(f"{name}, no noise: best TTS {best:.4g}, mpc {mpc:.4g} ({mpc / best - 1:+.2%})")

    noisy = dataclasses.replace(scenario, noise=NOISE)
    controllers = {c: noisy.controller(c) for c in ("mpc", "tpc")} | {"plan alone": gates_alone}
    rows = {label: evaluate(noisy, block, SEEDS)[0] for label, block in controllers.items()}
    for label, row in rows.items():
        tts, seconds = row["tts"], row["seconds_per_decision"].mean
        error = f", RMS error {row['rms_error'].mean:.0f} veh" if "rms_error" in row else ""
        print(
            f"  {label:10} TTS {tts.mean:.4g} ± {tts.margin:.2g}"
            f" ({tts.mean / rows['mpc']['tts'].mean - 1:+.2%} on mpc), {seconds:.2g} s a decision"
            f" ({rows['mpc']['seconds_per_decision'].mean / seconds:.0f} times as fast){error}",
            flush=True,
        )
