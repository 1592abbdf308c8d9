"""The weighted particles that the simulations and the trained estimates give for the observed data.

The posterior is the blend prior × (NPE / prior)^a × NLE^b of the neural posterior and likelihood
estimates. The powers are chosen by a contrastive score: each held-out simulation's parameters are
mixed with draws from the NPE, and a and b are those that pick the true ones out best. That score is
proper, so its optimum is the true posterior.
"""

import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from jabc import adjustments, summaries
from jabc._util.errors import JabcWarning
from jabc.compilation.cache import jit
from jabc.core.learners import Fitted
from jabc.neural.embeddings import Embedding
from jabc.neural.estimators import NeuralLikelihood, NeuralPosterior
from jabc.neural.proposal import Region, log_prior_at
from jabc.neural.training_set import TrainingSet
from jabc.numerics.networks.mixtures import Mixtures, transport
from jabc.numerics.rows import applied
from jabc.numerics.statistics import effective_size

_NUM_CONTRASTS = 31
UNBLENDED = np.array([1.0, 0.0])
# A case's log odds are cut off here, so that a few cases cannot decide.
_MAX_LOG_ODDS = 30.0
# The likelihood-ratio test's threshold: χ² with two degrees of freedom exceeds it once in 250.
_CHANCE_GAIN = 11.0
NUM_PARTICLES, _MAX_TRANSPORTED = 20_000, 200_000
_FEWEST_MATCHES, _NUM_CLOSEST = 2000, 100
_BATCH_SIZE, _MAX_BATCHES = 32_768, 24
_KEPT_SHARE, _FEWEST_KEPT, _MOST_KEPT = 0.5, 10, 2000
_REGRESSION = summaries.Regression(degree=1)


class Contrasts(NamedTuple):
    """For each of n held-out simulations, its true parameters and then m − 1 draws from the NPE.

    Attributes:
        terms: (n, m, 2): log(NPE / prior) and log NLE, less their values at the truth.
        is_possible: (n, m): whether the candidate lies within the region.
    """

    terms: np.ndarray
    is_possible: np.ndarray

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        region: Region,
        table: TrainingSet,
        npe: NeuralPosterior,
        nle: NeuralLikelihood | None,
    ) -> "Contrasts":
        held_out = np.flatnonzero(table.is_held_out)
        # Thinned to equal weights.
        importance = table.importance[held_out]
        held_out = held_out[rng.random(len(held_out)) * np.quantile(importance, 0.9) <= importance]
        blocks = np.array_split(held_out, len(held_out) // 1024 + 1)
        parts = [candidates(rng, region, table.take(rows), npe, nle)[1] for rows in blocks]
        return cls.from_terms(np.concatenate(parts))[0]

    @classmethod
    def from_terms(cls, terms: np.ndarray) -> tuple["Contrasts", np.ndarray]:
        """The contrasts, and which rows they keep: those with the truth and a rival possible."""
        is_possible = np.isfinite(terms).all(axis=2)
        is_case = is_possible[:, 0] & (is_possible.sum(axis=1) > 1)
        terms, is_possible = terms[is_case], is_possible[is_case]
        terms = np.clip(terms - terms[:, :1], -_MAX_LOG_ODDS, _MAX_LOG_ODDS)
        return cls(np.where(is_possible[..., None], terms, 0), is_possible), is_case

    def chances(self, powers: np.ndarray) -> np.ndarray:
        """The probability, under these powers, that each candidate is the truth."""
        log_odds = np.where(self.is_possible, self.terms @ (powers - UNBLENDED), -np.inf)
        return scipy.special.softmax(log_odds, axis=1)

    def best_powers(self) -> np.ndarray:
        """The best powers within their bounds, or `UNBLENDED` if their gain could be chance."""
        if len(self.terms) < 30:
            return UNBLENDED

        def loss(powers: np.ndarray) -> tuple[float, np.ndarray]:
            chances = self.chances(powers)
            slopes = np.einsum("nm,nmk->k", chances, self.terms) / len(chances)
            return -np.log(chances[:, 0]).mean(), slopes

        options = {"jac": True, "bounds": [(0, 1.5)] * 2, "tol": 1e-10}
        powers = scipy.optimize.minimize(loss, UNBLENDED, **options).x
        gains = np.log(self.chances(powers)[:, 0] / self.chances(UNBLENDED)[:, 0])
        return powers if 2 * gains.sum() > _CHANCE_GAIN else UNBLENDED

    def gain_of_likelihood(self) -> tuple[float, float]:
        """How much better the NLE alone picks out the truth than the NPE alone, with its error."""
        if len(self.terms) < 30:
            return 0.0, math.inf
        gains = np.log(self.chances(1 - UNBLENDED)[:, 0] / self.chances(UNBLENDED)[:, 0] + 1e-3)
        return gains.mean(), gains.std() / len(gains) ** 0.5

    def miss_rate(self, powers: np.ndarray, level: float) -> float:
        """The share of cases whose truth lies outside the credible region of that level."""
        chances, heights = self.chances(powers), self.terms @ powers
        return float(np.mean(np.sum(chances * (heights > 0), axis=1) + chances[:, 0] / 2 > level))


def candidates(
    rng: np.random.Generator,
    region: Region,
    table: TrainingSet,
    npe: NeuralPosterior,
    nle: NeuralLikelihood | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's parameters and then draws from its NPE, (n, m, d), with their log ratios."""
    features = table.features[:]
    mixtures = npe.given(features)
    points = np.hstack([table.coordinates[:, None], mixtures.sample(rng, _NUM_CONTRASTS)])
    return points, _log_ratios(region, mixtures, nle, points, features)


def _log_ratios(
    region: Region,
    mixtures: Mixtures,
    nle: NeuralLikelihood | None,
    points: np.ndarray,
    features: np.ndarray,
) -> np.ndarray:
    """log(NPE / prior) and log NLE, (n, m, 2), at points (n, m, d). NaN outside the region."""
    flat, shape = points.reshape(-1, points.shape[2]), points.shape[:2]
    log_prior = log_prior_at(region.prior, flat)
    log_likelihood = nle.log_prob(points, features) if nle else np.zeros(shape)
    terms = np.dstack([mixtures.log_prob(points) - log_prior.reshape(shape), log_likelihood])
    is_inside = region.contains(flat, log_prior).reshape(shape) & np.isfinite(terms).all(axis=2)
    return np.where(is_inside[..., None], terms, np.nan)


class Draws(NamedTuple):
    coordinates: np.ndarray
    weights: np.ndarray
    # "matches", "nearest", "adjusted" or "reweighted".
    kind: str


def matches(table: TrainingSet, observed: np.ndarray) -> Draws | None:
    """The simulations that equal the data, if there are enough. They need no network."""
    is_match = applied(lambda x: (x == observed).all(axis=1), table.features)
    if effective_size(table.importance[is_match]) < _FEWEST_MATCHES:
        return None
    return Draws(table.coordinates[is_match], table.importance[is_match], "matches")


def closest(table: TrainingSet, observed: np.ndarray) -> Draws:
    """The simulations that fit best, by the Euclidean distance and as they are."""
    gaps = applied(lambda x: np.linalg.norm(x - observed.astype(float), axis=1), table.features)
    rows = np.argsort(gaps)[: max(min(_NUM_CLOSEST, len(gaps) // 10), _FEWEST_KEPT)]
    return Draws(table.coordinates[rows], np.ones(len(rows)), "nearest")


def adjusted(
    rng: np.random.Generator, table: TrainingSet, npe: NeuralPosterior, observed: np.ndarray
) -> Draws:
    """The simulations whose data are most like the observed, transported to the observed data."""
    if len(table.features) > _MAX_TRANSPORTED:
        table = table.take(rng.choice(len(table.features), _MAX_TRANSPORTED, replace=False))
    moved, factors, gaps = transport(
        rng, npe.given, table.features, table.coordinates, observed, table.is_held_out
    )
    nearest = np.argsort(gaps)[: min(NUM_PARTICLES, 3 * len(gaps) // 4)]
    return Draws(moved[nearest], (factors * table.importance)[nearest], "adjusted")


def reweighted(
    rng: np.random.Generator,
    region: Region,
    npe: NeuralPosterior,
    nle: NeuralLikelihood | None,
    powers: np.ndarray,
    observed: np.ndarray,
    size: int = NUM_PARTICLES,
    max_batches: int = _MAX_BATCHES,
) -> Draws | None:
    """Draws from the NPE, weighted to the blend. None if the blend has no mass among them."""
    posterior, points, log_weights = npe.given(observed[None]), [], np.zeros(0)
    for _ in range(max_batches):
        points.append(posterior.sample(rng, _BATCH_SIZE))
        terms = _log_ratios(region, posterior, nle, points[-1], observed[None])[0]
        found = np.nan_to_num(terms @ (powers - UNBLENDED), nan=-np.inf)
        log_weights = np.append(log_weights, found)
        if not np.isfinite(log_weights).any():
            return None
        weights = np.exp(log_weights - log_weights.max())
        weights = np.minimum(weights, weights.sum() / len(weights) ** 0.5)
        if effective_size(weights) > 2 * size:
            break
    # Priority sampling: unbiased, with no repeats and nearly equal weights.
    priorities = weights / (1 - rng.random(len(weights)))
    order = np.argsort(-priorities)
    kept = np.sort(order[:size])
    threshold = priorities[order[size]]
    weights = np.where(weights[kept] > 0, np.maximum(weights[kept], threshold), 0)
    return Draws(np.hstack(points)[0, kept], weights, "reweighted")


class Estimate(NamedTuple):
    """The trained networks, the simulations that they learned from, and their blend."""

    region: Region
    table: TrainingSet
    npe: NeuralPosterior
    nle: NeuralLikelihood | None
    powers: np.ndarray
    contrasts: Contrasts

    @classmethod
    def blended(
        cls,
        rng: np.random.Generator,
        region: Region,
        table: TrainingSet,
        npe: NeuralPosterior,
        nle: NeuralLikelihood | None,
    ) -> "Estimate":
        contrasts = Contrasts.of(rng, region, table, npe, nle)
        powers = UNBLENDED if table.has_boundary_mass else contrasts.best_powers()
        return cls(region, table, npe, nle, powers, contrasts)

    @property
    def estimators(self) -> tuple[Any, Any]:
        """In the order of their powers."""
        return self.npe, self.nle

    def draws(self, rng: np.random.Generator, observed: np.ndarray) -> Draws:
        found = None
        if self.powers is not UNBLENDED:
            found = reweighted(rng, self.region, self.npe, self.nle, self.powers, observed)
        return found or adjusted(rng, self.table, self.npe, observed)


@jit
def _summarise(fitted: Fitted, inputs: Array) -> Array:
    return jax.vmap(_REGRESSION.apply, (None, 0))(fitted, inputs)


def rejection(key: Array, table: TrainingSet, embedding: Embedding, observed: np.ndarray) -> Draws:
    """Rejection with a regression summary and a linear adjustment, for when no network can train.

    A third of the simulations fit the summary, and so cannot be particles.
    """
    inputs = np.vstack(
        [applied(embedding.fixed, each) for each in (table.features, observed[None])]
    )
    is_training = np.arange(len(table.features)) % 3 == 0
    with warnings.catch_warnings():
        # `infer` has its own words for a rough result, and for data out of reach.
        warnings.simplefilter("ignore", JabcWarning)
        fitted = _REGRESSION.fit(key, table.coordinates[is_training], inputs[:-1][is_training])
        found = np.asarray(_summarise(fitted, inputs), float)
        rows = np.flatnonzero(~is_training)
        gaps = np.linalg.norm(found[rows] - found[-1], axis=1)
        count = int(np.clip(_KEPT_SHARE * len(rows), _FEWEST_KEPT, _MOST_KEPT))
        rows = rows[gaps <= np.sort(gaps)[:count][-1]]
        points, weights = table.coordinates[rows].astype(float), table.importance[rows]
        moved, weights = adjustments.Linear().apply(points, weights, found[rows], found[-1])
        return Draws(moved, weights, "adjusted")
