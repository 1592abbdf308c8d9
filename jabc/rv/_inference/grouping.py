"""Cutting the search's points into groups that are each nearly Gaussian.

Widths differ by a factor of a million, so no distance can cluster them. Instead a group is cut in
two wherever that most raises the likelihood of a Gaussian for each part.
"""

import heapq
import itertools

import numpy as np

_SMALLEST = 12
_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


def _shrunk(covariance: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Few points do not determine their correlations."""
    dimension = covariance.shape[-1]
    share = (0.5 * dimension / (0.5 * dimension + size))[..., None, None] ** 2
    return covariance * (1 - share * (1 - np.eye(dimension)))


def _narrow_runs(values: np.ndarray) -> list[np.ndarray]:
    """Of each length, the run of sorted values that is most packed; and the widest gaps."""
    ordered, size = np.sort(values), len(values)
    found = []
    length = _SMALLEST
    while length < size - _SMALLEST:
        start = np.argmin(ordered[length - 1 :] - ordered[: size - length + 1])
        middle = (ordered[start] + ordered[start + length - 1]) / 2
        # With its wings, or each peak would leave a rind.
        found.append(np.abs(values - middle) <= 4 * (middle - ordered[start]))
        length = int(length * 2.5)
    gaps = np.diff(ordered)[_SMALLEST - 1 : size - _SMALLEST]
    found += [values <= ordered[_SMALLEST - 1 + place] for place in np.argsort(-gaps)[:2]]
    return found


def _best_cut(points: np.ndarray, peaked: list[int], copies: float) -> tuple[float, np.ndarray]:
    size, dimension = points.shape
    if size < 2 * _SMALLEST:
        return 0.0, np.zeros(size, bool)
    points = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    cuts = points.T[None] <= np.quantile(points, _LEVELS, axis=0)[..., None]
    runs = [run for axis in peaked for run in _narrow_runs(points[:, axis])]
    cuts = np.vstack([cuts.reshape(-1, size), *runs])
    padded = np.column_stack([points, np.ones(size)])
    products = (padded[:, :, None] * padded[:, None]).reshape(size, -1)
    inside, whole = cuts.astype(float) @ products, products.sum(axis=0)
    sums = np.vstack([inside, whole - inside, whole]).reshape(-1, dimension + 1, dimension + 1)
    counts = np.maximum(sums[:, -1, -1], 1e-9)
    means = sums[:, -1, :-1] / counts[:, None]
    covariance = sums[:, :-1, :-1] / counts[:, None, None] - means[:, :, None] * means[:, None]
    covariance = _shrunk(covariance, counts / copies) + 1e-13 * np.eye(dimension)
    scores = counts * (np.log(counts) - np.linalg.slogdet(covariance)[1] / 2)
    gains = scores[: len(cuts)] + scores[len(cuts) : -1] - scores[-1]
    # A cut loses the entropy of its label, which a mixture of overlapping parts regains.
    gains += 0.5 * (size * np.log(size) - (counts * np.log(counts))[:-1].reshape(2, -1).sum(axis=0))
    gains[counts[:-1].reshape(2, -1).min(axis=0) < _SMALLEST] = -np.inf
    best = np.argmax(gains)
    return gains[best] - copies * dimension * (dimension + 3) / 4, cuts[best]


def groups(points: np.ndarray, peaked: list[int], copies: float, limit: int) -> list[np.ndarray]:
    """The rows of each group.

    Args:
        peaked: The coordinates in which narrow peaks may stand on a broad floor.
        copies: How many points are worth one independent point.
    """
    order = itertools.count()

    def entry(rows: np.ndarray) -> tuple[float, int, np.ndarray, np.ndarray]:
        gain, cut = _best_cut(points[rows], peaked, copies)
        return -gain, next(order), rows, cut

    heap = [entry(np.arange(len(points)))]
    while len(heap) < limit and heap[0][0] < 0:
        *_, rows, cut = heapq.heappop(heap)
        heapq.heappush(heap, entry(rows[cut]))
        heapq.heappush(heap, entry(rows[~cut]))
    return [rows for _, _, rows, _ in heap]


def smoothed(rng: np.random.Generator, points: np.ndarray, copies: float, size: int) -> np.ndarray:
    """Draws from a Gaussian fitted to a group, and widened for the error of that fit."""
    worth, dimension = len(points) / copies, points.shape[1]
    spread = points.std(axis=0) + 1e-9
    standard = (points - points.mean(axis=0)) / spread
    correlation = _shrunk(standard.T @ standard / len(points), np.array(worth))
    correlation = correlation * (1 + 4 / worth) + 1e-10 * np.eye(dimension)
    normals = rng.standard_normal((size, dimension))
    normals -= normals.mean(axis=0)
    # Whitened, so that even a few draws have just this covariance.
    normals = np.linalg.solve(np.linalg.cholesky(normals.T @ normals / size), normals.T)
    return points.mean(axis=0) + spread * (np.linalg.cholesky(correlation) @ normals).T
