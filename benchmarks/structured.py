"""Data with structure, and trials, with exact posteriors on grids."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from problems import Case, on_grid
from scipy import linalg, stats

import jabc


def zoomed(log_density, bounds, size):
    """`on_grid`, and again within six sds."""
    for _ in range(2):
        mean, sd = on_grid(log_density, *(np.linspace(*each, size) for each in bounds))
        reach = 6 * np.maximum(sd, np.diff(bounds)[:, 0] / size / 2)
        bounds = np.clip(
            np.column_stack([mean - reach, mean + reach]), *np.split(np.array(bounds), 2, 1)
        )
    return mean, sd


def seasonal_series(seed=0, length=1000, season=12, truth=(0.3, 0.5)):
    def simulator(key, params):
        noise = jax.random.normal(key, (length + season,))
        return noise[season:] + params["a"] * noise[season - 1 : -1] + params["b"] * noise[:-season]

    observed = np.asarray(
        simulator(jax.random.key(seed + 100), dict(zip("ab", truth, strict=True)))
    )

    @np.vectorize
    def log_likelihood(a, b):
        taps = np.zeros(season + 1)
        taps[[0, 1, season]] = 1, a, b
        bands = np.tile(np.correlate(taps, taps, "full")[season:, None], length)
        root = linalg.cholesky_banded(bands, lower=True)
        return (
            -observed @ linalg.cho_solve_banded((root, True), observed) / 2 - np.log(root[0]).sum()
        )

    prior = {name: dist.Uniform(-0.8, 0.8) for name in "ab"}
    return Case(
        jabc.Model(prior, simulator), observed, *zoomed(log_likelihood, [(-0.8, 0.8)] * 2, 41)
    )


def source_in_an_image(seed=0, truth=(12.3, 20.1, 2.0)):
    pixels = np.arange(32)

    def simulator(key, params):
        down, across = (jnp.exp(-((pixels - params[name]) ** 2) / 8) for name in "xy")
        return params["A"] * jnp.outer(down, across) + jax.random.normal(key, (32, 32))

    observed = np.asarray(
        simulator(jax.random.key(seed + 100), dict(zip("xyA", truth, strict=True)))
    )

    def log_likelihood(x, y, height):
        down, across = (np.exp(-((pixels - each.reshape(-1, 1)) ** 2) / 8) for each in (x, y))
        norms = np.outer(np.sum(down**2, axis=1), np.sum(across**2, axis=1))[..., None]
        return height * (down @ observed @ across.T)[..., None] - height**2 * norms / 2

    prior = {"x": dist.Uniform(4, 28), "y": dist.Uniform(4, 28), "A": dist.Uniform(1, 4)}
    exact = zoomed(log_likelihood, [(4, 28), (4, 28), (1, 4)], 121)
    return Case(jabc.Model(prior, simulator), observed, *exact)


def _bounded(**bounds):
    return {name: dist.Uniform(*each) for name, each in bounds.items()}, list(bounds.values())


def normal_trials():
    """The model of one trial, the prior's bounds, and the log-likelihood of each trial."""
    prior, bounds = _bounded(mu=(-2.0, 2.0), sd=(0.5, 2.0))
    model = jabc.Model(prior, lambda key, p: p["mu"] + p["sd"] * jax.random.normal(key))
    return model, bounds, lambda x, mu, sd: stats.norm.logpdf(x, mu, sd)


def choices_and_times():
    """A race between two log-normal finishing times, of which only the winner's is seen."""
    prior, bounds = _bounded(bias=(-1.0, 1.0), speed=(-1.0, 1.0), spread=(0.3, 1.0))

    def simulator(key, p):
        logs = jnp.array([p["bias"], -p["bias"]]) / 2 - p["speed"]
        logs += p["spread"] * jax.random.normal(key, (2,))
        return jnp.array([jnp.argmin(logs), jnp.exp(logs.min())])

    def log_likelihood(x, bias, speed, spread):
        shift, log_time = (1 - 2 * x[:, 0]) * bias / 2, np.log(x[:, 1]) + speed
        return stats.norm.logpdf(log_time, shift, spread) + stats.norm.logsf(
            log_time, -shift, spread
        )

    return jabc.Model(prior, simulator), bounds, log_likelihood


def counts():
    prior, bounds = _bounded(log_rate=(-1.0, 3.0))
    model = jabc.Model(prior, lambda key, p: jax.random.poisson(key, jnp.exp(p["log_rate"])))
    return model, bounds, lambda x, log_rate: stats.poisson.logpmf(x, np.exp(log_rate))
