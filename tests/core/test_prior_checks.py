"""A prior's density matches its draws, or it is refused; and constraints are met and normalised."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints, transforms
from problems import priors
from scipy import stats
from support import KEY, add_noise, assert_evidence, assert_mean, counting_compilations

import jabc
from jabc.adjustments import Linear
from jabc.core.prior import Prior
from jabc.numerics import bridge
from jabc.schedules import Fixed

slow = pytest.mark.slow


def moved(base, shift, scale, *domain):
    return dist.TransformedDistribution(base, transforms.AffineTransform(shift, scale, *domain))


class Own(dist.Distribution):
    """Draws of one distribution, with the density and the support of another."""

    def __init__(self, drawn, claimed=None, offset=0.0):
        self.drawn, self.claimed, self.offset = drawn, claimed or drawn, offset
        super().__init__(drawn.batch_shape, drawn.event_shape)

    @property
    def support(self):
        return self.claimed.support

    def sample(self, key, sample_shape=()):
        return self.drawn.sample(key, sample_shape)

    def log_prob(self, value):
        return self.claimed.log_prob(value) + self.offset


@slow
def test_shifted_count():
    model = jabc.Model(
        {"n": moved(dist.Poisson(3.0), 1, 1)},
        lambda key, params: params["n"] + 0.5 * jax.random.normal(key),
    )
    posterior = jabc.pmc(KEY, model, 5.4, schedule=Fixed([1, 0.2, 0.02]))
    assert posterior.particles["n"].dtype.kind == "i"
    assert_mean(posterior, "n", 5.257)
    assert_evidence(posterior, -1.964 + math.log(0.04))


def test_negated_count_in_a_plate():
    def prior():
        with numpyro.plate("pair", 2):
            numpyro.sample("n", moved(dist.Binomial(4, 0.3), 10, -1))

    points = np.array([[10, 6], [7, 9], [11, 9], [7, 5]])
    found = jax.jit(jax.vmap(lambda x: Prior.of(prior).decode(x + 0.5, False)[1]))(points)
    np.testing.assert_allclose(found, stats.binom.logpmf(10 - points, 4, 0.3).sum(1), atol=1e-5)


def scale_left_out():
    scale = numpyro.sample("scale", dist.LogNormal())
    numpyro.sample("x", Own(dist.Normal(0.0, scale), offset=jnp.log(scale)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (moved(dist.Poisson(3.0), 0, 0.5), "count that is scaled.*numpyro.deterministic"),
        (dist.FoldedDistribution(dist.DiscreteUniform(-3, 3)), "discrete distribution as contin"),
        (
            dist.MixtureGeneral(
                dist.Categorical(np.ones(2) / 2),
                [dist.Poisson(1.0), dist.Normal()],
                support=constraints.real,
            ),
            "discrete distribution as continuous.*Bernoulli",
        ),
        (dist.HurdleGamma(0.3, 2.0, 1.0), "point mass"),
        (dist.TransformedDistribution(dist.Normal(), transforms.AbsTransform()), "FoldedDist"),
        (dist.RightCensoredDistribution(dist.Exponential(), True), "not match.*censored"),
        (Own(dist.Normal(), offset=0.1), "does not match.*Own.log_prob must be the normalised"),
        *(
            pytest.param(*each, marks=slow)
            for each in [
                (Own(dist.Normal(), dist.HalfNormal()), "outside its own support"),
                (moved(dist.Uniform(), 0.0, -1.0, constraints.unit_interval), "the `domain`"),
                (
                    dist.TransformedDistribution(dist.Normal(), transforms.PowerTransform(2.0)),
                    "one to one",
                ),
                (moved(dist.Dirichlet(np.ones(3)), 0.0, 100.0), "onto its support"),
                (scale_left_out, "does not match its draws"),
            ]
        ),
    ],
)
def test_mismatched_priors_are_refused(given, message):
    with pytest.raises(jabc.JabcError, match=f"prior of 'x' .*{message}"):
        jabc.Model({"x": given} if isinstance(given, dist.Distribution) else given, add_noise)


@slow
@pytest.mark.parametrize(
    "sound",
    [
        dist.Cauchy(0.0, 1e-20),
        dist.Normal(1e6, 1.0),
        dist.LogNormal(-60.0, 20.0),
        dist.Geometric(0.01),
    ],
)
def test_awkward_but_sound_priors_pass(sound):
    assert Prior.of({"x": Own(sound)}).dimension == 1


def test_plain_and_repeated_priors_cost_no_compilation():
    own = {"x": Own(dist.Laplace())}
    Prior.of(own)
    plain = {"a": moved(dist.Gamma(2.0), 1.0, 2.0), "b": stats.geom(0.2), "c": stats.beta(1, 2)}
    with counting_compilations() as names:
        Prior.of(own)
        Prior.of(plain)
    assert not {"_probe", "_count"} & set(names)


def disagree(rng, drawn, claimed):
    draws, fitted = (drawn.rvs(n, random_state=rng).reshape(n, -1) for n in (20_000, 5000))
    reference = bridge.Reference.of(fitted)
    with np.errstate(all="ignore"):
        sides = [
            bridge.Side(each, claimed.logpdf(each).ravel() - reference.log_prob(each))
            for each in (draws, reference.sample(rng, len(draws)))
        ]
    return bridge.disagree(*sides, slack=0)


def test_bridge_has_no_false_alarms_and_sees_small_errors():
    rng = np.random.default_rng(0)
    for _ in range(5):
        shape, scale = np.exp(rng.uniform(-1.5, 2)), 10 ** rng.uniform(-20, 20)
        for family in (stats.t, stats.gamma):
            assert not disagree(rng, family(shape, 0, scale), family(shape, 0, scale))
        assert disagree(rng, stats.norm(0, scale), stats.norm(0, 1.1 * scale))
    correlated = stats.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]])
    assert not disagree(rng, correlated, correlated)
    assert disagree(rng, correlated, stats.multivariate_normal([0, 0]))


def with_factor(factor):
    def prior():
        a, b = (numpyro.sample(name, dist.Uniform(0.0, 1.0)) for name in "ab")
        numpyro.factor("order", factor(a, b))

    return prior


ORDERED = with_factor(lambda a, b: jnp.where(a > b, 0, -jnp.inf))


def only_inside(key, params):
    """A failed simulation is warned of, and so fails the test."""
    return jnp.where(params["a"] > params["b"], jax.random.uniform(key), jnp.nan)


def test_constrained_prior_is_uniform_on_its_triangle():
    prior = Prior.of(ORDERED)
    draw = jax.jit(jax.vmap(lambda keys: prior.decode(prior.sample(keys, False), False)))
    params, log_density = draw(jax.random.split(KEY, (4000, prior.num_keys)))
    assert np.all(params["a"] > params["b"])
    assert stats.kstest(params["a"], stats.beta(2, 1).cdf).pvalue > 1e-4
    np.testing.assert_allclose(log_density, math.log(2), atol=4 * prior.share.error)
    assert prior.decode(jnp.array([0.2, 0.7]), False)[1] == -np.inf


@slow
@pytest.mark.parametrize("sampler", [jabc.pmc, jabc.smc])
def test_constraint_under_empty_data(sampler):
    posterior = sampler(KEY, jabc.Model(ORDERED, only_inside), 0.0, schedule=Fixed([1, 0.5, 0.1]))
    assert posterior.num_failed == 0
    # Some of smc's particles are copies, which the errors here do not count.
    assert_mean(posterior, "a", 2 / 3, bias=0.01)
    assert_mean(posterior, "b", 1 / 3, bias=0.01)
    assert_evidence(posterior, math.log(0.1))


@slow
def test_evidence_under_a_constraint():
    posterior = jabc.aais(KEY, ORDERED, lambda params: jnp.log(params["a"] - params["b"]))
    assert_evidence(posterior, math.log(1 / 3))
    assert_mean(posterior, "a", 3 / 4)
    assert posterior.diagnostics["share_within_constraints"] == pytest.approx(0.5, abs=0.003)


@slow
def test_adjustment_keeps_a_constraint_and_warns_of_a_large_loss():
    model = priors.data_across_a_constraint().model
    with pytest.warns(jabc.JabcWarning, match="moved .* to where the prior is zero"):
        posterior = jabc.rejection(KEY, model, [0.3, 0.6], tolerance=0.6, adjust=Linear())
    assert np.all(posterior.particles["a"] > posterior.particles["b"])


@slow
def test_edited_constraint_is_normalised_again():
    limit = {"sum": 1.0}
    prior = Prior.of(with_factor(lambda a, b: jnp.where(a + b < limit["sum"], 0.7, -1e10)))
    limit["sum"] = 0.2
    for share, exact in ((prior.share, 0.5), (prior.as_it_is_now().share, 0.02)):
        assert share.log == pytest.approx(math.log(exact), abs=4 * share.error)


def step(previous, _):
    return numpyro.sample("x", dist.Normal(previous, 1.0)), None


class Unbounded(dist.Distribution):
    def sample(self, key, sample_shape=()):
        return jax.random.normal(key, sample_shape)


class Dense(Unbounded):
    support = constraints.real


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (with_factor(lambda a, b: jnp.log(a + b < 1e-3)), r"Only \d of .*constraints \['order'\]"),
        (with_factor(lambda a, b: -((a - b) ** 2)), "factor 'order' weighs draws unequally"),
        (lambda: scan(step, 0.0, None, length=3), "inside NumPyro's scan"),
        (lambda: jax.lax.scan(step, 0.0, length=3), "'x' is inside JAX's scan"),
        (lambda: {"x": dist.Normal()}, "no numpyro.sample statement"),
        (lambda: numpyro.sample("x", stats.norm()), "takes no SciPy distribution"),
        (numpyro.handlers.scale(ORDERED, 2.0), "'a' is scaled"),
        ({"x": Unbounded()}, "give Unbounded a `support`"),
        ({"x": Dense()}, "lacks a log_prob"),
        ({"x": dist.Normal}, r"is a class.*dist.Normal\(...\)"),
        ({"x": (0, 1)}, r"dist.Uniform\(low, high\)"),
        (stats.norm, "must be a dict"),
    ],
)
def test_slips_in_a_prior(prior, message):
    with pytest.raises(jabc.JabcError, match=message):
        jabc.Model(prior, add_noise)


def test_constraint_with_traced_numbers_is_refused():
    def share(limit):
        return Prior.of(with_factor(lambda a, b: jnp.log(a > limit))).share.log

    with pytest.raises(jabc.JabcError, match="cannot be traced"):
        jax.eval_shape(share, 0.5)


def test_slips_in_a_model():
    prior = {"theta": dist.Normal()}
    for given in (prior, ORDERED):
        with pytest.raises(jabc.JabcError, match="swapped"):
            jabc.Model(add_noise, given)
    for parts in ({"simulator": np.zeros(50)}, {"simulator": add_noise, "summary": np.zeros(2)}):
        with pytest.raises(jabc.JabcError, match="not an array: the observed data go"):
            jabc.Model(prior, **parts)


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda params, key: params["theta"], "its arguments are swapped"),
        (lambda params: params["theta"], "give it those two arguments"),
        (lambda key, params: params["mu"], "the prior has no other parameter"),
        (lambda key, theta: theta + 1, "read each parameter from the dict"),
        (lambda rng, params: rng.normal(params["theta"]), "NumPy generator.*HostSimulator"),
    ],
)
def test_slips_in_a_simulator(simulator, message):
    with pytest.raises(jabc.JabcError, match=message):
        jabc.pmc(KEY, jabc.Model({"theta": dist.Normal()}, simulator), 0.0)
