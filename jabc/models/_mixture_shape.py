"""A test of a sample's shape: is its histogram like the data's, or like the auxiliary fit's?"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.models._mixture_fit import Fit

# In sds about each component's mean.
_EDGES = (-1.6, -0.55, 0.55, 1.6)
_FEWEST_PER_BIN = 3


def _counts(xp: Any, edges: Any, sample: Any) -> Any:
    below = xp.sum(xp.where(sample < edges[:, None], 1.0, 0.0), axis=-1)
    return xp.diff(below, prepend=0.0, append=float(len(sample)))


class ShapeTest(NamedTuple):
    """`references` holds the counts of the data and of the fit."""

    edges: Any
    references: Any
    allowance: Any

    @classmethod
    def of(cls, fit: Fit, data: np.ndarray) -> "ShapeTest":
        edges = np.sort(fit.means + np.outer(_EDGES, fit.variances**0.5), axis=None)
        chances = fit.weights @ np.vectorize(math.erfc)(-fit.standardise(edges) / 2**0.5) / 2
        below, last = len(data) * chances, (-np.inf, 0.0)
        # An edge that would make too small a bin repeats the last, so that shapes stay the same.
        for index, count in enumerate(below):
            if min(count - last[1], len(data) - count) >= _FEWEST_PER_BIN:
                last = edges[index], count
            edges[index], below[index] = last
        expected = np.diff(below, prepend=0, append=len(data))
        # A chi-square exceeds this about once in 1,000.
        freedom = np.count_nonzero(expected) - 1
        allowance = np.asarray(freedom + 3 * math.sqrt(2 * freedom) + 6)
        return cls(edges, np.stack([_counts(np, edges, data), expected]), allowance)

    def excess(self, sample: Array) -> Array:
        """The chi-square against the nearer histogram, beyond the allowance."""
        counts = _counts(jnp, self.edges, sample)
        # Anscombe's scale, on which a count has unit variance.
        gaps = 2 * (jnp.sqrt(counts + 3 / 8) - jnp.sqrt(self.references + 3 / 8))
        return jnp.maximum(jnp.sum(gaps**2, axis=-1).min() - self.allowance, 0)
