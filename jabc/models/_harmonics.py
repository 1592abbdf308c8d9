"""A linear stand-in for Keplerian orbits, whose coefficients summarise a velocity series."""

import math

import numpy as np

_OVERSAMPLING = 20
_MAX_FREQUENCIES = 100_000


def _waves(time: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Sine and cosine of the first two harmonics: (..., times, 4)."""
    phase = math.tau * frequency[..., None] * time
    return np.stack([wave(order * phase) for order in (1, 2) for wave in (np.sin, np.cos)], axis=-1)


def _design(time: np.ndarray, frequencies: list[float]) -> np.ndarray:
    return np.column_stack([np.ones_like(time), *(_waves(time, np.array(f)) for f in frequencies)])


def _best_frequency(
    time: np.ndarray, velocity: np.ndarray, periods: np.ndarray, others: list[float]
) -> float:
    known = np.linalg.qr(_design(time, others))[0]
    residuals = velocity - known @ (known.T @ velocity)

    def explained(frequencies: np.ndarray, num_waves: int) -> np.ndarray:
        waves = _waves(time, frequencies)[..., :num_waves]
        directions = np.linalg.qr(waves - known @ (known.T @ waves))[0]
        return np.sum((residuals @ directions) ** 2, axis=-1)

    low, high = 1 / periods[1], 1 / periods[0]
    count = min(int(_OVERSAMPLING * (high - low) * np.ptp(time)) + 50, _MAX_FREQUENCIES)
    grid, step = np.linspace(low, high, count, retstep=True)
    # One harmonic finds the peak, since two would fit twice the true period as well.
    chunks = np.array_split(grid, count * len(time) // 2**18 + 1)
    peak = grid[np.argmax(np.concatenate([explained(chunk, 2) for chunk in chunks]))]
    fine = np.clip(peak + step * np.linspace(-4, 4, 161), low, high)
    return float(fine[np.argmax(explained(fine, 4))])


def harmonic_basis(time: np.ndarray, velocity: np.ndarray, period_ranges: np.ndarray) -> np.ndarray:
    """Orthonormal rows: a constant, and for each planet two harmonics and a change of period."""
    found: dict[int, float] = {}
    # The second pass looks again for each planet with the others taken out.
    for planet in 2 * list(range(len(period_ranges))):
        others = [frequency for other, frequency in found.items() if other != planet]
        found[planet] = _best_frequency(time, velocity, period_ranges[planet], others)
    design = _design(time, list(found.values()))
    amplitudes = np.linalg.lstsq(design, velocity, rcond=None)[0][1:].reshape(-1, 4)
    drifts = [
        time * (_waves(time, np.array(frequency)) @ [-cos1, sin1, -2 * cos2, 2 * sin2])
        for frequency, (sin1, cos1, sin2, cos2) in zip(found.values(), amplitudes, strict=True)
    ]
    return np.linalg.qr(np.column_stack([design, *drifts]))[0].T
