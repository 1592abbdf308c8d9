"""A draw's residuals: its flattened summary less the observed one.

Particles keep them beside their distances, which hide what each summary says. They show the error
of the tolerance, and let a run put its summaries on one scale without simulating again.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.stored import stored
from jabc.compilation.bundle import traced_fields

# A population keeps about so many numbers at most, but no particle fewer than `_FEWEST_KEPT`.
_MAX_NUMBERS, _FEWEST_KEPT, _MOST_KEPT = 2**19, 16, 512
# A sample has more points than this, with at most so many coordinates each.
_SHORT, _MAX_COORDINATES = 8, 4


def num_kept(summary_size: int, num_particles: int, *, has_moments: bool) -> int:
    """How many residuals each particle keeps."""
    wanted = summary_size + _SHORT * (has_moments and summary_size > _SHORT)
    return min(wanted, _MOST_KEPT, max(_MAX_NUMBERS // num_particles, _FEWEST_KEPT))


def binned(residuals: Any, size: int) -> Any:
    """The sums of `size` runs of neighbours, on the last axis of a JAX or a NumPy array."""
    *leading, length = residuals.shape
    if length == size:
        return residuals
    xp = residuals.__array_namespace__()
    padding = -length % size if length else size
    padded = xp.pad(residuals, [*[(0, 0)] * len(leading), (0, padding)])
    return padded.reshape(*leading, size, -1).sum(axis=-1)


def _moments(points: Any, mask: Any) -> Any:
    """The means and sds of samples (..., n, d), over the rows that a mask (..., n) keeps."""
    xp, mask = points.__array_namespace__(), mask[..., None]
    count = xp.maximum(mask.sum(axis=-2), 1)
    mean = (points * mask).sum(axis=-2) / count
    variance = ((points - mean[..., None, :]) ** 2 * mask).sum(axis=-2) / count
    return xp.concatenate([mean, xp.sqrt(variance)], axis=-1)


def _with_moments(simulated: Any, observed: Any, shapes: list[tuple[int, ...]], size: int) -> Any:
    """A leaf of zeros and ones may be the mask of another as long, whose padding must not count."""
    xp, leading = simulated.__array_namespace__(), simulated.shape[:-1]
    ends = list(itertools.accumulate(map(math.prod, shapes)))[:-1]
    leaves = list(zip(xp.split(simulated, ends, -1), xp.split(observed, ends), shapes, strict=True))
    moments, gaps = [], []
    for index, (own, target, shape) in enumerate(leaves):
        own_mask, target_mask, is_masked = xp.ones(shape[:1]), xp.ones(shape[:1]), False
        for other, other_target, other_shape in leaves[:index] + leaves[index + 1 :]:
            if shape and other_shape == shape[:1]:
                is_mask = ((other_target == 0) | (other_target == 1)).all()
                own_mask = own_mask * xp.where(is_mask, other != 0, 1)
                target_mask = target_mask * xp.where(is_mask, other_target, 1)
                is_masked = is_masked | is_mask
        gaps.append(xp.where(is_masked, 0, own - target))
        if shape and shape[0] > _SHORT and math.prod(shape[1:]) <= _MAX_COORDINATES:
            found = _moments(own.reshape(*leading, shape[0], -1), own_mask)
            moments.append(found - _moments(target.reshape(shape[0], -1), target_mask))
    first = xp.concatenate([simulated[..., :0], *moments], axis=-1)[..., :_SHORT]
    rest = binned(xp.concatenate(gaps, axis=-1), size - first.shape[-1])
    return xp.concatenate([first, rest], axis=-1)


def kept(simulated: Any, observed: Any, summary: Any, distance: Any, size: int) -> Any:
    """`size` residuals of flat summaries (..., k) whose leaves are like those of `summary`.

    `distance` is None for the default. A user's may take a long leaf for a sample, in which order
    means nothing. So the gaps in its mean and sd then come first.
    """
    if isinstance(distance, ScaledEuclidean):
        return binned((simulated - observed) * distance.factors, size)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(summary)]
    if distance is None or max(map(math.prod, shapes)) <= _SHORT:
        return binned(simulated - observed, size)
    return _with_moments(simulated, observed, shapes, size)


def _length(gaps: Any) -> Any:
    """The Euclidean norm on the last axis, also where the squares would overflow."""
    xp = gaps.__array_namespace__()
    largest = abs(gaps).max(axis=-1)
    return largest * xp.sqrt(((gaps / xp.where(largest > 0, largest, 1)[..., None]) ** 2).sum(-1))


@stored("factors origin")
class Scaling(NamedTuple):
    """The distance |(features − origin) × factors|, in place of the default if a factor is not 1.

    Factors only grow and tolerances only fall, so each accepted region lies within the last, as
    recycling and the evidence require.
    """

    factors: Any
    # Zero, unless the particles keep their summaries for an adjustment, and not their residuals.
    origin: Any

    @classmethod
    def none(cls, size: int) -> "Scaling":
        return cls(jnp.ones(size, float), jnp.zeros(size, float))

    def distances(self, features: Any, plain: Array) -> Array:
        """`plain` are earlier distances of the same draws, which mark failures and empty rows."""
        is_scaled = jnp.any(self.factors != 1) & jnp.isfinite(plain)
        return jnp.where(is_scaled, _length((features - self.origin) * self.factors), plain)


@traced_fields
@dataclass(frozen=True, eq=False)
class ScaledEuclidean:
    """The same distance with fixed factors, for a model. It takes NumPy's arrays or JAX's."""

    factors: Any

    def __call__(self, simulated: Any, observed: Any) -> Any:
        trees = [jax.tree.leaves(each) for each in (simulated, observed)]
        xp: Any = jnp if any(isinstance(leaf, Array) for leaf in trees[0]) else np
        first, second = (xp.concatenate([xp.asarray(a, float).ravel() for a in t]) for t in trees)
        return _length((first - second) * self.factors)
