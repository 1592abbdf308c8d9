"""An angle whose posterior lies across the ends of its range has circular statistics."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from problems import priors
from scipy import stats
from support import KEY, assert_moments

import jabc
from jabc.cli import output
from jabc.core.prior import Prior
from jabc.results import from_prior

SIZE = 2000
OFFSETS = stats.norm.ppf((np.arange(SIZE) + 0.5) / SIZE)


def result(distribution, values):
    posterior = jabc.Posterior({"x": values}, np.ones(len(values)))
    return from_prior.completed(posterior, Prior.of({"x": distribution}))


@pytest.fixture(scope="module")
def at_the_seam():
    return result(dist.VonMises(0.0, 0.5), np.angle(np.exp(1j * (3.1 + 0.2 * OFFSETS))))


def test_numbers_survive_saving(at_the_seam, tmp_path):
    at_the_seam.save(tmp_path / "angle.nc")
    posterior = jabc.load(tmp_path / "angle.nc")
    assert (posterior.mean()["x"], posterior.std()["x"]) == pytest.approx((3.1, 0.2), abs=1e-3)
    np.testing.assert_allclose(posterior.quantile([0.025, 0.975])["x"], [2.708, 3.492], atol=3e-3)
    assert str(posterior).splitlines()[1].split()[:4] == ["x", "(angle)", "3.100", "0.200"]
    printed = json.loads(json.dumps(output.as_json(posterior)))
    assert printed["parameters"]["x"]["std"] == pytest.approx(0.2, abs=1e-3)
    assert printed["angles"] == {"x": [-np.pi, 2 * np.pi]}


def test_picture_and_smooth_draws(at_the_seam):
    (axes,) = at_the_seam.plot().axes
    assert axes.get_title() == "3.10 ± 0.20"
    assert 2 < axes.get_xlim()[0] < np.pi < axes.get_xlim()[1] < 4.2
    draws = at_the_seam.sample(KEY, SIZE, smooth=True)["x"]
    assert np.all((np.abs(draws) > 2.3) & (np.abs(draws) <= np.pi))


def test_statistics_agree_with_scipys_in_any_unit():
    rng = np.random.default_rng(0)
    for _ in range(20):
        low, period = rng.normal(0, 100), 10 ** rng.uniform(-2, 3)
        shares = rng.normal(rng.random(), 10 ** rng.uniform(-3, -0.5), 200) % 1
        values, counts = low + period * shares, rng.integers(1, 4, 200)
        posterior = jabc.Posterior(
            {"x": values}, counts, diagnostics={"angles": {"x": [low, period]}}
        )
        given = np.repeat(values, counts), low + period, low
        assert posterior.mean()["x"] == pytest.approx(stats.circmean(*given))
        assert posterior.std()["x"] == pytest.approx(stats.circstd(*given))


def test_circular_prior_in_degrees():
    to_degrees = dist.transforms.AffineTransform(180.0, 180 / np.pi)
    prior = dist.TransformedDistribution(dist.VonMises(0.0, 1.0), to_degrees)
    posterior = result(prior, (355 + 10 * OFFSETS) % 360)
    assert (posterior.mean()["x"], posterior.std()["x"]) == pytest.approx((355, 10), abs=0.01)


def test_uniform_turn_is_an_angle_only_if_the_posterior_is_at_both_ends():
    prior = dist.Uniform(0.0, np.array([360, 360, 360, 100]))
    seam, middle, flat = (355 + 10 * OFFSETS) % 360, 180 + 10 * OFFSETS, np.linspace(0, 360, SIZE)
    posterior = result(prior, np.column_stack([seam, middle, flat, seam / 3.6]))
    np.testing.assert_allclose(posterior.mean()["x"], [355, 180, 180, seam.mean() / 3.6])
    assert list(posterior.diagnostics["angles"]) == ["x[0]"]
    assert "Note: 'x[0]' has a uniform prior over one turn" in str(posterior)


@pytest.mark.slow
def test_adjustment_across_the_seam():
    case = priors.angle_at_the_seam()
    options = {"num_particles": 4000, "tolerance": 0.8, "adjust": jabc.adjustments.Linear()}
    posterior = jabc.rejection(jax.random.key(0), case.model, case.observed, **options)
    assert np.abs(posterior.particles["angle"]).max() <= np.float32(np.pi)
    whole = jabc.Posterior({"angle": posterior.particles["angle"] % (2 * np.pi)}, posterior.weights)
    assert_moments(whole, "angle", case.mean, case.sd, bias=0.05)
    assert posterior.std()["angle"] == pytest.approx(case.sd[0], rel=0.1)
