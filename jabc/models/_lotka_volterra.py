"""The predator-prey system of Toni et al. (2009, J. R. Soc. Interface 6, 187)."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jabc.models._ode import solve_populations

# Far from any data, yet its square can be summed in float32.
SATURATED = 1e6
_MAX_STEP = 0.12


def trajectory(a: ArrayLike, b: ArrayLike, times: Sequence[float]) -> Array:
    """Prey x and predators y under x′ = ax − xy, y′ = bxy − y, from (1, 0.5) at time 0.

    The error is below 10⁻⁴ near a = b = 1, up to time 15. The step is too long to follow the
    spikes of draws with b > 0 and a above about 3, whose values are only roughly right.

    Args:
        a, b: one draw's scalars; use `jax.vmap` for many.
        times: concrete, increasing and not negative.

    Returns:
        An array of shape (len(times), 2), always finite. From the time that a draw blows up, or
        swings too violently for the fixed step, both columns hold `SATURATED`.
    """
    dtype = jnp.promote_types(jnp.result_type(a, b, float), jnp.float32)
    return _trajectory(jnp.asarray(a, dtype), jnp.asarray(b, dtype), times)


def _integrate(a: Array, b: Array, times: Sequence[float]) -> Array:
    return solve_populations(
        lambda x, y: (x * (a - y), y * (b * x - 1)),
        (jnp.ones_like(a), jnp.full_like(a, 0.5)),
        times,
        max_step=_MAX_STEP,
        ceiling=SATURATED,
    )


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _trajectory(a: Array, b: Array, times: Sequence[float]) -> Array:
    return _integrate(a, b, times)


@_trajectory.defjvp
def _trajectory_jvp(
    times: Sequence[float], primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Reverse mode through a step that overflowed gives 0 × ∞; forward mode discards that step.
    by_a, by_b = jax.jacfwd(partial(_integrate, times=times), argnums=(0, 1))(*primals)
    return _trajectory(*primals, times), by_a * tangents[0] + by_b * tangents[1]
