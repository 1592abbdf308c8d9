"""The auxiliary mixture: the best of many EM fits to the observed data, in NumPy."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from jabc.core.distributions import with_checked_supports

_STARTS_PER_COMPONENT = 24
_NUM_STEPS = 150
# Of the log prior density, so that fits just outside a bounded prior can still be ranked.
_LARGEST_PENALTY = 100.0


class Fit(NamedTuple):
    """Components are on the last axis. The variances include measurement errors."""

    weights: Any
    means: Any
    variances: Any
    # Added to each component's sum of squares, as an inverse-gamma prior does.
    padding: Any

    def standardise(self, sample: Any) -> Any:
        """Each point's distance from each component, in sds; the points are the last axis."""
        return (sample - self.means[..., None]) * self.variances[..., None] ** -0.5

    def log_shares(self, xp: Any, standard: Any) -> tuple[Any, Any]:
        """Each component's log share of each point, and the points' log density times √(2π)."""
        heights = xp.log(self.weights) - xp.log(self.variances) / 2
        terms = heights[..., None] - standard**2 / 2
        largest = terms.max(axis=-2, keepdims=True)
        log_total = xp.log(xp.exp(terms - largest).sum(axis=-2, keepdims=True))
        return terms - largest - log_total, (largest + log_total)[..., 0, :]


def _starts(data: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Means at data points; every other start favours far ones, which finds small groups."""
    rng, count = np.random.default_rng(0), _STARTS_PER_COMPONENT * size
    means = np.empty((count, size))
    for index, row in enumerate(means):
        nearest = np.full(len(data), np.ptp(data))
        for component in range(size):
            odds = (nearest / np.ptp(data)) ** (2 * (index % 2)) + 1e-30
            row[component] = rng.choice(data, p=odds / odds.sum())
            nearest = np.minimum(nearest, np.abs(data - row[component]))
    return means, data.var() * 10 ** rng.uniform(-2, 0, means.shape)


def _pseudo_data(data: np.ndarray, prior: Any, noise: float) -> tuple[float, float]:
    """A count and a sum of squares that keep a component from collapsing onto one point."""
    if isinstance(prior, dist.InverseGamma):
        # These give a variance its posterior mean.
        count = max(2 * float(np.mean(np.asarray(prior.concentration))) - 3, 1)
        return count, 2 * float(np.mean(np.asarray(prior.rate))) + count * noise
    return 1.0, float(np.median(np.diff(np.unique(data)))) ** 2 + noise


def _log_masses(data: np.ndarray, fits: Fit, priors: Mapping[str, Any], noise: float) -> np.ndarray:
    """Roughly, up to a constant, the posterior mass about each fit: its height times its widths."""
    counts = len(data) * fits.weights
    values = fits._replace(variances=np.maximum(fits.variances - noise, fits.variances / 10))
    widths = {
        "weights": np.sqrt(fits.weights),
        "means": np.sqrt(fits.variances / counts),
        "variances": values.variances / np.sqrt(counts),
    }
    total = fits.log_shares(np, fits.standardise(data))[1].sum(axis=-1)
    for name, prior in priors.items():
        evaluate = jax.jit(with_checked_supports(prior).log_prob)
        heights = np.asarray(evaluate(getattr(values, name)), float).reshape(len(total), -1)
        is_inside = np.isfinite(heights)
        floor = heights[is_inside].max(initial=0) - _LARGEST_PENALTY
        total += np.where(is_inside, np.maximum(heights, floor), floor).sum(axis=-1)
        total += np.log(widths[name]).sum(axis=-1)
    return total


def auxiliary_fit(
    data: np.ndarray,
    size: int,
    known: Mapping[str, np.ndarray],
    priors: Mapping[str, Any],
    noise: float,
) -> Fit:
    """`noise` is the mean variance of the measurement errors."""
    data = np.sort(data)
    extra_count, padding = _pseudo_data(data, priors.get("variances"), noise)
    means, variances = _starts(data, size)
    if "variances" in known:
        variances = np.broadcast_to(known["variances"] + noise, means.shape)
    weights = np.broadcast_to(known.get("weights", 1 / size), means.shape)
    for _ in range(_NUM_STEPS):
        fits = Fit(weights, means, variances, padding)
        shares = np.exp(fits.log_shares(np, fits.standardise(data))[0]) + 1e-30
        counts = shares.sum(axis=-1)
        means = (shares * data).sum(axis=-1) / counts
        if "weights" not in known:
            weights = (counts + 0.5) / (len(data) + 0.5 * size)
        if "variances" not in known:
            squares = (shares * (data - means[..., None]) ** 2).sum(axis=-1)
            variances = np.maximum((squares + padding) / (counts + extra_count), noise)
    best = np.argmax(_log_masses(data, Fit(weights, means, variances, padding), priors, noise))
    return Fit(weights[best], means[best], variances[best], padding)
