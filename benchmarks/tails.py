"""Default `pmc` where the data lie in the simulator's tail, against exact posteriors."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import heading, kolmogorov, mixture_error
from scipy import stats

import jabc


def add_noise(key, params):
    return params["theta"] + jax.random.normal(key)


def normal_error(theta, weights, observed):
    return kolmogorov(stats.norm.cdf(theta, observed / 2, 0.5**0.5), weights)


def report(name, model, error, values):
    for observed in values:
        runs = jabc.pmc_many(jax.random.key(1), model, np.full(30, observed))
        errors = [error(run.particles["theta"], run.weights, observed) for run in runs]
        print(
            f"  {name}, {observed} observed: KS {np.median(errors):.3f}, at most {max(errors):.3f};"
            f" {sum(run.stop_reason == 'stable' for run in runs)} stable",
            flush=True,
        )


if __name__ == "__main__":
    heading("Data in the tail: medians of 30 runs")
    warnings.simplefilter("ignore", jabc.JabcWarning)
    report("Gaussian mixture", jabc.models.gaussian_mixture(), mixture_error, (11.0, 12.0, 13.0))
    prior = {"theta": dist.Normal(0.0, 1.0)}
    report("Normal", jabc.Model(prior, add_noise), normal_error, (2.0, 4.0, 6.0))
    squared = jabc.Model(prior, add_noise, distance=lambda a, b: jnp.sum((a - b) ** 2))
    report("Normal, squared distance", squared, normal_error, (4.0,))
