"""`train` and its estimator, against closed forms. The limits are about four learning errors."""

import gzip
import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from support import KEY, TESTS, assert_moments

import jabc
from jabc import JabcError, SimulationTable
from jabc.neural import recipe

slow = pytest.mark.slow
PRIOR = {"mu": dist.Normal(0.0, 1.0)}
MODEL = jabc.Model(PRIOR, lambda key, p: p["mu"] + jax.random.normal(key, (3,)))
# The posterior is N(sum / 4, sd ½).
OBSERVED = np.array([1.0, 0.2, 1.8])


@pytest.fixture(scope="module")
def estimator():
    table = jabc.simulate(KEY, MODEL, 10_000)
    table = SimulationTable(table.parameters, pd.DataFrame(table.data, columns=list("abc")))
    with pytest.MonkeyPatch.context() as patch:
        for name in ("STEPS", "_FIRST_STEPS", "_STEPS_FOR_GAPS"):
            patch.setattr(recipe, name, 1200)
        return jabc.train(KEY, PRIOR, table)


def test_the_posterior(estimator):
    posterior = estimator.posterior(KEY, OBSERVED)
    assert_moments(posterior, "mu", 0.75, 0.5, bias=0.08)
    assert posterior.diagnostics["misfit_p_value"] > 0.05
    assert "learning's estimated error" in str(posterior)


def test_draws_and_densities_under_vmap_with_and_without_gaps(estimator):
    data = jnp.array([OBSERVED, [1.5, np.nan, np.nan]])
    draws = jax.jit(jax.vmap(lambda x: estimator.sample(KEY, x, 4000)))(data)["mu"]
    for own, exact in zip(draws, [stats.norm(0.75, 0.5), stats.norm(0.75, 0.5**0.5)], strict=True):
        assert stats.kstest(own, exact.cdf).statistic < 0.07
    grid = np.linspace(0, 1.5, 7)
    found = estimator.log_prob({"mu": grid}, OBSERVED)
    np.testing.assert_allclose(found, stats.norm.logpdf(grid, 0.75, 0.5), atol=0.12)


def test_the_likelihood_is_normalised_and_leaves_gaps_out(estimator):
    trials = np.array([OBSERVED, [0.5, np.nan, -0.5], [np.nan] * 3])
    exact = np.nansum(stats.norm.logpdf(trials, 0.4))
    assert estimator.log_likelihood({"mu": 0.4}, trials=trials) == pytest.approx(exact, abs=0.15)


@slow
def test_gradients(estimator):
    slopes = jax.grad(estimator.log_prob, 1)({"mu": 1.25}, OBSERVED)
    np.testing.assert_allclose(slopes, 0.5, rtol=0.15)
    slopes = jax.grad(lambda x: estimator.sample(KEY, x, 2000)["mu"].mean())(OBSERVED)
    np.testing.assert_allclose(slopes, 0.25, rtol=0.1)
    slope = jax.grad(estimator.log_likelihood)({"mu": 0.0}, OBSERVED)["mu"]
    assert slope == pytest.approx(3, rel=0.1)


@slow
def test_the_likelihood_serves_numpyro_and_aais(estimator):
    def model():
        mu = numpyro.sample("mu", dist.Normal(0.0, 0.5))
        numpyro.factor("data", estimator.log_likelihood({"mu": mu}, OBSERVED))

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False
    )
    chain.run(KEY)
    assert chain.get_samples()["mu"].mean() == pytest.approx(3 / 7, abs=0.1)
    options = {"num_particles": 1000, "num_draws": 2000}
    found = jabc.aais(
        KEY, PRIOR, lambda params: estimator.log_likelihood(params, OBSERVED), **options
    )
    exact = stats.multivariate_normal(np.zeros(3), 1 + np.eye(3)).logpdf(OBSERVED)
    assert found.log_evidence == pytest.approx(exact, abs=0.1)


@slow
def test_missing_values(estimator):
    posterior = estimator.posterior(KEY, [1.0, None, 2.0])
    assert_moments(posterior, "mu", 1.0, 3**-0.5, bias=0.1)
    assert posterior.diagnostics["num_missing"] == 1


@slow
def test_trials_and_one_that_does_not_fit(estimator):
    trials = np.random.default_rng(0).normal(0.5, 1, (12, 3))
    posterior = estimator.posterior(KEY, trials=trials)
    assert_moments(posterior, "mu", trials.sum() / 37, 37**-0.5, bias=0.25)
    trials[4, 1] = 6.5
    with pytest.warns(jabc.JabcWarning, match=r"largest value of trials\[:\]\[1\] is too high"):
        estimator.posterior(KEY, trials=trials)


def test_calibration_needs_no_retraining_and_sees_another_model(estimator):
    assert jabc.calibrate(KEY, MODEL, estimator, num_data_sets=200).passed
    noisier = jabc.Model(PRIOR, lambda key, p: p["mu"] + 1.7 * jax.random.normal(key, (3,)))
    assert not jabc.calibrate(KEY, noisier, estimator, num_data_sets=200).passed


def test_data_unlike_the_training_set_are_warned_of(estimator):
    with pytest.warns(jabc.JabcWarning) as caught:
        estimator.posterior(KEY, OBSERVED + 30)
    assert "outside the estimator's training set" in str(caught[0].message)
    with pytest.warns(jabc.JabcWarning, match=r"observed\[2\] lies far outside"):
        estimator.log_prob({"mu": np.zeros(7)}, [0, 0, 100.0])
    with pytest.warns(jabc.JabcWarning) as caught:
        posterior = estimator.posterior(KEY, [-1.5, -1.5, 4.0])
    assert "observed[2] is too high" in posterior.diagnostics["misfit_features"]


def test_a_file_gives_the_same_numbers_and_keeps_the_labels(estimator, tmp_path):
    estimator.save(path := tmp_path / "estimator.nc")
    loaded, params = jabc.load(path, prior={"mu": stats.norm()}), {"mu": np.linspace(0, 1, 7)}
    expected = estimator.log_prob(params, OBSERVED)
    named = dict(zip("cba", OBSERVED[::-1], strict=True))
    for observed in (OBSERVED, named, pd.Series(named)):
        np.testing.assert_array_equal(loaded.log_prob(params, observed), expected)
    assert loaded.posterior(KEY, OBSERVED).mean() == estimator.posterior(KEY, OBSERVED).mean()
    for prior, cause in [
        (None, r"prior=prior"),
        ({"mu": dist.Normal(0.0, 1.1)}, "another prior.*their distribution"),
        ({"mu": dist.Normal(0.01, 1.0)}, "another prior.*their distribution"),
        ({"nu": dist.Normal(0.0, 1.0)}, "another prior.*shapes"),
    ]:
        with pytest.raises(JabcError, match=cause):
            jabc.load(path, prior=prior)


@slow
@pytest.mark.parametrize("name", ["series", "image", "set"])
def test_format_1_gives_the_numbers_that_it_gave(name, tmp_path):
    """They are those of the release that wrote it: the statistics must keep their meaning."""
    path, folder = tmp_path / "estimator.nc", TESTS / "fixtures"
    path.write_bytes(gzip.decompress((folder / f"format1-estimator-{name}.nc.gz").read_bytes()))
    expected = json.loads((folder / "format1-estimators.json").read_text())[name]
    loaded, data = jabc.load(path, prior=PRIOR), np.array(expected["data"])
    gappy = np.where(np.arange(data.size).reshape(data.shape) % 5, data, np.nan)
    params = {"mu": np.array([-0.5, 0.5])}
    found = jax.vmap(lambda x: [f(params, x) for f in (loaded.log_prob, loaded.log_likelihood)])
    np.testing.assert_allclose(found(np.array([data, gappy])), expected["values"], 1e-3, 1e-2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.posterior(KEY, np.ones(4)), r"shape \(4,\).*shape \(3,\)"),
        (lambda e: e.posterior(KEY, trials=np.ones(3)), "further, first axis"),
        (lambda e: e.posterior(KEY), "either one data set"),
        (lambda e: e.posterior(KEY, [np.nan] * 3), "Every observed value is missing"),
        (lambda e: e.sample(KEY, [0, np.inf, 0], 3), r"observed\[1\] is infinite"),
        (lambda e: e.log_prob({"nu": 1.0}, OBSERVED), "dict with mu"),
        (lambda e: e.sample(KEY, pd.Series(OBSERVED, list("abd")), 3), "has the labels"),
        (lambda e: jabc.train(KEY, PRIOR, jabc.simulate(KEY, MODEL, 256)), "too few rows: 256"),
        (lambda e: jabc.train(KEY, MODEL, None), "pass model.prior"),
        (lambda e: jabc.train(KEY, PRIOR, (1, 2)), "must be a jabc.SimulationTable"),
        (
            lambda e: jabc.train(KEY, PRIOR, jabc.simulate(KEY, MODEL, 256), embedding="image"),
            "one of 'numbers'",
        ),
    ],
)
def test_mistakes_are_named(estimator, call, message):
    with pytest.raises(JabcError, match=message):
        call(estimator)


@slow
@pytest.mark.usefixtures("brief_training")
def test_integers_constraints_and_failures():
    def prior():
        n, p = (
            numpyro.sample("n", dist.DiscreteUniform(1, 4)),
            numpyro.sample("p", dist.Uniform(0, 1)),
        )
        numpyro.deterministic("mean", n * p)
        numpyro.factor("room", jnp.where(n * p < 2.5, 0, -jnp.inf))

    def simulator(key, params):
        first, second = jax.random.split(key)
        found = params["mean"] + 0.5 * jax.random.normal(first)
        return jnp.where(jax.random.uniform(second) < params["p"] / 2, jnp.nan, found)

    with pytest.warns(jabc.JabcWarning, match="simulations failed"):
        fitted = jabc.train(KEY, prior, jabc.simulate(KEY, jabc.Model(prior, simulator), 20_000))
    n, p = np.arange(1, 5)[:, None], (np.arange(200) + 0.5) / 200
    likelihood = stats.norm.pdf(2, n * p, 0.5) * (1 - p / 2)
    exact = (likelihood * (n * p < 2.5)).sum(axis=1)
    densities = np.exp(fitted.log_prob({"n": n, "p": p}, 2.0)) / 200
    np.testing.assert_allclose(densities.sum(axis=1), exact / exact.sum(), atol=0.04)
    draws = fitted.sample(KEY, 2.0, 4000)
    assert draws["mean"].max() < 2.5
    np.testing.assert_allclose(np.bincount(draws["n"])[1:] / 4000, exact / exact.sum(), atol=0.05)
    found = fitted.log_likelihood({"n": 2, "p": p[170]}, 2.0)
    assert found == pytest.approx(np.log(likelihood[1, 170]), abs=0.15)


@slow
@pytest.mark.usefixtures("brief_training")
@pytest.mark.parametrize("is_trained", [False, True])
def test_an_embedding_of_ones_own(is_trained, tmp_path):
    def weighted(weights, data):
        return data @ weights

    # The trained one starts from the first number alone.
    embedding = jax.tree_util.Partial(weighted, np.eye(3)[0]) if is_trained else jnp.sum
    table = jabc.simulate(KEY, MODEL, 10_000)
    jabc.train(KEY, PRIOR, table, embedding=embedding).save(path := tmp_path / "estimator.nc")
    draws = jabc.load(path, prior=PRIOR, embedding=embedding).sample(KEY, OBSERVED, 4000)["mu"]
    assert stats.kstest(draws, stats.norm(0.75, 0.5).cdf).statistic < 0.07
    for other, cause in [(None, "embedding=embedding"), (jnp.max, "another embedding")]:
        with pytest.raises(JabcError, match=cause):
            jabc.load(path, prior=PRIOR, embedding=other)


@slow
@pytest.mark.usefixtures("brief_training")
@pytest.mark.filterwarnings("ignore:A mean or sd may be off")
def test_what_a_mask_hides_is_no_data():
    def simulator(key, params):
        first, second = jax.random.split(key)
        size = jax.random.randint(second, (), 2, 9)
        return params["mu"] + jax.random.normal(first, (8,)), jnp.arange(8) < size

    model, observed = (
        jabc.Model(PRIOR, simulator),
        (np.r_[1, 2.2, 1.8, [-1.0] * 5], np.arange(8) < 3),
    )
    table = jabc.simulate(KEY, model, 10_000)
    assert_moments(
        jabc.train(KEY, PRIOR, table).posterior(KEY, observed), "mu", 1.25, 0.5, bias=0.3
    )
    posterior = jabc.infer(KEY, model, observed, max_simulations=0, simulations=table)
    assert_moments(posterior, "mu", 1.25, 0.5, bias=0.3)
