"""Choosing among common-space mappings, by the information that they keep in held-out pairs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jabc.summaries import _diffusion
from jabc.summaries._common_space_metric import informative_directions, whitened
from jabc.summaries._diffusion import Distances, Side

_MAX_SAMPLE = 8000
# In order of preference. A wide kernel flattens the edges, unless slopes carry the trend on.
_WIDTHS_WITH_SLOPES, _WIDTHS = (4.0, 1.0, 0.25), (1.0, 0.25)
_SPARE_EIGENVECTORS = 20
# In nats: beyond the noise in a difference between two estimates.
_LEAST_GAIN = 0.08


class Space(NamedTuple):
    """Of all pairs, the held-out ones last. A user's metric gives no `points`."""

    distances: Distances
    points: np.ndarray | None = None


class Mapping(NamedTuple):
    # Which of the spaces offered for the data.
    space: int
    side: Side
    # The coordinates of the data's landmarks.
    values: np.ndarray
    information: float


class Search:
    """`positions` are coordinates of the parameters, for the map's own to follow."""

    def __init__(
        self,
        parameters: Space,
        positions: np.ndarray,
        criterion: Callable[[np.ndarray, np.ndarray], float],
        num_training: int,
        num_landmarks: int,
        num_coordinates: int,
    ) -> None:
        self.criterion, self.num_coordinates = criterion, num_coordinates
        self.sizes = num_training, num_landmarks
        self.sample = np.arange(min(num_training, _MAX_SAMPLE))
        held_out = np.arange(num_training, len(positions))
        self.rows = np.concatenate([self.sample, held_out])
        self.positions = whitened(positions[self.sample])
        self.side = Side.of(parameters.distances, *self.sizes, parameters.points)
        self.separations = parameters.distances(held_out, held_out)

    def along(self, spaces: Sequence[Space], affinities: np.ndarray) -> list[Mapping]:
        """One for each affinity, in the space and at the bandwidth that suit the middle one."""
        middle = len(affinities) // 2
        trials = []
        for index, space in enumerate(spaces):
            side = Side.of(space.distances, *self.sizes, space.points)
            distances = space.distances(self.rows, side.landmarks)
            for factor in _WIDTHS if space.points is None else _WIDTHS_WITH_SLOPES:
                scaled = side._replace(bandwidth=factor * side.bandwidth)
                shares = scaled.shares(distances)
                trials.append((self._map(index, scaled, shares, affinities[middle]), shares))
        most = max(trial.information for trial, _ in trials)
        best, shares = next(each for each in trials if each[0].information >= most - _LEAST_GAIN)
        return [
            best if index == middle else self._map(best.space, best.side, shares, affinity)
            for index, affinity in enumerate(affinities)
        ]

    def _map(self, space: int, side: Side, shares: np.ndarray, affinity: float) -> Mapping:
        count = self.num_coordinates
        vectors = _diffusion.joint_map(self.side, side, affinity, 4 * count + _SPARE_EIGENVECTORS)
        table, held_out = np.split(side.extend(vectors, self.rows, shares), [len(self.sample)])
        # Single eigenvectors will not do. One may be a harmonic of another, or mark only a sparse
        # tail, and then the next folds that tail back onto the bulk, which makes a false mode.
        mix = informative_directions(table, (), self.positions, count, count)
        mix = mix @ _diffusion.noise_units(table @ mix, self.positions)
        rows = np.arange(len(held_out))
        separations = _diffusion.euclidean(held_out @ mix)(rows, rows)
        values = (vectors - table.mean(axis=0)) @ mix
        return Mapping(space, side, values, self.criterion(self.separations, separations))
