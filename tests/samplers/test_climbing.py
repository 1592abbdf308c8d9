"""The climbs of the search for modes, on landscapes whose peaks are known."""

import numpy as np
import pytest
from scipy import stats

from jabc.samplers.aais import climbing


def ends(log_density, dimension, rng):
    landscape = climbing.Landscape(log_density, np.full(dimension, 5.0), 1e-7)
    starts = rng.normal(0, 5, (8, dimension))
    heights = log_density(starts)
    starts, heights = starts[heights > -np.inf], heights[heights > -np.inf]
    peaks = climbing.climb(landscape, starts, heights, lambda _, tops: np.zeros(len(tops), bool))
    return climbing.with_curvature(landscape, peaks)


@pytest.mark.parametrize("dimension", [1, 2, 7, 20])
def test_laplaces_estimate_is_exact_for_any_normal(dimension):
    rng = np.random.default_rng(dimension)
    turn = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    widths, centre = 10 ** rng.uniform(-2, 0, dimension), rng.normal(0, 3, dimension)

    def log_density(points):
        return stats.norm.logpdf((points - centre) @ turn, 0, widths).sum(axis=-1)

    peaks, is_top = ends(log_density, dimension, rng)
    assert is_top.all()
    np.testing.assert_allclose(peaks.log_masses, 0, atol=0.02)
    covariance = (turn * widths**2) @ turn.T
    np.testing.assert_allclose(peaks.factors[0] @ peaks.factors[0].T, covariance, atol=1e-6)


@pytest.mark.parametrize(
    "log_density",
    [
        lambda points: -np.sum((np.round(points, 1) - 2) ** 2, axis=-1) / 0.5,
        lambda points: np.where(points[..., 0] <= 2, -np.sum((points - 2) ** 2, axis=-1), -np.inf),
        lambda points: -5 * np.log1p(np.sum((points - 2) ** 2, axis=-1) / 0.01),
    ],
    ids=["stairs", "wall", "heavy tails"],
)
def test_rough_landscapes(log_density):
    peaks, _ = ends(log_density, 5, np.random.default_rng(0))
    # A typical draw of a normal in five dimensions lies this far below its peak.
    assert np.median(peaks.heights) > -2.5
