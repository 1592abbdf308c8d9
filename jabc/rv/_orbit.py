"""The velocity that one planet on a Keplerian orbit gives its star."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jabc.rv._kepler import call_in_input_precision, sin_cos, solve_with_trig


def radial_velocity(
    time: ArrayLike,
    period: ArrayLike,
    semi_amplitude: ArrayLike,
    eccentricity: ArrayLike,
    argument_of_periastron: ArrayLike,
    mean_anomaly: ArrayLike,
) -> Array | np.ndarray:
    """One planet's signal, K [cos(ν + ω) + e cos ω], where ν is the true anomaly.

    All arguments broadcast. Precision is kept as in `solve_kepler`. Julian dates need float64:
    in float32 they are a quarter of a day apart, so subtract an epoch before casting.

    Args:
        time: in the period's unit.
        period: positive.
        semi_amplitude: K, in the unit wanted for the result. A receding star is positive.
        eccentricity: e in [0, 1).
        argument_of_periastron: ω of the star's orbit, in radians.
        mean_anomaly: its value at time 0, in radians.

    Raises:
        JabcError: if the period or e is out of range. Traced values give NaN instead.

    >>> print(radial_velocity([0.0, 2.0], 4.0, 10.0, 0.5, 0.0, 0.0).round(6))
    [15. -5.]
    """
    return call_in_input_precision(
        _radial_velocity,
        time=time,
        period=period,
        semi_amplitude=semi_amplitude,
        eccentricity=eccentricity,
        argument_of_periastron=argument_of_periastron,
        mean_anomaly=mean_anomaly,
    )


@jax.jit
def _radial_velocity(
    time: Array,
    period: Array,
    semi_amplitude: Array,
    eccentricity: Array,
    argument_of_periastron: Array,
    mean_anomaly: Array,
) -> Array:
    e = eccentricity
    # Whole orbits go first, or they would round away the last digits of the phase at time 0.
    orbits = time / jnp.where(period > 0, period, jnp.nan)
    phase = orbits - lax.round(orbits, lax.RoundingMethod.TO_NEAREST_EVEN)
    _, sine, versine = solve_with_trig(mean_anomaly + math.tau * phase, e)

    # With ν written in terms of E, no further trigonometry is needed at each time.
    sin_omega, cos_omega = sin_cos(argument_of_periastron)
    axis_ratio = jnp.sqrt((1 - e) * (1 + e))
    along_sight = axis_ratio * cos_omega * (1 - versine) - sin_omega * sine
    return semi_amplitude * axis_ratio * along_sight / ((1 - e) + e * versine)
