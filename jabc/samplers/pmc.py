"""ABC population Monte Carlo as pure functions of a state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc import stopping
from jabc.core import density_ratio, dependence, weights
from jabc.core.algorithm import Algorithm, Report, Sample
from jabc.core.generation import Particles, Pending, Source, absorb, no_counts, salt_of, select_best
from jabc.core.model import Problem
from jabc.core.population import Generation, Population
from jabc.samplers import recycling
from jabc.samplers.pmc_settings import ENGINE_REASONS, Settings

_MAX_REPEATS = 2


class State(NamedTuple):
    """Everything that adapts. `report` and `population` are the last complete generation's."""

    salt: Array
    observed_summary: Any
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
    # Zero while the run goes on; then one more than the index into `Settings.reasons`.
    stop_code: Array

    @property
    def done(self) -> Array:
        return self.stop_code > 0


def init(problem: Problem, settings: Settings, key: Array, observed: Any) -> State:
    size, prior = settings.num_particles, problem.prior
    population = Particles.empty((size,), prior).population(prior.dimension)
    shapes = jax.eval_shape(settings.kernel.fit, key, population, jnp.zeros(()))
    proposal = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    tolerance = settings.schedule.tolerances[0] if settings.is_fixed else jnp.inf  # type: ignore[attr-defined]
    room = Particles.empty((max(size, settings.first_draws),), prior)
    pending = Pending.first(
        room, tolerance, size, settings.first_draws, settings.hopeless_rate(is_first=True)
    )
    num_latest = recycling.NUM_LATEST if settings.recycle else 1
    return State(
        salt=salt_of(key),
        observed_summary=jax.tree.map(jnp.asarray, problem.summary(observed)),
        pending=pending,
        proposal=proposal,
        population=population,
        report=Report.none(),
        archive=recycling.Archive.empty(prior, size, num_latest, proposal),
        stop_memory=jnp.full(len(settings.stops), jnp.nan, float),
        past_simulations=jnp.zeros(()),
        deferred_code=jnp.int32(0),
        num_repeats=jnp.int32(0),
        stop_code=jnp.int32(0),
    )


def source(settings: Settings, state: State) -> Source:
    return Source(settings.kernel, state.proposal, state.population.values[0])


def _weigh(settings: Settings, state: State) -> tuple[Particles, Population, Report, Array]:
    """The finished generation's particles, population and report, and the draws behind them."""
    pending, size = state.pending, settings.num_particles
    is_first, tally = pending.number == 1, pending.tally
    particles, tolerance, num_within = pending.particles, pending.tolerance, tally.accepted
    if not settings.is_fixed:
        particles, tolerance, num_within = jax.lax.cond(
            is_first,
            lambda: select_best(pending, size),
            lambda: (Particles(pending.particles.rows[:size]), pending.tolerance, tally.accepted),
        )
    # Keeping a share of the ties is like making that share of the draws.
    num_draws = tally.proposals * (size / num_within.astype(float))
    log_ratio = recycling.log_proposal_ratio(
        settings.kernel, state.proposal, particles, settings.dimension
    )
    shares, log_total = weights.normalise(jnp.where(is_first, 0, -log_ratio))
    report = Report(
        number=pending.number,
        tolerance=tolerance,
        acceptance_rate=num_within.astype(float) / tally.used,
        ess=weights.effective_size(shares),
        quantile=jnp.full((), jnp.nan, float),
        log_evidence=log_total - jnp.log(num_draws),
    )
    return particles, particles.population(settings.dimension, shares), report, num_draws


def _measure_change(
    settings: Settings, population: Population, previous: Population, tolerance: Array
) -> tuple[Array, Array]:
    """The density-ratio quantile, and the p-value that the distance ignores the parameters."""
    if not any(
        [settings.schedule.uses_density_ratio, *(s.uses_density_ratio for s in settings.stops)]
    ):
        return jnp.full((), jnp.nan, float), jnp.full((), jnp.nan, float)
    points = population.coordinates.T
    if settings.deterministic and getattr(settings.schedule, "safeguards", True):
        # The new posterior is the old one cut down to a region, so the ratio is known exactly.
        return jnp.sum(previous.weights * (previous.distances <= tolerance)), jnp.zeros(())
    ratio = density_ratio.supremum(
        points, population.weights, previous.coordinates.T, previous.weights
    )
    if settings.deterministic:
        return 1 / ratio, jnp.zeros(())
    return 1 / ratio, dependence.p_value(points, population.distances)


def _next_tolerance(settings: Settings, generation: Generation, distances: Array) -> Array:
    tolerance = jnp.asarray(settings.schedule.next_tolerance(generation), float)
    if settings.is_fixed:
        return tolerance
    # Where distances tie, a quantile can stay where it is.
    next_below = jnp.max(jnp.where(distances < generation.tolerance, distances, 0))
    tolerance = jnp.where(tolerance < generation.tolerance, jnp.maximum(tolerance, 0), next_below)
    for stop in settings.stops_of(stopping.Tolerance):
        tolerance = jnp.maximum(tolerance, stop.target)
    return tolerance


def _stop_code(
    settings: Settings, generation: Generation, distances: Array, memory: Array
) -> tuple[Array, Array]:
    checks = [stop._check(generation, memory[i]) for i, stop in enumerate(settings.stops)]
    # A stop that may be deferred must not hide one that may not.
    order = sorted(range(len(checks)), key=lambda i: settings.stops[i]._wanted_ess > 0)
    met = {len(ENGINE_REASONS) + 1 + i: checks[i][0] for i in order}
    if settings.is_fixed:
        engine = {"schedule_end": generation.number >= len(settings.schedule.tolerances)}  # type: ignore[attr-defined]
    else:
        engine = {
            "exact_match": generation.tolerance == 0,
            "tolerance_floor": distances.min() >= generation.tolerance,
        }
    met |= {ENGINE_REASONS.index(reason) + 1: is_met for reason, is_met in engine.items()}
    code = jnp.int32(0)
    for candidate, is_met in reversed(met.items()):
        code = jnp.where(is_met, candidate, code)
    return code, jnp.array([remembered for _, remembered in checks], float)


def _describe(
    settings: Settings, state: State, population: Population, report: Report
) -> Generation:
    """What strategies are shown of a generation that `state` does not hold yet."""
    size, is_first = settings.num_particles, report.number == 1

    def if_first(first: Population, later: Population) -> Population:
        return jax.tree.map(lambda a, b: jnp.where(is_first, a, b), first, later)

    prior_draws = Particles(state.pending.particles.rows[:size])
    previous = if_first(prior_draws.population(settings.dimension), state.population)
    stored_first = Particles(state.archive.particles.rows[0])
    quantile, independence = _measure_change(settings, population, previous, report.tolerance)
    return Generation(
        number=report.number,
        tolerance=report.tolerance,
        population=population,
        previous=previous,
        first=if_first(population, stored_first.population(settings.dimension)),
        acceptance_rate=report.acceptance_rate,
        num_simulations=state.past_simulations + state.pending.tally.simulations,
        log_evidence=report.log_evidence,
        quantile=quantile,
        independence=independence,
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


def close(settings: Settings, state: State, fit_key: Array) -> State:
    """Weigh the complete generation, test the stops, and open the next generation."""
    particles, population, report, num_draws = _weigh(settings, state)
    generation = _describe(settings, state, population, report)
    # With the first generation's spare draws, which may hold the only ones below a tie.
    distances = state.pending.particles.distances
    stop_code, stop_memory = _stop_code(settings, generation, distances, state.stop_memory)
    state = state._replace(
        population=population,
        report=report._replace(quantile=generation.quantile),
        archive=state.archive.add(report.number == 1, particles, num_draws, state.proposal),
        stop_memory=stop_memory,
        past_simulations=generation.num_simulations,
        stop_code=jnp.where(stop_code > 0, stop_code, state.deferred_code),
    )
    repeats = _needs_more(settings, state)
    tolerance = jnp.where(
        repeats, report.tolerance, _next_tolerance(settings, generation, distances)
    )
    proposal = jax.lax.cond(
        state.done & ~repeats,
        lambda: state.proposal,
        lambda: settings.kernel.fit(fit_key, population, tolerance),
    )
    pending = state.pending._replace(
        number=report.number + 1,
        tolerance=tolerance,
        min_draws=jnp.int32(0),
        hopeless_rate=jnp.array(settings.hopeless_rate(is_first=False), jnp.result_type(float)),
        counts=no_counts(),
    )
    return state._replace(
        pending=pending,
        proposal=proposal,
        deferred_code=jnp.where(repeats, state.stop_code, 0),
        num_repeats=state.num_repeats + repeats,
        stop_code=jnp.where(repeats, 0, state.stop_code),
    )


def finalize(settings: Settings, state: State) -> Sample:
    """The weighted sample of the last complete generation."""
    report, archive = state.report, state.archive
    if settings.recycle:
        particles, shares, log_evidence, error = recycling.recycle(
            archive, settings.kernel, report.tolerance, settings.dimension
        )
        return Sample(particles.values(settings.dimension), shares, log_evidence, error)
    shares = state.population.weights
    num_draws = archive.num_draws[jnp.where(report.number == 1, 0, 1)]
    error = recycling.evidence_error(shares[None], num_draws[None])
    return Sample(state.population.values, shares, report.log_evidence, error)


PMC = Algorithm(init, source, absorb, close, finalize)
