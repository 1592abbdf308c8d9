"""Annealed adaptive importance sampling as pure functions of a state.

The repeats adapt independently but in step: a generation is one round of each, and draw i belongs
to repeat i mod R. The last generation holds the fresh draws from the frozen mixtures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc._util import streams
from jabc._util.stored import stored
from jabc.core import generation
from jabc.core.algorithm import Algorithm
from jabc.core.generation import Batch, Particles, Pending, Tally
from jabc.core.prior import Prior
from jabc.numerics import evidence, tempering
from jabc.numerics.mixture import Mixture, halo_width, standard_draws
from jabc.samplers.aais import annealing
from jabc.samplers.aais.annealing import Repeat
from jabc.samplers.aais.settings import MAX_ROUNDS, Settings

# Draws whose distances from every component fit in a processor's cache.
_CHUNK = 2048
# One fresh draw in so many comes from a wider copy of its component, to cover tails that the fit
# saw too seldom.
_HALO_PERIOD = 12


@stored("values log_likelihood log_ratio")
class Round(NamedTuple):
    """The last round of adaptation. A draw's weight is its likelihood over its proposal ratio."""

    values: Array
    log_likelihood: Array
    log_ratio: Array


@stored("salt pending repeats latest is_frozen past_simulations stop_code")
class State(NamedTuple):
    """The scores of the particles in `pending` are log-likelihoods. Every draw is kept."""

    salt: Array
    pending: Pending
    repeats: Repeat
    latest: Round
    is_frozen: Array
    # Of the complete generations. A float, since 32 bits are too few to count a whole run.
    past_simulations: Array
    stop_code: Array


def init(settings: Settings, key: Array) -> State:
    size = settings.round_size
    room = Particles.empty(max(size, settings.final_size), settings.columns, score=0.0)
    return State(
        salt=generation.salt_of(key),
        pending=Pending.first(room, jnp.inf, size, 0, 0),
        repeats=Repeat.blank(settings),
        latest=Round(
            jnp.zeros((size, settings.columns.num_values)), jnp.zeros(size), jnp.zeros(size)
        ),
        is_frozen=jnp.zeros((), bool),
        past_simulations=jnp.zeros(()),
        stop_code=jnp.int32(0),
    )


def propose(prior: Prior, settings: Settings, keys: Array, state: State, indices: Array) -> Batch:
    """Each draw comes from its repeat's mixture, or from the prior."""
    mixtures, size = state.repeats.mixture, indices.size
    repeats, num_slots = indices % settings.num_repeats, settings.max_components

    def draw() -> tuple[Array, Array]:
        standard, uniform = standard_draws(keys[0], indices, prior.dimension)
        is_halo = state.is_frozen & (indices // settings.num_repeats % _HALO_PERIOD == 0)
        standard *= jnp.where(is_halo, halo_width(prior.dimension), 1)
        passed = jnp.cumsum(mixtures.shares, axis=1)[repeats] <= uniform[:, None]
        slots = passed.sum(axis=1, dtype=jnp.int32)
        pooled: Mixture = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), mixtures)
        placed = pooled.place(repeats * num_slots + jnp.minimum(slots, num_slots - 1), standard)
        site_keys = streams.keys(keys[1], indices, prior.num_keys)
        spares = jax.vmap(lambda own: prior.sample(own, True), 1)(site_keys)
        is_prior = slots == num_slots
        return jnp.concatenate([jnp.where(is_prior[:, None], spares, placed), spares]), is_prior

    # Always true. A branch keeps XLA from copying the work into each use of its result.
    both, is_prior = jax.lax.cond(
        state.pending.number > 0,
        draw,
        lambda: (jnp.zeros((2 * size, prior.dimension)), jnp.zeros(size, bool)),
    )
    coordinates, spares = jnp.split(both, 2)
    params, log_prior = jax.vmap(lambda point: prior.decode(point, True))(both)
    values, spare_values = jnp.split(jax.vmap(prior.flatten)(params), 2)
    log_prior = log_prior[:size]
    is_valid = is_prior | jnp.isfinite(log_prior)
    return Batch(
        # A draw outside the support has no weight, and the likelihood sees another in its place.
        values=jnp.where(is_valid[:, None], values, spare_values),
        coordinates=jnp.where(is_valid[:, None], coordinates, spares),
        # The prior's draws that pile up on an edge are atoms, which no component can propose.
        log_prior=jnp.where(jnp.isfinite(log_prior), log_prior, jnp.inf),
        attempts=jnp.ones(size, jnp.int32),
        is_valid=is_valid,
    )


def absorb(pending: Pending, batch: Batch, log_likelihood: Array, count: None = None) -> Pending:
    """Keep every draw, in order, until the generation is complete."""
    slots = pending.tally.used + jnp.arange(log_likelihood.size, dtype=jnp.int32)
    is_used = slots < pending.needed
    is_counted = is_used & batch.is_valid
    usable = jnp.where(is_counted & jnp.isfinite(log_likelihood), log_likelihood, -jnp.inf)
    rows = pending.particles.rows.at[slots].set(batch.rows(usable), mode="drop")
    counts = Tally(
        accepted=is_used,
        simulations=jnp.ones_like(is_used),
        used=is_used,
        proposals=is_used,
        failed=is_counted & jnp.isnan(log_likelihood),
        dropped=jnp.zeros_like(is_used),
        impossible_scores=is_counted & (log_likelihood == jnp.inf),
        bad_prior_draws=is_used & jnp.isnan(batch.coordinates).any(axis=1),
    )
    particles = pending.particles.with_rows(rows)
    return pending._replace(particles=particles, counts=pending.counts + counts.summed())


def _adapt(settings: Settings, state: State) -> State:
    pending = state.pending
    draws = pending.particles.take(slice(settings.round_size))
    by_repeat = draws.rows.reshape(settings.num_particles, settings.num_repeats, -1).swapaxes(0, 1)
    repeats, log_ratio = jax.lax.map(
        lambda each: annealing.advance(settings, pending.number, each[0], draws.with_rows(each[1])),
        (state.repeats, by_repeat),
    )
    is_frozen = repeats.is_settled.all()
    return state._replace(
        pending=pending._replace(
            number=pending.number + 1,
            needed=jnp.where(is_frozen, settings.final_size, pending.needed),
        ),
        repeats=repeats.with_shares(is_frozen),
        latest=Round(draws.values, draws.scores, log_ratio.T.ravel()),
        is_frozen=is_frozen,
    )


def close(settings: Settings, state: State, fit_key: Array) -> State:
    tally = state.pending.tally
    closed = jax.lax.cond(state.is_frozen, lambda: state, lambda: _adapt(settings, state))
    endings = {
        "invalid": tally.impossible_scores + tally.bad_prior_draws > 0,
        "adapted": state.is_frozen,
        "nothing_possible": closed.is_frozen & ~closed.repeats.has_found.any(),
        "stalled": ~closed.is_frozen & (state.pending.number >= MAX_ROUNDS),
    }
    codes = [settings.reasons.index(reason) + 1 for reason in endings]
    return closed._replace(
        pending=closed.pending._replace(counts=generation.no_counts()),
        past_simulations=state.past_simulations + tally.simulations,
        stop_code=jnp.select(list(endings.values()), codes).astype(jnp.int32),
    )


def frozen_log_ratios(
    settings: Settings, mixtures: Mixture, points: Array, log_prior: Array
) -> Array:
    """The log of each repeat's density of fresh draws over the prior's (n, R), at points (n, d)."""
    halo_share = len(range(0, settings.num_draws, _HALO_PERIOD)) / settings.num_draws
    columns = points.T

    def log_ratio(mixture: Mixture) -> Array:
        log_density = mixture.log_prob_with_halos(columns, halo_share)
        return annealing.proposal_ratio(mixture, log_density, log_prior)

    return jax.lax.map(log_ratio, mixtures).T


def finalize(settings: Settings, state: State) -> tuple[Array, evidence.Estimate]:
    """The fresh draws' values, weighed against the mixtures of all the repeats together."""
    size, num_repeats = settings.final_size, settings.num_repeats
    draws = state.pending.particles.take(slice(size))

    def log_ratios(rows: Array) -> Array:
        chunk = draws.with_rows(rows)
        mixtures = state.repeats.mixture
        return frozen_log_ratios(settings, mixtures, chunk.coordinates, chunk.log_prior)

    num_chunks = -(-size // _CHUNK)
    chunks = jnp.pad(draws.rows, ((0, -size % _CHUNK), (0, 0))).reshape(num_chunks, _CHUNK, -1)
    ratios = jax.lax.map(log_ratios, chunks).reshape(-1, num_repeats)[:size]
    ratios = ratios.reshape(-1, num_repeats, num_repeats)
    log_likelihood, offset = tempering.centre(draws.scores.reshape(-1, num_repeats))
    pooled = jax.nn.logsumexp(ratios, axis=2) - jnp.log(num_repeats)
    own = jnp.diagonal(ratios, axis1=1, axis2=2)
    estimate = evidence.estimate(log_likelihood - pooled, log_likelihood - own, offset)
    return draws.values, estimate


AAIS = Algorithm(init, propose, absorb, close, finalize, is_slow_to_compile=True)
