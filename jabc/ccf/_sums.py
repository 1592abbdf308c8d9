"""The sums over a profile's points that least squares needs, for many profiles at once.

One set of formulas runs in NumPy for a few profiles, where compiling would take longer than the
work, and in JAX for many.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jabc.ccf import _shapes
from jabc.ccf._profile import Array

CAPACITY = 2048
MIN_COMPILED = 256
_BLOCK = 32
# Lengths are rounded up to this, so that similar grids share their compiled code.
_PADDING = 8


class Sums(NamedTuple):
    """With J the model's Jacobian and e the residuals; the profiles are on the last axis."""

    cost: Array  # eᵀe
    pull: Array  # Jᵀe
    gram: Array  # JᵀJ
    cusp: Array  # k, where the Hessian of cost / 2 in γ is that of JᵀJ plus k d(root)/dγ


def _products(xp: Any, velocity: Any, flux: Any, weight: Any, line: Any) -> Any:
    model, columns = _shapes.terms(xp, velocity, line[..., None])
    stack = xp.stack([weight * each for each in (flux - model, 1.0, *columns)], axis=1)
    return stack @ xp.swapaxes(stack, 1, 2)


@jax.jit
def _compiled(data: tuple[Any, ...], rows: Any, lines: Any, num_blocks: Any) -> Any:
    def block(index: Any) -> Any:
        chosen = (each.at[rows[index]].get(mode="promise_in_bounds") for each in data)
        velocity, flux, weight = chosen
        return _products(jnp, velocity, flux, weight, lines[index])

    shape = jax.eval_shape(block, 0).shape
    return jax.lax.fori_loop(
        0, num_blocks, lambda i, out: out.at[i].set(block(i)), jnp.zeros((len(rows), *shape))
    )


class Batch:
    """Up to `CAPACITY` profiles of one length, as arrays of shape (profiles, points)."""

    def __init__(self, velocity: Array, flux: Array, weight: Array | None = None) -> None:
        self.velocity, self.flux = velocity, flux
        self.weight = np.broadcast_to(1.0, flux.shape) if weight is None else weight

    @cached_property
    def _on_device(self) -> tuple[Any, ...]:
        count, length = self.flux.shape
        padded = np.zeros((3, CAPACITY, -(-length // _PADDING) * _PADDING))
        for target, source in zip(padded, (self.velocity, self.flux, self.weight), strict=True):
            target[:count, :length] = source
        return tuple(map(jax.device_put, padded))

    def _products(self, rows: Any, line: Array) -> Array:
        count = len(rows)
        if len(self.flux) < MIN_COMPILED or count <= _BLOCK // 4:
            return _products(np, self.velocity[rows], self.flux[rows], self.weight[rows], line)
        all_rows, lines = np.zeros(CAPACITY, np.int32), np.zeros((len(line), CAPACITY))
        all_rows[:count], lines[:, :count] = rows, line
        blocks = lines.reshape(len(line), -1, _BLOCK).swapaxes(0, 1)
        with jax.enable_x64(), jax.numpy_rank_promotion("allow"), jax.debug_nans(False):
            out = _compiled(
                self._on_device, all_rows.reshape(-1, _BLOCK), blocks, -(-count // _BLOCK)
            )
        return np.asarray(out).reshape(CAPACITY, *out.shape[2:])[:count]

    def sums(self, rows: Any, parameters: Array) -> Sums:
        size, line = len(parameters), _shapes.constants(parameters)
        products = np.ascontiguousarray(self._products(rows, line).transpose(1, 2, 0))
        depth, precision = line[1], line[3]
        factors = [np.ones_like(depth), -np.ones_like(depth), depth * precision, depth * precision]
        cusp = np.zeros_like(depth)
        if size == 5:
            root = line[4]
            per_gamma = -depth / (3 * _shapes.CUBIC * root**2)
            factors.append(per_gamma)
            cusp = -per_gamma * (products[0, 6] - 2 * products[0, 5] / root)
        scale, used = np.stack(factors), slice(1, size + 1)
        gram = products[used, used] * scale * scale[:, None]
        return Sums(products[0, 0], products[0, used] * scale, gram, cusp)

    def residuals(self, rows: Any, parameters: Array) -> Array:
        """What the Gaussian with the first four parameters leaves."""
        continuum, depth, mean, sigma = parameters[:4, :, None]
        values = self.velocity[rows] - mean
        values *= values
        values *= -0.5 / sigma**2
        np.exp(np.maximum(values, -100.0, out=values), out=values)
        values *= depth
        values += self.flux[rows]
        values -= continuum
        return values
