"""The search for posterior mass that a finished sample lacks.

Annealing loses a narrow mode in every repeat alike, so nothing in the sample shows it. This climbs
from draws that the known peaks explain least, and weighs each basin by importance sampling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jabc.numerics import resampling
from jabc.samplers.aais import climbing
from jabc.samplers.aais.atlas import Atlas, Draws, squares
from jabc.samplers.aais.climbing import Landscape

# A lacking basin matters if it holds this share of the evidence; the tails of a sampled one, that.
LEAST_BASIN, LEAST_TAILS = 1e-3, 0.02
_MAX_WAVES = 16
# Numbers in one wave's points on shells.
_MAX_SHELL_NUMBERS = 3_000_000
_FEWEST_CLIMBS, _MOST_CLIMBS = 24, 96
# A basin is weighed if its peak is so much higher than a proposal gives it credit for.
_SUSPECT_RATIO = 20
_NUM_TAILS = 4
# The share of the points on shells whose way to a peak is probed, and how far along it.
_PROBED_SHARE, _PROBES = 0.02, np.array([0.2, 0.4, 0.6])
# Rates of hits differ by powers of ten between modes, so even this many is near the limit of sight.
_FEW_HITS, _SEVERAL_MODES = 30, 4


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
    is_integer: np.ndarray
    epsilon: float


class Gap(NamedTuple):
    """A place that some repeat does not reach, as a normal distribution."""

    point: np.ndarray
    factor: np.ndarray
    height: float
    # What each repeat lacks there and, last, what they all lack together.
    log_masses: np.ndarray
    least_share: float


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
        self.atlas = Atlas(dimension, sample.values.shape[1], terrain.epsilon)
        self._weighed: set[int] = set()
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

    def elusive_share(self, lost: np.ndarray) -> float:
        """The share of the `lost` modes that blind draws seldom hit, if there are several modes.

        As in Good and Turing's estimate, about as much may lie in modes that none has hit.
        """
        log_masses = self.atlas.peaks.log_masses
        shares = np.exp(log_masses - np.logaddexp.reduce(log_masses))
        # Stairs give one mode many peaks, so the count of lost modes must bear them out.
        is_several = min(np.sum(shares > LEAST_BASIN), len(lost) + 1) >= _SEVERAL_MODES
        is_elusive = self.atlas.are_near(lost).any(axis=1) & (self.atlas.hits <= _FEW_HITS)
        return float(shares[is_elusive].sum()) if is_several else 0.0

    def run(self, earlier: np.ndarray) -> None:
        """`earlier` (n, d) are the peaks that an earlier sample lacked."""
        dimension = self._dimension
        screen = self._terrain.from_prior(self._allowance / 6)
        self._survey(screen)
        per_climb = (2 * dimension + 4) * (8 + dimension / 4)
        count = int(np.clip(self._allowance / 3 / per_climb, _FEWEST_CLIMBS, _MOST_CLIMBS))
        # In few dimensions, basins are wide enough for the prior's draws to find. In many, a narrow
        # mode's can fill one part in 100,000, and a point on a shell costs far less than a draw.
        wanted = self._allowance * np.interp(dimension, [0, 4, 10], [0, 0.24, 2.4])
        num_shells = int(min(wanted, _MAX_SHELL_NUMBERS / dimension))
        first = np.concatenate([earlier, self._sample.points[:8], screen.points[: count // 6]])
        self._explore(self._evaluate(first))
        # After a loss, the search goes on until it has been fruitless for as long as it was not.
        last_find = int(bool(len(earlier) or self.weighty_gaps))
        for wave in range(1, _MAX_WAVES + 1):
            known = {id(gap) for gap in self.weighty_gaps}
            if last_find:
                screen = self._terrain.from_prior(np.inf)
            starts = self._starts(screen, _MOST_CLIMBS if last_find else count, num_shells)
            num_new = self._explore(starts)
            if any(id(gap) not in known for gap in self.weighty_gaps):
                last_find = wave
            # A few new peaks may have hidden others from this wave. Many are just a ridge.
            least_quiet = np.clip(last_find, 2, 5) if last_find else 1 + (0 < num_new <= 8)
            if wave - last_find >= least_quiet:
                self.is_saturated = True
                break
        self.has_climbed = True
        for index in self.atlas.heaviest(_NUM_TAILS):
            if index not in self._weighed:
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

    def _some_peaks(self, size: int) -> np.ndarray:
        """Known peaks at random, the heavier more often. Without any, draws of the sample."""
        peaks = self.atlas.peaks
        if not len(peaks.points):
            return self._rng.choice(self._sample.points, size)
        chances = np.exp(np.maximum(peaks.log_masses - peaks.log_masses.max(), -5))
        return self._rng.choice(peaks.points, size, p=chances / chances.sum())

    def _shells(self, size: int) -> np.ndarray:
        """Points around the prior's middle, most of them about as far out as the known modes.

        A narrow mode's basin is a ball that lies a little beyond it, as seen from a broad one. In
        many dimensions, the prior's own draws are all too far out to fall into it.
        """
        rng, spread = self._rng, self._landscape.spread
        known = (self._some_peaks(256) - self._centre) / spread
        alike = rng.choice(np.sqrt(np.mean(known**2, axis=1)), size) * rng.uniform(0.6, 1.2, size)
        scales = np.where(rng.random(size) < 0.75, alike, np.exp(rng.uniform(-4, 1.2, size)))
        points = rng.standard_normal((size, self._dimension), np.float32) * scales[:, None]
        points[::2] -= known.mean(axis=0) / 3
        return self._centre + spread * points

    def _variations(self, prior_points: np.ndarray) -> np.ndarray:
        """Known peaks with some coordinates drawn again or mirrored, or with labels switched."""
        rng, centre, size = self._rng, self._centre, len(prior_points)
        peaks = self._some_peaks(size)
        is_changed = rng.random(peaks.shape) < self._dimension ** -rng.uniform(-0.3, 1, (size, 1))
        redrawn = np.where(is_changed, prior_points, peaks)
        stretch = np.where(rng.random((size, 1)) < 0.3, -1, rng.standard_cauchy((size, 1)))
        mirrored = np.where(is_changed, centre + stretch * (peaks - centre), peaks)
        switched, order = peaks.copy(), rng.random(peaks.shape)
        for site in self._terrain.sites:
            switched[:, site] = np.take_along_axis(peaks, site[order[:, : len(site)].argsort()], 1)
        return np.concatenate([redrawn, mirrored, np.unique(switched, axis=0)])

    def _starts(self, screen: Draws, count: int, num_shells: int) -> Draws:
        some = self._rng.choice(screen.points, min(len(screen.points) // 16, 1500))
        chosen = [self._plain_starts(screen, count // 6)]
        shells = self._usable(self._evaluate(self._shells(num_shells)))
        number = int(0.3 * count)
        suspects = self.atlas.surprising(
            shells, max(number, int(_PROBED_SHARE * num_shells)), are_blind=True
        )
        chosen += [
            suspects.take(slice(number)),
            self._kinked(suspects.take(slice(number, None)), number // 2),
        ]
        for draws, share, are_blind in (
            (screen, 0.2, True),
            (self._evaluate(self._variations(some)), 0.25, False),
            (self._sample, 0.1, False),
        ):
            number = int(share * count)
            chosen.append(self.atlas.surprising(self._usable(draws), number, are_blind=are_blind))
        return Draws(*map(np.concatenate, zip(*chosen, strict=True)))

    def _kinked(self, draws: Draws, count: int) -> Draws:
        """The `count` draws on whose way to a known peak the likelihood is least smooth.

        Where the way leaves another mode's basin, it has a kink. That shows beside a known mode of
        any shape, even a skewed one that no bell predicts.
        """
        if len(draws.points) <= count or not len(self.atlas.peaks.points):
            return draws.take(slice(count))
        ways = self.atlas.peaks_above(draws.points) - draws.points
        probes = (draws.points + _PROBES[:, None, None] * ways).reshape(-1, self._dimension)
        along = self._evaluate(probes).log_likelihood.reshape(len(_PROBES), -1)
        along = np.vstack([draws.log_likelihood, along])
        kinks = np.abs(np.diff(along, 3, axis=0)[0]) / (np.ptp(along, axis=0) + self._dimension)
        return draws.take(np.argsort(-kinks)[:count])

    def _usable(self, draws: Draws) -> Draws:
        return draws.take(np.isfinite(draws.heights) & (draws.log_likelihood != self._plateau))

    def _plain_starts(self, screen: Draws, count: int) -> Draws:
        """Draws at random, for the basins that are wide but low."""
        draws = self._usable(screen)
        draws = draws.take(self._rng.permutation(len(draws.points))[: 2 * count])
        if not self._terrain.is_integer.any():
            return draws.take(np.arange(len(draws.points) // 2))
        # An integer would jump to the value that suits the others' start, before they could adapt.
        is_free = ~self._terrain.is_integer
        ends = climbing.climb(
            self._landscape, draws.points, draws.heights, self.atlas.is_known, is_free
        )
        return self._evaluate(ends.points)

    def _explore(self, starts: Draws) -> int:
        """Climb from these draws, and weigh the suspect peaks. Returns how many peaks were new."""
        starts, atlas, dimension = self._usable(starts), self.atlas, self._dimension
        ends = climbing.climb(self._landscape, starts.points, starts.heights, atlas.is_known)
        new, is_top = climbing.with_curvature(self._landscape, atlas.new_among(ends))
        # Laplace's estimate is far too low for heavy tails in many dimensions.
        least = self.log_total - 15 - 2 * dimension
        new, first = new.take(is_top | (new.log_masses > least)), len(atlas.peaks.points)
        if not len(new.points):
            return 0
        steps = np.concatenate([np.zeros((1, dimension)), np.eye(dimension) / 4]) @ new.factors.mT
        around = self._evaluate((new.points[:, None] + steps).reshape(-1, dimension))
        tops = around.take(np.arange(0, len(around.points), dimension + 1))
        values = np.nan_to_num(around.values).reshape(len(new.points), dimension + 1, -1)
        atlas.add(new, tops, 4 * (values[:, 1:] - values[:, :1]).mT)
        reached = self._terrain.log_proposals(tops).min(axis=1) + self._log_evidence
        is_suspect = (new.log_masses > least) & (new.heights > reached + np.log(_SUSPECT_RATIO))
        for index in np.flatnonzero(is_suspect):
            self._weigh(first + int(index), LEAST_BASIN)
        return len(new.points)

    def _weigh(self, index: int, least_share: float) -> None:
        """Estimate the mass around a peak that the proposals do not reach.

        The draws have the peak's shape, but radii over several powers of ten, so the estimate holds
        for heavy tails, and for a cusp or a funnel, where Laplace's does not.
        """
        point, height, factor = (each[index] for each in self.atlas.peaks)
        dimension = self._dimension
        self._weighed.add(index)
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
                squares(draws.points, gap.point, np.linalg.inv(gap.factor)) < 2 * dimension + 6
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
