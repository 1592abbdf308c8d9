"""Choosing among common-space mappings, by the information that they keep in held-out pairs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jabc.summaries import _diffusion
from jabc.summaries._diffusion import Distances, Side

_MAX_SAMPLE = 2000
_BANDWIDTH_FACTORS = (1.0, 0.25)
_SPARE_EIGENVECTORS = 30
# In nats: about the noise in a difference between two estimates.
_LEAST_GAIN = 0.04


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
    """`positions` are whitened coordinates of the parameters, to measure the noise against."""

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
        self.positions = positions[self.sample]
        self.side = Side.of(parameters.distances, *self.sizes, parameters.points)
        self.shares = self.side.shares(parameters.distances(self.sample, self.side.landmarks))
        self.separations = parameters.distances(held_out, held_out)

    def along(self, spaces: Sequence[Space], affinities: np.ndarray) -> list[Mapping]:
        """One for each affinity, in the space and at the bandwidth that suit the middle one."""
        middle = len(affinities) // 2
        trials = []
        for index, space in enumerate(spaces):
            side = Side.of(space.distances, *self.sizes, space.points)
            distances = space.distances(self.rows, side.landmarks)
            for factor in _BANDWIDTH_FACTORS:
                narrowed = side._replace(bandwidth=factor * side.bandwidth)
                shares = narrowed.shares(distances)
                trials.append((self._map(index, narrowed, shares, affinities[middle]), shares))
        most = max(trial.information for trial, _ in trials)
        best, shares = next(each for each in trials if each[0].information >= most - _LEAST_GAIN)
        return [
            best if index == middle else self._map(best.space, best.side, shares, affinity)
            for index, affinity in enumerate(affinities)
        ]

    def _map(self, space: int, side: Side, shares: np.ndarray, affinity: float) -> Mapping:
        count = 4 * self.num_coordinates + _SPARE_EIGENVECTORS
        at_parameters, at_data = _diffusion.joint_map(self.side, side, affinity, count)
        of_parameters = self.side.extend(at_parameters, self.sample, self.shares)
        of_data, held_out = np.split(side.extend(at_data, self.rows, shares), [len(self.sample)])
        chosen = _diffusion.independent(of_parameters, of_data, self.num_coordinates)
        known = np.hstack([self.positions, of_parameters[:, chosen]])
        units = _diffusion.noise_units(of_data[:, chosen], known)
        rows = np.arange(len(held_out))
        separations = _diffusion.euclidean(held_out[:, chosen] @ units)(rows, rows)
        information = self.criterion(self.separations, separations)
        return Mapping(space, side, at_data[:, chosen] @ units, information)
