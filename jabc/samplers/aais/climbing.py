"""Many climbs to the peaks of a log density at once, from its values alone.

The method is BFGS in product form, with central differences along its own directions. Their steps
are about one standard deviation, so they need no gradient, and see past rounding and small stairs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_STEP_LENGTHS = np.array([0.1, 0.4, 1.0, 2.5])
# A climb ends after so many turns in a row that gain less than this.
_PATIENCE, _LEAST_GAIN = 3, 2e-3
# Limits on a direction's change of length in one turn.
_SHRINK, _GROW = 1 / 30, 4.0
# The first differences, in units of the landscape's spread.
_FIRST_STEP = 0.05


class Landscape(NamedTuple):
    # From points (..., d) to their log densities (...), which may be -inf.
    log_density: Callable[[np.ndarray], np.ndarray]
    # Of each coordinate. No step is much longer.
    spread: np.ndarray
    # The relative rounding of the log density.
    epsilon: float

    def difference_step(self, heights: np.ndarray) -> np.ndarray:
        """In standard deviations: long enough for the fall to stand clear of the rounding."""
        return np.sqrt(np.maximum(0.5, 300 * self.epsilon * np.abs(heights)))


class Peaks(NamedTuple):
    """Points (n, d) and heights (n,). A factor F (n, d, d) has F Fᵀ ≈ the inverse of -Hessian."""

    points: np.ndarray
    heights: np.ndarray
    factors: np.ndarray

    def take(self, index: np.ndarray) -> "Peaks":
        return Peaks(*(each[index] for each in self))

    @property
    def log_masses(self) -> np.ndarray:
        """Laplace's estimate."""
        constant = self.points.shape[1] / 2 * np.log(2 * np.pi)
        return self.heights + np.linalg.slogdet(self.factors)[1] + constant


def _falls(
    landscape: Landscape, points: np.ndarray, heights: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """How far the log density falls (2, n, m) with steps (n, m, d), forwards and backwards."""
    return heights[:, None] - landscape.log_density(points[:, None] + np.stack([steps, -steps]))


def _without_walls(falls: np.ndarray, step: np.ndarray) -> np.ndarray:
    """A side of zero density counts as a slope like the other's, and two as a narrow peak."""
    other = falls[::-1]
    stand_in = np.where(np.isinf(other), 4 * step**2, np.maximum(np.abs(other), step**2 / 2))
    return np.where(np.isinf(falls), stand_in, falls)


def _bfgs(
    factors: np.ndarray, slopes: np.ndarray, move: np.ndarray, bend: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The factors and slopes after a move over which the slopes fell by `bend`, in their units."""
    along, length = np.sum(move * bend, axis=1), np.sum(move**2, axis=1)
    is_concave = along > 1e-3 * np.sqrt(length * np.sum(bend**2, axis=1)) + 1e-4 * length + 1e-8
    along, length = (np.where(is_concave, each, 1)[:, None] for each in (along, length))
    change = is_concave[:, None] * (move / np.sqrt(length * along) - bend / along)
    return (
        factors + (factors @ move[:, :, None]) * change[:, None],
        slopes + change * np.sum(move * slopes, axis=1, keepdims=True),
    )


def climb(
    landscape: Landscape,
    points: np.ndarray,
    heights: np.ndarray,
    is_known: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Peaks:
    """Where climbs from these points end, but for those that reach a place that `is_known`."""
    size, dimension = points.shape
    step = landscape.difference_step(heights)
    factors = np.diag(_FIRST_STEP * landscape.spread) / step[:, None, None]
    move, old_slopes = np.zeros((2, size, dimension))
    reach, idle, ended = np.ones(size), np.zeros(size), []
    for _ in range(40 + 2 * dimension):
        if not len(points):
            break
        rows, step = np.arange(len(points)), landscape.difference_step(heights)[:, None]
        steps = factors.mT * step[:, :, None]
        falls = _falls(landscape, points, heights, steps)
        forwards, backwards = _without_walls(falls, step)
        # Each direction is brought to unit curvature.
        scales = np.clip(step / np.sqrt(np.abs(forwards + backwards) + 1e-12), _SHRINK, _GROW)
        scales = np.minimum(scales, 2 / np.abs(steps / landscape.spread).max(axis=2))
        slopes = (backwards - forwards) / (2 * step) * scales
        factors, slopes = _bfgs(
            factors * scales[:, None], slopes, move / scales, old_slopes * scales - slopes
        )

        newton = (factors @ slopes[:, :, None])[..., 0]
        longest = 2 / (np.abs(newton / landscape.spread).max(axis=1) + 1e-12)
        lengths = (reach * np.minimum(longest, 1))[:, None] * _STEP_LENGTHS
        along = lengths[:, :, None] * newton[:, None]
        gains = landscape.log_density(points[:, None] + along) - heights[:, None]
        # Where the slope misleads, as on stairs, one of the differences may still lead up.
        gains = np.concatenate([gains, -falls[0], -falls[1]], axis=1)
        best = gains.argmax(axis=1)
        gain = np.maximum(gains[rows, best], 0)
        is_newton = (best < len(_STEP_LENGTHS)) & (gain > 0)
        shift = np.concatenate([along, steps, -steps], axis=1)[rows, best]
        points, heights = points + (gain > 0)[:, None] * shift, heights + gain
        move = (is_newton * lengths[rows, best * is_newton])[:, None] * slopes
        old_slopes = slopes
        reach = np.clip(reach * np.where(is_newton, 4, 0.2), 0.01, 1)

        is_idle = gain < _LEAST_GAIN + 4 * landscape.epsilon * np.abs(heights)
        is_scaled = np.abs(np.log(scales)).max(axis=1) < 1
        idle = np.where(is_idle, idle + np.where(is_scaled, 1, 0.5), 0)
        is_new, is_over = ~is_known(points, heights), idle >= _PATIENCE
        ended.append(Peaks(points, heights, factors).take(is_new & is_over))
        points, heights, factors, move, old_slopes, reach, idle = (
            each[is_new & ~is_over]
            for each in (points, heights, factors, move, old_slopes, reach, idle)
        )
    return Peaks(*map(np.concatenate, zip(*ended, (points, heights, factors), strict=True)))


def with_curvature(landscape: Landscape, peaks: Peaks) -> Peaks:
    """With factors from the whole Hessian, of which a short climb has seen only a part."""
    size, dimension = peaks.points.shape
    first, second = np.triu_indices(dimension, 1)
    axes = np.eye(dimension)
    directions = np.concatenate([axes, (axes[first] + axes[second]) / 2**0.5])
    step = landscape.difference_step(peaks.heights)[:, None]
    steps = directions @ peaks.factors.mT * step[:, :, None]
    falls = _falls(landscape, peaks.points, peaks.heights, steps)
    curvatures = _without_walls(falls, step).sum(axis=0) / step**2
    own, mixed = curvatures[:, :dimension], curvatures[:, dimension:]
    hessians = own[:, :, None] * axes
    hessians[:, second, first] = mixed - (own[:, first] + own[:, second]) / 2
    values, vectors = np.linalg.eigh(hessians)
    # At a wall, a cusp or a stair there is no Hessian, and the climb's own scales are safer.
    is_smooth = (values[:, 0] > 1e-3) & np.isfinite(falls).all(axis=(0, 2))
    turns = vectors / np.sqrt(np.maximum(values, 1e-3))[:, None]
    return peaks._replace(
        factors=peaks.factors @ np.where(is_smooth.reshape(size, 1, 1), turns, axes)
    )
