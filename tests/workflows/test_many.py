"""Many data sets in one compiled call."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from support import KEY, assert_moments, counting_compilations, gaussian, gaussian_abc

import jabc
from jabc.core.model import problem_of
from jabc.core.reading import read_many, select
from jabc.workflows.many import _checked_covariates

OBSERVED = np.linspace(-2, 2, 19)
FIXED = jabc.schedules.Fixed([1.0, 0.2])


def test_each_data_set_has_its_own_run():
    posteriors = jabc.pmc_many(KEY, gaussian(), OBSERVED)
    for posterior, observed in zip(posteriors, OBSERVED, strict=True):
        assert posterior.stop_reason == "stable"
        assert_moments(posterior, "theta", observed / 2, 0.5**0.5, bias=0.06)
    assert len({each.tolerance for each in posteriors}) == len(OBSERVED)
    with counting_compilations() as compiled:
        jabc.pmc_many(jax.random.key(1), gaussian(), OBSERVED + 0.1)
    assert not compiled


@pytest.mark.slow
def test_a_budget_holds_for_each_and_those_that_it_leaves_wrong_are_named():
    named = r"1 of 2 data sets \(1\) have warnings.* large error.* Raise max_simulations"
    with pytest.warns(jabc.JabcWarning, match=named):
        near, far = jabc.pmc_many(KEY, gaussian(), np.array([1.0, 4.0]), max_simulations=8000)
    assert near.stop_reason == far.stop_reason == "max_simulations"
    assert max(near.num_simulations, far.num_simulations) <= 8000
    assert_moments(near, "theta", 0.5, 0.5**0.5, bias=0.1)
    assert abs(far.mean()["theta"] - 2) > 0.3 * 0.5**0.5


@pytest.mark.slow
def test_those_that_a_budget_ends_with_an_unknown_error_are_named():
    noiseless = jabc.Model({"theta": dist.Normal()}, lambda key, params: params["theta"])
    named = r"2 of 2 data sets \(0, 1\) ended early \(max_simulations\), with an unknown error"
    with pytest.warns(jabc.JabcWarning, match=named):
        jabc.pmc_many(KEY, noiseless, OBSERVED[:2], max_simulations=8000)


@pytest.mark.slow
def test_devices_give_the_draws_of_pmc_and_a_hopeless_data_set_is_named():
    observed = np.array([1.0, 50.0, -0.5])
    with pytest.warns(jabc.JabcWarning, match=r"1 of 3 data sets \(1\) have no posterior"):
        found = jabc.pmc_many(KEY, gaussian(), observed, schedule=FIXED, devices=jax.devices())
    assert found[1] is None
    assert_moments(found[0], "theta", *gaussian_abc(0.2)[:2])
    alone = jabc.pmc(jax.random.split(KEY, 3)[2], gaussian(), -0.5, schedule=FIXED)
    np.testing.assert_allclose(found[2].particles["theta"], alone.particles["theta"], atol=1e-4)
    assert found[2].num_simulations == alone.num_simulations


@pytest.mark.slow
def test_a_whole_run_is_one_function_under_vmap():
    sampler = jabc.functional.pmc(gaussian(), schedule=FIXED)
    results = jax.vmap(sampler.run)(jax.random.split(KEY, 2), np.array([1.0, -1.0]))
    mean, sd, _ = gaussian_abc(0.2)
    for index, sign in enumerate((1, -1)):
        posterior = jabc.Posterior(
            {"theta": results.particles["theta"][index]}, results.weights[index]
        )
        assert_moments(posterior, "theta", sign * mean, sd)
    with counting_compilations() as compiled:
        jax.vmap(sampler.run)(jax.random.split(KEY, 2), np.array([0.5, 0.0]))
    assert not compiled


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (1.0, "first axis"),
        ([], "first axis"),
        (np.ones((3, 2)), r"shape \(3, 2\)"),
        ([0, np.nan], "of data set 1 is missing"),
    ],
)
def test_mistakes_are_named(observed, message):
    with pytest.raises(jabc.JabcError, match=message):
        jabc.pmc_many(KEY, gaussian(), observed)


PRIOR = {"mu": dist.Normal(0.0, 1.0)}
SIZES = np.array([5, 40, 200])
MASKS = np.arange(200) < SIZES[:, None]
SAMPLES = np.where(MASKS, np.random.default_rng(0).normal(1, 1, (3, 200)), 0)


def sample(key, params, size=200):
    return params["mu"] + jax.random.normal(key, (200,)), jnp.arange(200) < size


def masked_mean(data):
    return jnp.sum(data[0] * data[1]) / jnp.sum(data[1])


def assert_conjugate(posteriors):
    for posterior, size, values in zip(posteriors, SIZES, SAMPLES, strict=True):
        assert_moments(posterior, "mu", values.sum() / (size + 1), (size + 1) ** -0.5, bias=0.1)


def test_each_data_set_has_its_own_covariates():
    model = jabc.Model(PRIOR, sample, summary=masked_mean)
    assert_conjugate(jabc.pmc_many(KEY, model, (SAMPLES, MASKS), covariates=SIZES))


@pytest.mark.slow
def test_a_simulator_of_one_size_is_cut_to_each_observed_size():
    found = jabc.pmc_many(KEY, jabc.Model(PRIOR, sample, summary=masked_mean), (SAMPLES, MASKS))
    assert_conjugate(found)
    assert "cut to the 5 observed points" in str(found[0])


@pytest.mark.slow
def test_each_data_set_has_its_own_gaps():
    model = jabc.Model(PRIOR, lambda key, params: sample(key, params)[0], summary=jnp.mean)
    found = jabc.pmc_many(KEY, model, np.where(MASKS, SAMPLES, np.nan), devices=jax.devices())
    assert_conjugate(found)
    assert [each.diagnostics.get("num_missing") for each in found] == [195, 160, None]


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({}, lambda a, b: np.linalg.norm(a - b)),
        ({"summary": jnp.median}, lambda a, b: abs(np.median(a) - np.median(b))),
        ({"summary": jnp.sort}, lambda a, b: np.linalg.norm(np.sort(a) - np.sort(b))),
        ({"distance": jabc.distances.Wasserstein()}, stats.wasserstein_distance),
        ({"distance": lambda a, b: jnp.abs(a - b).mean()}, lambda a, b: np.abs(a - b).mean()),
    ],
)
def test_gaps_of_each_data_set_leave_both_sides(parts, expected):
    observed = np.array([[np.nan, 1, 4, 2], [3, 1, 2, 8], [5, np.nan, np.nan, 0]])
    simulated = np.array([9.0, -2, 0.5, 3])
    model = jabc.Model(PRIOR, lambda key, params: simulated, **parts)
    reading = read_many(problem_of(model), observed, None)
    for row, values in enumerate(observed):
        own, kept = select(reading.adapted, row), ~np.isnan(values)
        found = own.score(KEY, {}, own.summary(reading.data[row]))
        assert found == pytest.approx(expected(simulated[kept], values[kept]), 1e-5)


def warnings_of(simulator, observed, **parts):
    reading = read_many(problem_of(jabc.Model(PRIOR, simulator, **parts)), observed, None)
    draws = {"mu": np.ones(64)}
    return [" ".join(reading.findings(row, draws.copy)["warnings"]) for row in range(3)]


@pytest.mark.slow
def test_a_size_or_a_design_that_does_not_reach_the_simulator_is_named():
    def any_size(key, params):
        return sample(key, params, jax.random.randint(jax.random.fold_in(key, 1), (), 5, 201))

    for parts in ({"summary": masked_mean}, {"distance": jabc.distances.Wasserstein()}):
        found = warnings_of(any_size, (SAMPLES, MASKS), **parts)
        assert ["covariates=" in each for each in found] == [True, True, False]

    def selected(key, params):
        values = sample(key, params)[0]
        return values, values > 0

    found = warnings_of(selected, (SAMPLES, MASKS), distance=jabc.distances.Wasserstein())
    assert ["too narrow" in each for each in found] == [True, True, False]
    with_size = {"summary": lambda data: (masked_mean(data), data[1].sum())}
    assert not any(warnings_of(any_size, (SAMPLES, MASKS), **with_size))

    def line(key, params):
        return {"x": jnp.arange(3.0), "y": params["mu"] * jnp.arange(3.0)}

    assert "observed['x'] differs" in warnings_of(line, {"x": np.eye(3) * 2, "y": np.eye(3) * 2})[0]
    assert not any(warnings_of(line, {"x": np.tile(np.arange(3), (3, 1)), "y": np.eye(3) * 2}))


def test_a_frame_of_covariates_follows_the_observed_index():
    model = problem_of(jabc.Model(PRIOR, lambda key, params, own: own["size"]))
    observed, frame = pd.Series([0, 0, 0], [*"xyz"]), pd.DataFrame({"size": [3, 1, 2]}, [*"zxy"])
    assert _checked_covariates(frame, model, observed)["size"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("simulator", "covariates", "message"),
    [
        (lambda key, params: 0.0, [1, 2, 3], "third argument"),
        (lambda key, params, own: own, [1, 2], "3 data sets, but covariates has 2"),
        (lambda key, params, own: own, {"n": 5}, r"covariates\['n'\] must have the data sets"),
        (lambda key, params, own: own, [*"abc"], "array of numbers"),
    ],
)
def test_mistakes_in_covariates_are_named(simulator, covariates, message):
    with pytest.raises(jabc.JabcError, match=message):
        jabc.pmc_many(KEY, jabc.Model(PRIOR, simulator), np.zeros(3), covariates=covariates)
