"""How the centres of a batch of draws share the processor.

Under plain `vmap`, every centre would wait for the batch's busiest, with a state far too large for
the cache. So the centres of all draws are pooled, sorted by their expected work, and run in groups.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jabc.models._day_care_events import Centres, survey

# With many more, XLA splits single steps between threads, which halves the speed.
_LANES = 256


def _expected_work(centres: Centres) -> Array:
    """Roughly the steps per unit of time, from the equilibrium. It affects nothing but speed."""
    spread = centres.transmission * centres.num_children
    excess = spread + centres.importation - 1
    force = (excess + jnp.sqrt(excess**2 + 4 * centres.importation)) / 2
    extra = centres.coinfection * force
    return centres.num_children * force / (1 + force) * (1 + extra + 1.3 * jnp.sqrt(extra))


def _in_groups(run: Callable[[Centres], Array], centres: Centres) -> Array:
    order = jnp.argsort(-_expected_work(centres))
    groups = jnp.pad(order, (0, -order.size % _LANES), mode="edge").reshape(-1, _LANES)
    results = lax.map(run, jax.tree.map(lambda field: field[groups], centres))
    return results.reshape(-1, *results.shape[2:])[jnp.argsort(order)]


@functools.cache
def pooled_survey(num_slots: int, num_sampled: int) -> Callable[[Centres, Array], Array]:
    """`survey` for these sizes, with a rule for `vmap`. A lane never affects another's result."""

    @jax.custom_batching.custom_vmap
    def pooled(centres: Centres, community: Array) -> Array:
        def run(group: Centres) -> Array:
            return survey(group, community, num_slots, num_sampled)

        # An accelerator needs all the lanes at once.
        return lax.platform_dependent(centres, cpu=functools.partial(_in_groups, run), default=run)

    @pooled.def_vmap
    def pool(size: int, is_batched: Any, centres: Centres, community: Array) -> tuple[Array, bool]:
        centres = jax.tree.map(
            lambda field: jnp.broadcast_to(field, (size, field.shape[-1])), centres
        )
        if is_batched[1]:
            return lax.map(lambda draw: pooled(*draw), (centres, community)), True
        results = pooled(jax.tree.map(jnp.ravel, centres), community)
        return results.reshape(*centres.num_children.shape, *results.shape[1:]), True

    return pooled
