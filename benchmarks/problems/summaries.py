"""Simulators whose summaries differ in units, tails, number and worth."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import integrate, stats

import jabc

from . import ABC, Case, linear_normal, on_grid, problem

INFLUENZA = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])


def _linear(matrix, noise, key, params):
    return matrix @ params["t"] + noise * jax.random.normal(key, noise.shape)


def linear(matrix, noise, observed, prior_sd=10.0, **options):
    """t ~ N(0, prior_sd), and data = matrix t + N(0, noise)."""
    matrix, observed = np.asarray(matrix, float), np.asarray(observed, float)
    noise, sds = np.broadcast_to(noise, len(matrix)), np.broadcast_to(prior_sd, matrix.shape[1])
    simulator = jax.tree_util.Partial(_linear, jnp.asarray(matrix), jnp.asarray(noise, float))
    model = jabc.Model({"t": dist.Normal(0.0, jnp.asarray(sds, float))}, simulator)
    return Case(model, observed, *linear_normal(matrix, noise, observed, sds), options=options)


@problem(*ABC)
def one_scale():
    return linear(np.eye(2), 1.0, [3, -2])


@problem(*ABC)
def two_units():
    return linear(np.diag([1, 1000]), [1, 1000], [3, -2000])


@problem(*ABC)
def three_units():
    units = np.array([1e-6, 1, 1e5])
    return linear(units[:, None] * [[1, 1, 0], [0, 1, 1], [1, 0, -2]], units, units * [1, 2, 3])


@problem(*ABC)
def one_precise_summary():
    return linear(np.eye(2), [1, 0.01], [3, -2])


@problem(*ABC)
def one_vague_prior():
    return linear(np.eye(2), 1.0, [300, -1], prior_sd=[1000, 1])


@problem(*ABC)
def loud_useless_summary():
    return linear([[1], [0]], [1, 1000], [3, 500])


@problem(*ABC)
def faint_useless_summaries():
    return linear([[1], [0], [0], [0]], [1, 1e-3, 1e-3, 1e-3], [3, 0, 1e-3, -1e-3])


@problem(*ABC)
def seven_useless_summaries():
    return linear(
        np.eye(8, 1), 1.0, [3, 0.5, -1, 0.2, 1.3, -0.4, 0, 0.8], max_simulations=1_000_000
    )


@problem(*ABC)
def weak_summary():
    return linear([[1]], 3.0, [4], prior_sd=1.0)


@problem(*ABC)
def far_in_the_tail():
    return linear([[1]], 1.0, [8], prior_sd=1.0, max_simulations=3_000_000)


@problem(*ABC)
def small_budget():
    return linear(np.eye(2), 1.0, [3, -2], prior_sd=100.0, max_simulations=15_000)


@problem(*ABC)
def five_parameters():
    return linear(np.eye(5), 1.0, np.linspace(-3, 3, 5), prior_sd=3.0, max_simulations=1_000_000)


@problem(*ABC)
def twenty_parameters():
    return linear(np.eye(20), 1.0, np.linspace(-3, 3, 20), prior_sd=3.0, max_simulations=500_000)


@problem(*ABC)
def narrow_ridge():
    return linear([[1, 1], [0, 0]], 0.1, [1.5, 0], prior_sd=1.0)


def _normal_sample(size, summary=None, **options):
    def simulator(key, params):
        return params["mu"] + params["sigma"] * jax.random.normal(key, (size,))

    data = np.random.default_rng(1).normal(2.0, 1.5, size)
    prior = {"mu": dist.Normal(0.0, 5.0), "sigma": dist.Uniform(0.1, 5.0)}

    def log_density(mu, sigma):
        return stats.norm.logpdf(mu, 0, 5) + sum(stats.norm.logpdf(x, mu, sigma) for x in data)

    exact = on_grid(log_density, np.linspace(-4, 8, 400), np.linspace(0.1, 5, 400))
    return Case(jabc.Model(prior, simulator, summary=summary), data, *exact, options=options)


@problem(*ABC)
def sum_and_variance():
    return _normal_sample(50, lambda x: {"sum": x.sum(), "variance": x.var()})


@problem(*ABC)
def raw_sample_with_a_scale():
    return _normal_sample(20, max_simulations=1_000_000)


@problem(*ABC)
def raw_sample_of_a_mean():
    data = np.random.default_rng(2).normal(1.0, 1.0, 25)
    return linear(np.ones((25, 1)), 1.0, data, max_simulations=1_000_000)


@problem(*ABC)
def cauchy_noise():
    def simulator(key, params):
        return params["t"] + jax.random.cauchy(key, (2,)) * jnp.array([0.5, 50.0])

    def log_density(t):
        logs = stats.cauchy.logpdf(2, t, 0.5) + stats.cauchy.logpdf(-30, t, 50)
        return logs + stats.norm.logpdf(t, 0, 3)

    model = jabc.Model({"t": dist.Normal(0.0, 3.0)}, simulator)
    return Case(model, np.array([2.0, -30.0]), *on_grid(log_density, np.linspace(-20, 20, 4001)))


@problem(*ABC)
def two_unequal_modes():
    def simulator(key, params):
        t = params["t"]
        return jnp.where(t > 0, 10 * (t - 5), t + 5) + 0.1 * jax.random.normal(key)

    def log_density(t):
        return stats.norm.logpdf(0, np.where(t > 0, 10 * (t - 5), t + 5), 0.1)

    model = jabc.Model({"t": dist.Uniform(-10.0, 10.0)}, simulator)
    exact = on_grid(log_density, np.linspace(-10, 10, 40_001))
    return Case(model, 0.0, *exact, shares=((lambda p: p["t"] > 0, 1 / 11),))


@problem(*ABC)
def count_and_fraction():
    def simulator(key, params):
        first, second = jax.random.split(key)
        noise = 0.01 * jax.random.normal(second)
        return jax.random.poisson(first, params["rate"]), params["share"] ** 2 + noise

    def log_density(rate, share):
        return stats.poisson.logpmf(900, rate) + stats.norm.logpdf(0.3, share**2, 0.01)

    prior = {"rate": dist.Uniform(1.0, 5000.0), "share": dist.Uniform(0.0, 1.0)}
    exact = on_grid(log_density, np.linspace(700, 1100, 400), np.linspace(0.4, 0.7, 400))
    return Case(jabc.Model(prior, simulator), (900, 0.3), *exact)


def _infected(beta, gamma):
    """On days 1 to 14, by Runge and Kutta's rule with two steps a day."""

    def slope(y):
        new = beta * y[0] * y[1] / 763
        return jnp.array([-new, new - gamma * y[1]])

    def step(y, _):
        a = slope(y)
        b = slope(y + a / 4)
        c = slope(y + b / 4)
        y += (a + 2 * b + 2 * c + slope(y + c / 2)) / 12
        return y, y[1]

    return jnp.maximum(jax.lax.scan(step, jnp.array([762.0, 1.0]), length=28)[1][1::2], 1e-6)


@problem(*ABC)
def influenza():
    """A boarding school's counts of 1978, with negative-binomial noise."""

    def simulator(key, params):
        mean = _infected(params["beta"], params["gamma"])
        return dist.NegativeBinomial2(mean, 1 / params["dispersion"]).sample(key)

    def log_density(beta, gamma, dispersion):
        beta, gamma = np.broadcast_arrays(beta, gamma)

        def slope(_, y):
            susceptible, infected = y.reshape(2, *beta.shape)
            new = beta * susceptible * infected / 763
            return np.ravel([-new, new - gamma * infected])

        start = np.repeat([762.0, 1.0], beta.size)
        path = integrate.solve_ivp(slope, (0, 14), start, t_eval=range(1, 15), rtol=1e-7).y
        means, size = path[beta.size :].T.reshape(14, *beta.shape), 1 / dispersion
        logs = map(stats.nbinom.logpmf, INFLUENZA, [size] * 14, size / (size + means))
        return sum(logs) - 5 * dispersion

    prior = {
        "beta": dist.Uniform(0.5, 4.0),
        "gamma": dist.Uniform(0.1, 1.5),
        "dispersion": dist.Exponential(5.0),
    }
    axes = np.linspace(1.4, 2.1, 50), np.linspace(0.3, 0.85, 50), np.linspace(0.005, 0.9, 90)
    exact, budget = on_grid(log_density, *axes), {"max_simulations": 300_000}
    return Case(jabc.Model(prior, simulator), INFLUENZA, *exact, options=budget)
