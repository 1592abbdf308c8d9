"""The sums over a profile's points that least squares needs, for many profiles at once.

One set of formulas runs in NumPy for a few profiles, where compiling would take longer than the
work, and in JAX for many.
"""

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jabc.ccf import _shapes
from jabc.ccf._profile import Array

_MAX_PROFILES = 2048
_MAX_CELLS = 2_000_000
MIN_COMPILED = 1024
# A block's arrays stay in the processor's cache.
_BLOCK = 64
# Lengths are rounded up to this, so that similar grids share their compiled code.
_PADDING = 8
# Of the residuals, a constant and the columns of `terms`: the pairs whose products are summed.
_PAIRS = {
    size: list(itertools.combinations_with_replacement(range(size + 1), 2)) for size in (4, 5)
}
_PAIRS[5].append((0, 6))


class Sums(NamedTuple):
    """With J the model's Jacobian and e the residuals; the profiles are on the last axis."""

    cost: Array  # eᵀe
    pull: Array  # Jᵀe
    gram: Array  # JᵀJ
    cusp: Array  # k, where the Hessian of cost / 2 in γ is that of JᵀJ plus k d(root)/dγ


def capacity(length: int) -> int:
    """How many profiles of this length a batch may hold."""
    return min(_MAX_PROFILES, _MAX_CELLS // length + 1)


def _products(xp: Any, velocity: Any, flux: Any, weight: Any, line: Any) -> Any:
    model, shapes = _shapes.terms(xp, velocity, line[..., None])
    columns = [weight * each for each in (flux - model, 1.0, *shapes)]
    pairs = [(columns[i], columns[j]) for i, j in _PAIRS[min(len(line), 5)]]
    # On a CPU, XLA sums these one by one four times faster than it multiplies stacked matrices.
    return xp.stack([np.vecdot(a, b) if xp is np else (a * b).sum(axis=1) for a, b in pairs])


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
    """Up to `capacity` profiles of one length, as arrays of shape (profiles, points)."""

    def __init__(self, velocity: Array, flux: Array, weight: Array | None = None) -> None:
        self.velocity, self.flux = velocity, flux
        self.weight = np.broadcast_to(1.0, flux.shape) if weight is None else weight

    @cached_property
    def _on_device(self) -> tuple[Any, ...]:
        count, length = self.flux.shape
        padded = np.zeros((3, _MAX_PROFILES, -(-length // _PADDING) * _PADDING))
        for target, source in zip(padded, (self.velocity, self.flux, self.weight), strict=True):
            target[:count, :length] = source
        return tuple(map(jax.device_put, padded))

    def _products(self, rows: Any, line: Array) -> Array:
        count = len(rows)
        if len(self.flux) < MIN_COMPILED or count <= _BLOCK // 4:
            parts = []
            for start in range(0, count, _BLOCK):
                block = slice(start, start + _BLOCK)
                velocity, flux, weight = (
                    each[rows[block]] for each in (self.velocity, self.flux, self.weight)
                )
                parts.append(_products(np, velocity, flux, weight, line[:, block]))
            return np.hstack(parts)
        all_rows, lines = np.zeros(_MAX_PROFILES, np.int32), np.zeros((len(line), _MAX_PROFILES))
        all_rows[:count], lines[:, :count] = rows, line
        blocks = lines.reshape(len(line), -1, _BLOCK).swapaxes(0, 1)
        with jax.enable_x64(), jax.debug_nans(False), jax.debug_infs(False):
            out = _compiled(
                self._on_device, all_rows.reshape(-1, _BLOCK), blocks, -(-count // _BLOCK)
            )
        return np.asarray(out).swapaxes(0, 1).reshape(-1, _MAX_PROFILES)[:, :count]

    def sums(self, rows: Any, parameters: Array) -> Sums:
        size, line = len(parameters), _shapes.constants(parameters)
        products, (i, j) = np.empty((size + 2, size + 2, len(rows))), np.transpose(_PAIRS[size])
        products[i, j] = products[j, i] = self._products(rows, line)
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
