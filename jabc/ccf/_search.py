"""Starting points, and further starts wherever the first optimum may not be the best."""

import itertools
from typing import Any

import numpy as np

from jabc.ccf._descent import Solution, descend
from jabc.ccf._profile import Array
from jabc.ccf._shapes import FWHM_PER_SIGMA
from jabc.ccf._sums import Batch

# A fit that leaves more of the profile's variance than this may have rivals.
_CLEAN = 0.03
_STEEP = 0.85
_SKEWED_STARTS = (0.03, 0.4, 0.85, 0.98)
_SHEER = 0.93
_SHEER_STARTS = (0.96, 0.99, 0.9945)


def _half_depth_start(velocity: Array, flux: Array) -> Array:
    """From the points below half depth. The flux spans 0 to 1."""
    below = flux < 0.5
    count, rows = below.sum(axis=1), np.arange(len(flux))
    first = below.argmax(axis=1)
    last = np.minimum(first + count - 1, flux.shape[1] - 1)
    left, right = velocity[rows, first], velocity[rows, last]
    width = np.where(count > 1, (right - left) * count / (count - 1), 2 / flux.shape[1])
    return np.stack([*np.ones((2, len(flux))), (left + right) / 2, width / FWHM_PER_SIGMA])


def _box_start(velocity: Array, flux: Array, sign: int) -> Array:
    """From the box that best matches a dip (`sign` 1) or a peak (-1), however noisy."""
    count, length = flux.shape
    level, rows = flux.mean(axis=1), np.arange(count)
    running = np.pad(np.cumsum(level[:, None] - flux, axis=1), ((0, 0), (1, 0)))
    best, start = np.full(count, -np.inf), np.zeros((4, count))
    for size in np.unique(np.geomspace(2, 0.7 * length, 12).astype(int)):
        totals = running[:, size:] - running[:, :-size]
        first = np.argmax(sign * totals, axis=1)
        total, spread = totals[rows, first], size * (1 - size / length)
        left, right = velocity[rows, first], velocity[rows, first + size - 1]
        sigma = (right - left) * size / (size - 1) / 2.8
        guess = [level + total / (length - size), 1.3 * total / spread, (left + right) / 2, sigma]
        score = sign * total / np.sqrt(spread)
        start, best = np.where(score > best, guess, start), np.maximum(score, best)
    return start


def gaussian(batch: Batch, variation: Array) -> Solution:
    """`variation` is the cost of a constant."""
    start = _half_depth_start(batch.velocity, batch.flux)
    best = descend(batch, np.arange(len(variation)), start)
    rows = np.flatnonzero(~(best.converged & (best.cost < 3 * _CLEAN * variation)))
    for sign in (1, -1) if len(rows) else ():
        start = _box_start(batch.velocity[rows], batch.flux[rows], sign)
        best.improve(rows, descend(batch, rows, start))
    return best


def _skewed(normal: Array, gamma: Any) -> Array:
    """The skew normal that a Gaussian fit would take for `normal`, roughly."""
    continuum, depth, mean, sigma = normal
    gamma = np.broadcast_to(gamma, mean.shape)
    widening = 1 + 0.12 * np.abs(gamma) ** (4 / 3)
    return np.stack(
        [continuum, depth / widening, mean + sigma * gamma / 4, sigma * widening, gamma]
    )


def skew_normal(
    batch: Batch, rows: Any, normal: Array, tilt: Array, variation: Array
) -> tuple[Solution, Array]:
    """The best fit, and the parameters of any optimum on the other side of γ = 0, or NaN.

    `normal` is the Gaussian fit of `rows`, and `tilt` their skewness to first order.
    """
    best = descend(batch, rows, _skewed(normal, np.clip(tilt, -0.8, 0.8)))
    first, second = best.parameters.copy(), np.full_like(best.parameters, np.nan)
    gamma = first[4]
    rough = ~(best.converged & (best.cost < _CLEAN * variation) & (np.abs(gamma) < _STEEP))
    # Heavy wings reward skewness of either sign, which leaves an optimum on each side of 0. They
    # show as a γ that the profile's asymmetry does not account for.
    two_sided = (best.cusp < 0) & ~(gamma * tilt > gamma**2 / 2)
    if len(chosen := np.flatnonzero(two_sided | rough)):
        start = _skewed(normal[:, chosen], -gamma[chosen])
        mirrored = descend(batch, rows[chosen], start)
        second[:, chosen] = np.where(mirrored.converged, mirrored.parameters, np.nan)
        best.improve(chosen, mirrored)
    if len(chosen := np.flatnonzero(rough)):
        for size in _SKEWED_STARTS:
            for sign in (1, -1):
                start = _skewed(normal[:, chosen], sign * size)
                best.improve(chosen, descend(batch, rows[chosen], start))
    if len(chosen := np.flatnonzero(np.abs(best.parameters[4]) > _SHEER)):
        # One flank is now steeper than the grid resolves, with an optimum between any two points.
        found, step = best.parameters[:, chosen], 2 / (batch.flux.shape[1] - 1)
        for size, shift in itertools.product(_SHEER_STARTS, (-0.5, 0.0, 0.5)):
            start = found.copy()
            start[2] += shift * step
            start[4] = np.copysign(size, found[4])
            best.improve(chosen, descend(batch, rows[chosen], start))
    rival = np.where(gamma * best.parameters[4] < 0, first, second)
    return best, np.where(rival[4] * best.parameters[4] < 0, rival, np.nan)


def first_order_skewness(velocity: Array, residuals: Array, normal: Array) -> Array:
    """Project the Gaussian's residuals on the third Hermite function, less its share of a shift."""
    z = (velocity - normal[2, :, None]) / normal[3, :, None]
    square = z * z
    term = z * (square - 1.5) * np.exp(-0.5 * np.minimum(square, 200.0))
    return -6 * np.vecdot(term, residuals) / (normal[1] * np.vecdot(term, term))
