"""Fixed statistics of long samples, series and images, from which a network learns quickly.

Each function takes many data sets, in NumPy or in JAX: the first sorts a table far faster, and the
second gives gradients. NaN is a missing value.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jabc.core.complexes import namespace
from jabc.core.measure import Arrangement

SHORTEST, _MAX_COLUMNS, _NUM_LAGS = 16, 8, 5
_LEVELS = np.array([0, 0.02, 0.06, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 0.94, 0.98, 1])
_SHORTEST_PATTERN, _MAX_ORDER, _NUM_BANDS, _NUM_BINS, _MAX_SCALES = 64, 120, 12, 16, 5
# A peak's place is a weighted mean. Sharper weights would snap it to the nearest point.
_MAX_SHARPNESS = 4.0
_TINY = 1e-30


class View(NamedTuple):
    """A long leaf of n data sets: values (n, columns, *grid), and which of them are present."""

    name: str
    values: Any
    mask: Any

    @property
    def grid(self) -> tuple[int, ...]:
        return self.values.shape[2:]

    def average(self, terms: Any) -> Any:
        """Of terms that are zero where a value is missing. It keeps their axes."""
        axes = tuple(range(2, self.values.ndim))
        count = self.mask.sum(axis=axes, keepdims=True).astype(terms.dtype)
        return terms.sum(axis=axes, keepdims=True) / namespace(terms).maximum(count, 1)

    def standardised(self) -> tuple[Any, Any, Any]:
        """Each column's standard scores, which are zero where missing; its mean; its sd."""
        mean = self.average(self.values)
        gaps = (self.values - mean) * self.mask
        xp, variance = namespace(gaps), self.average(gaps**2)
        unit = xp.sqrt(xp.where(variance > 0, variance, 1))
        return gaps / unit, mean, unit * (variance > 0)


def _view(name: str, values: Any, mask: Any = True) -> View:
    xp = namespace(values)
    mask = mask & ~xp.isnan(values)
    return View(name, xp.where(mask, values, 0), mask)


def _long_leaves(arrangement: Arrangement, features: Any) -> list[tuple[str, Any]]:
    pairs = zip(arrangement.leaf_names, arrangement.leaves(features), strict=True)
    return [(name, leaf) for name, leaf in pairs if math.prod(leaf.shape[1:]) >= SHORTEST]


def series(arrangement: Arrangement, features: Any, max_columns: int = _MAX_COLUMNS) -> list[View]:
    """Each long leaf along its longest axis, or flattened if its other axes are long too."""
    xp, count = namespace(features), len(features)
    if arrangement.is_masked_sample:
        values, mask = arrangement.leaves(features)
        values = values.reshape(count, mask.shape[1], -1).mT[:, :max_columns]
        return [_view(arrangement.leaf_names[0], values, (mask > 0)[:, None])]
    found = []
    for name, leaf in _long_leaves(arrangement, features):
        length = max(shape := leaf.shape[1:])
        values = xp.moveaxis(leaf, 1 + shape.index(length), -1).reshape(count, -1, length)
        is_narrow = values.shape[1] <= max_columns and length > _NUM_LAGS
        found.append(_view(name, values if is_narrow else leaf.reshape(count, 1, -1)))
    return found


def grids(arrangement: Arrangement, features: Any) -> list[View]:
    """As `series`, but a leaf with two or three long axes keeps them: an image, or a volume."""
    found = series(arrangement, features)
    if arrangement.is_masked_sample:
        return found
    for index, (name, leaf) in enumerate(_long_leaves(arrangement, features)):
        axes = [axis for axis in range(1, leaf.ndim) if leaf.shape[axis] >= _MAX_COLUMNS]
        grid = [leaf.shape[axis] for axis in axes]
        if len(axes) in (2, 3) and math.prod(leaf.shape[1:]) <= _MAX_COLUMNS * math.prod(grid):
            values = namespace(leaf).moveaxis(leaf, axes, range(-len(axes), 0))
            found[index] = _view(name, values.reshape(len(leaf), -1, *grid))
    return found


def describe(view: View) -> dict[str, Any]:
    """Quantiles, moments, and correlations along the points and between the columns, by name."""
    xp, count = namespace(view.values), view.mask.sum(axis=2, keepdims=True)
    ordered = xp.sort(xp.where(view.mask, view.values, xp.inf), axis=2)
    ranks = xp.rint(_LEVELS * (xp.maximum(count, 1) - 1)).astype(int)
    quantiles = xp.where(count > 0, xp.take_along_axis(ordered, ranks, axis=2), 0)
    median = quantiles[..., len(_LEVELS) // 2, None]
    standard, mean, spread = view.standardised()
    sizes, lags = xp.abs(standard), range(1, _NUM_LAGS + 1)
    lagged = [view.average(standard[..., k:] * standard[..., :-k]) for k in lags]
    between = standard @ standard.mT / xp.maximum(count, 1)
    return {
        "count": count,
        "median": median,
        "quantiles": quantiles - median,
        "mean": mean,
        "sd": spread,
        "mean deviation": view.average(sizes),
        "skewness": view.average(standard**2 * standard),
        "clustering of large values": view.average(sizes[..., 1:] * sizes[..., :-1]),
        "autocorrelation": xp.concatenate(lagged, axis=2),
        "correlation between columns": between[:, *np.triu_indices(standard.shape[1], 1)],
    }


def short_leaves(arrangement: Arrangement, features: Any) -> Any:
    sizes = [math.prod(shape) for shape in arrangement.shapes]
    return features[:, np.flatnonzero(np.repeat(np.array(sizes) < SHORTEST, sizes))]


def bins(values: Any, count: int) -> Any:
    """The sums of neighbours in (n, columns, *grid), about `count` for each column."""
    grid = values.shape[2:]
    step = math.ceil((math.prod(grid) / count) ** (1 / len(grid)))
    padded = namespace(values).pad(values, [(0, 0), (0, 0), *((0, -size % step) for size in grid)])
    shape = [each for size in padded.shape[2:] for each in (size // step, step)]
    return padded.reshape(*values.shape[:2], *shape).sum(axis=tuple(range(3, 2 + len(shape), 2)))


def binned(view: View, count: int) -> Any:
    """The means of neighbours; NaN where all are missing."""
    xp, present = namespace(view.values), bins(view.mask.astype(view.values.dtype), count)
    return xp.where(present > 0, bins(view.values, count) / xp.maximum(present, 1), xp.nan)


def has_patterns(view: View) -> bool:
    return math.prod(view.grid) >= _SHORTEST_PATTERN


def patterns(view: View) -> list[Any]:
    """What depends on the order of the points: the trend, the spectrum, and peaks and dips."""
    (standard, mean, _), grid, xp = view.standardised(), view.grid, namespace(view.values)
    # NumPy's transform is slow in single precision.
    fft = scipy.fft if xp is np else xp.fft
    axes, shape = (
        tuple(range(2, standard.ndim)),
        [scipy.fft.next_fast_len(3 * n // 2) for n in grid],
    )
    transform = fft.rfftn(standard, shape, axes)
    power = (transform.real**2 + transform.imag**2) / math.prod(grid)
    frequencies = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    radii = np.sqrt(sum(each**2 for each in np.meshgrid(*frequencies, indexing="ij")))
    correlations, trend = fft.irfftn(power, shape, axes), binned(view, _NUM_BINS)
    found = [xp.where(xp.isnan(trend), 0, trend - mean), _band_powers(power, radii, max(grid))]
    if len(grid) == 1:
        order = int(np.clip(_MAX_ORDER // standard.shape[1], 8, grid[0] // 8))
        found += [*_cepstrum(correlations, order), *_line(transform, power, radii)]
    else:
        found.append(correlations[:, :, *np.ix_(*[[-1, 0, 1, 2]] * len(grid))])
    scales = np.geomspace(1, min(grid) / 8, int(np.clip(np.log2(min(grid) / 4), 1, _MAX_SCALES)))
    for scale in scales:
        # A Gaussian filter, under which white noise keeps its sd.
        gain = (4 * math.pi * scale**2) ** (len(grid) / 4) * np.exp(
            -2 * (np.pi * scale * radii) ** 2
        )
        smooth = fft.irfftn(transform * gain.astype(power.dtype), shape, axes)
        smooth = smooth[:, :, *map(slice, grid)]
        found += _peak(smooth) + _peak(-smooth)
    return found


def _band_powers(power: Any, radii: np.ndarray, length: int) -> Any:
    edges = np.geomspace(1 / length, radii.max(), _NUM_BANDS + 1)[1:-1]
    bands = np.searchsorted(edges, radii.ravel())
    members = (bands[:, None] == np.unique(bands)).astype(power.dtype)
    return namespace(power).log(power.reshape(*power.shape[:2], -1) @ members + 1e-6)


def _autoregression(correlations: Any, order: int) -> tuple[Any, Any]:
    """The filter that whitens a series, and the variance that it leaves, by Levinson's method."""
    xp, lags = namespace(correlations), correlations[..., : order + 1]

    def lengthen(_: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        forward, backward, variance = carry
        backward = xp.roll(backward, 1, axis=-1)
        reflection = xp.clip(
            -xp.sum(backward * lags, -1, keepdims=True) / variance, -0.9999, 0.9999
        )
        filters = forward + reflection * backward, backward + reflection * forward
        return *filters, variance * (1 - reflection**2) + _TINY

    first = xp.zeros_like(lags) + (np.arange(order + 1) == 0)
    carry = first, first, first[..., :1] + 1e-4
    if xp is np:
        return functools.reduce(lambda each, _: lengthen(_, each), range(order), carry)[::2]
    return jax.lax.fori_loop(0, order, lengthen, carry)[::2]


def _cepstrum(correlations: Any, order: int) -> list[Any]:
    """Of a long autoregression. For any series, these have nearly independent, equal errors."""
    xp, (whitener, unexplained) = namespace(correlations), _autoregression(correlations, order)
    response = xp.fft.rfft(whitener, 8 * order)
    log_spectrum = -xp.log(response.real**2 + response.imag**2 + _TINY)
    # A season may be longer than the autoregression.
    beyond = correlations[..., order : correlations.shape[2] // 3]
    strongest = xp.argmax(xp.abs(beyond), axis=2, keepdims=True)
    season = [strongest, xp.take_along_axis(beyond, strongest, axis=2)]
    return [xp.fft.irfft(log_spectrum)[..., 1 : order + 1], xp.log(unexplained), *season]


def _line(transform: Any, power: Any, frequencies: np.ndarray) -> list[Any]:
    """The frequency, the power, and the sine and cosine parts of the strongest oscillation."""
    xp = namespace(power)
    strongest = xp.argmax(power, axis=2, keepdims=True)
    height, wave = (xp.take_along_axis(each, strongest, axis=2) for each in (power, transform))
    weights = xp.exp(_MAX_SHARPNESS * (power / (height + _TINY) - 1) * xp.log(2 + height))
    return [weights @ frequencies / weights.sum(axis=2), height, wave.real, wave.imag]


def _peak(scores: Any) -> list[Any]:
    """The height of the highest point, and its likely place, with the doubt about that."""
    xp, axes = namespace(scores), tuple(range(2, scores.ndim))
    height = scores.max(axis=axes, keepdims=True)
    weights = xp.exp(xp.maximum(xp.clip(height, 1, _MAX_SHARPNESS) * (scores - height), -60))
    places, variances = [], []
    for axis in axes:
        margin = weights.sum(axis=tuple(each for each in axes if each != axis))
        margin, steps = margin / margin.sum(axis=2, keepdims=True), np.arange(scores.shape[axis])
        places.append(margin @ steps)
        variances.append(xp.sum(margin * (steps - places[-1][..., None]) ** 2, axis=2))
    return [height, *places, xp.log(functools.reduce(xp.add, variances) + 0.01)]


def as_columns(parts: list[Any]) -> Any:
    xp = namespace(parts)
    return xp.concatenate([part.reshape(len(part), math.prod(part.shape[1:])) for part in parts], 1)
