"""The statistics of long data, the choice of an embedding, and the test of fit."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from support import KEY, SIGMAS, assert_moments

import jabc
from jabc.core.measure import Arrangement
from jabc.core.prior import Prior
from jabc.neural import embeddings, misfit, statistics
from jabc.neural.embeddings import Embedding
from jabc.numerics import rows


def test_the_statistics_of_a_masked_sample_ignore_its_padding_as_they_do_gaps():
    rng = np.random.default_rng(0)
    values, mask = rng.normal(size=40), np.arange(40) < 25
    table = np.array([np.r_[np.where(mask, values, filler), mask] for filler in (0, 1e6)])
    found = Embedding(Arrangement.of((values, mask)), ("statistics",)).fixed(table)
    np.testing.assert_array_equal(*found)
    gappy = np.where(mask, values, np.nan)[None]
    np.testing.assert_array_equal(
        Embedding(Arrangement.of(values), ("statistics",)).fixed(gappy)[0], found[0]
    )
    for expected in (25, np.median(values[:25]), values[:25].std(), stats.skew(values[:25])):
        assert np.isclose(found[0], expected).any()


@pytest.mark.parametrize("shape", [(100, 2), (12, 20)])
def test_numpy_and_jax_give_the_same_inputs(shape):
    table = np.random.default_rng(0).normal(size=(2, np.prod(shape))).cumsum(axis=1).astype("f")
    table[1, 5:40] = np.nan
    embedding = Embedding(Arrangement.of(np.zeros(shape)), ("statistics", "patterns", "gaps"))
    np.testing.assert_allclose(jax.jit(embedding.fixed)(table), embedding.fixed(table), 5e-3, 5e-3)


def test_the_cepstrum_of_a_moving_average():
    """That of 1 + θ z is θ, −θ²/2, θ³/3, ..."""
    correlations = np.r_[1, 0.5 / 1.25, np.zeros(200)][None, None]
    cepstrum, log_variance, *_ = statistics._cepstrum(correlations, 30)
    np.testing.assert_allclose(cepstrum[0, 0, :3], [0.5, -0.125, 0.125 / 3], atol=1e-3)
    assert log_variance == pytest.approx(-np.log(1.25), abs=1e-3)


def test_a_peak_is_placed_between_pixels():
    down, across = (np.exp(-((np.arange(24) - each) ** 2) / 8) for each in (7.3, 15.6))
    _, *places, _ = statistics._peak(6 * np.outer(down, across)[None, None])
    np.testing.assert_allclose(np.ravel(places), [7.3, 15.6], atol=0.1)


@pytest.mark.parametrize(
    ("shape", "networks"),
    [((8,), []), ((20,), []), ((500,), ["set", "series"]), ((32, 32), ["set", "image"])],
)
def test_the_shape_decides_what_is_tried(shape, networks):
    found = embeddings.candidates(Arrangement.of(np.zeros(shape)))
    assert [each.network for each in found if each.network] == networks


@pytest.mark.slow
@pytest.mark.usefixtures("brief_training")
@pytest.mark.filterwarnings("ignore:A mean or sd may be off")
def test_a_network_is_chosen_where_no_statistic_tells(monkeypatch):
    """Three columns are uncorrelated in pairs, and θ decides the sign of their product."""
    monkeypatch.setattr("jabc.neural.estimators.ROUGH_STEPS", 1000)
    monkeypatch.setattr("jabc.neural.estimators.FINAL_STEPS", 2000)

    def simulator(key, params):
        first, second = jax.random.split(key)
        points = jax.random.normal(first, (24, 3))
        signs = jnp.where(jax.random.bernoulli(second, params["theta"], (24,)), 1, -1)
        return points.at[:, 2].multiply(signs * jnp.sign(points.prod(axis=1)))

    observed = simulator(KEY, {"theta": 0.7})
    model = jabc.Model({"theta": dist.Uniform(0, 1)}, simulator)
    posterior = jabc.infer(KEY, model, observed, max_simulations=10_000)
    count = int(np.sum(observed.prod(axis=1) > 0))
    exact = stats.beta(1 + count, 25 - count)
    assert "set network" in posterior.diagnostics["learned_from"]
    # The prior's sd is three times the exact one. A smooth network cannot quite tell signs.
    assert posterior.std()["theta"] < 1.7 * exact.std()
    assert posterior.mean()["theta"] == pytest.approx(exact.mean(), abs=2 * exact.std())


@pytest.mark.slow
@pytest.mark.usefixtures("brief_training")
@pytest.mark.filterwarnings("ignore:A mean or sd may be off")
def test_data_too_large_for_their_numbers_are_streamed(monkeypatch):
    monkeypatch.setattr(rows, "_MAX_KEPT", 10**5)
    prior = {"theta": dist.Normal(0.0, 0.03)}
    model = jabc.Model(prior, lambda key, p: p["theta"] + jax.random.normal(key, (70, 70)))
    observed = np.random.default_rng(0).normal(0.02, 1, (70, 70))
    posterior = jabc.infer(KEY, model, observed, max_simulations=2000, embedding="image")
    precision = 4900 + 0.03**-2
    assert_moments(posterior, "theta", observed.sum() / precision, precision**-0.5, bias=0.4)


def normal_samples(rng, count, spoil=lambda noise: noise):
    """Of 50 points, with their own means and log sds in place of learned ones."""
    data = rng.normal(0, 3, (count, 1)) + rng.lognormal(0, 0.5, (count, 1)) * spoil(
        rng.normal(size=(count, 50))
    )
    (view,), logs = statistics.series(Arrangement.of(data[0]), data), np.log(data.std(axis=1))
    described = statistics.as_columns([*statistics.describe(view).values()])
    learned = np.column_stack([data.mean(axis=1), logs, logs, 0 * logs])
    return misfit.Features(data, described, misfit._tails(view.standardised()[0]), learned)


def misfits(count, spoil=lambda noise: noise):
    rng, prior = np.random.default_rng(0), Prior.of({"a": dist.Normal(np.zeros(2))})
    simulated, observed = normal_samples(rng, 1500), normal_samples(rng, count, spoil)
    names = misfit.Names.of(Arrangement.of(np.zeros(50)), prior)
    return [
        misfit.check(simulated, jax.tree.map(lambda x, n=n: x[n, None], observed), names)
        for n in range(count)
    ]


@pytest.mark.slow
def test_right_data_have_uniform_p_values():
    p_values = np.array([each.p_value for each in misfits(200)])
    for level in (0.01, 0.1, 0.5):
        assert np.mean(p_values < level) < level + SIGMAS * (level * (1 - level) / 200) ** 0.5


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda noise: np.where(np.arange(50) == 7, 9, noise), "observed[7] is too high"),
        (lambda noise: noise.cumsum(axis=1), "correlation"),
    ],
)
def test_a_misfit_is_named(spoil, words):
    for found in misfits(3, spoil):
        assert found.p_value < misfit.LEVEL
        assert words in " ".join(found.features)
