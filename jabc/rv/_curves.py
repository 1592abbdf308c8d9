"""The velocity curves of a fit's particles, in NumPy and float64."""

from collections.abc import Mapping

import numpy as np

from jabc.rv._orbit import radial_velocity

ELEMENTS = ("period", "semi_amplitude", "eccentricity", "argument_of_periastron", "mean_anomaly")
_BLOCK = 2**15


def planet_curves(particles: Mapping[str, np.ndarray], elapsed: np.ndarray) -> np.ndarray:
    """Each planet's signal at days since the epoch, with axes (particle, planet, time)."""
    arrays = np.broadcast_arrays(elapsed, *(particles[name][..., None] for name in ELEMENTS))
    curves = np.empty(arrays[0].size)
    for start in range(0, curves.size, _BLOCK):
        size = min(_BLOCK, curves.size - start)
        # Blocks of one shape compile once.
        block = [np.resize(each.flat[start : start + size], _BLOCK) for each in arrays]
        velocity = radial_velocity(*(each.astype(float) for each in block))
        curves[start : start + size] = np.asarray(velocity)[:size]
    return curves.reshape(arrays[0].shape)


def star_curves(particles: Mapping[str, np.ndarray], elapsed: np.ndarray) -> np.ndarray:
    """The planets and the trend, without the offsets, with axes (particle, time)."""
    slopes = particles.get("trend", np.zeros(len(particles["offset"])))
    curves = slopes[:, None] * elapsed
    if "period" in particles:
        curves += planet_curves(particles, elapsed).sum(axis=1)
    return curves
