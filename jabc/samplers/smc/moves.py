"""The MCMC moves of `smc`: sweeps, stages of sweeps at one tolerance, and the chains of `mcmc`.

A sweep is one Metropolis-Hastings step of every particle, planned before its simulations.
A particle holds M simulations, and the target is the prior times the number within the tolerance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc._util.stored import stored
from jabc.core import tolerances
from jabc.core.generation import MAX_PROPOSALS, PATIENCE, Batch, Particles, Pending
from jabc.core.population import Population
from jabc.numerics import resampling, weights
from jabc.samplers.sequential import adaptation
from jabc.samplers.smc.settings import Settings


def choose(mask: Array, new: Array, old: Array) -> Array:
    """The rows of `new` where the mask holds, and those of `old` elsewhere."""
    return jnp.where(mask, new.T, old.T).T


def originals(labels: Array) -> Array:
    """For each particle, the first with the same label. Labels are below twice their number."""
    size = labels.size
    return jnp.full(2 * size, size, jnp.int32).at[labels].min(jnp.arange(size, dtype="i4"))[labels]


@stored("particles originals", repeats="distances")
class Walkers(NamedTuple):
    """Particles of equal weight. Copies share an original, the first of them."""

    particles: Particles
    # (n, M) distances, or vectors of them. Those that missed the tolerance are infinite.
    distances: Array
    originals: Array

    @classmethod
    def of(cls, particles: Particles, num_repeats: int) -> "Walkers":
        distances = particles.scores[:, None]
        others = jnp.full(
            (len(distances), num_repeats - 1, *particles.columns.score_shape), jnp.inf
        )
        indices = jnp.arange(len(distances), dtype=jnp.int32)
        return cls(particles, jnp.concatenate([distances, others], axis=1), indices)

    def hits(self, tolerance: Array) -> Array:
        return tolerances.within(
            self.distances, jnp.minimum(tolerance, jnp.finfo(tolerance.dtype).max)
        )

    def counts(self, tolerance: Array) -> Array:
        return self.hits(tolerance).sum(axis=1).astype(float)

    @property
    def merged_weights(self) -> Array:
        """An original has the weight of all its copies."""
        size = self.originals.size
        return jnp.zeros(size, jnp.int32).at[self.originals].add(1).astype(float) / size

    def sample(self, tolerance: Array) -> Particles:
        """The particles, each with the first of its distances that lies within the tolerance."""
        rows = jnp.arange(len(self.distances))
        distances = self.distances[rows, jnp.argmax(self.hits(tolerance), axis=1)]
        count = self.particles.columns.num_scores
        return self.particles.with_rows(
            self.particles.rows.at[:, :count].set(distances.reshape(-1, count))
        )

    def population(self, tolerance: Array) -> Population:
        return self.sample(tolerance).population(self.merged_weights)

    def resample(self, key: Array, shares: Array) -> tuple["Walkers", Array]:
        """Systematic resampling. Also returns each new particle's ancestor."""
        # Whole numbers, since a float's running sum could hand a copy to a weight of zero.
        quanta = jnp.ceil(shares * 2**30).astype(jnp.uint32)
        rows = resampling.systematic(quanta, shares.size, jax.random.uniform(key))
        labels = originals(self.originals[rows])
        return Walkers(self.particles.take(rows), self.distances[rows], labels), rows


def fit(settings: Settings, key: Array, population: Population, tolerance: Array) -> Any:
    """The move, once for each half of the population.

    A particle takes the other half's. One fitted to itself would draw it inward, which narrows
    the posterior when there are many parameters.
    """
    population, level = adaptation.for_kernel(population, tolerance)
    size = settings.num_particles // 2
    halves = jax.tree.map(lambda leaf: jnp.stack([leaf[:size], leaf[-size:]]), population)

    def fit_half(half: Population) -> Any:
        shares, _ = weights.normalise(jnp.log(half.weights + 1e-6 / size))
        return settings.move.fit(key, half._replace(weights=shares), level)

    return jax.lax.map(fit_half, halves)


@stored("candidates thresholds queue")
class Sweep(NamedTuple):
    """Each particle's candidate, and how many hits it must exceed; infinity if it cannot win."""

    candidates: Particles
    thresholds: Array
    # The particles whose candidates are simulated, in order.
    queue: Array

    @classmethod
    def of(cls, candidates: Particles, thresholds: Array) -> "Sweep":
        is_viable, size = jnp.isfinite(thresholds), thresholds.size
        slots = jnp.where(is_viable, jnp.cumsum(is_viable) - 1, size)
        queue = jnp.zeros(size, jnp.int32).at[slots].set(jnp.arange(size, dtype="i4"), mode="drop")
        return cls(candidates, thresholds, queue)

    @property
    def size(self) -> Array:
        return jnp.isfinite(self.thresholds).sum(dtype=jnp.int32)

    def batch(self, settings: Settings, indices: Array) -> Batch:
        rows = jnp.take(self.queue, indices // settings.simulations_per_particle, mode="clip")
        chosen = self.candidates.take(rows)
        return Batch(
            values=chosen.values,
            coordinates=chosen.coordinates,
            log_prior=chosen.log_prior,
            attempts=jnp.ones(indices.size, jnp.int32),
            is_valid=jnp.ones(indices.size, bool),
        )


def plan(
    settings: Settings, key: Array, walkers: Walkers, fitted: Any, sides: Array, tolerance: Array
) -> Sweep:
    """The uniform is drawn first, so a candidate that the prior alone rules out costs nothing."""
    move, prior, old = settings.move, settings.prior, walkers.particles
    move_key, uniform_key = jax.random.split(key)
    here = old.coordinates
    both = jax.lax.map(lambda half: move.propose(move_key, half, here), fitted)
    coordinates, log_ratio = (choose(sides, each[0], each[1]) for each in both)
    params, log_prior = jax.vmap(lambda x: prior.decode(x, settings.kernel.unconstrained))(
        coordinates
    )
    # No move reaches the draws that are piled on the prior's edge, so they stay, and only their
    # simulations are renewed.
    is_piled = ~jnp.isfinite(old.log_prior)
    log_ratio = jnp.where(is_piled, 0, log_ratio + log_prior - old.log_prior)
    uniform = jax.random.uniform(uniform_key, log_ratio.shape)
    thresholds = uniform * walkers.counts(tolerance) * jnp.exp(-log_ratio)
    is_viable = is_piled | jnp.isfinite(log_prior)
    is_viable &= thresholds < settings.simulations_per_particle
    new = jnp.column_stack([old.scores, log_prior, coordinates, jax.vmap(prior.flatten)(params)])
    new = jnp.pad(new, [(0, 0), (0, settings.columns.num_features)])
    return Sweep.of(
        old.with_rows(choose(is_viable & ~is_piled, new, old.rows)),
        jnp.where(is_viable, thresholds, jnp.inf),
    )


def outcome(settings: Settings, planned: Sweep, pending: Pending) -> Walkers:
    """The candidates with their simulations."""
    size, shape = settings.num_particles, settings.distance_shape
    found = pending.particles.scores[: settings.sweep_size].reshape(size, -1, *shape)
    is_viable = jnp.isfinite(planned.thresholds)
    places = jnp.cumsum(is_viable) - 1
    repeats = choose(is_viable, found[places], jnp.full_like(found, jnp.inf))
    walkers = Walkers(planned.candidates, repeats, size + jnp.arange(size, dtype=jnp.int32))
    if (residuals := pending.particles.features) is None:
        return walkers
    # A particle keeps the residuals of its first hit.
    first = places * found.shape[1] + jnp.argmax(walkers.hits(pending.tolerance), axis=1)
    rows = planned.candidates.rows.at[:, -residuals.shape[1] :].set(residuals[first])
    return walkers._replace(particles=planned.candidates.with_rows(rows))


def accept(walkers: Walkers, candidates: Walkers, is_taken: Array) -> Walkers:
    mixed = jax.tree.map(lambda new, old: choose(is_taken, new, old), candidates, walkers)
    labels = jnp.where(jnp.isfinite(mixed.particles.log_prior), mixed.originals, walkers.originals)
    return mixed._replace(originals=originals(labels))


# A stage ends once the particles correlate so little with where they began.
_CORRELATION = 0.3
# The same, between two successive samples of a chain.
_CHAIN_CORRELATION = 0.1
_DISTINCT_SHARE = 0.75
_NUM_LANDMARKS = 16
# Below this share of proposals worth a simulation, not even a budget would end the run.
_SIMULATED_SHARE = 1e-4


def _scores(coordinates: Array, landmarks: Array) -> Array:
    """Rough standardised ranks (d, n), so that no far particle decides a correlation."""
    ranks = sum(jnp.where(landmark[:, None] < coordinates.T, 1.0, 0.0) for landmark in landmarks)
    centred = ranks - jnp.mean(ranks, axis=1, keepdims=True)
    return centred / (jnp.sqrt(jnp.mean(centred**2, axis=1, keepdims=True)) + 1e-3)


@stored(
    "fitted sides landmarks first_scores correlations is_varied has_moved num_sweeps num_moves"
    " num_candidates",
    witnesses="hits",
    num_witnesses="num_hits",
)
class Stage(NamedTuple):
    fitted: Any
    # Whether a particle descends from the second half of the population that was fitted.
    sides: Array
    landmarks: Array
    first_scores: Array
    # For each coordinate, the lowest correlation so far with where the particles began.
    correlations: Array
    # Whether they began at enough different points for that to mean anything.
    is_varied: Array
    has_moved: Array
    # Candidates that came within the tolerance. Unlike the particles, none is another's copy.
    hits: Particles
    num_hits: Array
    num_sweeps: Array
    num_moves: Array
    num_candidates: Array

    @classmethod
    def begin(cls, settings: Settings, walkers: Walkers, fitted: Any, sides: Array) -> "Stage":
        coordinates = walkers.particles.coordinates
        landmarks = coordinates[:: -(-len(coordinates) // _NUM_LANDMARKS)]
        return cls(
            fitted=fitted,
            sides=sides,
            landmarks=landmarks,
            first_scores=_scores(coordinates, landmarks),
            correlations=jnp.ones(settings.columns.dimension),
            is_varied=jnp.count_nonzero(walkers.merged_weights) >= min(10, len(coordinates) // 4),
            has_moved=jnp.zeros(len(coordinates), bool),
            hits=walkers.particles,
            num_hits=jnp.int32(0),
            num_sweeps=jnp.int32(0),
            num_moves=jnp.int32(0),
            num_candidates=jnp.int32(0),
        )

    def after(
        self, walkers: Walkers, candidates: Walkers, is_taken: Array, count: Array, tolerance: Array
    ) -> "Stage":
        """A sweep, in which `count` candidates were simulated."""
        size, is_hit = is_taken.size, candidates.counts(tolerance) > 0
        slots = jnp.where(is_hit, self.num_hits + jnp.cumsum(is_hit) - 1, size)
        rows = self.hits.rows.at[slots].set(candidates.sample(tolerance).rows, mode="drop")
        scores = _scores(walkers.particles.coordinates, self.landmarks)
        correlations = jnp.mean(scores * self.first_scores, axis=1)
        return self._replace(
            correlations=jnp.minimum(self.correlations, correlations),
            has_moved=self.has_moved | is_taken,
            hits=self.hits.with_rows(rows),
            num_hits=jnp.minimum(self.num_hits + is_hit.sum(dtype=jnp.int32), size),
            num_sweeps=self.num_sweeps + 1,
            num_moves=self.num_moves + is_taken.sum(dtype=jnp.int32),
            num_candidates=self.num_candidates + count,
        )

    def is_over(self, settings: Settings, walkers: Walkers, is_chain: Array) -> Array:
        size = settings.num_particles
        limit = jnp.where(is_chain, _CHAIN_CORRELATION, _CORRELATION)
        is_mixed = (self.correlations.max() <= limit) & (
            weights.effective_size(walkers.merged_weights) >= _DISTINCT_SHARE * size
        )
        # A move that never crosses between two modes would never get there.
        has_tried = (
            self.num_moves
            >= jnp.where(is_chain, 2.0, 1.0) * (6 + 3 * settings.columns.dimension) * size
        )
        has_hits = self.num_hits >= (size if settings.tests_independence else 0)
        return ((is_mixed & self.is_varied) | has_tried) & has_hits

    def is_hopeless(self, settings: Settings) -> Array:
        proposals = self.num_sweeps.astype(float) * settings.num_particles
        return (
            (proposals * settings.hopeless_rate(is_first=False) > self.num_moves + PATIENCE)
            | (
                self.num_sweeps * _SIMULATED_SHARE * settings.num_particles
                > self.num_candidates + PATIENCE
            )
            | (proposals > MAX_PROPOSALS)
        )


@stored("values counts rows num_kept thinning")
class Chains(NamedTuple):
    """A state that a chain holds for several samples has one row, with their count."""

    values: Array
    counts: Array
    # The row of each chain's last sample.
    rows: Array
    num_kept: Array
    # Sweeps between samples: zero until they are tuned, and then fixed, like the move itself.
    thinning: Array

    @classmethod
    def empty(cls, settings: Settings) -> "Chains":
        size = settings.num_samples * settings.num_particles
        return cls(
            values=jnp.zeros((size, settings.prior.num_values)),
            counts=jnp.zeros(size, jnp.int32),
            rows=jnp.zeros(settings.num_particles, jnp.int32),
            num_kept=jnp.int32(0),
            thinning=jnp.int32(0),
        )

    def add(self, walkers: Walkers, has_moved: Array) -> "Chains":
        size = self.rows.size
        start = self.num_kept * size
        rows = jnp.where(has_moved | (self.num_kept == 0), start + walkers.originals, self.rows)
        return self._replace(
            values=self.values.at[start + jnp.arange(size)].set(walkers.particles.values),
            counts=self.counts.at[rows].add(1),
            rows=rows,
            num_kept=self.num_kept + 1,
        )
