"""Maps between one parameter's support and the real coordinates in which proposals move.

An integer n stands for the whole cell [n, n + 1), so discrete parameters move like any other.
Boxes and the simplex have maps of their own, because NumPyro's lose too many digits in float32.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to


class _Box(NamedTuple):
    """Bounds of each element; None where there is none."""

    low: Any
    high: Any


def base_of(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _box(support: Any) -> _Box | None:
    base = base_of(support)
    if isinstance(base, type(constraints.boolean)):
        return _Box(0.0, 2.0)
    if isinstance(base, constraints.multinomial):
        return _Box(0.0, None)
    if base.event_dim > 0:
        return None
    low, high = getattr(base, "lower_bound", None), getattr(base, "upper_bound", None)
    if low is None and high is None and not isinstance(base, type(constraints.real)):
        return None
    return _Box(low, high + 1.0 if base.is_discrete and high is not None else high)


def _is_simplex(support: Any) -> bool:
    return isinstance(base_of(support), type(constraints.simplex))


def coordinate_shape(support: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape if _box(support) else tuple(biject_to(support).inverse_shape(shape))


def _log_gap(gap: Array) -> Array:
    limits = jnp.finfo(gap.dtype)
    return jnp.log(jnp.clip(gap, limits.tiny, limits.max))


def encode(support: Any, value: Array, unconstrained: bool) -> Array:
    """The coordinates of a value: finite on the boundary too, and NaN outside a box."""
    box = _box(support)
    if box is None:
        if _is_simplex(support):
            return _log_gap(value[..., :-1]) - _log_gap(value[..., -1:])
        return biject_to(support).inv(value)
    limits = jnp.finfo(value.dtype)
    value = jnp.clip(value, limits.min, limits.max)
    low = -jnp.inf if box.low is None else box.low
    high = jnp.inf if box.high is None else box.high
    slack = 64 * limits.eps * jnp.abs(value)
    value = jnp.where((value + slack >= low) & (value - slack <= high), value, jnp.nan)
    if not unconstrained or (box.low is None and box.high is None):
        return jnp.clip(value, low, high)
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    # A draw that was rounded onto a bound stays near the others.
    above = jnp.maximum(value - low, limits.eps / 4 * jnp.abs(low))
    below = jnp.maximum(high - value, limits.eps / 4 * jnp.abs(high))
    log_odds = jnp.where(has_low, _log_gap(above), 0) - jnp.where(has_high, _log_gap(below), 0)
    return jnp.where(has_low | has_high, log_odds, value)


def _decode_half_line(edge: Any, direction: int, position: Array) -> tuple[Array, Array]:
    limits = jnp.finfo(position.dtype)
    gap = jnp.exp(direction * position)
    # Samplers pile up the draws that underflow or overflow, so no density describes them.
    is_ordinary = (gap > 2 * limits.tiny + limits.eps / 2 * jnp.abs(edge)) & (gap < limits.max / 2)
    log_slope = jnp.where(is_ordinary, direction * position, jnp.nan)
    return edge + direction * jnp.clip(gap, limits.tiny, limits.max), log_slope


def _decode_interval(low: Any, high: Any, position: Array) -> tuple[Array, Array]:
    width = high - low
    odds = jnp.exp(-jnp.abs(position))
    gap = width * odds / (1 + odds)
    # Measuring from the nearest of the middle and the ends keeps the most digits.
    from_end = jnp.where(position < 0, low + gap, high - gap)
    from_middle = (low + high) / 2 + width / 2 * jnp.tanh(position / 2)
    value = jnp.where(jnp.abs(position) < 1, from_middle, from_end)
    log_slope = jnp.log(width) - jnp.abs(position) - 2 * jnp.log1p(odds)
    # As on a half-line, no density describes the draws that are rounded onto an end.
    limits = jnp.finfo(position.dtype)
    blur = 2 * limits.eps * jnp.abs(jnp.where(position < 0, low, high))
    is_ordinary = gap > jnp.minimum(blur, 1e-3 * width) + 4 * limits.tiny * jnp.maximum(width, 1)
    return value, jnp.where(is_ordinary, log_slope, jnp.nan)


def _decode_box(box: _Box, position: Array) -> tuple[Array, Array]:
    decoded = position, jnp.zeros_like(position)

    def where(applies: Array, other: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(applies, other[0], decoded[0]), jnp.where(applies, other[1], decoded[1])

    if box.low is not None:
        decoded = where(jnp.isfinite(box.low), _decode_half_line(box.low, 1, position))
    if box.high is not None:
        decoded = where(jnp.isfinite(box.high), _decode_half_line(box.high, -1, position))
    if box.low is not None and box.high is not None:
        is_interval = jnp.isfinite(box.high - box.low)
        decoded = where(is_interval, _decode_interval(box.low, box.high, position))
    return decoded


def decode(support: Any, position: Array, unconstrained: bool) -> tuple[Array, Array]:
    """The value at some coordinates, and the terms of the log Jacobian."""
    box = _box(support)
    if box is not None:
        if unconstrained:
            value, log_slope = _decode_box(box, position)
        else:
            value, log_slope = position, jnp.zeros_like(position)
        if support.is_discrete:
            value = jnp.floor(value)
            if unconstrained and box.high is not None:
                value = jnp.minimum(value, box.high - 1)
        return value, log_slope
    if _is_simplex(support):
        logits = jnp.concatenate([position, jnp.zeros((*position.shape[:-1], 1))], axis=-1)
        shares, tiny = jax.nn.softmax(logits), jnp.finfo(position.dtype).tiny
        return jnp.maximum(shares, tiny), jnp.where(shares > 4 * tiny, jnp.log(shares), jnp.nan)
    transform = biject_to(support)
    value = transform(position)
    return value, transform.log_abs_det_jacobian(position, value)
