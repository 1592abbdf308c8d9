"""The samples that `mcmc` keeps of its chains."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jabc.samplers.smc_settings import Settings
from jabc.samplers.smc_sweep import Walkers


class Chains(NamedTuple):
    """A state that a chain holds for several samples has one row, with their count."""

    values: Array
    counts: Array
    # The row of each chain's last sample.
    rows: Array
    num_kept: Array
    # Sweeps between samples: zero until they are tuned, and then fixed, like the move itself.
    thinning: Array

    @classmethod
    def empty(cls, settings: Settings) -> "Chains":
        size = settings.num_samples * settings.num_particles
        return cls(
            values=jnp.zeros((size, settings.prior.num_values)),
            counts=jnp.zeros(size, jnp.int32),
            rows=jnp.zeros(settings.num_particles, jnp.int32),
            num_kept=jnp.int32(0),
            thinning=jnp.int32(0),
        )

    def add(self, walkers: Walkers, has_moved: Array, dimension: int) -> "Chains":
        size = self.rows.size
        start = self.num_kept * size
        rows = jnp.where(has_moved | (self.num_kept == 0), start + walkers.originals, self.rows)
        return self._replace(
            values=self.values.at[start + jnp.arange(size)].set(
                walkers.particles.values(dimension)
            ),
            counts=self.counts.at[rows].add(1),
            rows=rows,
            num_kept=self.num_kept + 1,
        )
