"""The standardiser that learned summaries and densities share."""

import numpy as np
import pytest
from scipy import stats

from jabc.numerics.networks.warp import Warp


def draws(size=4000):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=size)
    return {
        "normal": 1000 + normal,
        "tiny": 1e-20 * normal,
        "decades": np.exp(5 * normal),
        "negative": -np.exp(3 * normal),
        "cauchy": rng.standard_cauchy(size),
        "uniform": rng.random(size),
        "counts": rng.poisson(0.5, size),
        "rare": rng.random(size) < 0.001,
        "constant": np.full(size, 0.1),
    }


NAMES, TABLE = list(draws()), np.column_stack(list(draws().values())).astype(np.float32)


@pytest.fixture(scope="module")
def warp():
    return Warp.of(TABLE)


def test_columns_are_standardised_in_order_and_a_constant_is_zero(warp):
    standard = np.asarray(warp.forward(TABLE), float)
    np.testing.assert_allclose(standard.mean(axis=0), 0, atol=1e-3)
    np.testing.assert_allclose(standard.std(axis=0), [1] * 8 + [0], atol=1e-3)
    ordered = np.take_along_axis(standard, np.argsort(TABLE, axis=0), axis=0)
    assert np.diff(ordered, axis=0).min() > -1e-5


@pytest.mark.parametrize("name", ["normal", "tiny", "decades", "negative", "cauchy"])
def test_heavy_tails_become_nearly_normal(warp, name):
    standard = np.asarray(warp.forward(TABLE))[:, NAMES.index(name)]
    assert stats.kstest(standard, "norm").statistic < 0.07


@pytest.mark.parametrize("name", ["normal", "uniform"])
def test_light_tails_stay_straight(warp, name):
    index = NAMES.index(name)
    assert (
        stats.pearsonr(np.asarray(warp.forward(TABLE), float)[:, index], TABLE[:, index])[0]
        > 0.9999
    )


@pytest.mark.usefixtures("float64")
def test_the_jacobian():
    table = TABLE[:, :6].astype(float)
    warp, rows = Warp.of(table), table[:50]
    step = 1e-7 * np.abs(rows)
    derivatives = (warp.forward(rows + step) - warp.forward(rows - step)) / (2 * step)
    np.testing.assert_allclose(warp.log_slopes(rows), np.log(derivatives), atol=1e-4)


def test_the_bounded_form_is_modest_at_any_finite_value(warp):
    extremes = np.full((2, len(NAMES)), 3e38, np.float32) * np.float32([[1], [-1]])
    with np.errstate(over="ignore"):
        assert np.abs(warp.bounded(np.vstack([TABLE, extremes]))).max() < 20
