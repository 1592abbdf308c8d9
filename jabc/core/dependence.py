"""Within one population, does the chance of a smaller distance still depend on the parameters?

If not, a smaller tolerance would select the same posterior. Independence holds under any
proposal, so the tests need no importance weights.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jabc.core import geometry

LEVEL, STRICT_LEVEL = 0.025, 0.002
# In standard deviations. Independent samples pass it a few times in a thousand.
_NEIGHBOUR_THRESHOLD = 3.3
_MAX_POINTS = 20_000
_MAX_NEIGHBOUR_POINTS = 1024


def _ranks(values: Array, num_references: int) -> Array:
    """Mid-ranks in (0, 1) among the first points of the last axis, without sorting."""
    references = values[..., :num_references, None]
    values = values[..., None, :]
    below = jnp.where(references < values, 1.0, jnp.where(references == values, 0.5, 0.0))
    return (below.sum(axis=-2) + 0.5) / (references.shape[-2] + 1)


def _standardise(values: Array) -> Array:
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred / (jnp.sqrt(jnp.mean(centred**2, axis=-1, keepdims=True)) + 1e-4)


def _directions(points: Array, frame: geometry.Frame) -> Array:
    """Each parameter, each principal axis (for ridges), and the radius (for slow shrinking)."""
    if len(points) == 1:
        return points
    standard = (points - frame.centre[:, None]) / frame.spread[:, None]
    _, axes = jnp.linalg.eigh(geometry.scatter(standard, jnp.ones(points.shape[1])))
    radius = jnp.sum(frame.whiten(points) ** 2, axis=0, keepdims=True)
    return jnp.concatenate([standard, geometry.matmul(axes.T, standard), radius])


def _trend_p_value(directions: Array, distance_ranks: Array) -> Array:
    """Neyman's smooth test along each direction, on four cosines of its rank."""
    angles = jnp.pi * jax.lax.map(lambda row: _ranks(row, 96), directions)
    cosines = _standardise(jnp.cos(angles[:, None] * jnp.arange(1.0, 5.0)[:, None]))
    scores = jnp.sum(cosines * _standardise(distance_ranks), axis=-1)
    half_chi_square = jnp.sum(scores**2, axis=1).max() / (2 * distance_ranks.size)
    return len(directions) * jnp.exp(-half_chi_square) * (1 + half_chi_square)


def _has_clusters(points: Array, distance_ranks: Array) -> Array:
    """Moran's test: whether neighbours share small distances, as on a curve or in a small mode."""
    points = points[:, :_MAX_NEIGHBOUR_POINTS]
    scores = _standardise(-jnp.log(distance_ranks[:_MAX_NEIGHBOUR_POINTS]))
    dimension, size = points.shape
    probes = geometry.square_distances(points, points[:, :64])
    nearest = jnp.where(jnp.eye(len(probes), size, dtype=bool), jnp.inf, probes).min(axis=1)
    # A ball that holds about twenty points.
    square_radius = jnp.exp(jnp.log(nearest + 1e-12).mean()) * 36 ** (2 / dimension)
    are_near = geometry.square_distances(points, points) < square_radius
    agreement = jnp.sum(jnp.where(are_near, scores[:, None] * scores, 0)) - jnp.sum(scores**2)
    num_pairs = jnp.maximum(are_near.sum() - size, size)
    return agreement > _NEIGHBOUR_THRESHOLD * jnp.sqrt(2.0 * num_pairs)


def p_value(points: Array, distances: Array) -> Array:
    """Small if the distances depend on the points (d, n), which are in random order."""
    points, distances = points[:, :_MAX_POINTS], distances[:_MAX_POINTS]
    frame = geometry.Frame.of(points, jnp.full(distances.shape, 1 / distances.size))
    ranks = _ranks(distances, 512)
    trend = jnp.minimum(_trend_p_value(_directions(points, frame), ranks), 1)
    return jax.lax.cond(
        trend < STRICT_LEVEL,
        lambda: trend,
        lambda: jnp.where(_has_clusters(frame.whiten(points), ranks), 0, trend),
    )
