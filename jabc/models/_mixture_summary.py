"""A sample's summary: one EM step from the auxiliary mixture, in units of standard errors.

The step gives each component a count, a mean and a spread. They are sufficient where components
are apart, and as good as the mixture's score where they overlap. Quite another
mixture can match them too, so a sample is also set back if its histogram is far from the data's.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jabc.models._mixture_fit import Fit

# Directions with less of the information than this are stretched no further.
_SMALLEST_EIGENVALUE = 1e-4
# In standard errors: far above rounding, and too little to change the auxiliary fit.
_SAME_DATA = 0.1
_BINS_PER_COMPONENT, _FEWEST_PER_BIN = 4, 4
# The share of the auxiliary mixture's own samples whose histograms pass freely.
_PASSING_SHARE = 0.999
# Makes a run settle the sample's shape before the details, while it can still change modes.
_MISFIT_WEIGHT = 4.0


class _Histogram(NamedTuple):
    """The observed data's, with the misfit that chance can give a sample."""

    edges: Any
    counts: Any
    allowance: Any


def _counts(xp: Any, edges: Any, sample: Any) -> Any:
    below = xp.sum(xp.where(sample < edges[:, None], 1.0, 0.0), axis=-1)
    return xp.diff(below, prepend=0.0, append=float(len(sample)))


def _misfit(counts: Any, observed: Any) -> Any:
    """Freeman and Tukey's chi-square."""
    return 4 * ((counts**0.5 - observed**0.5) ** 2).sum(axis=-1)


def _histogram(fit: Fit, data: np.ndarray) -> _Histogram:
    num_bins = min(_BINS_PER_COMPONENT * len(fit.means), len(data) // _FEWEST_PER_BIN)
    # Halfway between values, so that rounding moves no point across an edge.
    values = np.unique(data)
    halfway = (values[1:] + values[:-1]) / 2
    above = np.searchsorted(halfway, np.quantile(data, np.arange(1, num_bins) / max(num_bins, 1)))
    edges = np.unique(halfway[np.minimum(above, len(halfway) - 1)])
    erfc = np.vectorize(math.erfc, otypes=[float])
    below = np.minimum(fit.weights @ erfc(-fit.standardise(edges) / 2**0.5) / 2, 1)
    chances = np.maximum(np.diff(below, prepend=0, append=1), 0)
    counts = _counts(np, edges, data)
    misfits = _misfit(np.random.default_rng(0).multinomial(len(data), chances, 20_000), counts)
    return _Histogram(edges, counts, np.quantile(misfits, _PASSING_SHARE))


def _statistics(xp: Any, fit: Fit, sample: Any) -> Any:
    """Counts, means and spreads as logs or ratios, and then as sums: the same to first order."""
    standard = fit.standardise(sample)
    log_shares, _ = fit.log_shares(xp, standard)
    # In logs, so that a component with no point nearby is far off, and the farther the more so.
    largest = log_shares.max(axis=-1)
    shares = xp.exp(log_shares - largest[:, None])
    total = shares.sum(axis=-1)
    mean = (shares * standard).sum(axis=-1) / total
    variance = (shares * (standard - mean[:, None]) ** 2).sum(axis=-1) / total
    log_count = largest + xp.log(total)
    count, expected = xp.exp(log_count), len(sample) * fit.weights
    spread = (count * variance + fit.padding / fit.variances) / (count + 1)
    logs = xp.stack([log_count - xp.log(expected), mean, xp.log(spread) / 2**0.5])
    sums = xp.stack([count - expected, count * mean, count * (variance + mean**2 - 1) / 2**0.5])
    return xp.concatenate([logs * expected**0.5, sums / expected**0.5]).ravel()


def _whitening(fit: Fit, size: int) -> np.ndarray:
    """The matrix that makes the first `size` sums independent, of unit variance under the fit."""
    nodes = fit.means[:, None] + np.sqrt(fit.variances)[:, None] * np.linspace(-7, 7, 281)
    nodes = np.sort(nodes.ravel())
    standard = fit.standardise(nodes)
    log_shares, log_density = fit.log_shares(np, standard)
    masses = np.exp(log_density) * np.convolve(np.diff(nodes), [1, 1])
    powers = np.stack([np.ones_like(standard), standard, (standard**2 - 1) / 2**0.5])
    terms = (powers * np.exp(log_shares) / np.sqrt(fit.weights)[:, None]).reshape(-1, len(nodes))
    values, vectors = np.linalg.eigh((terms[:size] * masses / masses.sum()) @ terms[:size].T)
    return vectors * np.clip(values, _SMALLEST_EIGENVALUE, 1) ** -0.5 @ vectors.T


def _summarise(
    fit: Fit, matrix: Array, centre: Array, histogram: _Histogram, sample: Array
) -> Array:
    summary = jnp.sum(matrix * (_statistics(jnp, fit, sample) - centre), axis=-1)
    misfit = _misfit(_counts(jnp, histogram.edges, sample), histogram.counts)
    excess = _MISFIT_WEIGHT * jnp.maximum(misfit - histogram.allowance, 0)
    # Not an element of its own: a run takes longer to stop the more of them there are.
    return summary.at[0].set(jnp.copysign(jnp.hypot(summary[0], excess**0.5), summary[0]))


def summary_about(fit: Fit, data: np.ndarray, with_spreads: bool) -> Partial:
    """A summary that is zero for `data`."""
    num_components = len(fit.means)
    size = (3 if with_spreads else 2) * num_components
    # Logs suit a component of few points, but whitening them would magnify their curvature. So the
    # sums supply what the whitening adds, which is nothing for separate components.
    identity, padding = np.eye(size), np.zeros((size, 3 * num_components - size))
    matrix = np.hstack([identity, padding, _whitening(fit, size) - identity, padding])
    # The counts' total is fixed, so that direction is left out.
    total = np.pad(np.sqrt(fit.weights), (0, size - num_components))
    others = np.linalg.svd(total[None])[2][1:]
    centre = _statistics(np, fit, data)
    return Partial(_summarise, fit, others @ matrix, centre, _histogram(fit, data))


def distance_to_own_data(simulated: Array, observed: Array) -> Array:
    """Euclidean; NaN for other observed data, about which the summary may say next to nothing."""
    is_own = jnp.all(jnp.abs(observed) < _SAME_DATA)
    gaps = jnp.clip(simulated - observed, -1e18, 1e18)
    return jnp.where(is_own, jnp.sqrt(jnp.sum(gaps**2)), jnp.nan)
