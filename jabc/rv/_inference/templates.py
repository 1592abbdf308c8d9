"""A periodogram of eccentric orbits.

With few velocities, an eccentric orbit can fit far better than the sinusoid of its period suggests,
in a spot too small for a chain to stumble on. Folding the residuals and matching them against a
bank of shapes tries millions of orbits in a fraction of a second.
"""

import functools
import math

import numpy as np

ECCENTRICITY_EDGES = np.array([0, 0.3, 0.5, 0.65, 0.77, 0.87, 1])
NUM_ANOMALIES = 32
NUM_SHAPES = (len(ECCENTRICITY_EDGES) - 1) * NUM_ANOMALIES
_ECCENTRICITIES = np.array([0.15, 0.4, 0.58, 0.71, 0.82, 0.9])
_NUM_BINS = 64
_VALUES_PER_CHUNK = 2**17


@functools.cache
def _shapes() -> tuple[np.ndarray, np.ndarray]:
    """cos ν and sin ν, as (bins of phase, shapes)."""
    phases = (np.arange(_NUM_BINS)[:, None] + 0.5) / _NUM_BINS
    mean = math.tau * ((phases + (np.arange(NUM_ANOMALIES) + 0.5) / NUM_ANOMALIES) % 1)
    eccentric = np.linspace(0, math.tau, 1024)
    shapes = []
    for e in _ECCENTRICITIES:
        anomaly = np.interp(mean, eccentric - e * np.sin(eccentric), eccentric)
        position = np.cos(anomaly) - e + 1j * math.sqrt(1 - e * e) * np.sin(anomaly)
        shapes.append(position / np.abs(position))
    table = np.hstack(shapes)
    return table.real.astype(np.float32), table.imag.astype(np.float32)


def _explained(
    time: np.ndarray, weights: np.ndarray, pulls: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    size, (cosine, sine) = len(frequencies), _shapes()
    bins = np.floor(np.outer(frequencies, time * _NUM_BINS)).astype(int) & (_NUM_BINS - 1)
    bins = (bins + _NUM_BINS * np.arange(size)[:, None]).ravel()

    def fold(series: np.ndarray) -> np.ndarray:
        sums = np.bincount(bins, np.tile(series, size), size * _NUM_BINS)
        return sums.reshape(size, _NUM_BINS).astype(np.float32)

    # Each pair of shapes is made orthonormal, and free of the mean. The floors keep rounding out.
    folded = fold(weights)
    mean_cosine, mean_sine = folded @ cosine, folded @ sine
    first = folded @ cosine**2 - mean_cosine**2 + 1e-3
    slope = (folded @ (cosine * sine) - mean_cosine * mean_sine) / first
    second = np.maximum(folded @ sine**2 - mean_sine**2 - slope**2 * first, 0) + 1e-3
    found = np.empty((len(pulls), size, NUM_SHAPES), np.float32)
    for row, pull in zip(found, pulls, strict=True):
        folded = fold(pull)
        along = folded @ cosine
        row[:] = along**2 / first + (folded @ sine - slope * along) ** 2 / second
    return found


def explained_shares(
    time: np.ndarray, weights: np.ndarray, pulls: np.ndarray, frequencies: np.ndarray, best: bool
) -> np.ndarray:
    """(series, frequencies, shapes): the share of each series' χ² that each orbit explains.

    Args:
        weights: Each velocity's precision, summing to one.
        pulls: Residuals of mean zero times `weights`, scaled to a χ² of one.
        best: Keep only the best shape at each frequency.
    """
    step = max(_VALUES_PER_CHUNK // (len(time) + NUM_SHAPES), 1)
    parts = []
    for chunk in np.split(frequencies, range(step, len(frequencies), step)):
        shares = _explained(time, weights, pulls, chunk)
        parts.append(shares.max(axis=2) if best else shares)
    return np.concatenate(parts, axis=1)
