"""The estimate of a tolerance's error, on rejection samples whose exact posterior is known."""

import jax.numpy as jnp
import numpy as np
import pytest

from jabc.core.residuals import binned, kept
from jabc.learned import units
from jabc.numerics.extrapolation import tolerance_error


def closest(values, residuals, count=2000):
    distances = np.linalg.norm(residuals, axis=1)
    rows = np.argsort(distances)[:count]
    return values[rows], np.full(count, 1 / count), residuals[rows], distances[rows, None]


def random_linear_model(rng):
    """A rejection sample, with the exact posterior's means and sds."""
    size, count = rng.integers(1, 5), rng.integers(1, 12)
    matrix = rng.normal(size=(count, size)) * rng.uniform(0.5, 5)
    observed = matrix @ rng.normal(size=size) + rng.normal(size=count)
    values = rng.normal(size=(20_000, size))
    data = values @ matrix.T + rng.normal(size=(20_000, count))
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(size))
    exact = covariance @ matrix.T @ observed, np.sqrt(np.diag(covariance))
    return closest(values, data - observed), *exact


@pytest.mark.parametrize("seed", range(20))
def test_it_finds_the_error_of_a_linear_model(seed):
    sample, mean, sd = random_linear_model(np.random.default_rng(seed))
    error = tolerance_error(*sample)
    np.testing.assert_allclose(error.widths, sample[0].std(axis=0) / sd, rtol=0.12)
    np.testing.assert_allclose(error.shifts, (sample[0].mean(axis=0) - mean) / sd, atol=0.25)


@pytest.mark.parametrize("seed", range(10))
def test_residuals_that_say_nothing_give_no_error(seed):
    rng = np.random.default_rng(seed)
    values, residuals = rng.standard_t(5, (1000, 10)), rng.normal(0.3, 1, (1000, 1 + 3 * seed))
    weights = rng.exponential(size=1000)
    distances = np.linalg.norm(residuals, axis=1, keepdims=True)
    assert tolerance_error(values, weights / weights.sum(), residuals, distances).sizes.max() < 0.2


def test_it_does_not_depend_on_units_or_on_constants():
    (values, weights, residuals, distances), *_ = random_linear_model(np.random.default_rng(0))
    plain = tolerance_error(values, weights, residuals, distances)
    constant = np.full((len(values), 1), 7.0)
    others = np.hstack([1e-20 * values + 1e-19, constant]), weights
    changed = tolerance_error(*others, np.hstack([1e25 * residuals, 0 * constant]), 1e9 * distances)
    np.testing.assert_allclose(changed.widths, [*plain.widths, 1], rtol=0.02)


def test_a_noise_scale_that_comes_out_too_small_is_seen():
    """Quiet simulations come closest to raw data, so the sd is underestimated."""
    rng = np.random.default_rng(0)
    observed, sds = rng.normal(0, 2, 10), rng.uniform(0.1, 5, (200_000, 1))
    sample = closest(sds, sds * rng.normal(size=(200_000, 10)) - observed)
    grid = np.linspace(0.1, 5, 2000)
    masses = grid**-10 * np.exp(-np.sum(observed**2) / (2 * grid**2))
    mean = np.average(grid, weights=masses)
    shift = (sample[0].mean() - mean) / np.average((grid - mean) ** 2, weights=masses) ** 0.5
    assert shift < -0.5
    assert 0.5 < tolerance_error(*sample).shifts[0] / shift < 2


def test_bins_keep_the_sum_of_the_residuals():
    rows = np.arange(46.0).reshape(2, 23)
    assert binned(rows, 5).shape == (2, 5)
    np.testing.assert_array_equal(binned(rows, 5).sum(axis=1), rows.sum(axis=1))


@pytest.mark.parametrize("seed", range(5))
def test_a_narrowed_region_is_nested_and_holds_its_share(seed):
    rng = np.random.default_rng(seed)
    radii, shape = 10 ** rng.uniform(-3, 3, (2, 4))
    residuals, weights = rng.uniform(-0.5, 0.5, (4000, 4)) * radii, np.full(4000, 1 / 4000)
    found = units.narrowed(residuals, weights, radii, shape, 0.25)
    assert np.all(found <= radii)
    assert np.mean(np.linalg.norm(residuals / found, axis=1) <= 1) == pytest.approx(0.25, abs=0.01)


def test_paired_simulations_give_the_noise_whatever_the_signal():
    rng = np.random.default_rng(0)
    signal = np.column_stack([1e4 * np.sin(rng.uniform(0, 99, 4000)), np.zeros((4000, 2))])
    first, second = signal + rng.normal(size=(2, 4000, 3)) * [2, 300, 0]
    noise = units.Noise.of(first, second)
    np.testing.assert_allclose(noise.sds, [2, 300, 0], rtol=0.08)
    assert noise.is_informative.tolist() == [True, False, False]


def test_a_rare_count_has_its_own_noise():
    first, second = np.random.default_rng(0).poisson(0.05, (2, 4000, 1)).astype(float)
    assert units.Noise.of(first, second).sds[0] == pytest.approx(0.05**0.5, rel=0.15)


def test_without_residuals_the_distances_show_the_error():
    values = np.random.default_rng(0).uniform(-1, 1, (2000, 1))
    error = tolerance_error(values, np.full(2000, 1 / 2000), values[:, :0], np.abs(values))
    # The true factor is infinite, and a falling variance is followed only to a quarter.
    assert error.widths[0] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("xp", [np, jnp])
def test_what_a_mask_hides_is_in_no_residual(xp):
    mask, values = np.arange(20.0) < 12, np.random.default_rng(0).normal(size=20)
    shuffled = np.append(values[:12][::-1] + 0.5, np.full(8, 99.0))
    flat = [xp.asarray(np.append(each, mask)) for each in (shuffled, values)]
    found = kept(*flat, (values, mask), distance=max, size=48)
    np.testing.assert_allclose(found, [0.5] + [0] * 47, atol=1e-5)
