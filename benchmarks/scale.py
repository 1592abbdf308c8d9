"""Time and peak memory as particles and simulations grow, each case in a process of its own."""

import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import MIXTURE_TOLERANCES, heading, timed

import jabc

KEY = jax.random.key(0)
MIXTURE = jabc.models.gaussian_mixture()


def particles(**options):
    return lambda count: jabc.pmc(KEY, MIXTURE, 0.0, num_particles=count, **options)


def simulations(count):
    """The last tolerance is out of reach, so the whole budget is spent."""
    schedule = jabc.schedules.Fixed([2, 0.5, 1e-9])
    return jabc.pmc(KEY, MIXTURE, 0.0, schedule=schedule, max_simulations=count)


def noisy_copies(key, params):
    return params["theta"] + 1e-5 * jax.random.normal(key, (500,))


def summaries(inverse_rate):
    model = jabc.Model({"theta": dist.Uniform(-1.0, 1.0)}, noisy_copies)
    return jabc.rejection(KEY, model, jnp.zeros(500), tolerance=500**0.5 / inverse_rate)


CASES = {
    "particles, fixed tolerances": (
        particles(schedule=MIXTURE_TOLERANCES),
        [1000, 10_000, 100_000],
        9,
    ),
    "particles, defaults": (particles(), [100_000], 1),
    "simulations": (simulations, [10**6, 10**7, 10**8], 1),
    "draws per acceptance, 500 summaries": (summaries, [100, 1000], 1),
}


def measure(name):
    run, sizes, repeats = CASES[name]
    peaks = []
    for size in sizes:
        run(size)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peaks.append(peak / (2**30 if sys.platform == "darwin" else 2**20))
    rounds = [[timed(run, size) for size in sizes] for _ in range(repeats)]
    seconds = np.median([[each for each, _ in row] for row in rounds], axis=0)
    for size, time, peak, (_, posterior) in zip(sizes, seconds, peaks, rounds[0], strict=True):
        print(
            f"  {size:>11,} {name:<36}{time:8.3f} s {time / seconds[0]:6.1f}×"
            f" {posterior.num_simulations:>12,} simulations  peak {peak:.2f} GiB"
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1])
    else:
        heading("Warm times")
        sys.stdout.flush()
        for case in CASES:
            subprocess.run([sys.executable, __file__, case], check=True)
