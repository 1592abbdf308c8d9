"""`compare`, against exact marginal likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from counts import SIZE, count_models, poisson_probability
from jax.tree_util import Partial
from scipy import stats
from support import KEY, add_noise

import jabc
from jabc.workflows.comparable import require_comparable


def normal(centre, scale, **options):
    return jabc.Model({"theta": dist.Normal(centre, scale)}, add_noise, **options)


@pytest.mark.slow
def test_poisson_against_geometric():
    counts = [0, 1, 1, 2, 0, 1, 1, 0]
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


def test_a_far_model_does_not_spend_the_budget():
    models = {"far": normal(30.0, 1.0), "narrow": normal(0.0, 1.0)}
    with pytest.warns(jabc.JabcWarning, match="far came no closer"):
        choice = jabc.compare(KEY, models, 1.0, tolerance=0.1, max_simulations=10**6)
    assert choice.probabilities["far"] < 1e-2


def successes(trials, key, params):
    return jnp.sum((jax.random.uniform(key, (10,)) < params["p"]) & (jnp.arange(10) < trials))


@pytest.mark.slow
def test_a_model_that_cannot_give_the_data_and_data_that_none_can_give():
    models = {
        trials: jabc.Model({"p": dist.Uniform(0.0, 1.0)}, Partial(successes, jnp.array(trials)))
        for trials in (5, 10)
    }
    with pytest.warns(jabc.JabcWarning, match="5 came no closer than 1"):
        assert jabc.compare(KEY, models, 6).probabilities[5] < 0.005
    # Two of the six and of the eleven equally likely counts are nearest.
    choice = jabc.compare(KEY, models, 2.5)
    assert choice.probabilities[5] == pytest.approx(11 / 17, abs=4 * choice.probability_errors[5])


@pytest.mark.slow
def test_a_vector_tolerance_that_the_first_generation_passes_in_part():
    def pair(key, params):
        return params["theta"] + jax.random.normal(key, (2,))

    options = {"simulator": pair, "distance": lambda a, b: jnp.abs(a - b)}
    models = {sd: jabc.Model({"theta": dist.Normal(0.0, sd)}, **options) for sd in (1.0, 3.0)}
    with pytest.warns(jabc.JabcWarning, match="large error: the sd of theta.* a lower tolerance"):
        choice = jabc.compare(KEY, models, np.zeros(2), tolerance=(100, 0.05), num_particles=1000)
    for sd, found in choice.log_evidences.items():
        exact = np.log(2 * stats.norm.cdf(0.05, scale=np.hypot(sd, 1)) - 1)
        assert found == pytest.approx(exact, abs=4 * choice.log_evidence_errors[sd])
        # The posterior has in effect seen one value of the two.
        widening = np.sqrt((sd**-2 + 2) / (sd**-2 + 1))
        error = choice[sd].diagnostics["tolerance_error"]
        assert error == pytest.approx(widening - 1, abs=4 * widening / choice[sd].ess ** 0.5)


def test_equal_functions_need_not_be_one_object():
    def model(summary):
        return jabc.Model({"theta": dist.Normal(jnp.zeros(3))}, add_noise, summary=summary)

    summaries = jnp.mean, lambda x: x.at[0].add(0).sum() / 3
    require_comparable(dict(enumerate(map(model, summaries))), np.array([0.1, 0.2, -0.3]), False)
    with pytest.raises(jabc.JabcError, match="differ in their summary"):
        require_comparable(
            {0: model(summaries[1]), 1: model(lambda x: x.at[0].set(0).sum())}, np.ones(3), False
        )


@pytest.mark.slow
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
        (normal(0.0, 2.0, summary=jnp.abs), "differ in their summary"),
        (normal(0.0, 2.0, distance=lambda a, b: jnp.maximum(a - b, 0)), "in their distance"),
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
