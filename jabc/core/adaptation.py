"""One round of adapting a Student-t mixture to weighted draws: merge, refit, split and delete.

The shapes are fixed. A slot whose mass is zero holds no component.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc.core import geometry, weights
from jabc.core.mixture import Mixture, degrees_of_freedom, standardise

# Less is dropped, so that a heavy mode does not pull in the components of a light one.
_LEAST_RESPONSIBILITY = 1e-3
_MERGE_ABOVE = 0.9
_DRAWS_FOR_OVERLAP = 2048
_MAX_SPLITS = 8
_CHILD_WIDTH = 0.75
# A round can take at most this part of a component's mass, so none is lost to bad luck.
_MASS_GAIN = 0.7
_NEGLIGIBLE_MASS = 1e-6


class Fit(NamedTuple):
    """The components, and the part of the target that each explains. The rest is the prior's."""

    masses: Array
    means: Array
    factors: Array


def heavy_weight(size: int) -> float:
    """A normalised weight above this shows a place that the mixture misses."""
    return 1 / size**0.5


def _num_parameters(dimension: int) -> float:
    return dimension * (dimension + 3) / 2


def _merge(masses: Array, responsibilities: Array) -> tuple[Array, Array]:
    """Of two components that answer for the same draws, the heavier takes over the other's.

    The M step then matches their joint moments.
    """
    some = responsibilities[:, :_DRAWS_FOR_OVERLAP]
    products, slots = geometry.matmul(some, some.T), jnp.arange(len(masses))
    lengths = jnp.sqrt(jnp.diagonal(products)) + 1e-6
    overlaps = jnp.where(slots[:, None] == slots, 0, products / (lengths[:, None] * lengths))
    partners = jnp.argmax(overlaps, axis=1)
    is_paired = (partners[partners] == slots) & (overlaps.max(axis=1) > _MERGE_ABOVE)
    is_heavier = (masses > masses[partners]) | ((masses == masses[partners]) & (slots < partners))

    def pool(values: Array) -> Array:
        joint = jnp.where(is_heavier, (values + values[partners]).T, 0)
        return jnp.where(is_paired, joint, values.T).T

    return pool(masses), pool(responsibilities)


def _moments(mixture: Mixture, points: Array, memberships: Array) -> tuple[Array, Array]:
    """Each component's new mean (K, d) and scale matrix (K, d, d), in its own present units."""
    dimension = len(points)
    dof = degrees_of_freedom(dimension)

    def measure(mean: Array, inverse: Array, membership: Array) -> Array:
        standard = standardise(mean, inverse, points)
        pull = membership / (dof + geometry.square_norms(standard))
        return geometry.scatter(jnp.concatenate([standard, jnp.ones_like(standard[:1])]), pull)

    def skip(*_: Array) -> Array:
        return jnp.eye(dimension + 1)

    sums = jax.lax.map(
        lambda each: jax.lax.cond(each[0] > 0, measure, skip, *each[1:]),
        (mixture.shares, mixture.means, mixture.inverses, memberships),
    )
    sums /= jnp.maximum(sums[:, -1:, -1:], jnp.finfo(points.dtype).tiny)
    shifts = sums[:, -1, :-1]
    return shifts, sums[:, :-1, :-1] - shifts[:, :, None] * shifts[:, None, :]


def _shrink(shift: Array, scale: Array, size: Array) -> tuple[Array, Array]:
    """Pull a fit to `size` effective draws towards the component's earlier self.

    The overall width needs few draws, the mean more, and the shape most. A change that is far
    beyond the noise is taken nearly whole.
    """
    dimension = len(shift)
    identity, patience = jnp.eye(dimension), _num_parameters(dimension) + 2
    width = jnp.trace(scale) / dimension
    noise = dimension * (dimension + 1) / jnp.maximum(size - 1, 1e-3)
    change = jnp.sum((scale / jnp.maximum(width, 1e-12) - identity) ** 2)
    kept_shape = jnp.minimum(patience / (patience + size), 1.5 * noise / (change + 1e-12))
    kept_width = 4 / (4 + size)
    earlier = kept_width + (1 - kept_width) * jnp.minimum(width, 1)
    kept_mean = jnp.minimum(
        patience / (patience + size), dimension / (size * jnp.sum(shift**2) + 1e-12)
    )
    kept_mean = jnp.maximum(kept_mean, 1 / (1 + size))
    kept_shape = jnp.maximum(kept_shape, kept_width)
    scale = (1 - kept_shape) * (scale + kept_mean * jnp.outer(shift, shift))
    return (1 - kept_mean) * shift, scale + kept_shape * earlier * identity


def _refit(
    mixture: Mixture, points: Array, memberships: Array, sizes: Array
) -> tuple[Array, Array]:
    """The M step: means and factors. Working in each component's own units keeps thin ridges."""
    shifts, scales = jax.vmap(_shrink)(*_moments(mixture, points, memberships), sizes)
    means = mixture.means + jnp.sum(mixture.factors * shifts[:, None, :], axis=-1)
    factors = geometry.matmul(mixture.factors, jax.lax.linalg.cholesky(scales))
    # A component narrower than a few floats would have no density.
    limits = jnp.finfo(points.dtype)
    least = 2 * limits.eps * jnp.abs(means[:, :, None]) + limits.tiny / limits.eps
    factors = jnp.where(jnp.eye(len(points), dtype=bool), jnp.maximum(factors, least), factors)
    is_sound = jnp.isfinite(factors.sum(axis=(1, 2)) + means.sum(axis=1))[:, None]
    return (
        jnp.where(is_sound, means, mixture.means),
        jnp.where(is_sound[:, None], factors, mixture.factors),
    )


def _split(fit: Fit, points: Array, loads: Array, sizes: Array, unevenness: Array) -> Fit:
    """Give the heaviest draw of each badly fitting component a component of its own.

    `loads` (K, n) are weights times responsibilities. A child takes a free or negligible slot.
    """
    dimension, size = points.shape
    heaviest = loads.max(axis=1)
    can_afford = sizes > 1.5 * _num_parameters(dimension) + 20
    is_due = (heaviest > heavy_weight(size)) | (can_afford & (unevenness > 1.25))
    count = min(_MAX_SPLITS, len(sizes))
    urgency, parents = jax.lax.top_k(jnp.where(is_due, fit.masses * unevenness, 0), count)
    vacancy, slots = jax.lax.top_k(-fit.masses, count)
    is_born = (urgency > 0) & (-vacancy < _NEGLIGIBLE_MASS)
    slots = jnp.where(is_born, slots, len(sizes))
    dowries = is_born * fit.masses[parents] * 0.3
    return Fit(
        fit.masses.at[parents].add(-dowries).at[slots].set(dowries, mode="drop"),
        fit.means.at[slots].set(points.T[jnp.argmax(loads[parents], axis=1)], mode="drop"),
        fit.factors.at[slots].set(_CHILD_WIDTH * fit.factors[parents], mode="drop"),
    )


def adapt(
    masses: Array,
    mixture: Mixture,
    points: Array,
    point_weights: Array,
    responsibilities: Array,
    *,
    may_delete: Array,
    has_moves: bool,
) -> Fit:
    """One step of weighted EM on points (d, n) with normalised weights, and the moves.

    Each draw's responsibilities (K, n) sum to the part of it that is not the prior's.
    """
    is_relevant = (responsibilities > _LEAST_RESPONSIBILITY) & (point_weights > 0)
    responsibilities = jnp.where(is_relevant, responsibilities, 0)
    if has_moves:
        masses, responsibilities = _merge(masses, responsibilities)
    truncated = weights.truncate(point_weights)
    columns = [point_weights, point_weights**2, truncated, truncated**2]
    found, squares, kept, kept_squares = geometry.matmul(
        responsibilities, jnp.stack(columns, axis=1)
    ).T
    tiny = jnp.finfo(points.dtype).tiny
    # Each component's effective draws, were every draw to belong to one component only.
    sizes = jnp.where(kept_squares > tiny, kept**2 / (kept_squares + tiny), 0)
    means, factors = _refit(mixture, points, responsibilities * truncated, sizes)
    updated = jnp.maximum(masses + _MASS_GAIN * (found - masses), tiny**0.5)
    fit = Fit(jnp.where(masses > 0, updated, 0), means, factors)
    if not has_moves:
        return fit
    # One over the efficiency of the draws that each component makes.
    unevenness = mixture.shares * len(point_weights) * squares / (found**2 + tiny)
    fit = _split(fit, points, responsibilities * point_weights, sizes, unevenness)
    is_deleted = may_delete & (fit.masses < _NEGLIGIBLE_MASS * fit.masses.sum())
    return fit._replace(masses=jnp.where(is_deleted, 0, fit.masses))
