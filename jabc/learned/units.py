"""Putting summaries in different units on one scale: that of their noise.

The noise is measured by simulating twice at the same parameters. That has a cost, so it is done
only where the particles' residuals suggest that one summary drowns another.
"""

import copy
from typing import NamedTuple

import numpy as np
import scipy
from jax import Array

from jabc.backends.tabulating import Tabulator
from jabc.core.model import Model
from jabc.core.residuals import ScaledEuclidean
from jabc.numerics import resampling
from jabc.numerics.extrapolation import standardised
from jabc.numerics.ridge import Ridge
from jabc.results.posterior import Posterior
from jabc.results.wording import annotated

# Summaries share a scale unless the noise of one is this many times that of another.
_DROWNING = 4.0
_FEWEST_PAIRS, _MOST_PAIRS = 24, 64
_MAD_OF_DIFFERENCE = 0.6745 * 2**0.5
# A summary without noise is given this share of its spread, or it would get all the weight.
_LEAST_NOISE = 0.02
_MAX_ROWS, _MAX_SQUARED = 1000, 8


class Survey(NamedTuple):
    """What a population shows of each summary, at no cost in simulations."""

    # The sd of the residuals, and of the part of them that the parameters do not explain.
    spreads: np.ndarray
    scatters: np.ndarray
    is_informative: np.ndarray

    @classmethod
    def of(cls, coordinates: np.ndarray, residuals: np.ndarray) -> "Survey":
        """For distinct particles. Given the parameters, their weights do not matter."""
        points = np.clip(coordinates[:_MAX_ROWS], -1e30, 1e30).astype(float)
        residuals = np.nan_to_num(residuals[:_MAX_ROWS].astype(float))
        equal = np.full(len(points), 1 / len(points))
        design = np.clip(standardised(points, equal), -4, 4)
        if design.shape[1] <= _MAX_SQUARED:
            design = np.hstack([design, design**2])
        ridge, targets = Ridge(design), standardised(residuals, equal)
        # A parameter may set a summary's size, and not its mean.
        targets = np.hstack([targets, standardised(np.minimum(np.abs(targets), 3), equal)])
        explained, count = np.sum(ridge.loadings(targets) ** 2, axis=0), len(ridge.variances)
        by_chance = (count + 5 * (2 * count) ** 0.5 + 3) / len(points)
        explained, spreads = explained.reshape(2, -1), residuals.std(axis=0)
        scatters = spreads * np.sqrt(np.maximum(1 - explained[0], 1e-12))
        return cls(spreads, scatters, explained.max(axis=0) > by_chance)

    @property
    def is_drowned(self) -> bool:
        """Whether an informative summary has far less scatter than another."""
        # The tolerance cuts the largest scatter short.
        is_faint = self.scatters * _DROWNING < 1.3 * self.scatters.max()
        return bool(np.any(is_faint & self.is_informative))

    @property
    def may_be_drowned(self) -> bool:
        """A faint summary may also follow the parameters in a way that no quadratic does."""
        is_faint = (self.spreads > 0) & (self.spreads * 2 * _DROWNING < self.spreads.max())
        return self.is_drowned or bool(is_faint.any())


class Noise(NamedTuple):
    """Each summary's sd at fixed parameters; zero for a constant."""

    sds: np.ndarray
    # Whether two simulations at the same parameters are more alike than others.
    is_informative: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray) -> "Noise":
        """From two simulations' summaries (n, k) at each of n parameters."""
        gaps, both = np.abs(first - second), np.vstack([first, second])
        # Most gaps of a rare count are zero.
        sds = np.median(gaps, axis=0) / _MAD_OF_DIFFERENCE
        sds = np.where(sds > 0, sds, np.sqrt(np.mean(gaps**2, axis=0) / 2))
        spreads = np.median(np.abs(both - np.median(both, axis=0)), axis=0)
        equal = np.full(len(first), 1 / len(first))
        ranks = [
            standardised(scipy.stats.rankdata(each, axis=0), equal) for each in (first, second)
        ]
        is_informative = equal @ (ranks[0] * ranks[1]) > 3.5 * len(first) ** -0.5
        return cls(np.where(gaps.any(axis=0), sds, _LEAST_NOISE * spreads), is_informative)

    def factors(self, is_wanted: np.ndarray | bool = True) -> np.ndarray:
        """What makes the noise of the wanted summaries as large as the largest; one for others."""
        is_magnified = is_wanted & (self.sds > 0)
        return np.where(is_magnified, self.sds.max() / np.where(is_magnified, self.sds, 1), 1)


def drowns(factors: np.ndarray) -> bool:
    """Whether summaries that would need these factors lack a common scale."""
    return bool(factors.max() > _DROWNING)


def num_pairs(num_particles: int) -> int:
    return int(np.clip(num_particles // 16, _FEWEST_PAIRS, _MOST_PAIRS))


def measure_noise(
    tabulator: Tabulator,
    key: Array,
    values: np.ndarray,
    weights: np.ndarray,
    count: int,
    max_simulations: float,
) -> tuple[Noise | None, int]:
    """At `count` of the particles, and what that cost. None if too many simulations failed."""
    rows = resampling.resample(np.random.default_rng(0), weights / weights.sum(), count)
    doubled = np.repeat(values[rows], 2, axis=0).astype(tabulator.observed.dtype)
    table, spent = tabulator(key, doubled, max_simulations)
    pairs = table.data[: len(table) // 2 * 2].astype(float)
    pairs = pairs.reshape(-1, 2, pairs.shape[1])
    pairs = pairs[np.isfinite(pairs).all(axis=(1, 2))]
    noise = Noise.of(pairs[:, 0], pairs[:, 1]) if 2 * len(pairs) >= _FEWEST_PAIRS else None
    return noise, spent


def narrowed(
    residuals: np.ndarray, weights: np.ndarray, radii: np.ndarray, shape: np.ndarray, share: float
) -> np.ndarray:
    """The radii of an ellipsoid that holds about a share of the particles, within the present one.

    Its radii are in proportion to `shape`, wherever the present ones leave room for that.
    """
    low, high = np.log((radii / shape).min()) - 10, np.log((radii / shape).max())
    squares = residuals**2
    for _ in range(20):
        middle = (low + high) / 2
        is_within = squares @ np.minimum(radii, np.exp(middle) * shape) ** -2.0 <= 1
        low, high = (low, middle) if weights @ is_within >= share else (middle, high)
    return np.minimum(radii, np.exp(high) * shape)


def pooled_factors(found: list[Noise], is_wanted: np.ndarray | bool = True) -> np.ndarray:
    """One scale for several models or data sets, from the geometric mean of their noise."""
    sds = np.array([each.sds for each in found])
    logs = np.log(np.where(sds > 0, sds, 1)).sum(axis=0) / np.maximum((sds > 0).sum(axis=0), 1)
    return found[0]._replace(sds=np.exp(logs) * sds.any(axis=0)).factors(is_wanted)


def scaled(model: Model, factors: np.ndarray) -> Model:
    """The model with these factors fixed in its distance."""
    model = copy.copy(model)
    model._distance = ScaledEuclidean(factors)
    model._problem = model._problem._replace(distance=model._distance)
    return model


def describe(factors: np.ndarray) -> str:
    listed = ", ".join(f"{each:.3g}" for each in factors[:6]) + ", ..." * (len(factors) > 6)
    return (
        "One summary drowned the others, so they were scaled by their noise: the distance"
        f" multiplies them by ({listed})."
    )


def noted(posterior: Posterior, factors: np.ndarray | None) -> Posterior:
    """Tells by what the distance multiplied the summaries, unless it left them as they were."""
    if factors is None or np.all(factors == 1):
        return posterior
    return annotated(posterior, notes=[describe(factors)], summary_factors=factors.tolist())
