"""A second opinion that needs no network, for data of only a few numbers.

Many simulations then lie close to the observed data, and rejection with a linear adjustment is
accurate. It keeps what networks smooth over, such as a very narrow mode beside a wide one.
"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from jabc import adjustments
from jabc._util.errors import JabcWarning
from jabc.neural.accuracy import Modes
from jabc.neural.estimators import distinct_columns
from jabc.neural.particles import Draws
from jabc.neural.training_set import TrainingSet
from jabc.numerics.networks.training import in_batches
from jabc.numerics.networks.warp import Warp
from jabc.numerics.rows import applied
from jabc.numerics.statistics import effective_size

_MAX_FEATURES = 3
# The numbers of neighbours to try. None may exceed this share of the simulations.
_SIZES, _MAX_SHARE = (125, 250, 500, 1000, 2000, 4000), 0.26
_LEAST_ESS = 200
# In posterior sds. Neighbours that the adjustment must move further are only as good as it is.
_MAX_SHIFT = 0.35
# In standard errors: two neighbourhoods agree within the first, and the networks fail beyond the
# second.
_AGREEMENT, _CONTRADICTION = 2.5, 3.5
# In posterior sds: a smaller error is not worth the loss of particles.
_NEGLIGIBLE = 0.12
# A tolerance cannot make a mode this much narrower than it is, given this many effective draws.
_NARROWER, _FEWEST_IN_MODE = 0.6, 80


def correction(
    rng: np.random.Generator, table: TrainingSet, draws: Draws, observed: np.ndarray
) -> Draws | None:
    """The nearest simulations, adjusted, if they show the networks' `draws` to be wrong."""
    samples = list(_neighbourhoods(rng, table, observed))
    if len(samples) < 2:
        return None
    modes = Modes.of(samples[-1])
    found = [_statistics(each, draws, modes) for each in samples]
    # Lepski's rule: the neighbourhood grows while it agrees with every smaller one.
    count = 1
    while count < len(found) and all(
        np.all(np.abs(found[count][0] - means) <= _AGREEMENT * errors + _NEGLIGIBLE / 4)
        for means, errors in found[:count]
    ):
        count += 1
    best = max(range(count), key=lambda index: effective_size(samples[index].weights))
    if not best or effective_size(samples[best].weights) < _LEAST_ESS:
        return None
    learned = _statistics(draws, draws, modes)[0]
    (means, errors), closer = found[best], found[best - 1][0]
    is_off = np.abs(means - learned) > np.maximum(_CONTRADICTION * errors, _NEGLIGIBLE)
    # A gap that shrinks with the neighbourhood is the tolerance's error, not the networks'.
    is_off &= np.abs(closer - means) < np.abs(closer - learned) / 2
    return samples[best] if is_off.any() or _is_blurred(draws, samples[best], modes) else None


def _neighbourhoods(
    rng: np.random.Generator, table: TrainingSet, observed: np.ndarray
) -> Iterator[Draws]:
    """Adjusted samples of ever more neighbours, or none if these cannot be near."""
    columns = distinct_columns(table.features)
    columns = columns[~np.isnan(observed[columns])]
    if len(columns) > _MAX_FEATURES or table.has_boundary_mass:
        return
    features, target = applied(lambda x: x[:, columns], table.features), observed[columns]
    warp = Warp.of(features, prefers_linear=True)
    points = in_batches(Warp.forward, warp, np.vstack([features, target])).astype(float)
    # Ties are broken at random, or they would favour one round's simulations.
    order = np.lexsort([rng.random(len(features)), np.sum((points[:-1] - points[-1]) ** 2, axis=1)])
    for size in itertools.takewhile(lambda each: each <= _MAX_SHARE * len(order), _SIZES):
        rows = order[:size]
        # Neighbours that all lie on one side would leave the answer to the regression.
        if np.any(np.abs(points[rows].mean(axis=0) - points[-1]) > points[rows].std(axis=0) + 1e-6):
            return
        with warnings.catch_warnings(action="ignore", category=JabcWarning):
            moved, weights = adjustments.Linear().apply(
                table.coordinates[rows].astype(float),
                table.importance[rows],
                features[rows].astype(float),
                target.astype(float),
            )
        centre = np.average(moved, axis=0, weights=weights)
        shifts, variances = (
            weights @ (moved - each) ** 2 for each in (table.coordinates[rows], centre)
        )
        if np.any(shifts > _MAX_SHIFT**2 * variances):
            return
        yield Draws(moved[weights > 0], weights[weights > 0], "nearest")


def _statistics(sample: Draws, unit: Draws, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """The means, sds and shares of a sample, in the sds of `unit`, and their standard errors."""
    centre = np.average(unit.coordinates, axis=0, weights=unit.weights)
    variance = np.average((unit.coordinates - centre) ** 2, axis=0, weights=unit.weights)
    standard = (sample.coordinates - centre) / np.sqrt(np.maximum(variance, 1e-300))
    terms = np.hstack([standard, standard**2 / 2, 2 * modes.indicators(sample.coordinates)])
    weights = sample.weights / sample.weights.sum()
    means = weights @ terms
    return means, np.sqrt(weights**2 @ (terms - means) ** 2)


def _is_blurred(draws: Draws, sample: Draws, modes: Modes) -> bool:
    """Whether one of several modes is far wider in the `draws` than in the `sample`."""

    def widths(among: Draws) -> Iterator[np.ndarray | float]:
        for rows in modes.indicators(among.coordinates)[:, len(modes.cuts) :].T:
            points, weights = among.coordinates[rows], among.weights[rows]
            if not weights.any() or effective_size(weights) < _FEWEST_IN_MODE:
                yield np.nan
                continue
            gaps = np.abs(points - np.average(points, axis=0, weights=weights))
            yield np.average(gaps, axis=0, weights=weights)

    pairs = zip(widths(sample), widths(draws), strict=True)
    return len(modes.cells) > 1 and any(np.any(own < _NARROWER * other) for own, other in pairs)
