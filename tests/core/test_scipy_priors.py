"""Converted priors have SciPy's own densities and supports."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats
from support import KEY, add_noise

import jabc
from jabc.compilation.bundle import bundle
from jabc.core.prior import Prior

CONTINUOUS = {
    "beta": stats.beta(2, 5, loc=-1, scale=3),
    "cauchy": stats.cauchy(1, 2),
    "chi2": stats.chi2(3, scale=2),
    "erlang": stats.erlang(3, 1),
    "expon": stats.expon(1, 2),
    "gamma": stats.gamma(a=2.5, loc=-1, scale=3),
    "gumbel_r": stats.gumbel_r(1, 2),
    "halfcauchy": stats.halfcauchy(scale=2),
    "halfnorm": stats.halfnorm(1, 2),
    "invgamma": stats.invgamma(3, scale=2),
    "laplace": stats.laplace(1, 2),
    "logistic": stats.logistic(1, 2),
    "lognorm": stats.lognorm(0.5, 1, 3),
    "loguniform": stats.loguniform(0.1, 10, 1, 2),
    "norm": stats.norm([0, 1], [[1], [2]]),
    "pareto": stats.pareto(3, -1, 2),
    "rayleigh": stats.rayleigh(scale=2),
    "t": stats.t(4, 1, 2),
    "triang": stats.triang([0, 0.3, 1], 1, 2),
    "truncnorm": stats.truncnorm(-1, 2, loc=1, scale=2),
    "truncnorm, one end": stats.truncnorm(-1, np.inf, 1, 2),
    "uniform": stats.uniform(-5, [10, 2]),
    "vonmises": stats.vonmises(8, loc=0.5),
    "weibull_min": stats.weibull_min(1.5, 1, 2),
}
DISCRETE = {
    "bernoulli": stats.bernoulli(0.3, loc=2),
    "betabinom": stats.betabinom(9, 2, 3),
    "binom": stats.binom([5, 9], 0.3),
    "geom": stats.geom(0.3),
    "nbinom": stats.nbinom(3, 0.4),
    "poisson": stats.poisson(3, loc=[-2, 1]),
    "randint": stats.randint(2, 7),
}
EVERY = CONTINUOUS | DISCRETE


def log_densities(given, points):
    """As a sampler sees each prior: with its numbers traced, and −∞ outside its support."""

    def evaluate(priors, points):
        return {
            name: jax.vmap(lambda x, own=own: own.open().decode(x.ravel(), False)[1])(points[name])
            for name, own in priors.items()
        }

    priors = {name: bundle(Prior.of({"x": each})) for name, each in given.items()}
    return jax.tree.map(np.asarray, jax.jit(evaluate)(priors, points))


def test_densities_inside_and_outside_the_support():
    points, expected = {}, {}
    for name, frozen in EVERY.items():
        inside = np.array([frozen.ppf(level) for level in (0.02, 0.3, 0.6, 0.98)])
        beyond = [end + step for end, step in zip(frozen.support(), (-1, 1), strict=True)]
        points[name] = np.array([*inside, *(end for end in beyond if np.isfinite(end).all())])
        logs = (frozen.logpmf if name in DISCRETE else frozen.logpdf)(points[name])
        expected[name] = logs.reshape(len(logs), -1).sum(axis=1)
    found = log_densities(EVERY, points)
    for name in EVERY:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-4, err_msg=name)


def test_vectors_and_new_style_objects():
    normal = stats.multivariate_normal([1, 2], [[2, 0.5], [0.5, 1]])
    given = {
        "vector": normal,
        "normal": stats.Normal(mu=1, sigma=2),
        "box": stats.Uniform(a=0, b=4),
    }
    points = {name: np.array([[0.5, 3.0]] if name == "vector" else [0.5]) for name in given}
    for name, found in log_densities(given, points).items():
        np.testing.assert_allclose(found, given[name].logpdf(points[name]), atol=1e-5)
    ((_, converted),) = Prior.of({"x": (simplex := stats.dirichlet([1, 2, 3]))}).source
    np.testing.assert_allclose(converted.variance, simplex.var(), rtol=1e-5)


@pytest.mark.slow
def test_draws_follow_scipys_distribution_functions():
    """For those whose draws are made by jabc's own code, or moved by it."""
    given = {name: EVERY[name] for name in ("triang", "geom", "bernoulli", "lognorm", "pareto")}
    prior, size = Prior.of(given), 20_000
    draw = jax.jit(jax.vmap(lambda keys: prior.decode(prior.sample(keys, True), True)[0]))
    for name, draws in draw(jax.random.split(KEY, (size, prior.num_keys))).items():
        for level in (0.05, 0.5, 0.9):
            edge = given[name].ppf(level)
            shares = np.mean(np.asarray(draws) <= edge, axis=0)
            np.testing.assert_allclose(shares, given[name].cdf(edge), atol=2 / size**0.5)


class Impostor(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-x)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.norm, "SciPy's norm, not frozen"),
        (stats.multivariate_normal, "SciPy's multivariate_normal, not frozen"),
        (stats.norm(0, -1), "SciPy's norm, cannot be used.*invalid"),
        (stats.vonmises(1, scale=2), "vonmises.*unless the scale is 1"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "definite"),
        (stats.wishart(3, np.eye(2)), "SciPy's wishart, which jabc cannot convert"),
        (2 * stats.Normal(), "SciPy's ShiftedScaled.*cannot convert"),
        (Impostor(a=0, name="norm")(), "Impostor, which jabc cannot convert"),
    ],
)
def test_others_are_refused_by_name(given, message):
    with pytest.raises(jabc.JabcError, match=f"'theta'.*{message}"):
        jabc.Model({"theta": given}, add_noise)


@pytest.mark.slow
def test_importing_jabc_does_not_import_scipy_stats():
    code = "import sys, jabc; sys.exit('scipy.stats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
