"""Truncated proposals.

A proposal is the prior, truncated to where the posterior so far is not negligible. So what is
learned within that region needs no correction, and a mistake in the shape of one round's posterior
does not pass into the next.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jabc.backends import simulations
from jabc.core.prior import Prior
from jabc.numerics.networks.mixtures import Mixtures

# The region leaves out this much of the posterior, after widening it against overconfidence.
_LEFT_OUT, _SAFETY_FACTOR = 3e-4, 1.15
_WIDENINGS = (1.4, 2.4)
_BATCH_SIZE = 8192
# A pool of candidates must yield this many draws, or sampling would have no end.
_LEAST_YIELD = 100
# Beyond this mass, the prior's own draws are the best candidates.
_LARGE_MASS = 0.1
# Rejection sampling may flatten the weights of this share of the region.
_FLATTENED = 0.003


def log_prior_at(prior: Prior, coordinates: np.ndarray) -> np.ndarray:
    """The log prior of coordinates (n, d), and −∞ where it has no finite density."""
    log_prior = simulations.values_at(prior, coordinates)[1].astype(float)
    return np.where(np.isfinite(log_prior), log_prior, -np.inf)


def _log_prob(posterior: Mixtures, coordinates: np.ndarray) -> np.ndarray:
    parts = np.array_split(coordinates.astype(float), len(coordinates) // _BATCH_SIZE + 1)
    return np.concatenate([posterior.log_prob(part[None])[0] for part in parts])


class Region(NamedTuple):
    """The prior, truncated to where log(posterior / prior) exceeds `level`.

    That is a contour of the likelihood, and so the same in any parametrisation. Without a
    `posterior` the region is the whole prior. `mass` is its prior probability.

    A part that the candidates seldom reach would make rejection sampling endless. So a candidate's
    weight counts only up to `cap`. Such a part is then drawn too seldom, as `rate` says.
    """

    prior: Prior
    posterior: Mixtures | None = None
    level: float = -math.inf
    mass: float = 1.0
    cap: float = math.inf
    # The share of the mass that the cap leaves.
    kept: float = 1.0

    @classmethod
    def around(cls, key: Array, prior: Prior, posterior: Mixtures) -> "Region | None":
        """The region that holds nearly all of a posterior, or None if it cannot be sampled."""
        posterior = posterior.widened(_SAFETY_FACTOR)
        draws = posterior.sample(generator(key), 6 * _BATCH_SIZE)[0]
        ratios = _log_prob(posterior, draws) - log_prior_at(prior, draws)
        region = cls(prior, posterior, np.quantile(ratios, _LEFT_OUT, method="lower"))
        weights = np.array([region._candidates(each)[1] for each in jax.random.split(key, 3)])
        if np.count_nonzero(weights) < 2 * _LEAST_YIELD * len(weights):
            return None
        region = region._replace(mass=min(float(weights.mean()), 1.0))
        if region.mass > _LARGE_MASS:
            return region
        cap = _cap(weights.ravel(), _LEAST_YIELD * len(weights))
        return region._replace(cap=cap, kept=float(np.minimum(weights, cap).sum() / weights.sum()))

    def contains(self, coordinates: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        """Which points are inside. One on the prior's boundary has no density, and always is."""
        if self.posterior is None:
            return np.ones(len(coordinates), bool)
        return ~(_log_prob(self.posterior, coordinates) - log_prior < self.level)

    def rate(self, size: int, coordinates: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        """How densely `size` draws of `sample` fall at these points, over the prior's density."""
        if self.posterior is None:
            return np.full(len(coordinates), float(size))
        # Only the whole prior gives draws that lie on its boundary.
        shares = (self.contains(coordinates, log_prior) & np.isfinite(log_prior)).astype(float)
        if self.cap < math.inf:
            rows = shares > 0
            density = self._candidate_density(coordinates[rows], log_prior[rows])
            shares[rows] = np.minimum(1, self.cap * density)
        return size / (self.mass * self.kept) * shares

    def share_at_edge(self, coordinates: np.ndarray, weights: np.ndarray) -> float:
        """The share of a weighted sample that is outside, or within one nat of the contour."""
        inner = self._replace(level=self.level + 1)
        is_deep = inner.contains(coordinates, log_prior_at(self.prior, coordinates))
        return float(np.average(~is_deep, weights=weights))

    def sample(self, key: Array, size: int) -> np.ndarray:
        """Draw coordinates (size, d), by rejection from as many pools as that takes."""
        if self.posterior is None:
            return simulations.prior_draws(self.prior, key, size).coordinates
        points: list[np.ndarray] = []
        rng, odds, ceiling, count = generator(key), [], math.nan, 0
        while count < size:
            candidates, weights = self._candidates(jax.random.fold_in(key, len(points)))
            candidates, weights = candidates[weights > 0], weights[weights > 0].clip(max=self.cap)
            ceiling = ceiling if ceiling > 0 else _ceiling(weights)
            found = weights / (1 - rng.random(len(weights)))
            points.append(candidates[found > ceiling])
            odds.append(found[found > ceiling])
            count += len(odds[-1])
        # Keeping the highest odds is rejection sampling, with the bound that accepts `size` draws.
        best = np.argsort(-np.concatenate(odds))[:size]
        return np.concatenate(points)[np.sort(best)]

    def _candidates(self, key: Array) -> tuple[np.ndarray, np.ndarray]:
        """An importance sample of the region, shuffled. Its mean weight is the region's mass."""
        rng, (wider, size) = generator(key), self._sources()
        candidates = simulations.prior_draws(self.prior, key, 2 * _BATCH_SIZE).coordinates
        for number, each in enumerate(wider):
            candidates[number * size : (number + 1) * size] = each.sample(rng, size)[0]
        candidates = rng.permutation(candidates)
        log_prior = log_prior_at(self.prior, candidates)
        is_inside = self.contains(candidates, log_prior) & np.isfinite(log_prior)
        weights = np.zeros(len(candidates))
        weights[is_inside] = 1 / self._candidate_density(
            candidates[is_inside], log_prior[is_inside]
        )
        return candidates, weights

    def _sources(self) -> tuple[list[Mixtures], int]:
        """The densities that add to the prior's draws in a pool, and how many each adds."""
        assert self.posterior is not None
        size = _BATCH_SIZE // 8 if _LARGE_MASS < self.mass < 1 else 7 * _BATCH_SIZE // 8
        return [self.posterior.widened(each) for each in _WIDENINGS], size

    def _candidate_density(self, coordinates: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        """The density of a pool's candidates, over the prior's."""
        wider, size = self._sources()
        share = size / (2 * _BATCH_SIZE)
        with np.errstate(over="ignore"):
            ratios = np.exp([_log_prob(each, coordinates) - log_prior for each in wider])
        return 1 - len(wider) * share + share * ratios.sum(axis=0)


def _cap(weights: np.ndarray, count: int) -> float:
    """The highest cap on the weights under which rejection sampling accepts `count` of them."""
    ordered = np.sort(weights)
    # With the k largest at the cap, which are all accepted, the others must yield count − k.
    return float(np.min(np.cumsum(ordered)[-count:] / np.arange(1, count + 1)))


def _ceiling(weights: np.ndarray) -> float:
    """The lowest cap on the weights that removes only the share `_FLATTENED` of their sum."""
    ordered = np.sort(weights)[::-1]
    excess = np.cumsum(ordered) - ordered * np.arange(1, len(ordered) + 1)
    return float(ordered[excess <= _FLATTENED * ordered.sum()][-1])


def generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
