"""Earlier generations' draws that lie within the final tolerance are valid samples too.

Each has weight prior / Σ_t (draws_t × proposal_t), over the generations that are kept: the first,
which bounds every weight, and the latest few, which hold nearly all such draws.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc._util.stored import stored
from jabc.core import tolerances
from jabc.core.generation import Particles
from jabc.core.residuals import Scaling
from jabc.kernels import Kernel
from jabc.numerics import weights

NUM_LATEST = 4


@stored("particles num_draws proposals")
class Archive(NamedTuple):
    """The first generation, then the latest ones, newest first. Unused blocks have no draws."""

    particles: Particles
    num_draws: Array
    # Of the latest generations only.
    proposals: Any

    @classmethod
    def empty(cls, particles: Particles, num_latest: int, proposal: Any) -> "Archive":
        return cls(
            particles.with_rows(jnp.stack([particles.rows] * (1 + num_latest))),
            jnp.zeros(1 + num_latest),
            jax.tree.map(lambda leaf: jnp.zeros((num_latest, *leaf.shape), leaf.dtype), proposal),
        )

    def add(
        self, is_first: Array, particles: Particles, num_draws: Array, proposal: Any
    ) -> "Archive":
        def push(stack: Array, new: Array) -> Array:
            return jnp.concatenate([new[None], stack[:-1]])

        def place(stack: Array, new: Array) -> Array:
            as_first = jnp.concatenate([new[None], stack[1:]])
            return jnp.where(is_first, as_first, jnp.concatenate([stack[:1], push(stack[1:], new)]))

        return Archive(
            particles.with_rows(place(self.particles.rows, particles.rows)),
            place(self.num_draws, num_draws),
            jax.tree.map(push, self.proposals, proposal),
        )


def log_proposal_ratio(kernel: Kernel, proposal: Any, particles: Particles) -> Array:
    """log(proposal / prior). No kernel reaches the draws piled on the edge of the prior."""
    log_proposal = kernel.log_prob(proposal, particles.coordinates)
    return jnp.where(
        jnp.isfinite(particles.log_prior), log_proposal - particles.log_prior, -jnp.inf
    )


def recycle(
    archive: Archive, kernel: Kernel, tolerance: Array, scaling: Scaling | None = None
) -> tuple[Particles, Array, Array, Array]:
    """All the particles, their weights, the log evidence and its standard error."""
    rows = archive.particles.rows
    particles = archive.particles.with_rows(rows.reshape(-1, rows.shape[-1])).scaled(scaling)

    def add_proposal(log_total: Array, block: tuple[Any, Array]) -> tuple[Array, None]:
        proposal, num_draws = block
        log_term = jnp.log(num_draws) + log_proposal_ratio(kernel, proposal, particles)
        return jnp.logaddexp(log_total, jnp.where(num_draws > 0, log_term, -jnp.inf)), None

    from_prior = jnp.full(len(particles.rows), jnp.log(archive.num_draws[0]))
    log_total, _ = jax.lax.scan(
        add_proposal, from_prior, (archive.proposals, archive.num_draws[1:])
    )
    # Empty rows are at infinity, which an infinite tolerance would admit.
    finite_tolerance = jnp.minimum(tolerance, jnp.finfo(tolerance.dtype).max)
    is_within = tolerances.within(particles.scores, finite_tolerance)
    shares, log_evidence = weights.normalise(jnp.where(is_within, -log_total, -jnp.inf))
    error = evidence_error(shares.reshape(len(archive.num_draws), -1), archive.num_draws)
    return particles, shares, log_evidence, error


def evidence_error(shares: Array, num_draws: Array) -> Array:
    """The standard error of a log evidence, from each block's normalised weights (blocks, n)."""
    variances = jnp.sum(shares**2, axis=1) - shares.sum(axis=1) ** 2 / jnp.maximum(num_draws, 1)
    return jnp.sqrt(jnp.maximum(variances.sum(), 0))
