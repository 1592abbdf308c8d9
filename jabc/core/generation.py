"""The pure ends of a generation's loop: propose a batch, and absorb its distances.

A draw's randomness depends only on its index within the generation, and draws are absorbed in
that order. So neither the batch size nor the back end changes which draws are kept.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util import streams
from jabc._util.stored import stored
from jabc.core import residuals, tolerances
from jabc.core.population import Population
from jabc.core.prior import Prior
from jabc.core.tracing import Signature
from jabc.numerics import weights

MAX_ATTEMPTS = 64
# Counters are 32-bit, and one more batch must not overflow them.
MAX_PROPOSALS = 2**31 - 2**27
# So many expected acceptances must be missing before a generation is called hopeless.
PATIENCE = 10
# With no budget and no acceptance stop, a generation below this rate is abandoned.
STALL_RATE = 1e-6
BAD_PRIOR_DRAWS = (
    "The prior made draws that are NaN or outside its own support. Check its arguments; a mixture"
    " of bounded distributions needs an explicit `support=`."
)


class Columns(NamedTuple):
    """A particle's row: its score, log prior, coordinates, values and features, in that order."""

    score_shape: tuple[int, ...]
    dimension: int
    num_values: int
    num_features: int
    # Whether the features are residuals, which a back end returns after the score.
    has_residuals: bool = False

    @classmethod
    def of(cls, prior: Prior, signature: Signature, num_particles: int = 1) -> "Columns":
        shared = signature.distance_shape, prior.dimension, prior.num_values
        if signature.keeps_residuals and not signature.num_features:
            size, is_plain = signature.summary_size, signature.is_scalable
            return cls(
                *shared, residuals.num_kept(size, num_particles, has_moments=not is_plain), True
            )
        return cls(*shared, signature.num_features)

    @property
    def num_residuals(self) -> int:
        return self.num_features * self.has_residuals

    @property
    def num_scores(self) -> int:
        return math.prod(self.score_shape)

    @property
    def simulated_shape(self) -> tuple[int, ...]:
        """Of what a back end returns for each draw."""
        if self.has_residuals:
            return (self.num_scores + self.num_features,)
        return (self.num_features,) if self.num_features else self.score_shape


@stored("rows")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Particles:
    """Particles as rows of one matrix, so that one scatter or gather moves all their fields."""

    rows: Array
    columns: Columns = dataclasses.field(metadata={"static": True})

    @classmethod
    def empty(cls, size: int, columns: Columns, score: float = math.inf) -> "Particles":
        width = columns.num_scores + 1 + columns.dimension + columns.num_values
        width += columns.num_features
        row = jnp.where(jnp.arange(width) < columns.num_scores, score, 0.0)
        return cls(jnp.broadcast_to(row, (size, width)), columns)

    def with_rows(self, rows: Array) -> "Particles":
        return Particles(rows, self.columns)

    def take(self, index: Any) -> "Particles":
        return self.with_rows(self.rows[index])

    @property
    def scores(self) -> Array:
        """Distances in ABC, and log-likelihoods where those can be computed."""
        return (
            self.rows[..., : self.columns.num_scores]
            if self.columns.score_shape
            else self.rows[..., 0]
        )

    @property
    def log_prior(self) -> Array:
        return self.rows[..., self.columns.num_scores]

    @property
    def coordinates(self) -> Array:
        start = self.columns.num_scores + 1
        return self.rows[..., start : start + self.columns.dimension]

    @property
    def values(self) -> Array:
        start = self.columns.num_scores + 1 + self.columns.dimension
        return self.rows[..., start : start + self.columns.num_values]

    @property
    def features(self) -> Array | None:
        return self.rows[..., -self.columns.num_features :] if self.columns.num_features else None

    def scaled(self, scaling: residuals.Scaling | None) -> "Particles":
        """With their distances under this scaling."""
        if scaling is None:
            return self
        return self.with_rows(self.rows.at[:, 0].set(scaling.distances(self.features, self.scores)))

    def population(self, shares: Array | None = None) -> Population:
        """With equal weights by default."""
        if shares is None:
            shares = jnp.full(len(self.rows), 1 / len(self.rows), float)
        return Population(self.coordinates, self.values, shares, self.scores, self.log_prior)


class Tally(NamedTuple):
    """Counts within one generation. A checkpoint stores them in this order."""

    accepted: Any
    # Includes the draws of the last batch that came after the generation was complete.
    simulations: Any
    # The simulations without those.
    used: Any
    # Includes the proposals outside the prior's support, which the evidence needs.
    proposals: Any
    failed: Any
    # Draws at exactly the tolerance that were let go to make room.
    dropped: Any
    # Signs of a mistake in the model: negative distances or infinite likelihoods, and NaN priors.
    impossible_scores: Any
    bad_prior_draws: Any

    @classmethod
    def of(cls, counts: Any) -> "Tally":
        """In Python's integers."""
        return cls(*np.asarray(counts).tolist())

    def summed(self) -> Array:
        """As a vector, where each field has an entry for each draw of a batch."""
        return jnp.stack([each.astype(jnp.int32) for each in self]).sum(axis=1, dtype=jnp.int32)


NO_DRAWS = Tally(*[0] * len(Tally._fields))


def no_counts() -> Array:
    return jnp.zeros(len(Tally._fields), jnp.int32)


@stored("number tolerance needed min_draws hopeless_rate particles counts scaling")
class Pending(NamedTuple):
    """An unfinished generation. It is complete with `needed` particles and `min_draws` draws."""

    number: Array
    tolerance: Array
    needed: Array
    min_draws: Array
    # It is abandoned once its acceptance rate is clearly below this.
    hopeless_rate: Array
    particles: Particles
    # The tally as one vector, which costs one kernel and one transfer.
    counts: Array
    # None in a run that can never scale its summaries.
    scaling: residuals.Scaling | None = None

    @classmethod
    def first(
        cls, particles: Particles, tolerance: Any, needed: int, min_draws: Any, hopeless_rate: Any
    ) -> "Pending":
        real = jnp.result_type(float)
        return cls(
            number=jnp.int32(1),
            tolerance=jnp.broadcast_to(jnp.asarray(tolerance, real), particles.columns.score_shape),
            needed=jnp.int32(needed),
            min_draws=jnp.asarray(min_draws, jnp.int32),
            hopeless_rate=jnp.asarray(hopeless_rate, real),
            particles=particles,
            counts=no_counts(),
        )

    @property
    def tally(self) -> Tally:
        return Tally(*self.counts)

    @property
    def is_complete(self) -> Array:
        return (self.tally.accepted >= self.needed) & (self.tally.used >= self.min_draws)

    @property
    def is_hopeless(self) -> Array:
        tally = self.tally
        is_slow = tally.proposals * self.hopeless_rate > tally.accepted + PATIENCE
        return (is_slow & (tally.used >= self.min_draws)) | (tally.proposals > MAX_PROPOSALS)

    @property
    def status(self) -> Array:
        """The counts, `is_complete` and `is_hopeless`, for one transfer from the device."""
        return jnp.append(self.counts, jnp.array([self.is_complete, self.is_hopeless], jnp.int32))


class Source(NamedTuple):
    """Where proposals come from after the first generation. `kernel` is None if there is none."""

    kernel: Any
    proposal: Any
    # Stands in for a draw that never found the support, so that no simulator sees a bad value.
    fallback: Array | None
    unconstrained: bool = True


FROM_PRIOR = Source(kernel=None, proposal=None, fallback=None)


class Batch(NamedTuple):
    """Proposals. `values` are the flattened parameters."""

    values: Array
    coordinates: Array
    log_prior: Array
    attempts: Array
    is_valid: Array

    def rows(self, scores: Array) -> Array:
        return jnp.column_stack([scores, self.log_prior, self.coordinates, self.values])


def salt_of(key: Array) -> Array:
    """A state keeps this of its first key, so that runs which share their steps' keys differ."""
    return jax.random.key_data(key).sum(dtype=jnp.uint32)


def generation_keys(key: Array, salt: Array, number: Array) -> Array:
    """Keys for a generation's proposals, its simulations, and the fit that follows it."""
    return streams.derive(streams.derive(key, salt), 3 * number + jnp.arange(3))


def propose(prior: Prior, source: Source, key: Array, pending: Pending, indices: Array) -> Batch:
    """The draws with these indices.

    A draw outside the support is made again, ancestor and move together, and counted.
    """
    unconstrained = source.unconstrained
    is_first = pending.number == 1
    decode = jax.vmap(lambda point: prior.decode(point, unconstrained))

    def from_prior(key: Array) -> Array:
        site_keys = streams.keys(key, indices, prior.num_keys)
        return jax.vmap(lambda own: prior.sample(own, unconstrained), 1)(site_keys)

    def draw(attempt: Array) -> Array:
        own_key = streams.derive(key, attempt)
        if source.kernel is None:
            return from_prior(own_key)
        from_kernel = functools.partial(source.kernel._sample_batch, source.proposal, indices)
        return jax.lax.cond(is_first, from_prior, from_kernel, own_key)

    def redraw(carry: tuple[Array, Batch]) -> tuple[Array, Batch]:
        attempt, old = carry
        coordinates = draw(attempt)
        params, log_prior = decode(coordinates)
        is_valid = jnp.where(is_first, ~jnp.isnan(coordinates).any(axis=1), jnp.isfinite(log_prior))
        new = old._replace(
            values=jax.vmap(prior.flatten)(params),
            coordinates=coordinates,
            log_prior=log_prior,
            is_valid=is_valid,
        )
        is_new = ~old.is_valid & is_valid
        kept = jax.tree.map(lambda a, b: jnp.where(is_new, a.T, b.T).T, new, old)
        return attempt + 1, kept._replace(attempts=old.attempts + ~old.is_valid)

    def is_unfinished(carry: tuple[Array, Batch]) -> Array:
        return (carry[0] < MAX_ATTEMPTS) & ~carry[1].is_valid.all()

    size = indices.size
    fallback = jnp.zeros(prior.num_values) if source.fallback is None else source.fallback
    blank = Batch(
        values=jnp.broadcast_to(fallback, (size, prior.num_values)),
        coordinates=jnp.zeros((size, prior.dimension)),
        log_prior=jnp.zeros(size),
        attempts=jnp.zeros(size, jnp.int32),
        is_valid=jnp.zeros(size, bool),
    )
    return jax.lax.while_loop(is_unfinished, redraw, (jnp.zeros((), jnp.int32), blank))[1]


def absorb(
    pending: Pending, batch: Batch, distances: Array, count: Any = None, by_index: Any = None
) -> Pending:
    """Keep, in order, the draws within the tolerance, until the generation is complete.

    With a `count`, only so many rows are draws; the others are padding. With `by_index`, a draw
    is kept in the row of its own index, and not in the next free one.
    """
    tally, order = pending.tally, jnp.arange(len(distances), dtype=jnp.int32)
    is_draw = jnp.ones(len(distances), bool) if count is None else order < count
    is_within = is_draw & batch.is_valid & tolerances.within(distances, pending.tolerance)
    slots = tally.accepted + jnp.cumsum(is_within, dtype=jnp.int32) - is_within
    is_used = is_draw & ((slots < pending.needed) | (order < pending.min_draws - tally.used))
    is_kept = is_within & is_used
    if by_index is not None:
        slots = jnp.where(by_index, tally.used + order, slots)
    smallest = distances.min(axis=1) if distances.ndim > 1 else distances
    new = batch.rows(jnp.maximum(distances, 0))
    capacity = len(pending.particles.rows)
    rows = pending.particles.rows.at[jnp.where(is_kept, slots, capacity)].set(new, mode="drop")
    counts = Tally(
        accepted=is_kept,
        simulations=is_draw,
        used=is_used,
        proposals=is_used * batch.attempts,
        failed=is_used & batch.is_valid & jnp.isnan(smallest),
        dropped=jnp.zeros_like(is_used),
        # Rounding can leave a proper distance just below zero.
        impossible_scores=is_draw & (smallest < -1e-5),
        bad_prior_draws=is_draw & (pending.number == 1) & (batch.attempts > 1),
    )
    particles = pending.particles.with_rows(rows)
    return pending._replace(particles=particles, counts=pending.counts + counts.summed())


def select_best(pending: Pending, size: int, least: Any = 0) -> tuple[Particles, Array, Array]:
    """Find the smallest tolerance, not below `least`, that admits `size` draws.

    Returns the first `size` draws within it, the tolerance, and how many lie within it. Ties can
    make those more, and keeping the closest of them would sample no ABC posterior at all.
    """
    distances = pending.particles.scores
    is_filled = jnp.arange(len(distances)) < pending.tally.accepted
    if distances.ndim == 1:
        tolerance = weights.value_at_weight(distances, is_filled, size)
    else:
        floor = distances.min(axis=0)
        ranks = tolerances.RankScale.of(distances, is_filled, floor, pending.tolerance)(distances)
        is_best = is_filled & (ranks <= weights.value_at_weight(ranks, is_filled, size))
        tolerance = tolerances.enclosing(distances, is_best)
    tolerance = jnp.maximum(tolerance, least)
    is_within = is_filled & tolerances.within(distances, tolerance)
    return compact(pending.particles, is_within, size), tolerance, is_within.sum(dtype=jnp.int32)


def compact(particles: Particles, keep: Array, size: int) -> Particles:
    """The first `size` of the kept particles, in order."""
    slots = jnp.where(keep, jnp.cumsum(keep) - 1, size)
    return particles.with_rows(particles.rows[:size].at[slots].set(particles.rows, mode="drop"))
