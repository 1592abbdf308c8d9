"""Rejection ABC: a single generation, drawn from the prior."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.arguments import (
    require_room,
    require_room_for_features,
    standard_promotion,
    whole_number,
)
from jabc._util.errors import JabcError
from jabc.backends.batching import choose_batch_size
from jabc.backends.mesh import DeviceMesh
from jabc.core import generation, tolerances
from jabc.core.algorithm import Algorithm, Report, Sample
from jabc.core.generation import MAX_PROPOSALS, STALL_RATE, Batch, Columns, Particles, Pending
from jabc.core.learners import Adjustment
from jabc.core.model import Model, problem_of
from jabc.core.population import Population
from jabc.core.prior import Prior
from jabc.core.tracing import Signature
from jabc.engine.driver import Budget
from jabc.engine.launch import Execution, Plan, launch
from jabc.learned.learner import Learner
from jabc.numerics import weights
from jabc.results.posterior import Posterior


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """With `num_draws` zero the tolerance is given; otherwise it is found, from infinity down."""

    num_particles: int
    columns: Columns = dataclasses.field(metadata={"static": True})
    # How many draws are held at once.
    capacity: int
    finds_tolerance: bool
    tolerance: Any
    num_draws: Any
    stall_rate: float

    @property
    def reasons(self) -> tuple[str, ...]:
        return ("max_simulations" if self.finds_tolerance else "target_tolerance",)

    @property
    def hopeless_reason(self) -> str:
        return "stalled"

    def describe(self) -> dict[str, Any]:
        return {"sampler": "rejection", "num_particles": self.num_particles}


class State(NamedTuple):
    salt: Array
    pending: Pending
    population: Population
    report: Report
    stop_code: Array


def init(settings: Settings, key: Array) -> State:
    size = settings.num_particles
    room = Particles.empty(settings.capacity, settings.columns)
    return State(
        salt=generation.salt_of(key),
        pending=Pending.first(
            room, settings.tolerance, size, settings.num_draws, settings.stall_rate
        ),
        population=room.take(slice(size)).population(),
        report=Report.none(settings.columns.score_shape),
        stop_code=jnp.int32(0),
    )


def propose(prior: Prior, settings: Settings, keys: Array, state: State, indices: Array) -> Batch:
    return generation.propose(prior, generation.FROM_PRIOR, keys[0], state.pending, indices)


def _prune(pending: Pending) -> Pending:
    """Lower the tolerance to the best so far, keeping every draw that can still be chosen."""
    distances, tally = pending.particles.scores, pending.tally
    is_filled = jnp.arange(distances.size) < tally.accepted
    tolerance = weights.value_at_weight(distances, is_filled, pending.needed)
    is_within = is_filled & (distances <= tolerance)
    keep = is_within & ((distances < tolerance) | (jnp.cumsum(is_within) <= pending.needed))
    dropped = jnp.where(tolerance == pending.tolerance, tally.dropped, 0)
    tally = tally._replace(accepted=keep.sum(), dropped=dropped + (is_within & ~keep).sum())
    return pending._replace(
        tolerance=tolerance,
        particles=generation.compact(pending.particles, keep, distances.size),
        counts=jnp.array(tally, jnp.int32),
    )


def _absorb_and_prune(
    pending: Pending, batch: Batch, distances: Array, count: Any = None
) -> Pending:
    """Memory stays the same however many draws are rejected."""
    is_full = pending.tally.accepted + len(distances) > len(pending.particles.rows)
    pending = jax.lax.cond(is_full, _prune, lambda same: same, pending)
    return generation.absorb(pending, batch, distances, count)


def close(settings: Settings, state: State, fit_key: Array) -> State:
    pending, size = state.pending, settings.num_particles
    particles, tolerance, num_within = pending.particles, pending.tolerance, pending.tally.accepted
    if settings.finds_tolerance:
        particles, tolerance, num_within = generation.select_best(pending, size)
        num_within += jnp.where(jnp.all(tolerance == pending.tolerance), pending.tally.dropped, 0)
    rate = num_within.astype(float) / pending.tally.used
    report = Report.none()._replace(
        number=pending.number,
        tolerance=tolerance,
        acceptance_rate=rate,
        ess=jnp.asarray(size, float),
        log_evidence=jnp.log(rate),
    )
    population = particles.population()
    if particles.features is not None:
        state = state._replace(pending=pending._replace(particles=particles))
    return state._replace(population=population, report=report, stop_code=jnp.int32(1))


def finalize(settings: Settings, state: State) -> Sample:
    rate = state.report.acceptance_rate
    error = jnp.sqrt((1 - rate) / (rate * state.pending.tally.used))
    population, features = state.population, state.pending.particles.features
    kept = () if features is None else (features, population.distances)
    return Sample(population.values, population.weights, jnp.log(rate), error, *kept)


KEEPING_ALL = Algorithm(init, propose, generation.absorb, close, finalize)
PRUNING = KEEPING_ALL._replace(absorb=_absorb_and_prune)


@standard_promotion()
def rejection(
    key: Array,
    model: Model,
    observed: Any,
    *,
    num_particles: int = 1000,
    tolerance: float | Sequence[float] | None = None,
    num_simulations: int | None = None,
    adjust: Adjustment | None = None,
    max_simulations: int | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Plain ABC: draw from the prior, and keep the draws whose data lie close to the observed.

    Give exactly one of `tolerance` and `num_simulations`.

    Args:
        key: A JAX random key.
        model: The prior and the simulator.
        observed: Raw data, shaped as the simulator's output.
        num_particles: How many draws are kept.
        tolerance: Draw until `num_particles` lie within this distance.
        num_simulations: Make this many draws, and keep the closest `num_particles`. Those that a
            summary or a distance is fitted on are made besides.
        adjust, max_simulations, max_seconds, batch_size, devices, progress: As for `pmc`.

    Returns:
        A `Posterior` of equal weights, unless it was adjusted.

    Example:
        >>> import jax, jabc
        >>> model = jabc.models.normal_mean()
        >>> posterior = jabc.rejection(jax.random.key(0), model, model.observed, tolerance=0.1)
        >>> print(f"{posterior.std()['mu']:.1f}", round(posterior.ess))
        0.2 1000
    """
    if (tolerance is None) == (num_simulations is None):
        raise JabcError("Give rejection exactly one of tolerance and num_simulations.")
    problem, count = (
        problem_of(model, allows_learners=True),
        whole_number("num_particles", num_particles),
    )
    budget, mesh = Budget.of(max_simulations, max_seconds), DeviceMesh.of(devices)
    if num_simulations is None:
        tolerance, num_draws = tolerances.checked("tolerance", tolerance), 0
    else:
        tolerance, num_draws = math.inf, whole_number("num_simulations", num_simulations, count)
        if num_draws > MAX_PROPOSALS:
            raise JabcError(f"num_simulations is limited to {MAX_PROPOSALS:,}; use pmc instead.")

    def plan(signature: Signature) -> Plan:
        tolerances.require_shape("tolerance", tolerance, signature.distance_shape)
        # Vectors of distances are compared by their ranks, which need all the draws.
        prunes = num_draws > 0 and not signature.distance_shape
        require_room(problem.prior.num_values, count if prunes else max(count, num_draws))
        # A host back end stops at the last draw by itself, and its retries need room.
        limit = num_draws if num_draws and not problem.is_on_host else budget.max_simulations
        size = choose_batch_size(batch_size, count, signature, mesh, limit, num_draws)
        settings = Settings(
            num_particles=count,
            columns=Columns.of(problem.prior, signature),
            capacity=4 * count + size if prunes else max(count, num_draws),
            finds_tolerance=num_draws > 0,
            tolerance=tolerance,
            num_draws=np.int32(num_draws),
            stall_rate=0.0 if budget.is_limited else STALL_RATE,
        )
        require_room_for_features(settings.capacity, signature.num_features)
        algorithm = PRUNING if prunes else KEEPING_ALL
        return Plan(algorithm, settings, size, max(count, num_draws), exact_draws=num_draws)

    learner = Learner.of(model, problem, observed, adjust, keeps_features=True)
    return launch(key, problem, observed, plan, Execution(budget, mesh, None, progress), learner)
