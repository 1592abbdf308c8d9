"""Proposals that carry a chain within a mode of the orbits, and from one mode to another.

Each takes points (n, d) and returns new ones with the log of the proposal's Hastings ratio.
"""

import math

import numpy as np

from jabc.rv._inference.guide import Guide, PeriodAxis
from jabc.rv._inference.likelihood import PER_PLANET, System
from jabc.rv._inference.periodogram import Periodogram
from jabc.rv._inference.tabulation import KNOTS, REACH, interpolate

Proposal = tuple[np.ndarray, np.ndarray]

_NEIGHBOURS = 12
_NUM_ECCENTRIC_PEAKS = 128


def _carry(coordinates: np.ndarray, source: np.ndarray, target: np.ndarray) -> Proposal:
    """The same values in another table of quantiles, NaN outside it, and the map's log slope."""
    new = np.interp(interpolate(source, coordinates), target, KNOTS, left=np.nan, right=np.nan)
    slopes = [np.log(np.maximum(np.gradient(table), 1e-300)) for table in (source, target)]
    return new, interpolate(slopes[0], coordinates) - interpolate(slopes[1], new)


class Moves:
    """Holds the guides of one search."""

    def __init__(self, system: System, periodogram: Periodogram) -> None:
        self._span, self._count = float(np.ptp(system.time)), system.num_planets
        self._system, self._periodogram = system, periodogram
        self._axes = [PeriodAxis(periods) for periods in system.periods]
        self._guides = [
            Guide(axis, eccentricities, periodogram.size, periodogram.step)
            for axis, eccentricities in zip(self._axes, system.eccentricities, strict=True)
        ]
        self._aliases, self._window = periodogram.aliases()

    def _frequencies(self, points: np.ndarray) -> np.ndarray:
        return np.array([a.frequency(points[:, PER_PLANET * j]) for j, a in enumerate(self._axes)])

    def log_favour(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(self._axes, self._frequencies(points), strict=True)
        return np.log([axis.favour(frequency) for axis, frequency in pairs]).sum(axis=0)

    def aim(self, residuals: np.ndarray, temperature: float) -> None:
        """`residuals` has, for each planet, several series that the others leave."""
        for guide, own in zip(self._guides, residuals, strict=True):
            guide.aim(temperature * np.array([self._periodogram.gain(each) for each in own]))

    def aim_at_eccentric(self, residuals: np.ndarray, temperature: float) -> None:
        periodogram, step = self._periodogram, self._periodogram.fine_step
        indices = periodogram.promising(np.concatenate(residuals))
        masses = np.array([axis.cells(indices, step)[1] for axis in self._axes])
        is_allowed = masses.any(axis=0)
        if not is_allowed.any():
            return
        indices, masses = indices[is_allowed], masses[:, is_allowed]
        peaks = periodogram.eccentric_gains(np.concatenate(residuals), indices, best=True)
        peaks = peaks.reshape(*residuals.shape[:2], -1)
        for guide, own, heights, mass in zip(self._guides, residuals, peaks, masses, strict=True):
            heights = heights[:, mass > 0]
            ranks = np.argsort(-heights, axis=1)[:, :_NUM_ECCENTRIC_PEAKS]
            if (chosen := np.unique(indices[mass > 0][ranks])).size:
                gains = periodogram.eccentric_gains(own, chosen, best=False)
                guide.aim_at_eccentric(chosen, step, temperature * gains)

    def jump(self, rng: np.random.Generator, points: np.ndarray, planet: int) -> Proposal:
        """A new orbit for one planet, from its guide."""
        guide, start, new, size = (
            self._guides[planet],
            PER_PLANET * planet,
            points.copy(),
            len(points),
        )
        orbit, scale = slice(start, start + 3), start + 3
        new[:, orbit] = guide.draw(rng, size)
        new[:, scale] = np.where(rng.random(size) < 0.5, rng.standard_normal(size), new[:, scale])
        ratio = guide.log_density(points[:, orbit]) - guide.log_density(new[:, orbit])
        return new, ratio + (new[:, scale] ** 2 - points[:, scale] ** 2) / 2

    def alias(self, rng: np.random.Generator, points: np.ndarray, planet: int) -> Proposal:
        """To a period that the observing times confuse with this one, or to a harmonic."""
        axis, start, new, size = self._axes[planet], PER_PLANET * planet, points.copy(), len(points)
        frequency = axis.frequency(points[:, start])
        vector = points[:, start + 1] + 1j * points[:, start + 2]
        factor = rng.choice([1 / 3, 1 / 2, 1 / 2, 2, 2, 3], size)
        target, ratio = frequency * factor, np.log(factor)
        moved = rng.standard_normal(size) + 1j * rng.standard_normal(size)
        if len(self._aliases):
            strength = np.abs(self._window) ** 4
            chosen = rng.choice(len(strength), size, p=strength / strength.sum())
            sign, is_alias = rng.choice([-1, 1], size), rng.random(size) < 0.6
            shifted = frequency + sign * self._aliases[chosen]
            turned = vector * np.exp(-1j * sign * np.angle(self._window[chosen]))
            moved = np.where(is_alias, np.where(shifted < 0, turned.conj(), turned), moved)
            target, ratio = np.where(is_alias, np.abs(shifted), target), ~is_alias * ratio
        new[:, start] = axis.coordinate(target)
        new[:, start + 1], new[:, start + 2] = moved.real, moved.imag
        ratio += axis.log_slope(points[:, start]) - axis.log_slope(new[:, start])
        return new, ratio + (np.abs(moved) ** 2 - np.abs(vector) ** 2) / 2

    def swap(self, rng: np.random.Generator, points: np.ndarray, planet: int) -> Proposal:
        """Two planets trade orbits. Where their priors overlap, each assignment is a mode."""
        other = (planet + rng.integers(1, self._count)) % self._count
        system, new, ratio = self._system, points.copy(), np.zeros(len(points))
        for source, target in ((planet, other), (other, planet)):
            period, x, y, scale = points[:, PER_PLANET * source :][:, :PER_PLANET].T
            old_radius, pair = np.hypot(x, y), [source, target]
            period, period_slope = _carry(period, *system.periods[pair])
            place, radius_slope = _carry(2 * old_radius - REACH, *system.eccentricities[pair])
            stretch = np.maximum(place + REACH, 1e-9) / (2 * old_radius)
            moved_scale, scale_slope = _carry(scale, *system.scales[pair])
            # What the other prior excludes keeps its quantile, and the likelihood decides.
            has_radius = np.isfinite(stretch) & (np.ptp(system.eccentricities[pair], 1).min() > 0)
            has_scale = np.isfinite(moved_scale)
            stretch, scale = (
                np.where(has_radius, stretch, 1),
                np.where(has_scale, moved_scale, scale),
            )
            ratio += period_slope + has_scale * scale_slope
            ratio += has_radius * radius_slope + np.log(stretch)
            orbit = np.column_stack([period, stretch * x, stretch * y, scale])
            new[:, PER_PLANET * target :][:, :PER_PLANET] = orbit
        return new, ratio

    def walk(self, rng: np.random.Generator, points: np.ndarray, planet: int) -> Proposal:
        """Steps of many sizes for one planet and the jitters, which part copies of one chain."""
        axis, start, size = self._axes[planet], PER_PLANET * planet, len(points)
        lengths = 10 ** rng.uniform(-2, 0.2, size)
        steps = np.zeros_like(points)
        steps[:, start + 1 : start + 3] = rng.standard_normal((size, 2)) * lengths[:, None]
        loose = [start + 3, *range(PER_PLANET * self._count, points.shape[1])]
        steps[:, loose] = rng.standard_normal((size, len(loose))) * np.sqrt(lengths)[:, None] / 4
        steps *= rng.random(points.shape) < 0.6
        new = points + steps
        shift = (
            rng.standard_normal(size) * lengths * 10 ** rng.uniform(-1, 0, size) / self._span / 2
        )
        moved = axis.coordinate(axis.frequency(points[:, start]) + shift)
        is_moved = rng.random(size) < 0.7
        new[is_moved, start] = moved[is_moved]
        return new, axis.log_slope(points[:, start]) - axis.log_slope(new[:, start])

    def follow(self, rng: np.random.Generator, points: np.ndarray, planet: int) -> Proposal:
        """Differential evolution: a step along the gap between two other chains of the same mode.

        The planets that all three chains have in common move together.
        """
        size, count = len(points), self._count
        cells = np.floor(self._frequencies(points) * self._span + rng.random((count, 1)))
        keys = [rng.random(size), *np.delete(cells, planet, 0)[rng.permutation(count - 1)]]
        order = np.lexsort([*keys, cells[planet]])
        ranks = np.argsort(order)
        offsets = rng.integers(1, _NEIGHBOURS, (2, size)) * rng.choice([-1, 1], (2, size))
        first, second = order[(ranks + offsets) % size]
        is_common = (cells[:, first] == cells) & (cells[:, second] == cells)
        moves = (is_common & (rng.random(size) < 0.6)).T
        moves[:, planet] = True
        mask = np.repeat(moves, PER_PLANET, axis=1)
        mask[:, PER_PLANET * planet] = is_common[planet]
        mask = np.hstack([mask, rng.random((size, points.shape[1] - mask.shape[1])) < 0.5])
        lengths = np.exp(rng.uniform(math.log(0.15), math.log(1.5), size))
        lengths *= 1.7 / np.sqrt(mask.sum(axis=1))
        return points + mask * lengths[:, None] * (points[first] - points[second]), np.zeros(size)
