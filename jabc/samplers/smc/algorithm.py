"""The ABC sampler of Del Moral, Doucet and Jasra (2012) as pure functions of a state.

The first round draws from the prior, as in `pmc`. Each later one is a sweep of MCMC moves. A stage
is the sweeps at one tolerance, and a generation the stages that reach the schedule's next one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc._util import streams
from jabc._util.stored import stored
from jabc.core import generation
from jabc.core.algorithm import Algorithm, Report, Sample
from jabc.core.generation import Batch, Particles, Pending, Source, Tally
from jabc.core.population import Generation, Population
from jabc.core.prior import Prior
from jabc.core.residuals import Scaling
from jabc.numerics import weights
from jabc.samplers.sequential import adaptation
from jabc.samplers.smc import moves
from jabc.samplers.smc.moves import Chains, Stage, Sweep, Walkers
from jabc.samplers.smc.settings import Settings

# A step that would keep less of the effective sample size is bridged by steps that keep more.
_LEAST_SHARE, _BRIDGE_SHARE = 0.1, 0.2
# Stages in a row in which no particle came below the tolerance.
_MAX_IDLE_STAGES = 30


@stored("log variance")
class Evidence(NamedTuple):
    log: Array
    variance: Array


@stored(
    "salt pending earlier_counts goal walkers stage num_idle_stages evidence first population"
    " report correlation error chains stop_memory past_simulations stop_code latest",
    plan="sweep",
    has_news="has_ended_generation",
)
class State(NamedTuple):
    """`population`, `report`, `correlation` and `error` are the last complete generation's."""

    salt: Array
    pending: Pending
    # The tally of the generation's earlier rounds, and its next tolerance.
    earlier_counts: Array
    goal: Array
    walkers: Walkers
    sweep: Sweep
    stage: Stage
    num_idle_stages: Array
    evidence: Evidence
    first: Particles
    population: Population
    report: Report
    correlation: Array
    error: Array
    # Whether the round that was closed last completed a generation.
    has_ended_generation: Array
    chains: Chains
    stop_memory: Array
    past_simulations: Array
    stop_code: Array
    # The population with its residuals, if the run keeps them.
    latest: Particles | None

    @property
    def done(self) -> Array:
        return self.stop_code > 0


def init(settings: Settings, key: Array) -> State:
    size = settings.num_particles
    pending = settings.first_generation(settings.sweep_size)
    blank = pending.particles.take(slice(size))
    walkers = Walkers.of(blank, settings.simulations_per_particle)
    population = blank.population()
    shapes = jax.eval_shape(lambda: moves.fit(settings, key, population, pending.tolerance))
    fitted = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return State(
        salt=generation.salt_of(key),
        pending=pending,
        earlier_counts=generation.no_counts(),
        goal=pending.tolerance,
        walkers=walkers,
        sweep=Sweep(blank, jnp.zeros(size), jnp.zeros(size, jnp.int32)),
        stage=Stage.begin(settings, walkers, fitted, jnp.zeros(size, bool)),
        num_idle_stages=jnp.int32(0),
        evidence=Evidence(jnp.zeros(()), jnp.zeros(())),
        first=blank,
        population=population,
        report=Report.none(settings.distance_shape, pending.scaling),
        correlation=jnp.zeros(()),
        error=jnp.zeros(()),
        has_ended_generation=jnp.array(False),
        chains=Chains.empty(settings),
        stop_memory=jnp.full(len(settings.stops), jnp.nan, float),
        past_simulations=jnp.zeros(()),
        stop_code=jnp.int32(0),
        latest=blank if settings.columns.has_residuals else None,
    )


def propose(prior: Prior, settings: Settings, keys: Array, state: State, indices: Array) -> Batch:
    """Draws from the prior in the first round, and then the candidates that `close` planned."""
    source = Source(None, None, None, settings.kernel.unconstrained)
    return jax.lax.cond(
        state.pending.number == 1,
        lambda: generation.propose(prior, source, keys[0], state.pending, indices),
        lambda: state.sweep.batch(settings, indices),
    )


def absorb(pending: Pending, batch: Batch, distances: Array, count: Any = None) -> Pending:
    return generation.absorb(pending, batch, distances, count, by_index=pending.number > 1)


def _take_prior_draws(settings: Settings, state: State) -> State:
    pending, size = state.pending, settings.num_particles
    first, tolerance = pending.particles.take(slice(size)), pending.tolerance
    tally = pending.tally
    prior_draws = first.population()
    if not settings.is_fixed:
        least = adaptation.target_of(settings) if settings.num_samples else 0
        first, tolerance, num_within = generation.select_best(pending, size, least)
        tally = tally._replace(accepted=num_within)
    rate = tally.accepted.astype(float) / tally.proposals
    return state._replace(
        pending=pending._replace(tolerance=tolerance, counts=jnp.array(tally, jnp.int32)),
        goal=tolerance,
        walkers=Walkers.of(first, settings.simulations_per_particle),
        stage=state.stage._replace(hits=first, correlations=0 * state.stage.correlations),
        evidence=Evidence(jnp.log(rate), (1 - rate) / tally.accepted),
        first=first,
        population=prior_draws,
    )


def _take_sweep(settings: Settings, state: State) -> State:
    pending, walkers = state.pending, state.walkers
    candidates = moves.outcome(settings, state.sweep, pending)
    is_taken = candidates.counts(pending.tolerance) > state.sweep.thresholds
    moved = moves.accept(walkers, candidates, is_taken)
    stage = state.stage.after(moved, candidates, is_taken, state.sweep.size, pending.tolerance)
    return state._replace(walkers=moved, stage=stage)


def _take_further_simulations(settings: Settings, state: State) -> State:
    """A particle of the first generation keeps its hit, and gains M − 1 other simulations."""
    distances = moves.outcome(settings, state.sweep, state.pending).distances
    distances = distances.at[:, 0].set(state.walkers.distances[:, 0])
    return state._replace(walkers=state.walkers._replace(distances=distances))


def _is_at_target(settings: Settings, tolerance: Array) -> Array:
    return (settings.num_samples > 0) & jnp.all(tolerance <= adaptation.target_of(settings))


def _end_generation(settings: Settings, state: State) -> State:
    walkers, tolerance = state.walkers, state.pending.tolerance
    population, tally = walkers.population(tolerance), Tally(*state.earlier_counts)
    report = state.report._replace(
        number=state.report.number + 1,
        tolerance=tolerance,
        acceptance_rate=tally.accepted.astype(float) / tally.used,
        ess=weights.effective_size(population.weights),
        log_evidence=state.evidence.log,
        scaling=state.pending.scaling,
    )
    described = Generation(
        number=report.number,
        tolerance=tolerance,
        population=population,
        previous=state.population,
        first=state.first.population(),
        acceptance_rate=report.acceptance_rate,
        num_simulations=state.past_simulations,
        log_evidence=report.log_evidence,
        quantile=report.quantile,
        independence=report.quantile,
        deterministic=settings.deterministic,
        summary_size=settings.summary_size,
        repeats=walkers.distances,
    )
    # The round's spare draws may hold the only ones below a tie.
    seen = jnp.concatenate(
        [walkers.distances.reshape(-1, *tolerance.shape), state.pending.particles.scores]
    )
    distinct = state.stage.hits.population()
    decision = adaptation.decide(settings, described, seen, distinct, state.stop_memory)
    return state._replace(
        earlier_counts=generation.no_counts(),
        goal=decision.next_tolerance,
        population=population,
        report=report._replace(quantile=decision.quantile),
        correlation=state.stage.correlations.max(),
        error=jnp.sqrt(state.evidence.variance),
        has_ended_generation=jnp.array(True),
        stop_memory=decision.stop_memory,
        stop_code=decision.stop_code,
        latest=state.latest and walkers.sample(tolerance),
    )


def _keep_chain_sample(settings: Settings, state: State) -> State:
    """The first stage at the target only tunes the thinning; each later one gives a sample."""
    chains, stage, walkers = state.chains, state.stage, state.walkers
    chains = jax.lax.cond(
        chains.thinning > 0,
        lambda: chains.add(walkers, stage.has_moved),
        lambda: chains._replace(thinning=stage.num_sweeps),
    )
    is_finished = chains.num_kept >= settings.num_samples
    return state._replace(
        chains=chains,
        goal=state.pending.tolerance,
        stop_code=jnp.where(is_finished, state.stop_code, 0),
    )


def _give_up_if(settings: Settings, state: State, is_hopeless: Array, reason: str) -> State:
    code = settings.reasons.index(reason) + 1
    return state._replace(stop_code=jnp.where(is_hopeless & ~state.done, code, state.stop_code))


def _begin_stage(settings: Settings, state: State, key: Array) -> State:
    """Lower the tolerance, reweigh, resample, and fit the move."""
    walkers, old = state.walkers, state.pending.tolerance
    population = walkers.population(old)
    merged = population.weights

    def survival(tolerance: Array) -> Array:
        return walkers.counts(tolerance) / walkers.counts(old)

    kept = weights.effective_size(merged * survival(state.goal)) / weights.effective_size(merged)
    bridge = adaptation.tolerance_keeping(settings, population, old, _BRIDGE_SHARE)
    tolerance = jnp.where(kept < _LEAST_SHARE, jnp.maximum(state.goal, bridge), state.goal)
    is_stuck = jnp.all(tolerance >= old) & jnp.any(old > state.goal)
    is_idle = is_stuck | ~jnp.any(survival(tolerance) > 0)
    tolerance = jnp.where(is_idle, old, tolerance)
    ratios = survival(tolerance)
    mean = ratios.mean()
    evidence = Evidence(
        # The populations that had no survivor count too.
        state.evidence.log + jnp.log(mean / jnp.where(is_idle, 1, 1 + state.num_idle_stages)),
        state.evidence.variance + jnp.sum((merged * (ratios / mean - 1)) ** 2),
    )
    state = _resample(settings, state, walkers.population(old), ratios, tolerance, key)
    state = state._replace(
        num_idle_stages=jnp.where(is_idle, state.num_idle_stages + 1, 0), evidence=evidence
    )
    return _give_up_if(settings, state, state.num_idle_stages > _MAX_IDLE_STAGES, "stalled")


def _resample(
    settings: Settings,
    state: State,
    population: Population,
    ratios: Array,
    tolerance: Array,
    key: Array,
) -> State:
    """Fit the move to the population, and resample its walkers by their weights' ratios."""
    fit_key, resampling_key = jax.random.split(key)
    fitted = moves.fit(settings, fit_key, population, tolerance)
    walkers, ancestors = state.walkers.resample(resampling_key, ratios / ratios.sum())
    sides = state.walkers.originals[ancestors] >= settings.num_particles // 2
    return state._replace(
        pending=state.pending._replace(tolerance=tolerance),
        walkers=walkers,
        stage=Stage.begin(settings, walkers, fitted, sides),
    )


def _if(
    condition: Array,
    change: Callable[..., State],
    settings: Settings,
    state: State,
    *arguments: Any,
) -> State:
    return jax.lax.cond(condition, lambda: change(settings, state, *arguments), lambda: state)


def _continue_chains(settings: Settings, state: State) -> State:
    stage = Stage.begin(settings, state.walkers, state.stage.fitted, state.stage.sides)
    return state._replace(stage=stage)


def _end_stage(settings: Settings, state: State, key: Array) -> State:
    tolerance = state.pending.tolerance
    state = _if(jnp.all(tolerance <= state.goal), _end_generation, settings, state)
    if settings.num_samples:
        state = _if(_is_at_target(settings, tolerance), _keep_chain_sample, settings, state)
        state = _if(state.chains.thinning > 0, _continue_chains, settings, state)
    return _if(~state.done & (state.chains.thinning == 0), _begin_stage, settings, state, key)


def close(settings: Settings, state: State, fit_key: Array) -> State:
    """Take in the round's simulations, end the stage if it is over, and plan the next sweep."""
    number, has_repeats = state.pending.number, settings.simulations_per_particle > 1
    steps = [_take_prior_draws, *[_take_further_simulations] * has_repeats, _take_sweep]
    state = jax.lax.switch(number - 1, [lambda s, f=f: f(settings, s) for f in steps], state)
    state = state._replace(
        earlier_counts=state.earlier_counts + state.pending.counts,
        past_simulations=state.past_simulations + state.pending.tally.simulations,
        has_ended_generation=jnp.array(False),
    )
    stage, thinning = state.stage, state.chains.thinning
    is_mixed = stage.is_over(
        settings, state.walkers, _is_at_target(settings, state.pending.tolerance)
    )
    is_over = jnp.where(thinning > 0, stage.num_sweeps >= thinning, is_mixed)
    is_too_long = Tally(*state.earlier_counts).simulations > generation.MAX_PROPOSALS
    is_hopeless = stage.is_hopeless(settings) | is_too_long
    is_over = jnp.where(number < len(steps), number == len(steps) - 1, is_over)
    state = _give_up_if(settings, state, ~is_over & is_hopeless, settings.hopeless_reason)
    stage_key, sweep_key = streams.derive(fit_key, jnp.arange(2))
    state = _if(is_over, _end_stage, settings, state, stage_key)
    return _plan_round(settings, state, number + 1, sweep_key)


def _plan_round(settings: Settings, state: State, number: Array, key: Array) -> State:
    walkers, stage, pending = state.walkers, state.stage, state.pending
    plan = moves.plan(settings, key, walkers, stage.fitted, stage.sides, pending.tolerance)
    if settings.simulations_per_particle > 1:
        again = Sweep.of(walkers.particles, jnp.zeros(settings.num_particles))
        plan = jax.tree.map(lambda a, b: jnp.where(number == 2, a, b), again, plan)
    pending = pending._replace(
        number=number,
        needed=jnp.int32(0),
        # A finished run must not pass for a complete round.
        min_draws=jnp.where(state.done, 1, plan.size * settings.simulations_per_particle),
        hopeless_rate=jnp.zeros_like(pending.hopeless_rate),
        particles=Particles.empty(len(pending.particles.rows), settings.columns),
        counts=generation.no_counts(),
    )
    return state._replace(pending=pending, sweep=plan)


def tighten(
    settings: Settings, state: State, scaling: Scaling | None, tolerance: Array, key: Array
) -> State:
    """Go on to this tolerance, whatever `close` decided. The stops forget what they have seen.

    Of a particle's several simulations, only the one whose residuals it keeps lasts until it moves.
    """
    particles, shares = latest_particles(state).scaled(scaling), state.population.weights
    population, survives = particles.population(shares), particles.scores <= tolerance
    mean = jnp.sum(shares * survives)
    variance = state.error**2 + jnp.sum((shares * (survives / mean - 1)) ** 2)
    state = state._replace(
        pending=state.pending._replace(scaling=scaling),
        goal=tolerance,
        walkers=Walkers.of(particles, settings.simulations_per_particle),
        num_idle_stages=jnp.int32(0),
        evidence=Evidence(state.report.log_evidence + jnp.log(mean), variance),
        population=population,
        stop_memory=jnp.full_like(state.stop_memory, jnp.nan),
        stop_code=jnp.int32(0),
    )
    stage_key, sweep_key = streams.derive(key, jnp.arange(2))
    state = _resample(settings, state, population, shares * survives, tolerance, stage_key)
    return _plan_round(settings, state, state.pending.number, sweep_key)


def finalize(settings: Settings, state: State) -> Sample:
    """Copies of a particle are one row, with their weights added."""
    values, shares = state.population.values, state.population.weights
    if settings.num_samples:
        counts, has_samples = state.chains.counts, state.chains.num_kept > 0
        padding = counts.size - shares.size
        values = jnp.where(
            has_samples, state.chains.values, jnp.pad(values, ((0, padding), (0, 0)))
        )
        shares = jnp.where(has_samples, counts / counts.sum(), jnp.pad(shares, (0, padding)))
    elif (latest := state.latest) is not None:
        figures = state.report.log_evidence, state.error
        return Sample(values, shares, *figures, latest.features, latest.scores)
    return Sample(values, shares, state.report.log_evidence, state.error)


def first_particles(state: State) -> Particles:
    return state.first


def latest_particles(state: State) -> Particles:
    assert state.latest is not None
    return state.latest


SMC = Algorithm(
    init,
    propose,
    absorb,
    close,
    finalize,
    first_particles,
    latest_particles=latest_particles,
    tighten=tighten,
    is_slow_to_compile=True,
)
