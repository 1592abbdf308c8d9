"""A planet's least mass and the size of its orbit."""

import math

import numpy as np

# The IAU's nominal values, in metres and seconds.
_GM_SUN, _GM_JUPITER, _AU, _DAY = 1.3271244e20, 1.2668653e17, 149_597_870_700.0, 86_400.0


def masses_and_axes(orbits: dict[str, np.ndarray], stellar_mass: float) -> dict[str, np.ndarray]:
    """In Jupiter masses and au, for an orbit seen edge-on; the planet's own mass is counted."""
    period, star = orbits["period"] * _DAY, stellar_mass * _GM_SUN
    speed = orbits["semi_amplitude"] * np.sqrt(1 - orbits["eccentricity"] ** 2)
    scale = speed * np.cbrt(period / math.tau)
    # m = scale (M + m)^(2/3), and each step leaves under two thirds of the error.
    planet = scale**3
    for _ in range(40):
        planet = scale * np.cbrt(star + planet) ** 2
    return {
        "minimum_mass": planet / _GM_JUPITER,
        "semi_major_axis": np.cbrt((star + planet) * (period / math.tau) ** 2) / _AU,
    }
