"""Consecutive draws, as a simulator outside JAX receives them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Draws:
    """`start` is the index of the first."""

    start: int
    seeds: np.ndarray
    params: dict[str, np.ndarray]

    @classmethod
    def of(cls, start: int, key_data: Any, params: Mapping[str, np.ndarray]) -> "Draws":
        high, low = np.asarray(key_data).astype(np.uint64).T
        # Doubles, since json, ctypes and many wrappers of C and Fortran take no others.
        wide = {
            name: values.astype(float) if values.dtype.kind == "f" else values
            for name, values in params.items()
        }
        return cls(start, high << np.uint64(32) | low, wide)

    def __len__(self) -> int:
        return len(self.seeds)

    @property
    def stop(self) -> int:
        return self.start + len(self)

    def part(self, first: int, last: int) -> "Draws":
        """By position among these draws."""
        params = {name: values[first:last] for name, values in self.params.items()}
        return Draws(self.start + first, self.seeds[first:last], params)

    def __str__(self) -> str:
        def show(value: np.ndarray) -> str:
            return str(value.tolist()) if value.size <= 12 else " ".join(str(value).split())

        if len(self) == 1:
            return ", ".join(f"{name} = {show(values[0])}" for name, values in self.params.items())
        ranges = (
            f"{name} from {values.min():g} to {values.max():g}"
            for name, values in self.params.items()
        )
        return f"{len(self):,} draws with {', '.join(ranges)}"
