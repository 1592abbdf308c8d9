"""Everything that adapts in a run with MCMC moves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc.core import generation
from jabc.core.algorithm import Report
from jabc.core.generation import Particles, Pending
from jabc.core.model import Problem
from jabc.core.population import Population
from jabc.samplers import smc_sweep
from jabc.samplers.pmc import first_pending
from jabc.samplers.smc_chains import Chains
from jabc.samplers.smc_settings import Settings
from jabc.samplers.smc_stage import Stage
from jabc.samplers.smc_sweep import Plan, Walkers


class Evidence(NamedTuple):
    log: Array
    variance: Array


class State(NamedTuple):
    """`population`, `report`, `correlation` and `error` are the last complete generation's."""

    salt: Array
    observed_summary: Any
    pending: Pending
    # The tally of the generation's earlier rounds, and its next tolerance.
    earlier_counts: Array
    goal: Array
    walkers: Walkers
    plan: Plan
    stage: Stage
    num_idle_stages: Array
    evidence: Evidence
    first: Particles
    population: Population
    report: Report
    correlation: Array
    error: Array
    # Whether the round that was closed last completed a generation.
    has_news: Array
    chains: Chains
    stop_memory: Array
    past_simulations: Array
    stop_code: Array

    @property
    def done(self) -> Array:
        return self.stop_code > 0


def init(problem: Problem, settings: Settings, key: Array, observed: Any) -> State:
    size = settings.num_particles
    pending = first_pending(problem.prior, settings, settings.sweep_size)
    blank = pending.particles.take(slice(size))
    walkers = Walkers.of(blank, settings.simulations_per_particle)
    population = blank.population(settings.dimension)
    shapes = jax.eval_shape(lambda: smc_sweep.fit(settings, key, population, pending.tolerance))
    fitted = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return State(
        salt=generation.salt_of(key),
        observed_summary=jax.tree.map(jnp.asarray, problem.summary(observed)),
        pending=pending,
        earlier_counts=generation.no_counts(),
        goal=pending.tolerance,
        walkers=walkers,
        plan=Plan(blank, jnp.zeros(size), jnp.zeros(size, jnp.int32)),
        stage=Stage.begin(settings, walkers, fitted, jnp.zeros(size, bool)),
        num_idle_stages=jnp.int32(0),
        evidence=Evidence(jnp.zeros(()), jnp.zeros(())),
        first=blank,
        population=population,
        report=Report.none(settings.distance_shape),
        correlation=jnp.zeros(()),
        error=jnp.zeros(()),
        has_news=jnp.array(False),
        chains=Chains.empty(settings),
        stop_memory=jnp.full(len(settings.stops), jnp.nan, float),
        past_simulations=jnp.zeros(()),
        stop_code=jnp.int32(0),
    )
