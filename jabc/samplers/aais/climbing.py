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
# In units of the landscape's spread. Longer steps would land where a bounded parameter saturates.
_FIRST_STEP, _LONGEST_STEP = 0.05, 0.4
# Of the slow climbs, only the highest go on for twice as long.
_NUM_LONG_CLIMBS = 4


class Landscape(NamedTuple):
    # From points (..., d) to their log densities (...), which may be -inf.
    log_density: Callable[[np.ndarray], np.ndarray]
    # Of each coordinate, under the prior.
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


class _Climbs(NamedTuple):
    peaks: Peaks
    # The last move and the slopes before it, both in the factors' units.
    move: np.ndarray
    slopes: np.ndarray
    # The part of Newton's step that is trusted, and the length of the next differences.
    reach: np.ndarray
    stride: np.ndarray
    idle_turns: np.ndarray

    def take(self, index: np.ndarray) -> "_Climbs":
        return _Climbs(self.peaks.take(index), *(each[index] for each in self[1:]))


def _turn(landscape: Landscape, climbs: _Climbs) -> _Climbs:
    points, heights, factors = climbs.peaks
    rows, dimension = np.arange(len(points)), points.shape[1]
    sizes = np.abs(factors.mT / landscape.spread).max(axis=2) + 1e-30
    step = np.maximum(landscape.difference_step(heights), climbs.stride)[:, None]
    step = np.minimum(step, _LONGEST_STEP / sizes)
    steps = factors.mT * step[:, :, None]
    falls = _falls(landscape, points, heights, steps)
    forwards, backwards = _without_walls(falls, step)
    # Each direction is brought to unit curvature.
    scales = np.clip(step / np.sqrt(np.abs(forwards + backwards) + 1e-12), _SHRINK, _GROW)
    scales = np.minimum(scales, 1 / sizes)
    slopes = (backwards - forwards) / (2 * step) * scales
    bend = climbs.slopes * scales - slopes
    factors, slopes = _bfgs(factors * scales[:, None], slopes, climbs.move / scales, bend)

    newton = (factors @ slopes[:, :, None])[..., 0]
    longest = _LONGEST_STEP / (np.abs(newton / landscape.spread).max(axis=1) + 1e-12)
    lengths = (climbs.reach * np.minimum(longest, 1))[:, None] * _STEP_LENGTHS
    along = lengths[:, :, None] * newton[:, None]
    rises = landscape.log_density(points[:, None] + along) - heights[:, None]
    # Where the slope misleads, as on stairs, a difference may lead much higher than Newton's step.
    best = np.concatenate([10 * rises, *-falls], axis=1).argmax(axis=1)
    gain = np.maximum(np.concatenate([rises, *-falls], axis=1)[rows, best], 0)
    shift = (gain > 0)[:, None] * np.concatenate([along, steps, -steps], axis=1)[rows, best]
    is_newton = (best < len(_STEP_LENGTHS)) & (gain > 0)
    is_idle = gain < _LEAST_GAIN + 4 * landscape.epsilon * np.abs(heights)
    is_scaled = np.abs(np.log(scales)).max(axis=1) < 1
    return _Climbs(
        Peaks(points + shift, heights + gain, factors),
        move=(is_newton * lengths[rows, best * is_newton])[:, None] * slopes,
        slopes=slopes,
        reach=np.clip(climbs.reach * np.where(rises.max(axis=1) > 0, 4, 0.2), 0.01, 1),
        # Far from the peak, long differences see the trend and not the roughness.
        stride=np.maximum(np.sqrt(3 * gain / dimension), climbs.stride / 2),
        idle_turns=np.where(is_idle, climbs.idle_turns + np.where(is_scaled, 1, 0.5), 0),
    )


def climb(
    landscape: Landscape,
    points: np.ndarray,
    heights: np.ndarray,
    is_known: Callable[[np.ndarray, np.ndarray], np.ndarray],
    is_free: np.ndarray | bool = True,
) -> Peaks:
    """Where climbs from these points end, but for those that reach a place that `is_known`.

    Only the coordinates that `is_free` marks can move.
    """
    size, dimension = points.shape
    step = landscape.difference_step(heights)
    factors = np.diag(_FIRST_STEP * landscape.spread * is_free) / step[:, None, None]
    still, zeros = np.zeros((size, dimension)), np.zeros(size)
    climbs = _Climbs(Peaks(points, heights, factors), still, still, zeros + 1, zeros, zeros)
    ended, max_turns = [], 30 + 2 * dimension
    for turn in range(2 * max_turns):
        if not len(climbs.reach):
            break
        climbs = _turn(landscape, climbs)
        is_new, is_over = ~is_known(*climbs.peaks[:2]), climbs.idle_turns >= _PATIENCE
        if turn == max_turns:
            is_over[np.argsort(-climbs.peaks.heights)[_NUM_LONG_CLIMBS:]] = True
        ended.append(climbs.peaks.take(is_new & is_over))
        climbs = climbs.take(is_new & ~is_over)
    return Peaks(*map(np.concatenate, zip(*ended, climbs.peaks, strict=True)))


def with_curvature(landscape: Landscape, peaks: Peaks) -> tuple[Peaks, np.ndarray]:
    """With factors from the whole Hessian, of which a short climb has seen only a part.

    Also returns which are smooth tops, and not ridges, edges or the ends of stalled climbs.
    """
    size, dimension = peaks.points.shape
    first, second = np.triu_indices(dimension, 1)
    axes = np.eye(dimension)
    directions = np.concatenate([axes, (axes[first] + axes[second]) / 2**0.5])
    # Out to where the mass lies, which also averages over any roughness.
    step = np.maximum(landscape.difference_step(peaks.heights), (dimension / 2) ** 0.5)[:, None]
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
    turns = np.where(is_smooth.reshape(size, 1, 1), turns, axes)
    forwards, backwards = _without_walls(falls, step)[:, :, :dimension]
    slopes = ((backwards - forwards) / (2 * step))[:, None] @ turns
    is_top = np.sum(slopes**2, axis=(1, 2)) < 1 + dimension / 4
    return peaks._replace(factors=peaks.factors @ turns), is_smooth & is_top
