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
_NARROW, FAR = 0.05, 1e4


class Lattice(NamedTuple):
    """For each column: the step between its values (zero if none), and its censored ends."""

    steps: Any
    lowest: Any
    highest: Any
    # Whether a cell is so wide that its value says little about the place within it.
    is_coarse: Any

    @classmethod
    def of(cls, table: np.ndarray) -> "Lattice | None":
        """None if every column is continuous."""
        found = [_survey(column) for column in table[:: len(table) // _MAX_ROWS + 1].T]
        steps, lowest, highest, is_coarse = np.array(found, jnp.result_type(float)).T
        is_plain = not steps.any() and np.isinf([lowest, highest]).all()
        return None if is_plain else cls(steps, lowest, highest, is_coarse > 0)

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
    flat = -(jnp.where(is_narrow, middle, 0) ** 2 + math.log(2 * math.pi)) / 2
    flat += jnp.log(jnp.where(width > 0, width, 1))
    # Mirrored into the lower tail, where probabilities keep their digits.
    low, high = jnp.where(middle > 0, jnp.stack([-high, -low]), jnp.stack([low, high]))
    ends = jax.scipy.special.log_ndtr(jnp.stack([jnp.where(is_narrow, high - 1, low), high]))
    return jnp.where(is_narrow, flat, ends[1] + jnp.log(-jnp.expm1(ends[0] - ends[1])))
