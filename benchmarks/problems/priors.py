"""Priors as people write them: shifted, constrained, from SciPy, circular and bounded."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import jabc
from problems import ABC, Case, on_grid, problem


def _with_noise(sd, *names):
    def simulator(key, params):
        return jnp.array([params[n] for n in names]) + sd * jax.random.normal(key, (len(names),))

    return simulator


@problem(*ABC)
def shifted_count():
    prior = dist.TransformedDistribution(dist.Poisson(3.0), dist.transforms.AffineTransform(1, 1))
    exact = on_grid(
        lambda n: stats.poisson.logpmf(n - 1, 3) + stats.norm.logpdf(5.4, n, 0.5), np.arange(1, 40)
    )
    return Case(jabc.Model({"n": prior}, _with_noise(0.5, "n")), [5.4], *exact)


@problem(*ABC)
def data_across_a_constraint():
    """The data would put b above a, which the prior forbids."""

    def prior():
        a, b = (numpyro.sample(name, dist.Uniform(0.0, 1.0)) for name in "ab")
        numpyro.factor("order", jnp.where(a > b, 0, -jnp.inf))

    def log_density(a, b):
        return np.log(a > b) + stats.norm.logpdf(0.4, a, 0.1) + stats.norm.logpdf(0.5, b, 0.1)

    axis = np.linspace(0, 1, 1001)
    model = jabc.Model(prior, _with_noise(0.1, "a", "b"))
    return Case(model, [0.4, 0.5], *on_grid(log_density, axis, axis))


@problem(*ABC)
def scipy_priors():
    prior = {"rate": stats.expon(loc=1, scale=2), "size": stats.loguniform(0.5, 20)}

    def log_density(rate, size):
        fit = stats.norm.logpdf(1.5, rate, 1) + stats.norm.logpdf(2, size, 1)
        return prior["rate"].logpdf(rate) + prior["size"].logpdf(size) + fit

    exact = on_grid(log_density, np.linspace(1, 9, 801), np.linspace(0.5, 9, 851))
    return Case(jabc.Model(prior, _with_noise(1.0, *prior)), [1.5, 2.0], *exact)


@problem(*ABC)
def angle_at_the_seam():
    """A direction 0.1 short of π, seen with noise of sd 0.2. The statistics are circular."""

    def direction(key, params):
        seen = params["angle"] + 0.2 * jax.random.normal(key)
        return jnp.array([jnp.cos(seen), jnp.sin(seen)])

    seen, grid = np.pi - 0.1, np.linspace(1, 5, 4001)
    masses = stats.vonmises.pdf(grid, 0.5) * stats.norm.pdf(seen, grid, 0.2)
    resultant = masses @ np.exp(1j * grid) / masses.sum()
    return Case(
        jabc.Model({"angle": dist.VonMises(0.0, 0.5)}, direction),
        [np.cos(seen), np.sin(seen)],
        np.angle([resultant]),
        np.sqrt(-2 * np.log(np.abs([resultant]))),
        shares=((lambda draws: draws["angle"] < 0, masses[grid > np.pi].sum() / masses.sum()),),
    )


@problem(*ABC)
def data_beyond_a_bound():
    """Two sds beyond it."""
    exact = stats.truncnorm(-12, -2, loc=1.2, scale=0.1)
    model = jabc.Model({"share": dist.Uniform(0.0, 1.0)}, _with_noise(0.1, "share"))
    return Case(model, [1.2], np.array([exact.mean()]), np.array([exact.std()]))
