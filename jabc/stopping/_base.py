"""The stop protocol."""

import abc
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jabc.core.population import Generation


class Stop(abc.ABC):
    """Subclass this as a frozen dataclass to write a stop. `reason` becomes the `stop_reason`."""

    reason: ClassVar[str] = "custom"
    uses_density_ratio: ClassVar[bool] = False

    @abc.abstractmethod
    def is_met(self, generation: Generation) -> Array:
        """Whether to stop after this generation. Runs under `jit`."""

    def _check(self, generation: Generation, memory: Array) -> tuple[Array, Array]:
        """`is_met`, with one number that is kept between generations and starts as NaN."""
        return self.is_met(generation), memory

    @property
    def _wanted_ess(self) -> float:
        """Per particle. The last tolerance is run again while the recycled sample has less."""
        return 0.0

    def __or__(self, other: "Stop") -> "Stop":
        if not isinstance(other, Stop):
            return NotImplemented
        return _AnyOf((*self._members(), *other._members()))

    def _members(self) -> tuple["Stop", ...]:
        return (self,)


@dataclass(frozen=True)
class _AnyOf(Stop):
    stops: tuple[Stop, ...]

    def is_met(self, generation: Generation) -> Array:
        return jnp.any(jnp.array([stop.is_met(generation) for stop in self.stops]))

    def _members(self) -> tuple[Stop, ...]:
        return self.stops

    def __repr__(self) -> str:
        return " | ".join(map(repr, self.stops))
