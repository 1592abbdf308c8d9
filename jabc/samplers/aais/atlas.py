"""The peaks that a search knows, and what they say of other points."""

from typing import NamedTuple

import numpy as np

from jabc.samplers.aais.climbing import Peaks

_MAX_NEW_PEAKS, _MAX_PREDICTORS = 64, 128
# Draws for each term of a quadratic that corrects a bell, and the most terms worth the time.
_FEWEST_PER_TERM, _MOST_PER_TERM, _MAX_TERMS = 4, 12, 600


class Draws(NamedTuple):
    """Coordinates and flattened parameters, with the log-likelihood and the coordinates' prior."""

    points: np.ndarray
    values: np.ndarray
    log_likelihood: np.ndarray
    log_prior: np.ndarray

    @property
    def heights(self) -> np.ndarray:
        return self.log_likelihood + self.log_prior

    def take(self, index: np.ndarray | slice) -> "Draws":
        return Draws(*(each[index] for each in self))


def squares(points: np.ndarray, centre: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Square distances from a centre in its own units. Several centres give a row each."""
    standard = (points - centre[..., None, :]) @ inverse.mT
    return np.einsum("...i,...i", standard, standard)


class _Bells(NamedTuple):
    """Normal approximations of the peaks."""

    centres: np.ndarray
    inverses: np.ndarray
    heights: np.ndarray

    def joined(self, *more: np.ndarray) -> "_Bells":
        return _Bells(*map(np.concatenate, zip(self, more, strict=True)))

    def predict(self, points: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The height of the highest of these bells at each point, and which that is."""
        heights, owners = np.full(len(points), -np.inf), np.zeros(len(points), int)
        for index in indices:
            own = (
                self.heights[index] - squares(points, self.centres[index], self.inverses[index]) / 2
            )
            owners[own > heights] = index
            heights = np.fmax(heights, own)
        return heights, owners

    def refit(
        self, points: np.ndarray, predicted: np.ndarray, owners: np.ndarray, ranks: np.ndarray
    ) -> np.ndarray:
        """The predictions, corrected to suit the `ranks` of the heights that were found.

        A bell is measured near its peak. Ten sds out, a small error in it, as from stairs or noise,
        is larger than what the rim of another mode's basin adds to a height.
        """
        predicted, is_finite = predicted.copy(), np.isfinite(predicted)
        regions = {k: np.flatnonzero(is_finite & (owners == k)) for k in np.unique(owners)}
        # The first pass's targets still have some of the bells' error.
        for _ in range(2):
            errors = np.sort(predicted)[ranks] - predicted
            for index, rows in regions.items():
                sizes = points.shape[1] + np.abs(self.heights[index] - predicted[rows])
                predicted[rows] += _quadratic_trend(points[rows], errors[rows], sizes)
        return predicted


def _quadratic_trend(points: np.ndarray, errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The least-squares fit to errors that scatter in proportion to `sizes`; zero if too few."""
    first, second = np.triu_indices(points.shape[1] + 1)
    if len(first) > _MAX_TERMS:
        is_kept = (first == 0) | (first == second)
        first, second = first[is_kept], second[is_kept]
    rows = np.flatnonzero(np.isfinite(errors))[: _MOST_PER_TERM * len(first)]
    if len(rows) < _FEWEST_PER_TERM * len(first):
        return np.zeros(len(points))
    padded = np.column_stack([np.ones(len(points)), points - np.median(points[rows], axis=0)])
    design = padded[rows][:, first] * padded[rows][:, second] / sizes[rows, None]
    norms = np.linalg.norm(design, axis=0) + 1e-300
    design /= norms
    # The ridge is for parameters that depend on each other, as those of a simplex do.
    gram = design.T @ design + 1e-9 * np.eye(len(first))
    form = np.zeros((padded.shape[1], padded.shape[1]))
    form[first, second] = np.linalg.solve(gram, design.T @ (errors / sizes)[rows]) / norms
    trend = np.einsum("ij,ij->i", padded @ form, padded)
    return np.where(np.isfinite(trend), trend, 0)


def _ranks(values: np.ndarray) -> np.ndarray:
    ranks = np.empty(len(values), int)
    ranks[np.argsort(values)] = np.arange(len(values))
    return ranks


def _lowest(values: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to `count` values, in rising order."""
    rows = np.arange(len(values)) if len(values) <= count else values.argpartition(count)[:count]
    return rows[np.argsort(values[rows])]


class Atlas:
    def __init__(self, dimension: int, num_values: int, epsilon: float) -> None:
        self._dimension, self._epsilon = dimension, epsilon
        self._radius = 1 + dimension / 2
        points, none = np.zeros((0, dimension)), np.zeros(0)
        self.peaks = Peaks(points, none, np.zeros((0, dimension, dimension)))
        # Of the posterior in the coordinates, and of the likelihood in the parameters themselves.
        self._posterior = _Bells(points, self.peaks.factors, none)
        self._likelihood = _Bells(
            np.zeros((0, num_values)), np.zeros((0, dimension, num_values)), none
        )
        # How many blind draws fell into each peak's basin since it was added.
        self.hits = np.zeros(0, int)

    def add(self, peaks: Peaks, tops: Draws, tangents: np.ndarray) -> None:
        """`tangents` (n, p, d) are the factors in the parameters."""
        self.peaks = Peaks(*map(np.concatenate, zip(self.peaks, peaks, strict=True)))
        inverses = np.linalg.inv(peaks.factors), np.linalg.pinv(tangents)
        self._posterior = self._posterior.joined(peaks.points, inverses[0], peaks.heights)
        self._likelihood = self._likelihood.joined(tops.values, inverses[1], tops.log_likelihood)
        self.hits = np.pad(self.hits, (0, len(peaks.points)))

    def heaviest(self, count: int) -> np.ndarray:
        return np.argsort(-self.peaks.log_masses)[:count]

    def are_near(self, points: np.ndarray) -> np.ndarray:
        """(peaks, points): whether they are as good as the same place."""
        return squares(points, *self._posterior[:2]) < self._radius

    def is_known(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Whether each point is near a peak, and as high as that peak would have it."""
        distances, tops = squares(points, *self._posterior[:2]), self.peaks.heights[:, None]
        is_explained = np.abs(heights - tops + distances / 2) < 1 + 8 * self._epsilon * np.abs(tops)
        return np.any(is_explained & (distances < 2 * self._dimension + 4), axis=0)

    def new_among(self, ends: Peaks) -> Peaks:
        """The highest of each group of climbs that ended together, unless its peak is known."""
        is_below = ends.heights < self.peaks.heights[:, None] + 1
        is_left = ~np.any(is_below & self.are_near(ends.points), axis=0)
        is_left &= np.isfinite(ends.log_masses)
        kept = []
        for index in np.argsort(-ends.heights):
            if is_left[index]:
                kept.append(index)
                inverse = np.linalg.inv(ends.factors[index])
                is_left &= squares(ends.points, ends.points[index], inverse) > self._radius
        new = ends.take(np.array(kept, int))
        return new.take(np.argsort(-new.log_masses)[:_MAX_NEW_PEAKS])

    def surprising(self, draws: Draws, count: int, *, are_blind: bool) -> Draws:
        """Up to `count` draws that rank highest above what the peaks predict, the highest first.

        Ranks allow for tails of any weight. A mode may be elliptical in the coordinates or in the
        parameters, so both are tried. Draws that owe nothing to one peak `are_blind`: they count
        as hits, and the predictions are fitted to them.
        """
        orders, predictors = [], self.heaviest(_MAX_PREDICTORS)
        for bells, places, found in (
            (self._posterior, draws.points, draws.heights),
            (self._likelihood, draws.values, draws.log_likelihood),
        ):
            (predicted, owners), ranks = bells.predict(places, predictors), _ranks(found)
            if are_blind and len(predictors):
                predicted = bells.refit(places, predicted, owners, ranks)
            orders.append(_lowest(_ranks(predicted) - ranks, -(-count // 2)))
        if are_blind and len(predictors):
            self.hits += np.bincount(owners, minlength=len(self.hits))
        rows = np.column_stack(orders).ravel()
        return draws.take(rows[np.sort(np.unique(rows, return_index=True)[1])])

    def peaks_above(self, points: np.ndarray) -> np.ndarray:
        """For each point, the peak whose bell is highest there."""
        return self.peaks.points[self._posterior.predict(points, self.heaviest(_MAX_PREDICTORS))[1]]
