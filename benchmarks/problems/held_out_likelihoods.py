"""Everyday likelihoods for `aais`, written without sight of the sampler's code."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from problems import Case, linear_normal, problem


def _conditionally_normal(axis, log_prior, pieces, observed, noise):
    """Means, sds and ln Z of a scalar on a grid, and then of a vector that is normal given it.

    `pieces(scalar)` gives the design matrix and the vector's prior covariance.
    """
    logs, means, variances = [], [], []
    for scalar in axis:
        design, covariance = pieces(scalar)
        marginal = design @ covariance @ design.T + np.diag(noise**2)
        gain = np.linalg.solve(marginal, design @ covariance).T
        logs.append(-(observed @ np.linalg.solve(marginal, observed)) / 2)
        logs[-1] -= np.linalg.slogdet(2 * np.pi * marginal)[1] / 2
        means.append(np.r_[scalar, gain @ observed])
        variances.append(np.r_[0, np.diag(covariance - gain @ design @ covariance)])
    logs, means = np.array(logs) + log_prior, np.array(means)
    masses = special.softmax(logs)
    mean = masses @ means
    sd = np.sqrt(masses @ (np.array(variances) + (means - mean) ** 2))
    return mean, sd, special.logsumexp(logs) + np.log(axis[1] - axis[0])


@problem("aais")
def regression_on_uncentred_covariates():
    """An intercept, year, age, income, a proportion and a flag, in their own units."""
    rng = np.random.default_rng(10)
    covariates = rng.normal([2010, 45, 50_000, 0.3], [6, 12, 15_000, 0.05], (40, 4))
    design = np.column_stack([np.ones(40), covariates, rng.integers(0, 2, 40)])
    observed = rng.normal(design @ [-80, 0.05, 0.1, 4e-5, 5, -1], 1)
    sds = np.array([300, 1, 1, 1e-3, 30, 10])

    def log_likelihood(params):
        return dist.Normal(design @ params["effects"], 1.0).log_prob(observed).sum()

    marginal = stats.Covariance.from_cholesky(
        np.linalg.cholesky(design * sds**2 @ design.T + np.eye(40))
    )
    evidence = stats.multivariate_normal(np.zeros(40), marginal).logpdf(observed)
    prior = {"effects": dist.Normal(0.0, jnp.asarray(sds))}
    return Case(prior, log_likelihood, *linear_normal(design, 1.0, observed, sds), evidence)


@problem("aais")
def centred_meta_analysis():
    """Six studies, whose effects form a funnel with their spread."""
    observed, errors = np.array([9.0, 2, -3, 6, 0, 12]), np.array([5.0, 3, 6, 4, 3, 7])

    def prior():
        spread = numpyro.sample("between", dist.HalfNormal(5.0))
        overall = numpyro.sample("overall", dist.Normal(0.0, 10.0))
        numpyro.sample("studies", dist.Normal(overall, spread).expand([6]))

    def log_likelihood(params):
        return dist.Normal(params["studies"], errors).log_prob(observed).sum()

    def pieces(spread):
        return np.eye(7)[1:], 100 + np.diag(np.r_[0, np.full(6, spread**2)])

    axis = (np.arange(1500) + 0.5) / 50
    exact = _conditionally_normal(axis, stats.halfnorm.logpdf(axis, 0, 5), pieces, observed, errors)
    return Case(prior, log_likelihood, *exact)


@problem("aais")
def orbit_from_nightly_velocities():
    """Observing at about the same hour gives the frequency its daily aliases."""
    rng = np.random.default_rng(11)
    days = np.sort(rng.choice(60, 20, replace=False)) + rng.normal(0, 0.02, 20)
    observed = rng.normal(4 * np.sin(2 * np.pi * 0.23 * days + 1), 1.5)

    def log_likelihood(params):
        phases = 2 * np.pi * params["frequency"] * days
        curve = params["weights"] @ jnp.array([jnp.sin(phases), jnp.cos(phases), jnp.ones(20)])
        return dist.Normal(curve, 1.5).log_prob(observed).sum()

    def pieces(frequency):
        phases = 2 * np.pi * frequency * days
        return np.column_stack([np.sin(phases), np.cos(phases), np.ones(20)]), 25 * np.eye(3)

    prior = {"frequency": dist.Uniform(0.0, 1.5), "weights": dist.Normal(0.0, 5.0).expand([3])}
    axis = (np.arange(7500) + 0.5) / 5000
    exact = _conditionally_normal(axis, -np.log(1.5), pieces, observed, np.full(20, 1.5))
    return Case(prior, log_likelihood, *exact)


@problem("aais")
def failure_rates_from_none_to_thousands():
    failures, years = np.array([0, 1, 4, 37, 520, 4100]), np.array([300.0, 2, 90, 10, 25, 60])

    def log_likelihood(params):
        return dist.Poisson(params["rates"] * years).log_prob(failures).sum()

    exact = stats.gamma(1 + failures, scale=1 / (0.05 + years))
    evidence = stats.nbinom.logpmf(failures, 1, 0.05 / (0.05 + years)).sum()
    prior = {"rates": dist.Exponential(0.05).expand([6])}
    return Case(prior, log_likelihood, exact.mean(), exact.std(), evidence)
