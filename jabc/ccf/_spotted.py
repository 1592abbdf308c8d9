"""A simulated star with spots and a planet, for `jabc demo spotted-star`. Speeds are in km/s."""

from typing import NamedTuple

import numpy as np

ROTATION_PERIOD, PLANET_PERIOD, PLANET_AMPLITUDE = 8.4, 13.7, 0.004
_NUM_NIGHTS, _SEASON, _FIRST_NIGHT = 120, 180, 2460000.0
_EQUATOR_SPEED, _INCLINATION, _LIMB_DARKENING = 6.0, np.radians(60), 0.6
# The line of one patch of the surface, as depth, centre and sd: granules, and the sinking lanes
# between them. Together they skew the line by about 0.04, as in real K dwarfs.
_LINE_PARTS = ((0.42, 0.0, 2.4), (0.1, 1.8, 3.0))
# Rising gas is the brighter, which shifts the quiet surface to the blue. A spot stops it rising.
_CONVECTIVE_SHIFT, _SPOT_BRIGHTNESS = -0.35, 0.35
# In degrees. Nearer the equator, the line's skewness is no longer in proportion to its shift.
LATITUDE = 70.0
# The longitude in radians, and the share of the disc that each would cover at the centre.
_SPOTS = ((0.0, 0.025), (2.2, 0.01))
_SYSTEMIC_VELOCITY, _SIGNAL_TO_NOISE = 12.0, 5000
_NUM_HARMONICS = 4


class Season(NamedTuple):
    time: np.ndarray
    grid: np.ndarray
    flux: np.ndarray
    flux_error: float


class Amplitude(NamedTuple):
    value: float
    error: float


def _line(offset: np.ndarray) -> np.ndarray:
    dips = [depth * np.exp(-0.5 * ((offset - at) / sd) ** 2) for depth, at, sd in _LINE_PARTS]
    return 1 - np.sum(dips, axis=0)


def _brightness(mu: np.ndarray) -> np.ndarray:
    """Linear limb darkening, with a mean of 1 over the disc."""
    return (1 - _LIMB_DARKENING * (1 - mu)) / (1 - _LIMB_DARKENING / 3)


def profiles(time: np.ndarray, offset: np.ndarray, latitude: float) -> np.ndarray:
    """The star's line at `offset` (times, pixels) from its own velocity, on a continuum of 1."""
    speed = _EQUATOR_SPEED * np.sin(_INCLINATION)
    # Strips parallel to the axis share one velocity; the light of each has a closed form.
    x = np.cos(np.pi * (np.arange(32) + 0.5) / 32)
    light = (1 - x**2) * _brightness(np.pi / 4 * np.sqrt(1 - x**2))
    flux = _line(offset[..., None] - _CONVECTIVE_SHIFT - speed * x) @ (light / light.sum())
    continuum = np.ones(len(time))
    latitude = np.radians(latitude)
    for longitude, area in _SPOTS:
        angle = longitude + 2 * np.pi * time / ROTATION_PERIOD
        mu = np.cos(latitude) * np.cos(angle) * np.sin(_INCLINATION)
        mu = np.maximum(mu + np.sin(latitude) * np.cos(_INCLINATION), 0)
        hidden = area * mu * _brightness(mu)
        local = offset - (speed * np.cos(latitude) * np.sin(angle))[:, None]
        change = _SPOT_BRIGHTNESS * _line(local) - _line(local - _CONVECTIVE_SHIFT)
        flux += hidden[:, None] * change
        continuum -= hidden * (1 - _SPOT_BRIGHTNESS)
    return flux / continuum[:, None]


def observe(seed: int, latitude: float = LATITUDE, period: float = PLANET_PERIOD) -> Season:
    """The seed sets the nights, the planet's phase and the noise."""
    rng = np.random.default_rng(seed)
    nights = np.sort(rng.choice(_SEASON, _NUM_NIGHTS, replace=False))
    time = nights + rng.uniform(0.55, 0.85, _NUM_NIGHTS)
    planet = PLANET_AMPLITUDE * np.sin(2 * np.pi * (time / period + rng.uniform()))
    offset = np.linspace(-20, 20, 161)
    flux = profiles(time, offset - planet[:, None], latitude)
    flux += rng.normal(size=flux.shape) / _SIGNAL_TO_NOISE
    return Season(_FIRST_NIGHT + time, _SYSTEMIC_VELOCITY + offset, flux, 1 / _SIGNAL_TO_NOISE)


def amplitudes(time: np.ndarray, velocity: np.ndarray) -> dict[str, Amplitude]:
    """From one fit of both signals. The spots' sums their harmonics in quadrature."""
    frequencies = [1 / PLANET_PERIOD, *np.arange(1, _NUM_HARMONICS + 1) / ROTATION_PERIOD]
    angles = 2 * np.pi * np.outer(time - time[0], frequencies)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(time), -1)
    design = np.column_stack([waves, np.ones(len(time))])
    fitted, squares = np.linalg.lstsq(design, velocity - velocity.mean())[:2]
    covariance = np.linalg.inv(design.T @ design) * squares[0] / (len(time) - len(fitted))
    found = {}
    for name, part in (("planet", slice(0, 2)), ("spot", slice(2, -1))):
        size = float(np.linalg.norm(fitted[part]))
        direction = fitted[part] / size
        found[name] = Amplitude(size, float(direction @ covariance[part, part] @ direction) ** 0.5)
    return found
