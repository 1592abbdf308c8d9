"""The search for posterior mass that a finished sample lacks.

Annealing loses a narrow mode in every repeat alike, so nothing in the sample shows it. This climbs
from draws that the known peaks explain least, and weighs each basin by importance sampling.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jabc.numerics import resampling
from jabc.samplers.aais import climbing
from jabc.samplers.aais.climbing import Landscape, Peaks

# A lacking basin matters if it holds this share of the evidence; the tails of a sampled one, that.
LEAST_BASIN, LEAST_TAILS = 1e-3, 0.02
_MAX_WAVES, _MAX_NEW_PEAKS, _MAX_PEAKS = 16, 64, 256
_FEWEST_CLIMBS, _MOST_CLIMBS = 24, 96
# A basin is weighed if its peak is so much higher than a proposal gives it credit for.
_SUSPECT_RATIO = 20
_NUM_TAILS = 4


class Draws(NamedTuple):
    """Coordinates and flattened parameters, with the log-likelihood and the coordinates' prior."""

    points: np.ndarray
    values: np.ndarray
    log_likelihood: np.ndarray
    log_prior: np.ndarray

    @property
    def heights(self) -> np.ndarray:
        return self.log_likelihood + self.log_prior

    def take(self, index: np.ndarray) -> "Draws":
        return Draws(*(each[index] for each in self))


class Terrain(NamedTuple):
    """What the search may ask of a run."""

    # At points (n, d).
    evaluate: Callable[[np.ndarray], Draws]
    # New draws from the prior, of about so many.
    from_prior: Callable[[float], Draws]
    # Of each repeat's frozen proposal (n, R), at some draws.
    log_proposals: Callable[[Draws], np.ndarray]
    # The indices of the coordinates of each parameter.
    sites: list[np.ndarray]
    epsilon: float


class Gap(NamedTuple):
    """A place that some repeat does not reach, as a normal distribution."""

    point: np.ndarray
    factor: np.ndarray
    height: float
    # What each repeat lacks there and, last, what they all lack together.
    log_masses: np.ndarray
    least_share: float


def _squares(points: np.ndarray, centre: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    standard = (points - centre) @ inverse.T
    return np.einsum("...i,...i", standard, standard)


def _ranks(values: np.ndarray) -> np.ndarray:
    ranks = np.empty(len(values))
    ranks[np.argsort(values)] = np.arange(len(values))
    return ranks


class Search:
    """One search. If `terrain` raises to end it early, what was found so far stays in it.

    Args:
        sample, weights, log_evidence: The run's fresh draws, and what they gave.
        allowance: About how many calls to spend, unless something is found.
        is_strict: Whether it is enough for one repeat to lack a basin.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        terrain: Terrain,
        sample: Draws,
        weights: np.ndarray,
        log_evidence: float,
        allowance: float,
        *,
        is_strict: bool,
    ) -> None:
        self._rng, self._terrain, self._allowance = rng, terrain, allowance
        self._is_strict, self._log_evidence = is_strict, log_evidence
        self._dimension = dimension = sample.points.shape[1]
        # Where the posterior is this much denser than the proposal, a single draw is a heavy one.
        self._log_heavy = np.log(len(weights)) / 2
        heaviest = np.argpartition(-weights, 3)[:4]
        rows = np.append(heaviest, resampling.resample(rng, weights / weights.sum(), 1000))
        self._sample = sample.take(rows[np.isfinite(sample.heights[rows])])
        self._peaks = Peaks(np.zeros((0, dimension)), np.zeros(0), np.zeros((0, *[dimension] * 2)))
        self._inverses = self._peaks.factors
        # For each peak, its normal fit in the parameters themselves: centre, inverse and height.
        self._fits: list[tuple[np.ndarray, np.ndarray, float]] = []
        self._is_weighed: list[bool] = []
        self._plateau = -np.inf
        self.gaps: list[Gap] = []
        self.has_climbed = self.is_saturated = False

    @property
    def log_total(self) -> float:
        """The evidence, with what the sample lacks."""
        return np.logaddexp.reduce([self._log_evidence, *(gap.log_masses[-1] for gap in self.gaps)])

    @property
    def weighty_gaps(self) -> list[Gap]:
        total, columns = self.log_total, slice(None if self._is_strict else -1, None)
        return [
            gap
            for gap in self.gaps
            if gap.log_masses[columns].max() > total + np.log(gap.least_share)
        ]

    def run(self, earlier: np.ndarray) -> None:
        """`earlier` (n, d) are the peaks that an earlier sample lacked."""
        dimension = self._dimension
        screen = self._terrain.from_prior(self._allowance / 3)
        self._survey(screen)
        per_climb = (2 * dimension + 4) * (8 + dimension / 4)
        count = int(np.clip(self._allowance / 2 / per_climb, _FEWEST_CLIMBS, _MOST_CLIMBS))
        first = np.concatenate([earlier, self._sample.points[:8], screen.points[: count // 6]])
        self._explore(self._evaluate(first))
        # After a loss, the search goes on until it has been fruitless for as long as it was not.
        last_find = int(bool(len(earlier) or self.weighty_gaps))
        for wave in range(1, _MAX_WAVES + 1):
            known = {id(gap) for gap in self.weighty_gaps}
            if last_find:
                screen = self._terrain.from_prior(np.inf)
            starts = self._starts(screen, _MOST_CLIMBS if last_find else count)
            num_new = self._explore(starts)
            if any(id(gap) not in known for gap in self.weighty_gaps):
                last_find = wave
            quiet = wave - last_find
            # Unknown peaks of no weight may have hidden others from the first wave.
            if quiet >= (np.clip(last_find, 2, 5) if last_find else 1 + bool(num_new)):
                self.is_saturated = True
                break
        self.has_climbed = True
        heaviest = np.argsort(-self._peaks.log_masses)[:_NUM_TAILS]
        for index in heaviest:
            if not self._is_weighed[index]:
                self._weigh(index, LEAST_TAILS)

    def _survey(self, screen: Draws) -> None:
        """Learn the prior's extent, and any constant that stands for a likelihood of zero."""
        some, sampled = screen.points[:4000], self._sample.points
        low, lower, self._centre, upper, high = np.quantile(some, [0, 0.16, 0.5, 0.84, 1], axis=0)
        low, high = np.minimum(low, sampled.min(axis=0)), np.maximum(high, sampled.max(axis=0))
        # A likelihood may fail, or never return, far beyond anything that the run gave it.
        self._bounds = low - (high - low), high + (high - low)
        spread = np.maximum((upper - lower) / 2, 1e-30)
        self._landscape = Landscape(self._log_density, spread, self._terrain.epsilon)
        levels, counts = np.unique(screen.log_likelihood[:4000], return_counts=True)
        is_low = levels[counts.argmax()] < self._sample.log_likelihood.max() - 30
        if counts.max() > len(some) / 4 and is_low:
            self._plateau = levels[counts.argmax()]

    def _evaluate(self, points: np.ndarray) -> Draws:
        inside = np.clip(np.nan_to_num(points), *self._bounds)
        draws = self._terrain.evaluate(inside)
        is_possible = (inside == points).all(axis=1) & (draws.log_likelihood != self._plateau)
        return draws._replace(log_likelihood=np.where(is_possible, draws.log_likelihood, -np.inf))

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        return self._evaluate(points.reshape(-1, self._dimension)).heights.reshape(
            points.shape[:-1]
        )

    def _variations(self, prior_points: np.ndarray) -> Iterator[np.ndarray]:
        """Places where modes often are, and where the prior's draws seldom fall."""
        rng, centre, size = self._rng, self._centre, len(prior_points)
        # The modes of a wide prior lie together near its middle.
        yield centre + (prior_points - centre) * np.exp(rng.uniform(-4, 0, (size, 1)))
        size //= 4
        if not len(self._peaks.points):
            return
        chances = np.exp(np.maximum(self._peaks.log_masses - self._peaks.log_masses.max(), -5))
        peaks = self._peaks.points[rng.choice(len(chances), size, p=chances / chances.sum())]
        is_changed = rng.random(peaks.shape) < self._dimension ** -rng.uniform(-0.2, 1, (size, 1))
        # A known peak with some coordinates drawn again, or mirrored, or with its labels switched.
        redrawn = np.where(is_changed, prior_points[:size], peaks)
        stretch = np.where(rng.random((size, 1)) < 0.3, -1, rng.uniform(-2, 2, (size, 1)))
        mirrored = np.where(is_changed, centre + stretch * (peaks - centre), peaks)
        switched, order = peaks.copy(), rng.random(peaks.shape)
        for site in self._terrain.sites:
            switched[:, site] = np.take_along_axis(peaks, site[order[:, : len(site)].argsort()], 1)
        yield np.concatenate([redrawn, mirrored, np.unique(switched, axis=0)])

    def _surprises(self, draws: Draws) -> Iterator[np.ndarray]:
        """How much higher each draw ranks than the known peaks predict.

        A mode may be nearly normal in the coordinates or in the parameters, so both are tried.
        """
        in_coordinates = zip(self._peaks.points, self._inverses, self._peaks.heights, strict=True)
        for places, found, fits in (
            (draws.points, draws.heights, in_coordinates),
            (draws.values, draws.log_likelihood, self._fits),
        ):
            predicted = np.full(len(places), -np.inf)
            for centre, inverse, height in fits:
                predicted = np.fmax(predicted, height - _squares(places, centre, inverse) / 2)
            yield _ranks(found) - _ranks(predicted)

    def _starts(self, screen: Draws, count: int) -> Draws:
        size = min(len(screen.points) // 4, 4000)
        some = screen.points[self._rng.choice(len(screen.points), size, replace=False)]
        chosen = []
        # With the share of the climbs that each kind of draw gets.
        kinds = screen, *map(self._evaluate, self._variations(some)), self._sample
        for kind, share in zip(kinds, (0.4, 0.2, 0.25, 0.15), strict=False):
            draws = kind.take(np.isfinite(kind.heights) & (kind.log_likelihood != self._plateau))
            number = int(np.ceil(share * count / 2))
            rows = [np.argsort(-each)[:number] for each in self._surprises(draws)]
            chosen.append(draws.take(np.union1d(*rows)))
        return Draws(*map(np.concatenate, zip(*chosen, strict=True)))

    def _known_squares(self, points: np.ndarray) -> np.ndarray:
        """(peaks, points): square distances in each known peak's own units."""
        standard = (points - self._peaks.points[:, None]) @ self._inverses.mT
        return np.einsum("...i,...i", standard, standard)

    def _is_known(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Whether each point is near a known peak, and as high as that peak would have it."""
        squares, tops = self._known_squares(points), self._peaks.heights[:, None]
        slack = 1 + 8 * self._terrain.epsilon * np.abs(tops)
        is_explained = np.abs(heights - tops + squares / 2) < slack
        return np.any(is_explained & (squares < 2 * self._dimension + 4), axis=0)

    def _distinct(self, ends: Peaks) -> Peaks:
        """The highest of each group of climbs that ended together, unless its peak is known."""
        radius = 1 + self._dimension / 2
        is_below = ends.heights < self._peaks.heights[:, None] + 1
        is_left = ~np.any(is_below & (self._known_squares(ends.points) < radius), axis=0)
        is_left &= np.isfinite(ends.log_masses)
        kept = []
        for index in np.argsort(-ends.heights):
            if is_left[index]:
                kept.append(index)
                inverse = np.linalg.inv(ends.factors[index])
                is_left &= _squares(ends.points, ends.points[index], inverse) > radius
        distinct = ends.take(np.array(kept, int))
        return distinct.take(np.argsort(-distinct.log_masses)[:_MAX_NEW_PEAKS])

    def _explore(self, starts: Draws) -> int:
        """Climb from these draws, and weigh the suspect peaks. Returns how many peaks were new."""
        starts, dimension = starts.take(np.isfinite(starts.heights)), self._dimension
        ends = climbing.climb(self._landscape, starts.points, starts.heights, self._is_known)
        new = self._distinct(ends)
        if not len(new.points):
            return 0
        new, first = climbing.with_curvature(self._landscape, new), len(self._peaks.points)
        self._peaks = Peaks(*map(np.concatenate, zip(self._peaks, new, strict=True)))
        self._inverses = np.concatenate([self._inverses, np.linalg.inv(new.factors)])
        self._is_weighed += [False] * len(new.points)
        steps = np.concatenate([np.zeros((1, dimension)), np.eye(dimension) / 2])
        around = self._evaluate(
            (new.points[:, None] + steps @ new.factors.mT).reshape(-1, dimension)
        )
        tops = around.take(np.arange(0, len(around.points), dimension + 1))
        values = np.nan_to_num(around.values).reshape(len(new.points), dimension + 1, -1)
        inverses = np.linalg.pinv(2 * (values[:, 1:] - values[:, :1]).mT)
        self._fits += zip(tops.values, inverses, tops.log_likelihood, strict=True)
        shortfalls = new.heights - self._terrain.log_proposals(tops).min(axis=1)
        for index, log_mass in enumerate(new.log_masses):
            # Laplace's estimate is far too low for heavy tails in many dimensions.
            may_matter = log_mass > self.log_total - 15 - 2 * dimension
            if may_matter and shortfalls[index] - self._log_evidence > np.log(_SUSPECT_RATIO):
                self._weigh(first + index, LEAST_BASIN)
        if len(self._peaks.points) > _MAX_PEAKS:
            kept = np.argsort(-self._peaks.log_masses)[:_MAX_PEAKS]
            self._peaks, self._inverses = self._peaks.take(kept), self._inverses[kept]
            self._fits = [self._fits[index] for index in kept]
            self._is_weighed = [self._is_weighed[index] for index in kept]
        return len(new.points)

    def _weigh(self, index: int, least_share: float) -> None:
        """Estimate the mass around a peak that the proposals do not reach.

        The draws have the peak's shape, but radii over several powers of ten, so the estimate holds
        for heavy tails, and for a cusp or a funnel, where Laplace's does not.
        """
        point, height, factor = (each[index] for each in self._peaks)
        dimension, self._is_weighed[index] = self._dimension, True
        size = 128 * (2 + dimension // 4)
        usual = (special.digamma(dimension / 2) + np.log(2)) / 2
        levels = (np.arange(size) + 0.5) / size
        log_radii = usual + 0.3 + 0.6 * special.logit(levels)
        directions = self._rng.normal(size=(size, dimension))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        draws = self._evaluate(point + np.exp(log_radii)[:, None] * directions @ factor.T)
        log_sphere = np.log(2) + dimension / 2 * np.log(np.pi) - special.gammaln(dimension / 2)
        log_volumes = log_sphere + dimension * log_radii + np.linalg.slogdet(factor)[1]
        log_weights = draws.heights + log_volumes - np.log(size * levels * (1 - levels) / 0.6)
        # What belongs to an earlier gap is not counted twice.
        for gap in self.gaps:
            is_near = (
                _squares(draws.points, gap.point, np.linalg.inv(gap.factor)) < 2 * dimension + 6
            )
            log_weights[is_near & (draws.heights < gap.height + 1)] = -np.inf
        own = self._terrain.log_proposals(draws)
        pooled = np.logaddexp.reduce(own, axis=1) - np.log(own.shape[1])
        reached = np.column_stack([own, pooled]) + self._log_evidence + self._log_heavy
        lacking = np.where(draws.heights[:, None] > reached, log_weights[:, None], -np.inf)
        log_masses = np.logaddexp.reduce(lacking, axis=0)
        if log_masses.max() > self.log_total + np.log(LEAST_BASIN / 100):
            shares = special.softmax(lacking[:, log_masses.argmax()])
            width = np.exp(shares @ log_radii - usual)
            self.gaps.append(Gap(point, width * factor, height, log_masses, least_share))
