"""A test that some draws come from a given normalised density, in NumPy and float64.

For draws X, a claimed density q, and draws Y from any density g, the identity of bridge sampling
(Meng and Wong 1996) says that if X ~ q, then for every f

    E[f(X) g(X) / (q(X) + g(X))] = E[f(Y) q(Y) / (q(Y) + g(Y))].

Every term lies between 0 and 1, so no tail is heavy enough for a false alarm. A poor g only makes
the test blind.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

_SCORES = np.linspace(-3, 3, 25)
# This share of g has Cauchy tails, to find mass that q has where the draws never go.
_WIDE_SHARE = 0.2
_STANDARD_ERRORS = 5
_MAX_COLUMNS = 8
_CUTS, _RATIO_CUTS = (0.001, 0.02, 0.16, 0.5, 0.84, 0.98, 0.999), (-1, -0.1, 0, 0.1, 1)


def _broken_line(x: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The values and slopes of a linear interpolation that goes on beyond its ends."""
    piece = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
    slopes = (np.diff(heights) / np.diff(knots))[piece]
    return heights[piece] + slopes * (x - knots[piece]), slopes


class Reference(NamedTuple):
    """g: a Gaussian copula with the marginals of some draws, mixed with a Cauchy distribution."""

    # For each column, its quantiles and their normal scores.
    marginals: list[tuple[np.ndarray, np.ndarray]]
    factor: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> "Reference":
        marginals, scores = [], []
        for column in draws.T:
            knots, kept = np.unique(np.quantile(column, special.ndtr(_SCORES)), return_index=True)
            if len(knots) < 2:
                knots, kept = knots + np.array([-1, 1]) * (1 + np.abs(knots)), np.array([0, -1])
            marginals.append((knots, _SCORES[kept]))
            scores.append(np.clip(_broken_line(column, *marginals[-1])[0], -4, 4))
        size, dimension = draws.shape
        covariance = np.atleast_2d(np.cov(scores)) + (dimension / size) ** 2 * np.eye(dimension)
        low, centre, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
        spread = np.where(high > low, (high - low) / 2, [np.ptp(each) for each, _ in marginals])
        return cls(marginals, np.linalg.cholesky(covariance), centre, spread)

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        scores = self.factor @ rng.standard_normal((len(self.factor), size))
        pairs = zip(scores, self.marginals, strict=True)
        near = np.column_stack([_broken_line(each, *line[::-1])[0] for each, line in pairs])
        wide = self.centre + self.spread * rng.standard_cauchy(near.shape)
        return np.where(rng.random((size, 1)) < _WIDE_SHARE, wide, near)

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(points.T, self.marginals, strict=True)
        scores, slopes = np.swapaxes([_broken_line(each, *line) for each, line in pairs], 0, 1)
        squares = np.linalg.solve(self.factor, scores) ** 2
        near = np.sum(np.log(slopes) - (squares + np.log(2 * np.pi)) / 2, axis=0)
        near -= np.log(np.diag(self.factor)).sum()
        standard = (points - self.centre) / self.spread
        wide = -np.sum(np.log(np.pi * self.spread) + np.log1p(standard**2), axis=1)
        return np.logaddexp(np.log1p(-_WIDE_SHARE) + near, np.log(_WIDE_SHARE) + wide)


class Side(NamedTuple):
    """Points, and log(q / g) at each. One whose ratio is not finite counts on neither side."""

    points: np.ndarray
    log_ratios: np.ndarray


def disagree(draws: Side, references: Side, slack: float) -> bool:
    """Whether the identity fails by more than chance and `slack`, for f the indicator of a range.

    The ranges are those of single coordinates, and of q / g.
    """
    size, dimension = draws.points.shape
    usable = np.isfinite(draws.log_ratios)
    columns = np.unique(np.linspace(0, dimension - 1, _MAX_COLUMNS).astype(int))
    edges = [*np.quantile(draws.points[usable][:, columns], _CUTS, axis=0).T, _RATIO_CUTS]
    means, variances = [], []
    for side, sign in ((draws, -1), (references, 1)):
        is_finite = np.isfinite(side.log_ratios)
        terms = np.where(is_finite, special.expit(sign * side.log_ratios), 0)
        first, second = (
            np.concatenate(
                [
                    _range_sums(values, cuts, terms**power)
                    for values, cuts in zip(
                        [*side.points[:, columns].T, side.log_ratios], edges, strict=True
                    )
                ]
            )
            / size
            for power in (1, 2)
        )
        means.append(first)
        variances.append(np.maximum(second - first**2, 0) / size)
    limit = _STANDARD_ERRORS * np.sqrt(variances[0] + variances[1]) + slack
    return bool(np.any(np.abs(means[0] - means[1]) > limit))


def _range_sums(values: np.ndarray, cuts: Any, terms: np.ndarray) -> np.ndarray:
    """The sum of the terms between each pair of cuts, with ±∞ among those."""
    totals = np.bincount(np.searchsorted(cuts, values), terms, len(cuts) + 1)
    running = np.append(0, np.cumsum(totals))
    return (running - running[:, None])[np.triu_indices(len(running), 1)]
