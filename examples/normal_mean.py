"""The smallest model file: `jabc run examples/normal_mean.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jabc


def simulator(key, params):
    return params["mu"] + jax.random.normal(key, (25,))


model = jabc.Model({"mu": dist.Normal(0, 10)}, simulator, summary=jnp.mean)
observed = np.random.default_rng(1).normal(2.0, 1.0, 25)
