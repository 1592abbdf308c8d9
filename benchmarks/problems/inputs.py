"""Data as people have them: labelled, with missing values, or complex."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jabc
from problems import ABC, Case, linear_normal, problem

PAIR = {"a": dist.Normal(0.0, 2.0), "b": dist.Normal(0.0, 2.0)}


@problem(*ABC)
def labels_in_another_order():
    def simulator(rng, params):
        return pd.DataFrame({name: rng.normal(params[name], 1.0) for name in PAIR})

    model = jabc.Model(PAIR, jabc.HostSimulator(simulator, block_size=256))
    observed = pd.Series({"b": -2.0, "a": 1.0})
    return Case(model, observed, *linear_normal(np.eye(2), 1.0, [1.0, -2.0], 2.0))


@problem(*ABC)
def summary_of_a_frame():
    """The column that the summary must ignore comes first in the observed frame."""
    columns = pd.Index(["signal", "noise"])

    def simulator(rng, params):
        return pd.DataFrame(rng.normal([params["a"], 0.0], [1.0, 30.0], (4, 2)), columns=columns)

    model = jabc.Model(
        {"a": PAIR["a"]}, jabc.HostSimulator(simulator), summary=lambda f: f["signal"].mean()
    )
    observed = pd.DataFrame({"noise": [20.0, -3.0, 41.0, 8.0], "signal": [0.5, 1.5, 2.0, 0.0]})
    exact = linear_normal(np.ones((4, 1)), 1.0, observed["signal"], 2.0)
    return Case(model, observed, *exact, options={"num_particles": 300})


@problem(*ABC)
def missing_values():
    def simulator(key, params):
        return params["mu"] + jax.random.normal(key, (6,))

    model = jabc.Model({"mu": dist.Normal(0.0, 1.0)}, simulator, summary=jnp.mean)
    return Case(model, [1.5, np.nan, 2.0, np.nan, 2.5, np.nan], 1.5, 0.5)


@problem(*ABC)
def gaps_in_groups():
    def simulator(key, params):
        return jnp.repeat(jnp.array([params["a"], params["b"]]), 4) + jax.random.normal(key, (8,))

    model = jabc.Model(PAIR, simulator, summary=lambda x: x.reshape(2, 4).mean(axis=1))
    observed = np.ma.masked_equal([1.0, 0, 0, 2.0, -1.0, -2.0, 0, -1.5], 0)
    design = np.repeat(np.eye(2), [2, 3], axis=0)
    return Case(model, observed, *linear_normal(design, 1.0, observed.compressed(), 2.0))


@problem(*ABC)
def complex_data():
    def simulator(key, params):
        noise = jax.random.normal(key, (4, 2)) @ jnp.array([1, 1j])
        return params["a"] + 1j * params["b"] + noise

    observed = np.array([1 - 2j, 2 - 1j, 0.5 - 1.5j, 1.5 - 3j])
    mean = observed.mean()
    exact = linear_normal(np.eye(2), 0.5, [mean.real, mean.imag], 2.0)
    return Case(jabc.Model(PAIR, simulator, summary=jnp.mean), observed, *exact)
