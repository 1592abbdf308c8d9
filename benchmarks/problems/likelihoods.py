"""Likelihoods for `aais`: modes that annealing loses, plateaus, edges, and no gradients."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.tree_util import Partial
from scipy import special, stats

from . import Case, problem


def _box(dimension, half_width=10.0):
    return {"x": dist.Uniform(np.full(dimension, -half_width), half_width)}


def _normals(log_shares, centres, inverses, params):
    standard = jnp.einsum("kij,kj->ki", inverses, params["x"] - centres)
    return jax.nn.logsumexp(log_shares - jnp.sum(standard**2, axis=1) / 2)


def _moments(shares, means, variances):
    mean = shares @ means
    return mean, np.sqrt(shares @ (variances + (means - mean) ** 2))


def _nearest(centres, shares):
    """For each mode, the test that a particle is nearest to it, and its share."""

    def test(mode):
        def is_nearest(particles):
            squares = np.sum(centres**2, axis=1) - 2 * particles["x"] @ centres.T
            return squares.argmin(axis=1) == mode

        return is_nearest

    return tuple((test(mode), share) for mode, share in enumerate(shares))


def normal_modes(shares, centres, factors, half_width=10.0, **options):
    """A mixture of normals well within a uniform prior. A factor may be just an sd."""
    shares, centres = np.asarray(shares) / np.sum(shares), np.asarray(centres, float)
    dimension = centres.shape[1]
    factors = np.array(
        [each * np.eye(dimension) if np.isscalar(each) else each for each in factors]
    )
    heights = np.log(shares) - np.linalg.slogdet(factors)[1] - dimension / 2 * np.log(2 * np.pi)
    return Case(
        _box(dimension, half_width),
        Partial(_normals, heights, centres, np.linalg.inv(factors)),
        *_moments(shares, centres, np.sum(factors**2, axis=2)),
        log_evidence=-dimension * np.log(2 * half_width),
        shares=_nearest(centres, shares) if len(np.unique(centres, axis=0)) > 1 else (),
        options=options,
    )


@problem("aais")
def narrow_mode_in_20():
    return normal_modes([0.3, 0.7], np.outer([-4, 4], np.ones(20)), [1.0, 0.5])


@problem("aais")
def plateau():
    """-1e30 on all but 0.01% of the prior."""

    def log_likelihood(params):
        gaps = params["x"] - 3
        return jnp.where(jnp.abs(gaps).max() < 0.1, -jnp.sum(gaps**2) / (2 * 0.05**2), -1e30)

    area = 0.05 * (2 * np.pi) ** 0.5 * special.erf(2**0.5)
    sd = 0.05 * stats.truncnorm.std(-2, 2)
    options = {"num_particles": 1000}
    return Case(_box(2), log_likelihood, 3.0, sd, 2 * np.log(area / 20), options=options)


@problem("aais")
def correlated_modes():
    rng = np.random.default_rng(0)
    turns = stats.ortho_group.rvs(10, 3, random_state=rng)
    factors = turns * np.geomspace(0.1, 1, 10) * np.array([1, 0.5, 0.3])[:, None, None]
    return normal_modes([0.2, 0.3, 0.5], rng.uniform(-6, 6, (3, 10)), factors)


@problem("aais")
def thirty_modes():
    rng = np.random.default_rng(0)
    widths = np.geomspace(0.1, 0.4, 30).tolist()
    return normal_modes(rng.uniform(1, 3, 30), rng.uniform(-8, 8, (30, 6)), widths)


@problem("aais")
def spike_on_a_mode():
    return normal_modes([0.3, 0.7], np.full((2, 10), 2.0), [1.0, 0.01])


@problem("aais")
def heavy_tailed_modes():
    """Student's t with five degrees of freedom. The prior cuts off less than 1e-4 of them."""
    dimension, dof, shares, widths = 10, 5, np.array([0.3, 0.7]), np.array([0.3, 0.03])
    centres = np.random.default_rng(0).uniform(-4, 4, (2, dimension))
    heights = [stats.multivariate_t(np.zeros(dimension), each**2, dof).logpdf(0) for each in widths]

    def log_likelihood(params):
        squares = jnp.sum((params["x"] - centres) ** 2, axis=1) / widths**2
        falls = (dof + dimension) / 2 * jnp.log1p(squares / dof)
        return jax.nn.logsumexp(np.log(shares) + np.array(heights) - falls)

    moments = _moments(shares, centres, widths[:, None] ** 2 * dof / (dof - 2))
    evidence = -dimension * np.log(20)
    return Case(_box(dimension), log_likelihood, *moments, evidence, _nearest(centres, shares))


@problem("aais")
def mode_in_a_corner():
    """The prior keeps one orthant of the narrow mode."""
    dimension, shares = 10, np.array([0.4, 0.6])
    centres = np.outer([-2, 10], np.ones(dimension))
    whole = normal_modes(shares * [1, 2**dimension], centres, [1.0, 0.3])
    half = stats.halfnorm(scale=0.3)
    means, variances = centres - [[0], [half.mean()]], np.array([[1], [half.var()]])
    evidence = whole.log_evidence - np.log(shares @ [1, 2**dimension])
    moments = _moments(shares, means, variances)
    return Case(whole.model, whole.observed, *moments, evidence, _nearest(centres, shares))


@problem("aais")
def switching_labels():
    """The means of four far clusters of ten points, in any of 24 orders."""
    truth = np.array([-6.0, -2.0, 2.0, 6.0])
    data = np.random.default_rng(0).normal(truth, 0.3, (10, 4))

    def log_likelihood(params):
        terms = dist.Normal(params["x"], 0.3).log_prob(data.reshape(-1, 1))
        return jnp.sum(jax.nn.logsumexp(terms, axis=1) - np.log(4))

    best = stats.norm.logpdf(data, data.mean(axis=0), 0.3).sum() - 40 * np.log(4)
    evidence = best + np.log(24) + 4 * np.log((2 * np.pi * 0.009) ** 0.5 / 20)
    centres, shares = np.array([*itertools.permutations(data.mean(axis=0))]), np.full(24, 1 / 24)
    moments = _moments(shares, centres, 0.009)
    return Case(_box(4), log_likelihood, *moments, evidence, _nearest(centres, shares))


@problem("aais")
def stairs_outside_jax():
    """NumPy code that rounds its parameters, so it has no gradient, and a slope of zero."""
    centres, widths = np.random.default_rng(1).uniform(-5, 5, (2, 12)), np.array([1.0, 0.4])
    smooth = normal_modes([0.3, 0.7], centres, widths.tolist())

    def in_numpy(x):
        gaps = np.round(np.asarray(x), 1)[..., None, :] - centres
        terms = -np.sum(gaps**2, axis=-1) / (2 * widths**2) - 6 * np.log(2 * np.pi * widths**2)
        return np.logaddexp.reduce(terms + np.log([0.3, 0.7]), axis=-1).astype(x.dtype)

    def log_likelihood(params):
        result = jax.ShapeDtypeStruct((), params["x"].dtype)
        return jax.pure_callback(in_numpy, result, params["x"], vmap_method="expand_dims")

    return Case(
        smooth.model, log_likelihood, smooth.mean, smooth.sd, smooth.log_evidence, smooth.shares
    )


@problem("aais")
def integer_picks_the_mode():
    """One of five values of k has a narrow mode of its own, with most of the mass."""
    shares, widths = np.array([0.1, 0.1, 0.1, 0.6, 0.1]), np.array([1, 1, 1, 0.1, 1])
    centres = np.outer([-2, -2, -2, 3, -2], np.ones(10))
    prior = {"k": dist.DiscreteUniform(0, 4)} | _box(10)

    def log_likelihood(params):
        share, centre, width = (jnp.asarray(a)[params["k"]] for a in (shares, centres, widths))
        return jnp.log(share) + dist.Normal(centre, width).log_prob(params["x"]).sum()

    variances = np.column_stack([np.zeros(5), np.outer(widths**2, np.ones(10))])
    moments = _moments(shares, np.column_stack([np.arange(5), centres]), variances)
    narrow = ((lambda particles: particles["k"] == 3, 0.6),)
    return Case(prior, log_likelihood, *moments, -np.log(5) - 10 * np.log(20), narrow)
