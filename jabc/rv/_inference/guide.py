"""A proposal for one planet's orbit, guided by periodograms of what the other planets leave."""

import math

import numpy as np

from jabc.rv._inference import templates
from jabc.rv._inference.tabulation import KNOTS, REACH, SHARE_BELOW, interpolate, shortest_period

# A peak that a template fits poorly may still be the best once everything has moved.
_FLATTENINGS = (1.0, 0.5, 0.2)
_PRIOR_SHARE = 0.15
_ECCENTRIC_SHARE = 0.6


class PeriodAxis:
    """A planet's period coordinate, as a frequency."""

    def __init__(self, periods: np.ndarray) -> None:
        self._periods = periods
        self._highest = 1 / shortest_period(periods)
        frequencies = np.minimum(1 / periods, self._highest)
        self._mean_frequency = np.average(frequencies, weights=np.exp(-(KNOTS**2) / 2))
        self._log_slopes = np.log(np.maximum(-np.gradient(1 / periods), 1e-300))

    def frequency(self, coordinate: np.ndarray) -> np.ndarray:
        return 1 / interpolate(self._periods, coordinate)

    def coordinate(self, frequency: np.ndarray) -> np.ndarray:
        """NaN outside the prior."""
        periods = 1 / np.maximum(frequency, 1e-300)
        return np.interp(periods, self._periods, KNOTS, left=np.nan, right=np.nan)

    def log_slope(self, coordinate: np.ndarray) -> np.ndarray:
        return interpolate(self._log_slopes, coordinate)

    def favour(self, frequency: np.ndarray) -> np.ndarray:
        """The search's prior over the true one.

        Peaks are equally wide in frequency, so a log-uniform prior starves those at short periods
        until the likelihood is cold enough to rescue them. By then no chain would be left there.
        """
        return 1 + np.minimum(frequency, self._highest) / self._mean_frequency

    def cells(self, indices: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The prior's share below each cell of frequency, in period, and its share within."""
        edges = np.maximum(indices + np.array([[0.5], [-0.5]]), 1e-30) * step
        low, high = np.interp(1 / edges, self._periods, SHARE_BELOW)
        return low, high - low


class _Table:
    """A density that is a multiple of the prior on each cell of frequency and shape.

    Shapes are rings about the origin of the eccentricity's plane, cut into equal sectors.
    """

    def __init__(
        self, axis: PeriodAxis, indices: np.ndarray, step: float, rings: np.ndarray, sectors: int
    ) -> None:
        self._axis, self._indices, self._step = axis, indices, step
        self._rings, self._sectors = rings, sectors
        self._lows, self._widths = axis.cells(indices, step)
        self._masses = np.outer(self._widths, np.repeat(np.diff(rings), sectors) / sectors).ravel()

    def aim(self, gains: np.ndarray) -> None:
        """At the average of several periodograms, each given as log likelihoods."""
        gains = np.where(self._masses > 0, gains.reshape(len(gains), -1), -np.inf)
        gains = (gains - gains.max(axis=1, keepdims=True)).astype(np.float32)
        scores = np.zeros(len(self._masses))
        favour = self._axis.favour(self._indices * self._step).repeat(
            len(scores) // len(self._lows)
        )
        for power in _FLATTENINGS:
            heights = np.exp(power * gains) * favour
            scores += (1 / (heights @ self._masses)) @ heights
        scores /= scores @ self._masses
        self._scores = scores.reshape(len(self._indices), -1)
        self._cumulative = np.cumsum(scores * self._masses)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        uniform = rng.random((4, size))
        cell = np.searchsorted(self._cumulative, uniform[0] * self._cumulative[-1])
        row, shape = np.divmod(cell, self._scores.shape[1])
        ring, sector = np.divmod(shape, self._sectors)
        period = np.interp(self._lows[row] + uniform[1] * self._widths[row], SHARE_BELOW, KNOTS)
        inside = self._rings[ring] + uniform[2] * np.diff(self._rings)[ring]
        radius = np.sqrt(-2 * np.log1p(-inside * (1 - 1e-15)))
        angle = math.tau * (sector + uniform[3]) / self._sectors
        return np.column_stack([period, radius * np.cos(angle), radius * np.sin(angle)])

    def score(self, orbits: np.ndarray) -> np.ndarray:
        period, x, y = orbits.T
        index = np.rint(self._axis.frequency(period) / self._step).astype(int)
        row = np.searchsorted(self._indices, index).clip(max=len(self._indices) - 1)
        ring = np.searchsorted(self._rings[1:-1], -np.expm1(-(x * x + y * y) / 2))
        sector = np.floor(np.arctan2(y, x) / math.tau * self._sectors).astype(int) % self._sectors
        return self._scores[row, ring * self._sectors + sector] * (self._indices[row] == index)


class Guide:
    """Draws the three coordinates of a period, an eccentricity and an anomaly."""

    def __init__(
        self, axis: PeriodAxis, eccentricities: np.ndarray, size: int, step: float
    ) -> None:
        self._axis = axis
        radii = np.interp(templates.ECCENTRICITY_EDGES[1:-1], eccentricities, (KNOTS + REACH) / 2)
        self._rings = np.concatenate([[0], -np.expm1(-(radii**2) / 2), [1]])
        self._circular = _Table(axis, np.arange(size), step, np.array([0.0, 1.0]), 1)
        self._eccentric: _Table | None = None

    def aim(self, gains: np.ndarray) -> None:
        self._circular.aim(gains)

    def aim_at_eccentric(self, indices: np.ndarray, step: float, gains: np.ndarray) -> None:
        self._eccentric = _Table(self._axis, indices, step, self._rings, templates.NUM_ANOMALIES)
        self._eccentric.aim(gains)

    def _parts(self) -> list[tuple[float, _Table]]:
        if self._eccentric is None:
            return [(1 - _PRIOR_SHARE, self._circular)]
        rest = 1 - _PRIOR_SHARE - _ECCENTRIC_SHARE
        return [(rest, self._circular), (_ECCENTRIC_SHARE, self._eccentric)]

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        orbits, choice = rng.standard_normal((size, 3)), rng.random(size)
        for share, table in self._parts():
            is_chosen = (choice >= 0) & (choice < share)
            orbits[is_chosen] = table.draw(rng, int(is_chosen.sum()))
            choice -= share
        return orbits

    def log_density(self, orbits: np.ndarray) -> np.ndarray:
        score = _PRIOR_SHARE + sum(share * table.score(orbits) for share, table in self._parts())
        return np.log(score) - (orbits**2).sum(axis=1) / 2
