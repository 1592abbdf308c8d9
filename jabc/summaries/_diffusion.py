"""The joint diffusion map of parameters and data, on landmarks.

Each item is merged into its nearest landmark, which carries its weight and its link to its partner.
So every pair counts, and where every item is a landmark this is the plain map of the block matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jabc.summaries._common_space_metric import unexplained

# The distances (rows, columns) between the items at two arrays of indices.
Distances = Callable[[np.ndarray, np.ndarray], np.ndarray]

_BANDWIDTH_QUANTILE = 0.05
_ROWS_AT_ONCE = 2048
_OUTLYING_SHARE = 8
_LEAST_NOISE = 1e-6


def euclidean(points: np.ndarray) -> Distances:
    def between(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        squares = np.zeros((len(rows), len(columns)))
        for axis in points.T[points.any(axis=0)]:
            squares += (axis[rows, None] - axis[columns]) ** 2
        return np.sqrt(squares)

    return between


class Side(NamedTuple):
    """The parameters or the data of the training pairs, seen from their landmarks."""

    landmarks: np.ndarray
    # For each item, the position of its landmark.
    nearest: np.ndarray
    between: np.ndarray
    bandwidth: float
    # The items, where they have coordinates.
    points: np.ndarray | None

    @classmethod
    def of(
        cls, distances: Distances, size: int, count: int, points: np.ndarray | None = None
    ) -> "Side":
        """From the first `size` items, which are in random order."""

        def closest(landmarks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            blocks = np.split(np.arange(size), range(_ROWS_AT_ONCE, size, _ROWS_AT_ONCE))
            tables = (distances(rows, landmarks) for rows in blocks)
            found = [(table.argmin(axis=1), table.min(axis=1)) for table in tables]
            return np.concatenate([at for at, _ in found]), np.concatenate(
                [gap for _, gap in found]
            )

        num_random = count - count // _OUTLYING_SHARE if count < size else count
        landmarks = np.arange(num_random) % size
        nearest, gaps = closest(landmarks)
        if num_random < count:
            # Random landmarks miss the tails, beyond which the map would be flat.
            outlying = np.argsort(-gaps)[: count - num_random]
            others, other_gaps = closest(outlying)
            nearest = np.where(other_gaps < gaps, num_random + others, nearest)
            landmarks = np.concatenate([landmarks, outlying])
        between = distances(landmarks, landmarks)
        typical = between[np.triu_indices(num_random, 1)]
        typical = typical[typical > 0] if typical.any() else between[between > 0]
        bandwidth = float(np.quantile(typical, _BANDWIDTH_QUANTILE)) if typical.size else 1.0
        return cls(landmarks, nearest, (between + between.T) / 2, bandwidth, points)

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.nearest, minlength=len(self.landmarks))

    @property
    def log_counts(self) -> np.ndarray:
        """A landmark that repeats another has no weight."""
        return np.where(self.counts > 0, np.log(np.maximum(self.counts, 1)), -1e30)

    def kernel(self) -> np.ndarray:
        """Scaled so that an item's similarities sum to one on average."""
        total = np.exp(-self.between / self.bandwidth) * np.outer(self.counts, self.counts)
        return total * len(self.nearest) / max(total.sum(), 1e-300)

    def shares(self, distances: np.ndarray) -> np.ndarray:
        """Nyström's weights, for items at these distances (rows, landmarks)."""
        logs = self.log_counts - distances / self.bandwidth
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Slopes and remainders. An average flattens a trend at the edges; a slope does not."""
        assert self.points is not None
        points, weights = self.points[self.landmarks], self.counts / len(self.nearest)
        weighted = (points - weights @ points).T * weights
        covariance = weighted @ points
        ridge = (1e-3 * np.trace(covariance) + 1e-30) * np.eye(len(covariance))
        slopes = np.linalg.solve(covariance + ridge, weighted @ values)
        return slopes, values - points @ slopes

    def extend(self, values: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Nyström's extension, less its division by the eigenvalue, which scaling would undo."""
        if self.points is None:
            return shares @ values
        slopes, remainders = self.split(values)
        return self.points[rows] @ slopes + shares @ remainders


def joint_map(parameters: Side, data: Side, affinity: float, count: int) -> np.ndarray:
    """The leading `count` eigenvectors of the random walk, at the data's landmarks."""
    size = len(parameters.landmarks)
    links = np.zeros((size, len(data.landmarks)))
    np.add.at(links, (parameters.nearest, data.nearest), affinity)
    similarity = np.block([[parameters.kernel(), links], [links.T, data.kernel()]])
    degrees = similarity.sum(axis=1)
    scales = np.where(degrees > 0, degrees, np.inf)[:, None] ** -0.5
    # The first is constant. The order is by value: large negative ones pull partners apart.
    vectors = scales * np.linalg.eigh(scales * similarity * scales.T)[1][:, -2 : -2 - count : -1]
    return vectors[size:] * degrees.sum() ** 0.5


def noise_units(coordinates: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """A matrix that gives the scatter at fixed parameters unit size, and less where it is all."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(coordinates.T)))
    white = axes / np.sqrt(np.where(variances > 1e-12 * variances[-1] + 1e-24, variances, np.inf))
    scatter = unexplained(coordinates @ white, parameters)
    noise, axes = np.linalg.eigh(scatter.T @ scatter / len(scatter))
    noise = np.clip(noise, _LEAST_NOISE, 0.99)
    return white @ axes * np.sqrt((1 - noise) / noise)
