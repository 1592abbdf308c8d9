"""ABC population Monte Carlo (Beaumont et al. 2009) as pure functions of a state.

A generation calls `propose`, the simulator and `generation.absorb`, a batch at a time, until it has
enough particles; and then `close`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc._util.stored import stored
from jabc.core import generation
from jabc.core.algorithm import Algorithm, Report, Sample
from jabc.core.generation import (
    Batch,
    Particles,
    Pending,
    Source,
    absorb,
    no_counts,
    salt_of,
    select_best,
)
from jabc.core.measure import Measure
from jabc.core.population import Generation, Population
from jabc.core.prior import Prior
from jabc.core.residuals import Scaling
from jabc.numerics import weights
from jabc.samplers.pmc import recycling
from jabc.samplers.sequential import adaptation
from jabc.samplers.sequential.settings import ENGINE_REASONS, Settings

_MAX_REPEATS = 2


@stored(
    "salt pending proposal population report archive stop_memory past_simulations deferred_code"
    " num_repeats stop_code"
)
class State(NamedTuple):
    """Everything that adapts. `report` and `population` are the last complete generation's."""

    salt: Array
    pending: Pending
    proposal: Any
    population: Population
    report: Report
    archive: recycling.Archive
    stop_memory: Array
    # Of the complete generations. A float, since 32 bits are too few to count a whole run.
    past_simulations: Array
    # The reason that will end the run once its sample is large enough, and how often it has waited.
    deferred_code: Array
    num_repeats: Array
    stop_code: Array


def init(settings: Settings, key: Array) -> State:
    pending = settings.first_generation()
    blank = pending.particles.take(slice(settings.num_particles))
    population = blank.population()
    fitted_to = adaptation.for_kernel(population, pending.tolerance)
    shapes = jax.eval_shape(settings.kernel.fit, key, *fitted_to)
    proposal = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    num_latest = recycling.NUM_LATEST if settings.recycle else 1
    return State(
        salt=salt_of(key),
        pending=pending,
        proposal=proposal,
        population=population,
        report=Report.none(settings.distance_shape, pending.scaling),
        archive=recycling.Archive.empty(blank, num_latest, proposal),
        stop_memory=jnp.full(len(settings.stops), jnp.nan, float),
        past_simulations=jnp.zeros(()),
        deferred_code=jnp.int32(0),
        num_repeats=jnp.int32(0),
        stop_code=jnp.int32(0),
    )


def propose(prior: Prior, settings: Settings, keys: Array, state: State, indices: Array) -> Batch:
    """Draws from the prior in the first generation, and then from the kernel's proposal."""
    kernel = settings.kernel
    source = Source(kernel, state.proposal, state.population.values[0], kernel.unconstrained)
    return generation.propose(prior, source, keys[0], state.pending, indices)


def close(settings: Settings, state: State, key: Array) -> State:
    """End a complete generation, and open the next."""
    # Weigh the accepted draws by prior / proposal, and archive them for recycling.
    particles, population, report, num_draws = _weigh(settings, state)
    ended = _describe(settings, state, population, report)
    archive = state.archive.add(report.number == 1, particles, num_draws, state.proposal)

    # Measure how much the posterior changed, choose the next tolerance, and test the stops.
    seen = state.pending.particles.scores
    decision = adaptation.decide(settings, ended, seen, population, state.stop_memory)
    state = state._replace(
        population=population,
        report=report._replace(quantile=decision.quantile),
        archive=archive,
        stop_memory=decision.stop_memory,
        past_simulations=ended.num_simulations,
        stop_code=jnp.where(decision.stop_code > 0, decision.stop_code, state.deferred_code),
    )
    # A run that would stop with too small a sample first repeats its tolerance.
    repeats = _needs_more(settings, state)
    tolerance = jnp.where(repeats, report.tolerance, decision.next_tolerance)

    # Fit the proposal for that tolerance.
    proposal = jax.lax.cond(
        (state.stop_code > 0) & ~repeats,
        lambda: state.proposal,
        lambda: settings.kernel.fit(key, *adaptation.for_kernel(population, tolerance)),
    )
    return _open(settings, state._replace(proposal=proposal), tolerance, repeats)


def _weigh(settings: Settings, state: State) -> tuple[Particles, Population, Report, Array]:
    """The finished generation's particles, population and report, and the draws behind them."""
    pending, size = state.pending, settings.num_particles
    is_first, tally = pending.number == 1, pending.tally
    particles, tolerance, num_within = pending.particles, pending.tolerance, tally.accepted
    if not settings.is_fixed:
        particles, tolerance, num_within = jax.lax.cond(
            is_first,
            lambda: select_best(pending, size),
            lambda: (pending.particles.take(slice(size)), pending.tolerance, tally.accepted),
        )
    # Where ties put more draws within the tolerance than are kept, fewer draws are counted too.
    num_draws = tally.proposals * (size / num_within.astype(float))
    log_ratio = recycling.log_proposal_ratio(settings.kernel, state.proposal, particles)
    shares, log_total = weights.normalise(jnp.where(is_first, 0, -log_ratio))
    report = Report(
        number=pending.number,
        tolerance=tolerance,
        acceptance_rate=num_within.astype(float) / tally.used,
        ess=weights.effective_size(shares),
        quantile=jnp.full((), jnp.nan, float),
        log_evidence=log_total - jnp.log(num_draws),
        scaling=pending.scaling,
    )
    return particles, particles.population(shares), report, num_draws


def _describe(
    settings: Settings, state: State, population: Population, report: Report
) -> Generation:
    """The generation as strategies see it. Its quantile and independence are still unset."""
    size, is_first = settings.num_particles, report.number == 1

    def if_first(first: Population, later: Population) -> Population:
        return jax.tree.map(lambda a, b: jnp.where(is_first, a, b), first, later)

    prior_draws = state.pending.particles.take(slice(size))
    previous = if_first(prior_draws.population(), state.population)
    return Generation(
        number=report.number,
        tolerance=report.tolerance,
        population=population,
        previous=previous,
        first=if_first(population, first_particles(state).population()),
        acceptance_rate=report.acceptance_rate,
        num_simulations=state.past_simulations + state.pending.tally.simulations,
        log_evidence=report.log_evidence,
        quantile=report.quantile,
        independence=report.quantile,
        deterministic=settings.deterministic,
        summary_size=settings.summary_size,
    )


def _needs_more(settings: Settings, state: State) -> Array:
    """Whether a run that is about to stop should first repeat its last tolerance.

    A proposal fitted to the final posterior tames the few large weights that spoil an ESS.
    """
    wanted = [0.0] * (1 + len(ENGINE_REASONS)) + [stop._wanted_ess for stop in settings.stops]
    if not settings.recycle or settings.is_fixed or not any(wanted):
        return jnp.array(False)
    wanted_ess = jnp.array(wanted)[state.stop_code] * settings.num_particles
    return jax.lax.cond(
        (wanted_ess > 0) & (state.num_repeats < _MAX_REPEATS),
        lambda: weights.effective_size(finalize(settings, state).weights) < wanted_ess,
        lambda: jnp.array(False),
    )


def _open(settings: Settings, state: State, tolerance: Array, repeats: Array) -> State:
    """With an empty generation. If that `repeats` the last, the stop is deferred until after it."""
    pending = state.pending._replace(
        number=state.report.number + 1,
        tolerance=tolerance,
        min_draws=jnp.int32(0),
        hopeless_rate=jnp.array(settings.hopeless_rate(is_first=False), jnp.result_type(float)),
        counts=no_counts(),
    )
    return state._replace(
        pending=pending,
        deferred_code=jnp.where(repeats, state.stop_code, 0),
        num_repeats=state.num_repeats + repeats,
        stop_code=jnp.where(repeats, 0, state.stop_code),
    )


def finalize(settings: Settings, state: State) -> Sample:
    """The weighted sample of the last complete generation."""
    report, archive = state.report, state.archive
    if settings.recycle:
        particles, shares, log_evidence, error = recycling.recycle(
            archive, settings.kernel, report.tolerance, report.scaling
        )
    else:
        particles, shares = latest_particles(state), state.population.weights
        log_evidence, latest = report.log_evidence, jnp.where(report.number == 1, 0, 1)
        error = recycling.evidence_error(shares[None], archive.num_draws[latest][None])
    kept = () if particles.features is None else (particles.features, particles.scores)
    return Sample(particles.values, shares, log_evidence, error, *kept)


def first_particles(state: State) -> Particles:
    return state.archive.particles.take(0)


def latest_particles(state: State) -> Particles:
    return state.archive.particles.take(1 * (state.report.number > 1))


def tighten(
    settings: Settings, state: State, scaling: Scaling | None, tolerance: Array, key: Array
) -> State:
    """Go on to this tolerance, whatever `close` decided. The stops forget what they have seen."""
    population = latest_particles(state).scaled(scaling).population(state.population.weights)
    # The first generation's spare draws would be taken for distances that can still be reached.
    blank = Particles.empty(len(state.pending.particles.rows), settings.columns)
    state = state._replace(
        pending=state.pending._replace(particles=blank, scaling=scaling),
        population=population,
        proposal=settings.kernel.fit(key, population, tolerance),
        stop_memory=jnp.full_like(state.stop_memory, jnp.nan),
        num_repeats=jnp.int32(0),
        stop_code=jnp.int32(0),
    )
    return _open(settings, state, tolerance, jnp.array(False))


def remeasure(settings: Settings, state: State, measure: Measure) -> State:
    """The same particles under a new fit, and a tolerance that keeps the same share of them."""
    population, kept = state.population, state.archive.particles
    distances = jax.lax.map(measure, kept.features)
    is_alive = jnp.isfinite(kept.scores) & (kept.scores <= state.report.tolerance)
    distances = jnp.where(is_alive, distances, jnp.inf)
    latest = distances[jnp.where(state.report.number == 1, 0, 1)]
    # Rounding can put a particle that lay on the last tolerance just beyond it.
    largest = jnp.where(jnp.isfinite(distances), distances, 0).max()
    latest = jnp.where(jnp.isfinite(latest), latest, largest)
    tolerance = state.pending.tolerance
    if not settings.is_fixed:
        share = jnp.sum(population.weights * (population.distances <= tolerance))
        tolerance = weights.quantile(latest, population.weights, share)
        tolerance = jnp.maximum(tolerance, adaptation.target_of(settings))
    # The first generation's spare draws would be taken for distances that can still be reached.
    spare = state.pending.particles
    spare = spare.with_rows(spare.rows.at[:, 0].set(jnp.inf))
    return state._replace(
        pending=state.pending._replace(tolerance=tolerance, particles=spare),
        population=population._replace(distances=latest),
        report=state.report._replace(tolerance=largest),
        archive=state.archive._replace(
            particles=kept.with_rows(kept.rows.at[..., 0].set(distances))
        ),
    )


PMC = Algorithm(
    init, propose, absorb, close, finalize, first_particles, remeasure, latest_particles, tighten
)
