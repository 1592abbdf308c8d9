"""Lotka-Volterra draws per second inside `pmc`, against the bare vectorised simulator.

It needs no data and no peer, and runs unchanged on a GPU.
"""

import argparse
import functools

import jax
import numpy as np
from common import TONI_TOLERANCES, heading, timed, toni

import jabc

KEY = jax.random.key(0)


def bare(model, size):
    values = jax.random.uniform(KEY, (2, size), minval=-10, maxval=10)
    params = {"a": values[0], "b": values[1]}
    simulate = jax.jit(jax.vmap(model.simulator, (None, 0)))
    return lambda: len(jax.block_until_ready(simulate(KEY, params)))


def inside(model, observed, **options):
    return jabc.pmc(KEY, model, observed, **options).num_simulations


def compare(max_step, repeats):
    example = jabc.models.lotka_volterra(max_step=max_step)
    model, observed = toni(max_step=max_step) or (example, example.observed)
    sizes = 2 ** np.arange(10, 17 if jax.default_backend() == "cpu" else 21)
    run = functools.partial(inside, model, observed)
    runs = {
        "defaults": run,
        "Toni's tolerances": functools.partial(run, schedule=TONI_TOLERANCES),
        "defaults, 10,000 particles": functools.partial(run, num_particles=10_000),
    }
    work = {int(size): bare(model, size) for size in sizes} | runs
    first = {name: timed(each)[0] for name, each in work.items()}
    # Taking turns exposes all to the same changes in the machine's load.
    rounds = [[timed(each) for each in work.values()] for _ in range(repeats)]
    medians = np.median([[draws / seconds for seconds, draws in row] for row in rounds], axis=0)
    rates = dict(zip(work, medians, strict=True))
    best = max(map(int, sizes), key=rates.get)
    print(f"Solver step {max_step}: bare, {rates[best]:,.0f} draws/s at its best batch of {best:,}")
    for name in runs:
        print(
            f"  {name:<28}{rates[name]:12,.0f} draws/s {rates[name] / rates[best]:5.0%}"
            f"   first run, with compilation, {first[name]:.1f} s"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=21)
    parser.add_argument("--steps", type=float, nargs="+", default=[0.01, 0.1])
    options = parser.parse_args()
    heading(f"Medians of {options.repeats} warm runs")
    for step in options.steps:
        compare(step, options.repeats)
