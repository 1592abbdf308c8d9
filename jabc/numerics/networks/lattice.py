"""Columns whose values have probabilities and not densities: counts, choices, censored values.

Each such value stands for a cell of the real line, and has the mass of a density within it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MAX_ROWS = 20_000
# An end of a column's range is censored if it holds this many of its values, and this share.
_FEWEST_AT_END, _LEAST_SHARE = 5, 0.002
_FEW_VALUES = 8
# In sds: within a narrower cell the density is as good as flat, and beyond `FAR` there is no mass.
_NARROW, _TAIL, FAR = 0.05, 8.0, 1e4


class Lattice(NamedTuple):
    """For each column: the step between its values (zero if none), and its censored ends."""

    steps: Any
    lowest: Any
    highest: Any
    # Whether a cell is so wide that its value says little about the place within it.
    is_coarse: Any
    # The indices of the columns that have any cells.
    columns: Any

    @classmethod
    def of(cls, table: np.ndarray) -> "Lattice | None":
        """None if every column is continuous."""
        found = [_survey(column) for column in table[:: len(table) // _MAX_ROWS + 1].T]
        steps, lowest, highest, is_coarse = np.array(found, jnp.result_type(float)).T
        columns = np.flatnonzero((steps > 0) | np.isfinite(lowest) | np.isfinite(highest))
        return cls(steps, lowest, highest, is_coarse > 0, columns) if len(columns) else None

    def cells(self, values: Array) -> tuple[Array, Array, Array]:
        """The values within the ends, and whether each one's cell is open below and above."""
        values = jnp.clip(values, self.lowest, self.highest)
        return (
            values,
            values <= self.lowest + self.steps / 2,
            values >= self.highest - self.steps / 2,
        )

    def snapped(self, values: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The value of the cell that each number lies in. `origin` is any row of such values."""
        steps = np.where(self.steps > 0, self.steps, 1)
        rounded = origin + np.rint((values - origin) / steps) * steps
        return np.clip(np.where(self.steps > 0, rounded, values), self.lowest, self.highest)


def _survey(column: np.ndarray) -> tuple[float, float, float, bool]:
    levels, counts = np.unique(column.astype(float), return_counts=True)
    step = 0.0
    if 1 < len(levels) < len(column) / 2:
        multiples = np.diff(levels) / np.diff(levels).min()
        # Rounding blurs the smallest step, and so its large multiples.
        if np.all(np.abs(multiples - np.rint(multiples)) < 0.01 * multiples):
            step = np.diff(levels).min()
    is_piled = counts[[0, -1]] >= max(_FEWEST_AT_END, _LEAST_SHARE * len(column))
    lowest, highest = np.where(is_piled & (len(levels) > 1), levels[[0, -1]], [-np.inf, np.inf])
    is_coarse = len(levels) <= _FEW_VALUES or counts[[0, -1]].max() > len(column) / 2
    return step, lowest, highest, is_coarse


def log_mass(standard: Array, below: Array, above: Array) -> Array:
    """A standard normal's log probability from `standard + below` to `standard + above`.

    For a cell of no width, it is the log density.
    """
    low, high = jnp.clip(standard + below, -FAR, FAR), jnp.clip(standard + above, -FAR, FAR)
    width, middle = above - below, standard + (below + above) / 2
    is_narrow = (width < _NARROW) | (high - low < _NARROW / 2)
    # Mirrored into the lower tail, where probabilities keep their digits.
    low, high = jnp.where(middle > 0, -high, low), jnp.where(middle > 0, -low, high)
    # A cell too far out for floats is moved in, and then scaled down as the density falls.
    moved = jnp.maximum(high, -_TAIL)
    masses = jax.lax.erfc(-moved / 2**0.5) - jax.lax.erfc((high - moved - low) / 2**0.5)
    flat = jnp.where(width > 0, width, 1) / math.sqrt(2 * math.pi)
    squares = jnp.where(is_narrow, jnp.where(is_narrow, middle, 0) ** 2, high**2 - moved**2)
    return jnp.log(jnp.where(is_narrow, flat, masses / 2)) - squares / 2
