"""`smc` on cases with an exact answer, and its time against the number of particles."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import heading, mixture_error, timed

import jabc

MIXTURE = jabc.models.gaussian_mixture()
TARGET = jabc.stopping.Tolerance(0.035)


def report(title, model, observed, measure, num_seeds=21, **options):
    runs = [jabc.smc(jax.random.key(s), model, observed, **options) for s in range(num_seeds)]
    values = np.array([measure(run) for run in runs]).reshape(num_seeds, -1)
    print(
        f"  {title}: median {np.median(values, axis=0).round(3)}, from {values.min(0).round(3)} to"
        f" {values.max(0).round(3)}; {np.median([run.num_simulations for run in runs]):,.0f}"
        f" simulations, {sorted({run.stop_reason for run in runs})}",
        flush=True,
    )


def total(key, params):
    return params["theta"].sum() + jax.random.normal(key)


def poisson(key, params):
    return jnp.sum(jnp.cumsum(jax.random.exponential(key, (40,))) < params["rate"])


def accuracy():
    report(
        "Gaussian mixture, KS",
        MIXTURE,
        0.0,
        lambda p: mixture_error(*p.particles.values(), p.weights),
    )
    report(
        "Local mode, weight within 0.01 of 3",
        jabc.models.local_mode(),
        -51.0,
        lambda run: run.weights @ (abs(run.particles["theta"] - 3) < 0.01),
    )
    counts = jabc.Model({"rate": dist.Exponential(1.0)}, poisson)
    report(
        "A Poisson count of 2; exactly 1.5, 0.866 and 0.125",
        counts,
        2.0,
        lambda run: [run.mean()["rate"], run.std()["rate"], np.exp(run.log_evidence)],
    )
    report("A count of 2.5, tolerance", counts, 2.5, lambda run: run.tolerance)
    report(
        "A sum of 40 parameters, their mean and sd; exactly 0.244 and 0.988",
        jabc.Model({"theta": dist.Normal(0.0, 1.0).expand([40])}, total),
        10.0,
        lambda run: [run.mean()["theta"].mean(), run.std()["theta"].mean()],
        num_seeds=5,
    )


def scale():
    sizes = 10_000, 100_000

    def run(size):
        return timed(jabc.smc, jax.random.key(0), MIXTURE, 0.0, num_particles=size, stop=TARGET)

    cold = [run(size)[0] for size in sizes]
    rounds = [[run(size) for size in sizes] for _ in range(3)]
    warm = np.median([[seconds for seconds, _ in row] for row in rounds], axis=0)
    for size, first, seconds, (_, posterior) in zip(sizes, cold, warm, rounds[0], strict=True):
        print(
            f"  {size:>7,} particles: {seconds:.2f} s warm ({seconds / warm[0]:.1f}×),"
            f" {first:.0f} s cold, {posterior.num_simulations:,} simulations,"
            f" KS {mixture_error(*posterior.particles.values(), posterior.weights):.4f}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jabc.JabcWarning)
    parts = {part.__name__: part for part in (accuracy, scale)}
    for name in sys.argv[1:] or parts:
        heading(f"smc: {name}")
        parts[name]()
