"""Applying an adjustment to a posterior, in coordinates that no move can take out of the prior."""

from collections.abc import Iterator

import numpy as np

from jabc._util.errors import JabcError
from jabc.backends import simulations
from jabc.core.learners import Adjustment
from jabc.core.prior import Prior

# A regression knows nothing of constraints, and losing more than this to them shows it.
_MAX_LOST = 0.2


def is_possible(prior: Prior, coordinates: np.ndarray) -> np.ndarray:
    """No map to the real line keeps a point out of a hole in the support."""
    return simulations.values_at(prior, coordinates)[1] != -np.inf


def adjust(
    adjustment: Adjustment,
    prior: Prior,
    values: np.ndarray,
    weights: np.ndarray,
    summaries: np.ndarray,
    observed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The new values and weights. Integers keep theirs, and each of their values is a group."""
    is_integer = np.array([s.dtype_kind is int for s in prior.sites for _ in s.free])
    if is_integer.all():
        return values, weights
    sizes = [int(np.prod(site.shape)) for site in prior.sites]
    is_label = np.repeat([site.dtype_kind is int for site in prior.sites], sizes)
    points = simulations.coordinates_of(prior, values, unconstrained=True)
    points, weights = points.astype(float), weights.copy()
    labels = np.unique(values[:, is_label], axis=0, return_inverse=True)[1].ravel()
    for label in range(labels.max() + 1):
        rows, total = np.flatnonzero(labels == label), weights[labels == label].sum()
        cells = np.ix_(rows, ~is_integer)
        given = points[cells], weights[rows] / total, summaries[rows].astype(float)
        moved, shares = adjustment.apply(*given, observed.astype(float))
        is_sound = np.shape(moved) == given[0].shape and np.shape(shares) == rows.shape
        if not (is_sound and np.isfinite(moved).all() and 0 < np.sum(shares) < np.inf):
            raise JabcError(
                f"{adjustment!r} must return finite coordinates and weights, in the shapes that"
                " it was given."
            )
        points[cells], weights[rows] = moved, total * shares / np.sum(shares)
    return simulations.values_at(prior, points)[0], weights * is_possible(prior, points)


def doubts(weights: np.ndarray) -> Iterator[str]:
    """Of the weights that `adjust` returned."""
    if (lost := 1 - weights.sum()) > _MAX_LOST:
        yield (
            f"The adjustment moved {lost:.0%} of the posterior to where the prior is zero, so the"
            " rest may be displaced. Use a smaller tolerance or a larger budget, or leave out"
            " adjust."
        )
