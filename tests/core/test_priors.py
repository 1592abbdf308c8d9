"""Every kind of prior gives the exact posterior and evidence."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import KEY, add_noise, assert_evidence, assert_mean, assert_moments

import jabc
from jabc.core.prior import Prior
from jabc.kernels import Gaussian
from jabc.schedules import Fixed


def ignore_parameters(key, params):
    return jax.random.uniform(key)


def heads(key, params):
    return jnp.sum(jax.random.bernoulli(key, shape=(12,)) * (jnp.arange(12) < params["n"]))


@pytest.mark.slow
def test_integer_parameter():
    model = jabc.Model({"n": dist.DiscreteUniform(1, 12)}, heads)
    posterior = jabc.pmc(KEY, model, 3, schedule=Fixed([2, 1, 0]))
    assert posterior.particles["n"].dtype.kind == "i"
    assert set(posterior.particles["n"]) == set(range(3, 13))
    assert_mean(posterior, "n", 6.634)
    assert_evidence(posterior, math.log(0.15898))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, Gaussian()])
def test_integer_beside_a_continuous_parameter(kernel):
    prior = {"n": dist.DiscreteUniform(1, 12), "x": dist.Exponential(2.0)}
    posterior = jabc.pmc(KEY, jabc.Model(prior, heads), 3, schedule=Fixed([2, 1, 0]), kernel=kernel)
    assert_mean(posterior, "n", 6.634)
    assert_moments(posterior, "x", 0.5, 0.5)
    assert_evidence(posterior, math.log(0.15898))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, Gaussian()])
def test_simulator_never_sees_a_value_outside_the_support(kernel):
    def simulator(key, params):
        inside = (params["theta"] >= 0) & (params["theta"] <= 1)
        jax.debug.callback(lambda ok: outside.extend(np.flatnonzero(~ok)), everywhere(inside))
        return params["theta"] + 0.1 * jax.random.normal(key)

    outside = []
    # One callback for a whole batch.
    everywhere = jax.custom_batching.custom_vmap(lambda ok: ok)
    everywhere.def_vmap(lambda size, batched, ok: (ok.all(), False))
    model = jabc.Model({"theta": dist.Uniform(0.0, 1.0)}, simulator)
    posterior = jabc.pmc(KEY, model, 0.0, schedule=Fixed([0.3, 0.05, 0.01]), kernel=kernel)
    jax.effects_barrier()
    assert not outside
    assert_mean(posterior, "theta", 0.0798, bias=2e-4)
    # Half of the likelihood lies outside, so redrawn proposals must count in the evidence.
    assert_evidence(posterior, math.log(0.5 * 0.02))


@pytest.mark.slow
def test_simplex():
    def counts(key, params):
        draws = jax.random.categorical(key, jnp.log(params["p"]), shape=(4,))
        return jnp.sum(draws[:, None] == jnp.arange(3), axis=0)

    model = jabc.Model({"p": dist.Dirichlet(np.ones(3))}, counts)
    posterior = jabc.pmc(KEY, model, [3, 1, 0], schedule=Fixed([2, 1.5, 0]))
    np.testing.assert_allclose(posterior.particles["p"].sum(axis=1), 1, atol=1e-6)
    assert_mean(posterior, "p", np.array([4, 2, 1]) / 7)
    assert_evidence(posterior, -math.log(15))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, Gaussian()])
def test_dependent_prior_returns_under_empty_data(kernel):
    def prior():
        a = numpyro.sample("a", dist.Uniform(0.0, 1.0))
        b = numpyro.sample("b", dist.Uniform(0.0, a))
        numpyro.deterministic("gap", a - b)

    model = jabc.Model(prior, ignore_parameters)
    posterior = jabc.pmc(KEY, model, 0.0, schedule=Fixed([1, 0.5, 0.1]), kernel=kernel)
    a, b, gap = (posterior.particles[name] for name in ("a", "b", "gap"))
    assert (b <= a).all()
    np.testing.assert_allclose(gap, a - b, atol=1e-6)
    assert_mean(posterior, "a", 1 / 2)
    assert_mean(posterior, "b", 1 / 4)
    assert_evidence(posterior, math.log(0.1))


@pytest.mark.slow
def test_scales_forty_decades_apart_and_constants():
    scales = np.array([1e-20, 1e20], np.float32)
    prior = {
        "theta": dist.Normal(0.0, scales),
        "fixed": dist.Delta(3.0),
        "pinned": dist.Normal(7.0, 1e-30),
    }

    def simulator(key, params):
        scaled = params["theta"] / scales * params["fixed"] / 3
        return scaled + jax.random.normal(key, (2,))

    model = jabc.Model(prior, simulator)
    posterior = jabc.pmc(KEY, model, [1.0, 1.0], schedule=Fixed([2, 0.7, 0.2]))
    assert_moments(posterior, "theta", 0.5 * scales, 0.5**0.5 * scales, bias=0.01)
    assert_evidence(posterior, 2 * -1.5155 + math.log(math.pi * 0.2**2), bias=0.01)
    assert (posterior.mean()["fixed"], posterior.std()["fixed"]) == (3, 0)
    assert (posterior.particles["pinned"] == 7).all()


@pytest.mark.slow
def test_forty_parameters_on_a_ridge():
    def simulator(key, params):
        return params["theta"].sum() + jax.random.normal(key)

    model = jabc.Model({"theta": dist.Normal(0.0, 1.0).expand([40])}, simulator)
    posterior = jabc.pmc(KEY, model, 10.0)
    assert posterior.stop_reason == "stable"
    assert_moments(posterior, "theta", 10 / 41, (40 / 41) ** 0.5)
    total = posterior.particles["theta"].sum(axis=1)
    assert_mean(posterior, total, 400 / 41)
    assert_mean(posterior, (total - 400 / 41) ** 2, 40 / 41, bias=posterior.tolerance**2 / 3)
    with pytest.raises(jabc.JabcError, match=r"30 particles are too few.* 40 free"):
        jabc.pmc(KEY, model, 10.0, num_particles=30)


@pytest.mark.slow
def test_narrow_posterior_in_a_vast_interval():
    model = jabc.Model({"theta": dist.Uniform(-1e8, 1e8)}, add_noise)
    posterior = jabc.pmc(KEY, model, 2.0)
    assert_moments(posterior, "theta", 2, (1 + posterior.tolerance**2 / 3) ** 0.5)
    assert posterior.tolerance < 0.6


def test_prior_that_piles_draws_on_its_edge():
    """In float32, 8% of these draws underflow, and no kernel can propose them."""
    model = jabc.Model({"theta": dist.LogNormal(-60.0, 20.0)}, ignore_parameters)
    posterior = jabc.pmc(KEY, model, 0.0, schedule=Fixed([1, 0.6, 0.3]))
    assert_mean(posterior, posterior.particles["theta"] < 1e-30, stats.norm.cdf(-69.078, -60, 20))


DISTRIBUTIONS = {
    "real": (dist.StudentT(5.0, 1.0, 2.0), stats.t(5, 1, 2)),
    "interval": (dist.Uniform(-3.0, 8.0), stats.uniform(-3, 11)),
    "above": (dist.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
    "below": (dist.TruncatedNormal(0.0, 1.0, high=0.5), stats.truncnorm(-np.inf, 0.5)),
    "infinite bound": (dist.TruncatedNormal(0.0, 1.0, low=0.0, high=np.inf), stats.halfnorm()),
    "boolean": (dist.Bernoulli(0.3), stats.bernoulli(0.3)),
    "count": (dist.Poisson(3.0), stats.poisson(3)),
    "category": (dist.Categorical(np.array([0.25, 0.5, 0.25])), stats.binom(2, 0.5)),
}


@pytest.mark.parametrize("unconstrained", [True, False])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_density_of_the_coordinates_integrates_to_the_prior(name, unconstrained):
    distribution, reference = DISTRIBUTIONS[name]
    prior = Prior.of({"x": distribution})
    grid, step = np.linspace(-40, 40, 80_000, retstep=True)
    decode = jax.jit(jax.vmap(lambda point: prior.decode(point, unconstrained)))
    params, log_density = jax.tree.map(np.asarray, decode(grid[:, None]))
    masses = np.where(np.isfinite(log_density), np.exp(log_density), 0) * step
    for level in (0.2, 0.6, 0.95):
        edge = reference.ppf(level)
        assert masses[params["x"] <= edge].sum() == pytest.approx(reference.cdf(edge), abs=2e-3)


@pytest.mark.slow
def test_draws_survive_the_round_trip_through_coordinates():
    def model():
        numpyro.sample("partly fixed", dist.Normal(np.array([1.0, 2.0]), np.array([1e-30, 1.0])))
        numpyro.sample("correlated", dist.MultivariateNormal(np.zeros(2), np.eye(2)))
        increments = dist.Normal(0.0, 1.0).expand([3]).to_event(1)
        ordered = dist.TransformedDistribution(increments, dist.transforms.OrderedTransform())
        numpyro.sample("ordered", ordered)
        with numpyro.plate("groups", 2):
            numpyro.sample("count", dist.Geometric(0.5))

    prior = Prior.of(model)
    assert prior.dimension == 8

    def round_trip(keys):
        return prior.decode(prior.sample(keys, True), True)

    params, log_density = jax.jit(jax.vmap(round_trip))(
        jax.random.split(KEY, (4000, prior.num_keys))
    )
    assert np.isfinite(log_density).all()
    assert (params["partly fixed"][:, 0] == 1).all()
    assert (np.diff(params["ordered"]) > 0).all()
    assert stats.kstest(params["partly fixed"][:, 1], stats.norm(2).cdf).pvalue > 1e-4
    assert stats.binomtest(int((params["count"] == 0).sum()), 8000).pvalue > 1e-4


def observing():
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1.0), obs=1.0)


def branching():
    if numpyro.sample("x", dist.Normal()) > 0:
        numpyro.sample("y", dist.Normal())


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.Normal(), "must be a dict"),
        ({}, "no parameter that can vary"),
        ({"x": dist.Delta(1.0)}, "no parameter that can vary"),
        ({"x": stats.skewnorm(1)}, "'x' is SciPy's skewnorm.*NumPyro"),
        ({"x": 3.0}, "dist.Delta"),
        ({"x": dist.ImproperUniform(dist.constraints.real, (), ())}, "cannot be sampled"),
        ({"x": dist.ProjectedNormal(np.ones(3))}, "cannot move"),
        ({"x": dist.Normal().expand([10**9])}, "more than 2,000 parameters"),
        (observing, "'y' is observed"),
        (branching, "branch in Python"),
        (lambda data: None, "without arguments"),
    ],
)
def test_bad_priors_are_refused(prior, message):
    with pytest.raises(jabc.JabcError, match=message):
        jabc.Model(prior, add_noise)


@pytest.mark.slow
def test_prior_whose_draws_leave_its_support():
    def prior():
        numpyro.sample("theta", dist.Normal(0.0, jnp.sqrt(numpyro.sample("v", dist.Normal()))))

    with pytest.raises(jabc.JabcError, match="prior made draws that are NaN"):
        jabc.rejection(KEY, jabc.Model(prior, add_noise), 0.0, tolerance=1)
