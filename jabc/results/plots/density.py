"""Smooth densities of weighted points in the unit interval or square, for drawing only.

Each point's bandwidth goes as one over the root of the density near it (Abramson's rule), so a
narrow peak stays narrow and a broad base smooth. Cross-validation chooses the common factor.
"""

import numpy as np

from jabc.results import resampling

_MAX_POINTS = 3000
_NUM_PILOTS = 500
_NUM_HELD_OUT = 300
_FACTORS = 0.25 / 1.5 ** np.arange(12)
# Cross-validation aims at the least error, and leaves wiggles that a reader takes for modes.
_OVERSMOOTHING = 1.25
_SHEAR_ABOVE = 0.7


def _thin(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted and distinct, for repeats would fool cross-validation; and not too many."""
    points, rows = np.unique(points, axis=0, return_inverse=True)
    weights = np.bincount(rows.ravel(), weights)
    if len(points) > _MAX_POINTS:
        rows, weights = np.unique(_pick(weights, _MAX_POINTS), return_counts=True)
        points = points[rows]
    return points, weights / weights.sum()


def _pick(weights: np.ndarray, size: int) -> np.ndarray:
    return resampling.resample(np.random.default_rng(0), weights, size)


def _squares(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sum([(a[:, None] - b) ** 2 for a, b in zip(first.T, second.T, strict=True)], axis=0)


def _bandwidths(points: np.ndarray, weights: np.ndarray, least: float) -> np.ndarray:
    dimension = points.shape[1]
    rank = int(_NUM_PILOTS * np.clip(2 * np.sqrt(np.sum(weights**2)), 0.05, 0.5))
    squares = _squares(points, points[_pick(weights, _NUM_PILOTS)])
    radii = np.sqrt(np.partition(squares, rank, axis=1)[:, rank]) + least
    relative = (radii / np.exp(weights @ np.log(radii))) ** (dimension / 2)
    held = _pick(weights, _NUM_HELD_OUT)
    squares = _squares(points[held], points).astype(np.float32)
    squares[np.arange(len(held)), held] = 1e6

    def score(factor: float) -> float:
        widths = np.clip(factor * relative, least, 0.25).astype(np.float32)
        kernels = np.exp(np.maximum(squares * (-0.5 / widths**2), -60))
        # The floor keeps one lonely point from deciding.
        return float(
            np.log(kernels @ (weights / widths**dimension).astype(np.float32) + 0.02).sum()
        )

    return np.clip(_OVERSMOOTHING * max(_FACTORS, key=score) * relative, least, 0.25)


def _kernels(grid: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Reflected at 0 and 1, so that a density stays high up to a bound of the prior."""
    offsets = [
        (grid - each[:, None]) / widths[:, None] for each in (centres, -centres, 2 - centres)
    ]
    return sum(np.exp(-0.5 * np.minimum(each**2, 120)) for each in offsets) / widths[:, None]


def _inside(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inside = np.all((points >= 0) & (points <= 1), axis=1)
    return _thin(points[inside], weights[inside])


def curve(
    positions: np.ndarray, weights: np.ndarray, least: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """A grid and the density on it. `least` bounds the bandwidth from below."""
    points, weights = _inside(positions[:, None], weights)
    grid = np.linspace(0, 1, 601)
    widths = _bandwidths(points, weights, max(least, grid[1]))
    return grid, weights @ _kernels(grid, points[:, 0], widths) / np.sqrt(2 * np.pi)


def surface(
    positions: np.ndarray, weights: np.ndarray, shares: list[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A mesh, the density on it, and the levels above which these shares of the weight lie."""
    points, weights = _inside(positions, weights)
    centred = points - weights @ points
    (xx, xy), (_, yy) = (centred.T * weights) @ centred
    # A round kernel would fatten a thin ridge, so shear the ridge flat.
    slope = xy / xx if xy**2 > _SHEAR_ABOVE**2 * xx * yy else 0.0
    residuals = points[:, 1] - slope * points[:, 0]
    start, span = 0.0, 1.0
    if slope:
        span = max(1.4 * np.ptp(residuals), 0.01)
        start = (residuals.max() + residuals.min() - span) / 2
    points = np.column_stack([points[:, 0], (residuals - start) / span])
    grid = np.linspace(0, 1, 141)
    widths = _bandwidths(points, weights, grid[1])
    across, up = (_kernels(grid, column, widths) for column in points.T)
    heights = (across.T * weights) @ up
    # Levels come from the particles, since smoothing spreads the mass. Each is left out of its own.
    columns, rows = np.rint(points.T / grid[1]).astype(int)
    each = np.arange(len(points))
    own = np.minimum(weights, np.median(weights)) * across[each, columns] * up[each, rows]
    levels = np.quantile(
        heights[columns, rows] - own, 1 - np.array(shares), weights=weights, method="inverted_cdf"
    )
    x, y = np.meshgrid(grid, grid, indexing="ij")
    return x, start + span * y + slope * x, heights, levels
