"""Does the model fit? The observed data are ranked among simulations from near the posterior.

Each feature is first regressed on the learned posterior means, so that what is left is what the
parameters do not explain. Several tests look at those residuals. The smallest of their p-values is
itself ranked among the simulations', so their number needs no further correction.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from jabc.core.measure import Arrangement
from jabc.core.prior import Prior
from jabc.neural import embeddings, statistics
from jabc.neural.estimators import NeuralPosterior
from jabc.numerics import rows
from jabc.numerics.networks.mixtures import ROWS_PER_BLOCK
from jabc.numerics.networks.warp import Warp
from jabc.numerics.rows import Matrix

LEVEL = 0.01
MAX_NUMBERS = 1024
_NUM_NEAREST, _FEWEST_ROWS, _ROWS_PER_TERM = 4000, 100, 10
_MAX_WHITENED, _MAX_NAMED = 64, 4
_NUM_REPLICATES, _MAX_TRIALS = 2000, 1000
# The outliers that the test of the tails looks for, as a share of the points.
_OUTLYING = 0.04


class Features(NamedTuple):
    """Of n data sets. `learned` has the posterior means, and then the log sds."""

    numbers: np.ndarray
    statistics: np.ndarray
    tails: np.ndarray
    learned: np.ndarray

    @classmethod
    def of(cls, npe: NeuralPosterior, features: Matrix) -> "Features":
        arrangement, parts = npe.embedding.arrangement, []
        for block in rows.blocks(features, ROWS_PER_BLOCK):
            own, blank = features[block], np.zeros((len(features[block]), 0))
            views = statistics.series(arrangement, own.astype(float))
            described = [part for view in views for part in statistics.describe(view).values()]
            parts.append(
                [
                    embeddings.numbers(arrangement, own, MAX_NUMBERS),
                    statistics.as_columns([blank, *described]),
                    statistics.as_columns([blank, *(_tails(v.standardised()[0]) for v in views)]),
                    np.hstack(npe.given(own).moments()),
                ]
            )
        return cls(
            *(np.vstack(each).astype(features[:1].dtype) for each in zip(*parts, strict=True))
        )


def _tails(standard: np.ndarray) -> np.ndarray:
    """The log odds that the few largest squares have in their sum, along the last axis."""
    count, squares = math.ceil(_OUTLYING * min(standard.shape[-1], 100)), standard**2
    largest = np.partition(squares, -count, axis=-1)[..., -count:].sum(axis=-1)
    return np.log((largest + 1e-6) / (np.maximum(squares.sum(axis=-1) - largest, 0) + 1e-6))


class Names(NamedTuple):
    """Of the columns of `Features`."""

    numbers: list[str]
    statistics: list[str]
    tails: list[str]
    learned: list[str]

    @classmethod
    def of(cls, arrangement: Arrangement, prior: Prior, whole: str = "observed") -> "Names":
        blank, described, tails = np.zeros((1, arrangement.size)), [], []
        for view in statistics.series(arrangement, blank):
            count, own = view.values.shape[1], f"{whole}{view.name}"
            columns = [f"column {n} of {own}" for n in range(count)] if count > 1 else [own]
            tails += [f"the weight of the tails of {each}" for each in columns]
            for name, part in statistics.describe(view).items():
                owners = columns if part.ndim > 2 else [own]
                described += [
                    f"the {name} of {x}" for x in owners for _ in range(part.size // len(owners))
                ]
        if arrangement.size > MAX_NUMBERS:
            count = embeddings.numbers(arrangement, blank, MAX_NUMBERS).shape[1]
            numbers = [f"the mean of part {n + 1} of {count} of {whole}" for n in range(count)]
        else:
            numbers = number_names(arrangement, whole)
        return cls(
            numbers,
            described,
            tails,
            [f"the learned sd of {each}" for each in prior.coordinate_names],
        )


def number_names(arrangement: Arrangement, whole: str) -> list[str]:
    return [
        f"{whole}{name}{list(index) or ''}"
        for name, shape in zip(arrangement.leaf_names, arrangement.shapes, strict=True)
        for index in np.ndindex(shape)
    ]


class Misfit(NamedTuple):
    p_value: float
    # Each names a feature, and says how it is off. The worst is first.
    features: list[str]

    def findings(self) -> dict[str, Any]:
        """As arguments for `wording.annotated`."""
        if self.p_value >= LEVEL:
            return {"misfit_p_value": self.p_value}
        warning = (
            f"The model does not seem to fit the data (p = {self.p_value:.1g}): they are unlike the"
            f" simulations from near the posterior. {'; '.join(self.features)}. So the posterior"
            " may mislead. Look for outliers, and for what the simulator leaves out."
        ).replace(". the ", ". The ")
        return {
            "misfit_p_value": self.p_value,
            "misfit_features": self.features,
            "warnings": [warning],
        }


class Test(NamedTuple):
    """Scores (n, k) in about sds, the observed data's last. A row's largest in size counts."""

    scores: np.ndarray
    names: Sequence[str]


def verdict(tests: list[Test]) -> Misfit | None:
    if not (tests := [each for each in tests if each.scores.shape[1]]):
        return None
    sizes = np.array([np.abs(each.scores).max(axis=1) for each in tests])
    ranks = scipy.stats.rankdata(-sizes, "max", axis=1)
    # Of the rows that are first in some test, the one that is so by the widest margin wins.
    margins = sizes / np.maximum(np.quantile(sizes, 0.99, axis=1, keepdims=True), 1e-12)
    ranks = ranks - margins / (1 + margins)
    p_value = float(np.mean(ranks.min(axis=0) <= ranks[:, -1].min()))
    named = []
    for index in np.argsort(ranks[:, -1]):
        (scores, names), limit = tests[index], np.quantile(sizes[index], 1 - 2 * LEVEL)
        for column in np.argsort(-np.abs(scores[-1]))[:2]:
            if abs(scores[-1, column]) > limit:
                named.append(
                    f"{names[column]} is too {'high' if scores[-1, column] > 0 else 'low'}"
                )
    return Misfit(p_value, list(dict.fromkeys(named))[:_MAX_NAMED])


def _warped(table: np.ndarray, *, prefers_linear: bool = False) -> np.ndarray:
    if not table.shape[1]:
        return table
    warp = Warp.of(table, prefers_linear=prefers_linear)
    return (np.arcsinh((table - warp.centre) / warp.knee) - warp.mean) / warp.spread


def varying(table: np.ndarray, names: Sequence[str]) -> Test:
    """The columns that the observed data have, and that vary, brought near a standard normal."""
    is_used = np.isfinite(table).all(axis=0)
    is_used[is_used] = np.ptp(table[:, is_used], axis=0) > 1e-6 * np.abs(table[:, is_used]).max(0)
    found = _warped(table[:, is_used].astype(float), prefers_linear=True)
    return Test(found, list(itertools.compress(names, is_used)))


class _Regression:
    """On polynomials in the learned means. Residuals are leave-one-out, the observed data's too."""

    def __init__(self, means: np.ndarray) -> None:
        means, terms = np.clip(_warped(means), -4, 4), [np.ones(len(means))]
        for degree in (1, 2, 3):
            products = list(itertools.combinations_with_replacement(means.T, degree))
            if len(terms) + len(products) <= min(len(means) / _ROWS_PER_TERM, 70):
                terms += [np.prod(each, axis=0) for each in products]
        self._basis = scipy.linalg.orth(np.column_stack(terms), 1e-8)

    def _unexplained(self, table: np.ndarray) -> np.ndarray:
        (count, size), centred = self._basis.shape, table - table.mean(axis=0)
        leverages = np.sum(self._basis**2, axis=1, keepdims=True)
        residuals = centred - self._basis @ (self._basis.T @ centred)
        # A fit that gains no more than chance would only add noise.
        is_gain = np.sum(residuals**2, axis=0) < (1 - 3 * size / count) * np.sum(centred**2, axis=0)
        return np.where(is_gain, residuals / np.sqrt(np.maximum(1 - leverages, 0.01)), centred)

    def residuals(self, test: Test) -> Test:
        """In units of their own local spread."""
        residuals = self._unexplained(test.scores)
        sizes = np.log(np.abs(residuals) + 0.5 * np.median(np.abs(residuals), axis=0) + 1e-9)
        # The offset within the logarithm flattens the slopes by about this factor.
        residuals *= np.exp(1.5 * (self._unexplained(sizes) - sizes + sizes.mean(axis=0)))
        return Test(residuals / np.maximum(residuals.std(axis=0), 1e-12), test.names)


def _pattern_tests(residuals: np.ndarray) -> list[Test]:
    """Of all the numbers together: are their residuals too large, in runs, or against the grain?"""
    if residuals.shape[1] < 2:
        return []
    scatter, names = np.mean(residuals**2, axis=1) + 1e-3, ["the scatter about the fit"]
    found = [np.log(scatter)]
    if residuals.shape[1] >= 8:
        found.append(np.mean(residuals[:, 1:] * residuals[:, :-1], axis=1) / scatter)
        names.append("the correlation of neighbouring residuals")
    if residuals.shape[1] <= min(_MAX_WHITENED, len(residuals) / _ROWS_PER_TERM):
        values, vectors = np.linalg.eigh(residuals.T @ residuals / len(residuals))
        found.append(np.mean((residuals @ vectors) ** 2 / (values + 1e-3), axis=1) ** (1 / 3))
        names.append("the scatter about the fit, given the correlations,")
    scores = np.column_stack(found)
    scores = (scores - np.median(scores, axis=0)) / np.maximum(scores.std(axis=0), 1e-12)
    # A few numbers can fit closely by chance, and that does no harm.
    return [Test(scores if residuals.shape[1] >= 8 else np.maximum(scores, 0), names)]


def check(simulated: Features, observed: Features, names: Names) -> Misfit | None:
    """None if there are too few simulations to tell."""
    dimension = observed.learned.shape[1] // 2
    means = simulated.learned[:, :dimension]
    gaps = (means - observed.learned[:, :dimension]) / np.maximum(means.std(axis=0), 1e-12)
    nearest = np.argsort(np.sum(gaps**2, axis=1))[:_NUM_NEAREST]
    if len(nearest) < _FEWEST_ROWS:
        return None
    pairs = zip(simulated, observed, strict=True)
    *tables, learned = (np.vstack([own[nearest], last]) for own, last in pairs)
    tests = list(map(varying, [*tables, learned[:, dimension:]], names))
    # With no more numbers than parameters, the fit leaves nothing over.
    if len(tests[0].names) <= dimension:
        return verdict(tests[:1])
    regression = _Regression(learned[:, :dimension].astype(float))
    tests = [regression.residuals(each) for each in tests]
    patterns = _pattern_tests(tests[0].scores)
    return verdict([*(Test(_warped(x), own) for x, own in tests), *patterns])


def of_trials(simulated: np.ndarray, observed: np.ndarray, names: list[str]) -> Misfit | None:
    """For trials (n, f) that share their parameters, given many (m, f) from the fitted model."""
    rng, observed = np.random.default_rng(0), observed[:_MAX_TRIALS]
    is_present, warp = ~np.isnan(observed), Warp.of(simulated)
    counts, parts = np.maximum(is_present.sum(axis=0), 1), []

    def described(sets: np.ndarray) -> list[np.ndarray]:
        scores = (np.arcsinh((sets - warp.centre) / warp.knee) - warp.mean) / warp.spread
        scores = np.where(is_present, scores, 0)
        moments = [np.sum(each, axis=1) / counts for each in (scores, np.abs(scores))]
        return [*moments, scores.max(axis=1), scores.min(axis=1)]

    for _ in range(_NUM_REPLICATES // 100):
        parts.append(described(simulated[rng.integers(len(simulated), size=(100, len(observed)))]))
    tables = map(np.vstack, zip(*parts, described(observed[None]), strict=True))
    kinds = "mean", "spread", "largest value", "smallest value"
    return verdict(
        [
            varying(table, [f"the {kind} of {each}" for each in names])
            for table, kind in zip(tables, kinds, strict=True)
        ]
    )
