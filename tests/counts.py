"""Poisson against geometric counts, whose sum and sum of log factorials suffice for both."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

import jabc

SIZE = 8


def poisson(size, key, params):
    # By inversion, which is much faster than JAX's sampler. The prior has no rate near 40.
    values, rate = jnp.arange(40.0), params["rate"]
    cumulative = jnp.cumsum(jax.scipy.stats.poisson.pmf(values, rate))
    return jnp.sum(cumulative < jax.random.uniform(key, (size, 1)), axis=1).astype(float)


def geometric(size, key, params):
    return jnp.floor(jax.random.exponential(key, (size,)) / -jnp.log1p(-params["p"]))


def sufficient(counts):
    return jnp.array([counts.sum(), jax.scipy.special.gammaln(counts + 1).sum()])


def count_models(size=SIZE):
    parts = {
        "poisson": ({"rate": dist.Exponential(1.0)}, poisson),
        "geometric": ({"p": dist.Uniform(0.0, 1.0)}, geometric),
    }
    return {
        name: jabc.Model(prior, jax.tree_util.Partial(simulator, size), summary=sufficient)
        for name, (prior, simulator) in parts.items()
    }


def poisson_probability(counts):
    size, total = len(counts), np.sum(counts)
    log_poisson = special.gammaln(total + 1) - (total + 1) * np.log(size + 1)
    log_poisson -= special.gammaln(np.add(counts, 1)).sum()
    return special.expit(log_poisson - special.betaln(size + 1, total + 1))
