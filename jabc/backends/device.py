"""Simulations inside one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jabc.core.generation import Batch, Pending, Source, propose
from jabc.core.model import Problem


def fill(
    problem: Problem,
    observed_summary: Any,
    source: Source,
    absorb: Callable[[Pending, Batch, Array], Pending],
    keys: Array,
    pending: Pending,
    batch_size: int,
    max_batches: Array | int,
) -> Pending:
    """Propose, simulate and absorb, until the generation ends or `max_batches` have run."""
    simulate = jax.vmap(problem.simulate_distance, (0, 0, None))

    def run_batch(carry: tuple[Array, Pending]) -> tuple[Array, Pending]:
        count, pending = carry
        indices = pending.tally.used + jnp.arange(batch_size, dtype=jnp.int32)
        batch, simulator_keys = propose(problem.prior, source, keys, pending, indices)
        params = problem.prior.unflatten(batch.values)
        return count + 1, absorb(pending, batch, simulate(simulator_keys, params, observed_summary))

    def goes_on(carry: tuple[Array, Pending]) -> Array:
        count, pending = carry
        return (count < max_batches) & ~pending.is_complete & ~pending.is_hopeless

    return jax.lax.while_loop(goes_on, run_batch, (jnp.zeros((), jnp.int32), pending))[1]
