"""The schedule protocol."""

import abc
from typing import ClassVar

from jax import Array

from jabc.core.population import Generation


class Schedule(abc.ABC):
    """Subclass this as a frozen dataclass to write a schedule.

    The first generation keeps the best `num_particles` of `initial_factor` times as many draws
    from the prior. A tolerance that would not fall is lowered to the next distance seen.
    """

    initial_factor: int = 5
    uses_density_ratio: ClassVar[bool] = False

    @abc.abstractmethod
    def next_tolerance(self, generation: Generation) -> Array:
        """The tolerance of the generation after this one. Runs under `jit`."""
