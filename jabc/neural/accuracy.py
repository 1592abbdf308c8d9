"""How far a learned posterior is from the exact one, at the observed data.

Networks err in two ways. Each has a scatter of its own, which shows as disagreement between those
that were trained independently. And all may smooth over the same detail, which shows on the
simulations nearest the observed data: their parameters are exact draws from their posteriors.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jabc.backends import simulations
from jabc.core.prior import Prior
from jabc.neural import particles
from jabc.neural.estimators import Learned, NeuralPosterior
from jabc.neural.particles import Draws, Estimate
from jabc.numerics.networks.mixtures import ROWS_PER_BLOCK
from jabc.numerics.rows import Matrix, applied, take
from jabc.numerics.statistics import effective_size, quantile

# With fewer draws between quantiles, chance would make valleys.
_MAX_QUANTILES, _DRAWS_PER_STEP, _FEWEST_STEPS = 200, 12, 2
# Modes are separate where the density between them is this many times lower than in either.
_DEPTH = 6.0
_MAX_CUTS, _MAX_CELLS = 16, 16
_NEIGHBOURHOODS = (128, 256, 512, 1024)
_MAX_DRAWS, _MAX_SEARCHED = 8192, 32_768
# A bias counts in so far as it exceeds this many standard errors, since many are tested.
_CHANCE = 3.0


class Modes(NamedTuple):
    """The valleys in a sample's marginals, and the heaviest of the cells that they cut it into."""

    axes: np.ndarray
    cuts: np.ndarray
    # (cells, cuts): which side of each cut the cell is on.
    cells: np.ndarray

    @classmethod
    def of(cls, draws: Draws) -> "Modes":
        count = int(np.clip(effective_size(draws.weights) / _DRAWS_PER_STEP, 1, _MAX_QUANTILES))
        levels = (np.arange(count) + 0.5) / count
        # Quantiles are close together where the density is high.
        quantiles = quantile(draws.coordinates, draws.weights, levels)
        found = [(axis, cut) for axis, own in enumerate(quantiles.T) for cut in _valleys(own)]
        axes, cuts = np.reshape(found[:_MAX_CUTS], (-1, 2)).T
        sides = draws.coordinates[:, axes.astype(int)] > cuts
        codes = sides @ 2 ** np.arange(len(cuts))
        _, firsts, labels = np.unique(codes, return_index=True, return_inverse=True)
        heaviest = np.argsort(-np.bincount(labels, draws.weights))[:_MAX_CELLS]
        return cls(axes.astype(int), cuts, sides[firsts[heaviest]])

    def indicators(self, coordinates: np.ndarray) -> np.ndarray:
        """On the last axis: whether a point is beyond each cut, and whether it is in each cell."""
        sides = coordinates[..., self.axes] > self.cuts
        return np.concatenate([sides, (sides[..., None, :] == self.cells).all(axis=-1)], axis=-1)


def _valleys(quantiles: np.ndarray) -> list[float]:
    """The middles of the steps between quantiles that are far longer than some on either side."""
    steps = np.diff(quantiles)
    if len(steps) <= 2 * _FEWEST_STEPS:
        return []
    # Averaged, so that one short step is no mode.
    pairs = np.convolve(steps, np.ones(_FEWEST_STEPS) / _FEWEST_STEPS, "valid")
    left = np.minimum.accumulate(pairs)[: -_FEWEST_STEPS - 1]
    right = np.minimum.accumulate(pairs[::-1])[::-1][_FEWEST_STEPS + 1 :]
    inner = steps[_FEWEST_STEPS:-_FEWEST_STEPS]
    deep = np.flatnonzero(inner > _DEPTH * np.maximum(left, right))
    if not len(deep):
        return []
    index = deep[np.argmax(inner[deep])] + _FEWEST_STEPS
    below, above = quantiles[: index + 1], quantiles[index + 1 :]
    return [(below[-1] + above[0]) / 2, *_valleys(below), *_valleys(above)]


class Errors(NamedTuple):
    """Errors of each parameter's mean (in sds) and sd (relative), and of each mode's share."""

    means: np.ndarray
    sds: np.ndarray
    shares: np.ndarray

    @property
    def of_moments(self) -> float:
        return float(max(self.means.max(initial=0), self.sds.max(initial=0)))

    @property
    def of_shares(self) -> float:
        return float(self.shares.max(initial=0))


class Statistics:
    """The means, sds and shares of modes of some draws, and what other weights make of them."""

    def __init__(
        self, rng: np.random.Generator, prior: Prior, draws: Draws, max_draws: int = _MAX_DRAWS
    ) -> None:
        rows = rng.permutation(np.flatnonzero(draws.weights))[:max_draws]
        self.coordinates, weights = draws.coordinates[rows], draws.weights[rows]
        self.modes, self._weights = Modes.of(draws), weights / weights.sum()
        self._indicators = self.modes.indicators(self.coordinates).astype(float)
        # Errors are those of the parameters as they are reported, not of their coordinates.
        values = simulations.values_at(prior, self.coordinates)[0].astype(float)
        values = values[:, np.isfinite(values).all(axis=0)]
        values = values[:, np.ptp(values, axis=0) > 0]
        values -= self._weights @ values
        self._standard = values / np.sqrt(self._weights @ values**2)
        deviations = self._indicators - self._weights @ self._indicators
        terms, count = (
            (self._standard, (self._standard**2 - 1) / 2, deviations),
            effective_size(draws.weights),
        )
        self.sampling_error = Errors(*(np.sqrt(self._weights @ each**2 / count) for each in terms))

    def under(self, log_factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means and sds, in the draws' sds, and the shares, once the weights are multiplied."""
        log_factors = np.nan_to_num(log_factors)
        factors = np.exp(log_factors - log_factors.max())
        # No one draw may decide.
        weights = self._weights * np.minimum(factors, factors.mean() * len(factors) ** 0.5)
        weights /= weights.sum()
        means = weights @ self._standard
        return means, np.sqrt(weights @ (self._standard - means) ** 2), weights @ self._indicators

    def scatter(self, log_factors: np.ndarray) -> Errors:
        """The standard deviations of those, between rows of factors."""
        found = zip(*map(self.under, log_factors), strict=True)
        return Errors(*(np.std(each, axis=0, ddof=1) for each in found))


def in_quadrature(errors: Iterable[Errors]) -> Errors:
    def total(parts: tuple[np.ndarray, ...]) -> np.ndarray:
        # A simplex has more values than coordinates, as has a prior with derived parameters.
        if len({len(each) for each in parts}) > 1:
            parts = tuple(each.max(initial=0, keepdims=True) for each in parts)
        return np.linalg.norm(parts, axis=0)

    return Errors(*map(total, zip(*errors, strict=True)))


def _log_terms(estimator: Learned, coordinates: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The log density that each of its networks gives to each point (n, d): (networks, n)."""
    members = [estimator._replace(density=each) for each in estimator.density.members()]
    return np.concatenate([each.log_prob(coordinates[None], observed[None]) for each in members])


def scatter(
    estimate: Estimate,
    peers: Sequence[Learned | None],
    statistics: Statistics,
    observed: np.ndarray,
) -> Errors:
    """The standard deviation, between networks, of the result that each would give on its own.

    It is not divided by the root of their number, since they share the noise of the simulations.
    `peers` has further networks for the NPE and for the NLE, which had no part in the result.
    """
    errors = [statistics.sampling_error]
    for estimator, peer, power in zip(estimate.estimators, peers, estimate.powers, strict=True):
        if estimator is None or not power:
            continue
        terms = _log_terms(estimator, statistics.coordinates, observed)
        together = np.logaddexp.reduce(terms)
        if peer:
            terms = np.vstack([terms, _log_terms(peer, statistics.coordinates, observed)])
        if len(terms) > 1:
            errors.append(statistics.scatter(power * (terms - together)))
    return in_quadrature(errors)


def _nearest(npe: NeuralPosterior, features: Matrix, observed: np.ndarray) -> np.ndarray:
    """The rows' indices, first those whose data imply most nearly the observed data's posterior.

    The order depends on the data alone, so choosing by it leaves each row's posterior as it is.
    """
    npe = npe._replace(density=npe.density.members()[0])
    goal = npe.given(observed[None])
    return np.argsort(applied(lambda x: npe.given(x).discrepancy(goal), features, ROWS_PER_BLOCK))


class Neighbours(NamedTuple):
    """The n simulations nearest the observed data, each with its own learned posterior.

    Attributes:
        importance: Their weights, the nearest first.
        points: (n, m, d): the true parameters, and then m − 1 draws from the NPE.
        chances: (n, m): the probability, by the blend, that each of those is the truth.
    """

    importance: np.ndarray
    points: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, rng: np.random.Generator, estimate: Estimate, observed: np.ndarray) -> "Neighbours":
        region, table, npe, nle, powers, _ = estimate
        rows = rng.permutation(len(table.features))[:_MAX_SEARCHED]
        rows = rows[_nearest(npe, take(table.features, rows), observed)[: _NEIGHBOURHOODS[-1]]]
        nle = nle if powers[1] else None
        points, terms = particles.candidates(rng, region, table.take(rows), npe, nle)
        contrasts, is_case = particles.Contrasts.from_terms(terms)
        return cls(table.importance[rows[is_case]], points[is_case], contrasts.chances(powers))

    def bias(self, modes: Modes) -> Errors:
        """By how much the true parameters differ from what was learned, beyond chance.

        If the blend is right, it gives each candidate its chance of being the truth. So any
        function of the candidates that is blind to their order has the mean that it predicts.
        """
        chances = self.chances[..., None]
        gaps = self.points - np.sum(chances * self.points, axis=1, keepdims=True)
        gaps /= np.maximum(self.points.std(axis=1, keepdims=True), 1e-300)
        variances = np.sum(chances * gaps**2, axis=1)
        return Errors(
            self._excess(gaps, chances, np.sqrt(variances)),
            self._excess(gaps**2 / 2, chances, variances),
            self._excess(modes.indicators(self.points), chances, np.ones((len(gaps), 1))),
        )

    def _excess(self, terms: np.ndarray, chances: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The truth's largest mean departure beyond chance, in any neighbourhood, in `units`."""
        terms = terms - np.sum(chances * terms, axis=1, keepdims=True)
        # The truth's own squares would miss a rare event that happens not to occur.
        squares = np.stack([terms[:, 0] ** 2, np.sum(chances * terms**2, axis=1)])
        found = np.zeros(terms.shape[2])
        for size in _NEIGHBOURHOODS if len(terms) else ():
            weights = self.importance[:size] / self.importance[:size].sum()
            mean, noise = weights @ terms[:size, 0], np.max(weights**2 @ squares[:, :size], axis=0)
            excess = np.sqrt(np.maximum(mean**2 - _CHANCE**2 * noise, 0))
            found = np.maximum(found, excess / np.maximum(weights @ units[:size], 1e-12))
        return found
