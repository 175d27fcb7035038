"""The gradient of the time spent in `mfd` by JAX, as JSON: `with_jax.py PARAMETERS`."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import workloads as w

jax.config.update("jax_enable_x64", True)


def time_spent(gain, hidden):
    def rates(x):
        error = x[:4] - w.REFERENCE
        drive = gain @ (error if hidden is None else hidden @ error)
        return jnp.array([*w.rates(x[:4], w.gates(drive, jnp)), x[:4].sum()])

    def step(x, _):
        k1 = rates(x)
        k2 = rates(x + w.MFD_DT / 2 * k1)
        k3 = rates(x + w.MFD_DT / 2 * k2)
        k4 = rates(x + w.MFD_DT * k3)
        return x + w.MFD_DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4), None

    return jax.lax.scan(step, jnp.append(w.START, 0.0), length=w.MFD_STEPS)[0][4]


def main() -> None:
    small = sys.argv[1] == "8"
    weights = (w.GAIN, None) if small else (w.GAIN @ np.linalg.pinv(w.HIDDEN), w.HIDDEN)
    slopes = jax.jit(jax.value_and_grad(time_spent, argnums=(0, 1)))
    times = []
    for _ in range(8):
        start = time.process_time()
        found = np.asarray(slopes(*weights)[1][0])
        times.append(time.process_time() - start)
    print(json.dumps({"first": times[0], "later": min(times[1:]), "slopes": found.tolist()}))


if __name__ == "__main__":
    main()
