"""A small residual network. Its gates multiply, so that it learns second moments readily."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Weights = dict[str, Any]


def initial_weights(
    rng: np.random.Generator, num_inputs: int, num_outputs: int, width: int, depth: int
) -> Weights:
    """Random weights, for which the network's outputs are all near zero."""

    def matrix(*shape: int, gain: float = 1.0) -> np.ndarray:
        return rng.normal(0, gain / shape[-2] ** 0.5, shape)

    weights = {
        "entry": matrix(num_inputs, width),
        "entry_bias": rng.normal(0, 0.5, width),
        "values": matrix(depth, width, width),
        "gates": matrix(depth, width, width),
        "gate_biases": np.zeros((depth, width)),
        "mixers": matrix(depth, width, width, gain=0.3),
        "exit": matrix(width, num_outputs, gain=0.02),
        "exit_bias": np.zeros(num_outputs),
    }
    return {name: each.astype(jnp.result_type(float)) for name, each in weights.items()}


def product(left: Any, right: Any) -> Array:
    return jnp.matmul(left, right, precision="highest")


def solve_upper(triangles: Array, right: Any) -> Array:
    """For upper triangles (n, d, d) and right sides (d, k) or (n, d, k).

    Not by LAPACK: on a CPU, two batches of its calls at once can wait for each other for ever.
    """
    size, right = triangles.shape[-1], jnp.asarray(right, triangles.dtype)

    def solve_row(step: Array, found: Array) -> Array:
        row = size - 1 - step
        known = jnp.sum(triangles[:, row, :, None] * found, axis=1)
        return found.at[:, row].set((right[..., row, :] - known) / triangles[:, row, row, None])

    blank = jnp.zeros((len(triangles), size, right.shape[-1]), triangles.dtype)
    return jax.lax.fori_loop(0, size, solve_row, blank)


def evaluate(weights: Mapping[str, Any], inputs: Array) -> Array:
    """The outputs, for standardised inputs on the last axis."""
    hidden = product(inputs, weights["entry"]) + weights["entry_bias"]
    for block in range(len(weights["values"])):
        # Bounds what a block adds, or products of products would explode on outliers.
        tame = hidden * jax.lax.rsqrt(1 + jnp.mean(hidden**2, axis=-1, keepdims=True) / 4)
        gate = jax.nn.silu(product(tame, weights["gates"][block]) + weights["gate_biases"][block])
        hidden += product(gate * product(tame, weights["values"][block]), weights["mixers"][block])
    return product(hidden, weights["exit"]) + weights["exit_bias"]
