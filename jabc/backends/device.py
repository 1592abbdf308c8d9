"""Simulations inside one compiled loop, on one device or spread over a mesh."""

import functools
import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.backends.base import Backend, Step
from jabc.backends.mesh import DeviceMesh
from jabc.compilation.cache import jit
from jabc.core.algorithm import Job, State
from jabc.core.generation import Batch, Pending, Tally, generation_keys
from jabc.core.measure import Measure


class Layout(NamedTuple):
    """What is static about the loop."""

    batch_size: int
    mesh: DeviceMesh | None = None


def _simulate(indices: Array, shared: tuple[Job, Array, State]) -> tuple[Batch, Array]:
    job, keys, state = shared
    problem = job.problem.open()
    batch, simulator_keys = job.propose(keys, state, indices)
    params = problem.prior.unflatten(batch.values)
    columns = state.pending.particles.columns
    score = functools.partial(problem.score, num_residuals=columns.num_residuals)
    # Always true. A branch keeps XLA from copying the simulator into each use of its result.
    return batch, jax.lax.cond(
        state.pending.number > 0,
        lambda: jax.vmap(score, (0, 0, None))(simulator_keys, params, job.observed),
        lambda: jnp.zeros((indices.size, *columns.simulated_shape)),
    )


def fill(
    layout: Layout, job: Job, state: State, measure: Measure | None, max_batches: Any
) -> tuple[Pending, Array]:
    """Propose, simulate and absorb, until the generation ends or `max_batches` have run.

    Also returns the key for closing this generation.
    """
    keys = generation_keys(job.key, state.salt, state.pending.number)
    simulate = _simulate if layout.mesh is None else layout.mesh.spread(_simulate)

    def run_batch(carry: tuple[Array, Pending]) -> tuple[Array, Pending]:
        count, pending = carry
        indices = pending.tally.used + jnp.arange(layout.batch_size, dtype=jnp.int32)
        batch, scores = simulate(indices, (job, keys, state))
        return count + 1, job.absorb(pending, batch, scores, measure)

    def goes_on(carry: tuple[Array, Pending]) -> Array:
        count, pending = carry
        return (count < max_batches) & ~pending.is_complete & ~pending.is_hopeless

    start = jnp.zeros((), jnp.int32), state.pending
    return jax.lax.while_loop(goes_on, run_batch, start)[1], keys[2]


@functools.partial(jit, static_argnums=0)
def _advance(layout: Layout, *arguments: Any) -> tuple[Pending, Array, Array]:
    pending, fit_key = fill(layout, *arguments)
    return pending, fit_key, pending.status


class DeviceBackend(Backend):
    def __init__(self, job: Job, batch_size: int, mesh: DeviceMesh | None) -> None:
        if mesh is not None:
            batch_size = max(batch_size // len(mesh.devices), 1) * len(mesh.devices)
        self._layout = Layout(batch_size, mesh)
        self._job, self._placed_job = job, self._place(job)
        self._seconds_per_batch = math.inf

    def _place(self, tree: Any) -> Any:
        return tree if self._layout.mesh is None else self._layout.mesh.replicate(tree)

    def programs(self, state: State, measure: Measure | None) -> list[tuple[jit, tuple[Any, ...]]]:
        return [(_advance, (self._layout, self._placed_job, *self._place((state, measure)), 0))]

    def agree(self, value: float) -> float:
        return value if self._layout.mesh is None else self._layout.mesh.agree(value)

    def advance(
        self, state: State, measure: Measure | None, max_simulations: float, seconds: float
    ) -> Step | None:
        layout, before = self._layout, Tally.of(state.pending.counts)
        max_batches = int(self.agree(min(max(1, seconds / self._seconds_per_batch), 2**20)))
        if max_simulations >= layout.batch_size:
            max_batches = int(min(max_batches, max_simulations / layout.batch_size))
        elif max_simulations >= 1 and int(state.pending.number) == 1:
            # A smaller batch must be compiled, which pays only if there is no population yet.
            layout, max_batches = Layout(int(max_simulations)), 1
        else:
            return None
        started = time.monotonic()
        if layout.mesh is None:
            pending, fit_key, status = _advance(layout, self._job, state, measure, max_batches)
        else:
            spread = _advance(layout, self._placed_job, *self._place((state, measure)), max_batches)
            pending, fit_key, status = layout.mesh.local(spread)
        *counts, is_complete, is_hopeless = np.asarray(status).tolist()
        tally = Tally(*counts)
        num_batches = max((tally.simulations - before.simulations) // layout.batch_size, 1)
        self._seconds_per_batch = max((time.monotonic() - started) / num_batches, 1e-6)
        return Step(state._replace(pending=pending), tally, is_complete, is_hopeless, fit_key)
