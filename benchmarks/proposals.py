"""Effective samples per thousand simulations for each kernel, at one final tolerance per model."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import heading, timed

import jabc
from jabc import kernels

NUM_SEEDS = 7
BUDGET = 1_000_000


def two_moons(key, params):
    angle_key, radius_key = jax.random.split(key)
    angle = jax.random.uniform(angle_key, minval=-np.pi / 2, maxval=np.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(radius_key)
    first, second = params["theta"] / 2**0.5
    shift = jnp.array([0.25 - jnp.abs(first + second), second - first])
    return radius * jnp.array([jnp.cos(angle), jnp.sin(angle)]) + shift


def noisy(key, params):
    return params["theta"] + jax.random.normal(key, params["theta"].shape)


def cases():
    predators = jabc.models.lotka_volterra(max_step=0.1)
    moons = jabc.Model({"theta": dist.Uniform(-1.0, 1.0).expand([2])}, two_moons)
    five = jabc.Model({"theta": dist.Normal(0.0, 10.0).expand([5])}, noisy)
    return {
        "mixture": (jabc.models.gaussian_mixture(), 0.0, 0.06),
        "Lotka-Volterra": (predators, predators.observed, 4.0),
        "two moons": (moons, np.zeros(2), 0.02),
        "5-d normal": (five, np.ones(5), 1.5),
    }


def measure(kernel, model, observed, tolerance):
    options = {
        "kernel": kernel,
        "schedule": jabc.schedules.Quantile(0.3),
        "stop": jabc.stopping.Tolerance(tolerance),
        "max_simulations": BUDGET,
    }
    runs = [
        timed(jabc.pmc, jax.random.key(s), model, observed, **options) for s in range(NUM_SEEDS)
    ]
    yields = [
        1000 * p.ess / p.num_simulations * (p.stop_reason == "target_tolerance") for _, p in runs
    ]
    return (
        f"{np.median(yields):6.1f} in {1000 * np.median([seconds for seconds, _ in runs]):5.0f} ms"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jabc.JabcWarning)
    heading(f"ESS per 1,000 simulations and warm time, medians of {NUM_SEEDS} seeds")
    problems = cases()
    print(" " * 16 + "".join(f"{name:>20}" for name in problems))
    for kind in (
        kernels.StudentMixture,
        kernels.Gaussian,
        kernels.LocalCovariance,
        kernels.Uniform,
    ):
        cells = (f"{measure(kind(), *problem):>20}" for problem in problems.values())
        print(f"{kind.__name__:<16}" + "".join(cells), flush=True)
