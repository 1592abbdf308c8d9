"""`compare`, against exact marginal likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from counts import SIZE, count_models, poisson_probability
from scipy import stats
from support import KEY, add_noise

import jabc


def normal(centre, scale, **options):
    return jabc.Model({"theta": dist.Normal(centre, scale)}, add_noise, **options)


@pytest.mark.parametrize("counts", [[0, 1, 1, 2, 0, 1, 3, 0], [0, 0, 4, 0, 1, 0, 0, 3]])
def test_poisson_against_geometric(counts):
    assert len(counts) == SIZE
    choice = jabc.compare(KEY, count_models(), np.array(counts))
    assert choice.probabilities["poisson"] == pytest.approx(poisson_probability(counts), abs=0.03)
    assert 0 < choice.probability_errors["poisson"] < 0.015
    assert choice["poisson"].tolerance == choice["geometric"].tolerance == choice.tolerance


def test_continuous_models_and_one_that_is_far_off():
    models = {"narrow": normal(0.0, 1.0), "wide": normal(0.0, 5.0), "far": normal(30.0, 1.0)}
    with pytest.warns(jabc.JabcWarning, match="far came no closer"):
        choice = jabc.compare(KEY, models, 1.0)
    odds = stats.norm.pdf(1, scale=[2**0.5, 26**0.5])
    error = 4 * choice.probability_errors["narrow"]
    assert choice.probabilities["narrow"] == pytest.approx(odds[0] / odds.sum(), abs=error)
    assert choice.probabilities["far"] < 1e-3
    assert "Most probable: narrow" in str(choice)


def test_a_given_tolerance_that_the_prior_reaches_and_a_budget():
    models = {"narrow": normal(0.0, 1.0), "wide": normal(0.0, 5.0)}
    choice = jabc.compare(KEY, models, 1.0, tolerance=1.0, max_simulations=200_000)
    for name, sd in (("narrow", 2**0.5), ("wide", 26**0.5)):
        error = 4 * choice.log_evidence_errors[name]
        assert choice.log_evidences[name] == pytest.approx(
            np.log(stats.norm.cdf(2 / sd) - 0.5), abs=error
        )
    assert choice.num_simulations <= 200_000
    with pytest.raises(jabc.JabcError, match="budget of 1,000"):
        jabc.compare(KEY, models, 1.0, max_simulations=1000)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (normal(0.0, 2.0, summary=jnp.square), "differ in their summary"),
        (normal(0.0, 2.0, distance=lambda a, b: (a - b) ** 2), "differ in their distance"),
        (normal(0.0, 2.0, distance=jabc.distances.Scaled()), "'other': its summary or distance"),
        (normal(jnp.zeros(2), 2.0), r"'other': observed has shape \(\)"),
        (jabc.Model({"theta": dist.Normal()}, lambda key, params: params["theta"]), "no noise"),
        (jax.random.normal, "must be a jabc.Model"),
    ],
)
def test_models_that_cannot_be_compared_are_refused(other, message):
    with pytest.raises(jabc.JabcError, match=message):
        jabc.compare(KEY, {"one": normal(0.0, 1.0), "other": other}, 1.0)
