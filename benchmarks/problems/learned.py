"""Problems for `infer`, on budgets at which its networks have an error to speak of."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jabc
from problems import Case, linear_normal, on_grid, problem


def _piecewise(slope, noises, budget):
    """Two branches that each cross the observed zero: the right one at t = 5, the left at −5."""

    def simulator(key, params):
        t, noise = params["t"], jax.random.normal(key)
        return jnp.where(t > 0, slope * (t - 5) + noises[0] * noise, t + 5 + noises[1] * noise)

    shares = np.array([1, slope]) / (1 + slope)
    mean = shares @ [5, -5]
    sd = np.sqrt(shares @ (25 + np.square([noises[0] / slope, noises[1]])) - mean**2)
    return Case(
        jabc.Model({"t": dist.Uniform(-10.0, 10.0)}, simulator),
        0.0,
        mean,
        sd,
        shares=((lambda particles: particles["t"] > 0, shares[0]),),
        options={"max_simulations": budget},
    )


@problem("infer")
def a_narrow_and_a_wide_mode():
    return _piecewise(1, (0.005, 0.5), 5000)


@problem("infer")
def a_steep_and_a_gentle_branch():
    return _piecewise(10, (0.1, 0.1), 10_000)


@problem("infer")
def precise_data_in_the_tail():
    model = jabc.Model(
        {"t": dist.Normal(0.0, 1.0)}, lambda key, p: p["t"] + 0.2 * jax.random.normal(key)
    )
    exact = linear_normal([[1]], 0.2, [4.5], 1)
    return Case(model, 4.5, *exact, options={"max_simulations": 5000})


@problem("infer")
def units_among_useless_numbers():
    units = np.array([1e-3, 1e3])

    def simulator(key, params):
        first, second = jax.random.split(key)
        useful = (params["t"] + jax.random.normal(first, (2,))) * units
        return jnp.concatenate([useful, 50 * jax.random.cauchy(second, (8,))])

    model = jabc.Model({"t": dist.Normal(0.0, 10.0).expand([2])}, simulator)
    useful = np.array([3, -2]) * units
    observed = np.r_[useful, 50 * np.random.default_rng(0).standard_cauchy(8)]
    exact = linear_normal(np.diag(units), units, useful, 10)
    return Case(model, observed, *exact, options={"max_simulations": 3000})


@problem("infer")
def a_raw_line_with_unknown_noise():
    times = np.linspace(-1, 1, 12)
    prior = {"a": dist.Normal(0.0, 3.0), "b": dist.Normal(0.0, 3.0), "s": dist.Uniform(0.1, 3.0)}
    model = jabc.Model(
        prior, lambda key, p: p["a"] + p["b"] * times + p["s"] * jax.random.normal(key, (12,))
    )
    observed = 1 - 2 * times + 0.5 * np.random.default_rng(0).normal(size=12)

    def log_density(a, b, s):
        squares = sum((y - a - b * t) ** 2 for t, y in zip(times, observed, strict=True))
        return -(a**2 + b**2) / 18 - 12 * np.log(s) - squares / (2 * s**2)

    axes = np.linspace(-1, 3, 121), np.linspace(-5, 1, 121), np.linspace(0.1, 3, 146)
    return Case(model, observed, *on_grid(log_density, *axes), options={"max_simulations": 5000})


@problem("infer")
def a_count_and_a_share_at_its_bound():
    def simulator(key, params):
        signal = jnp.array([params["n"] * params["p"], params["p"]])
        return signal + np.array([0.7, 0.15]) * jax.random.normal(key, (2,))

    def log_density(n, p):
        fit = stats.norm.logpdf(9.3, n * p, 0.7) + stats.norm.logpdf(1.05, p, 0.15)
        return stats.poisson.logpmf(n, 6) + fit

    model = jabc.Model({"n": dist.Poisson(6.0), "p": dist.Uniform(0.0, 1.0)}, simulator)
    exact = on_grid(log_density, np.arange(40), (np.arange(1000) + 0.5) / 1000)
    return Case(model, np.array([9.3, 1.05]), *exact, options={"max_simulations": 3000})


@problem("infer")
def ten_mixed_parameters():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(12, 10))
    model = jabc.Model(
        {"t": dist.Normal(0.0, 1.0).expand([10])},
        lambda key, p: matrix @ p["t"] + 0.5 * jax.random.normal(key, (12,)),
    )
    observed = matrix @ rng.normal(size=10) + 0.5 * rng.normal(size=12)
    exact = linear_normal(matrix, 0.5, observed, 1)
    return Case(model, observed, *exact, options={"max_simulations": 4000})
