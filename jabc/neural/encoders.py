"""Embedding networks, which are trained together with the density that they feed."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util import trees
from jabc._util.errors import JabcError
from jabc.compilation.bundle import Bundle, snapshot
from jabc.core.measure import Arrangement
from jabc.core.model import flatten
from jabc.neural import statistics
from jabc.neural.statistics import View
from jabc.numerics.networks.network import product
from jabc.numerics.networks.training import in_batches
from jabc.numerics.networks.warp import Warp

_CHANNELS, _HEADS, _MAX_STAGES, _MAX_PLACES = 16, 2, 4, 512
# A larger sample gets one layer and not two.
_MAX_DEEP_POINTS, _MAX_POINT_SIZE = 2000, 64
# A guess at the products that a user's network spends on each number.
_COST_PER_NUMBER = 64


def _layer(rng: np.random.Generator, num_inputs: int, num_outputs: int) -> dict[str, np.ndarray]:
    real = jnp.result_type(float)
    return {
        "matrix": rng.normal(0, num_inputs**-0.5, (num_inputs, 2 * num_outputs)).astype(real),
        "bias": rng.normal(0, 0.5, 2 * num_outputs).astype(real),
    }


def _gated(layer: dict[str, Array], inputs: Array) -> Array:
    """A product of two projections, so that squares and correlations are learned readily."""
    values, gates = jnp.split(product(inputs, layer["matrix"]) + layer["bias"], 2, axis=-1)
    return values * gates * jax.lax.rsqrt(1 + gates**2 / 4)


class _Sample(NamedTuple):
    """A deep set (Zaheer et al. 2017): the mean, over the points, of a network of each."""

    num_columns: int
    grid: tuple[int, ...]

    @property
    def widths(self) -> list[int]:
        return [self.num_columns, *[_CHANNELS] * (1 + (self.grid[0] <= _MAX_DEEP_POINTS))]

    @property
    def num_outputs(self) -> int:
        return sum(self.widths[1:])

    @property
    def cost(self) -> int:
        # An activation takes as long as dozens of products do within a matrix.
        return self.grid[0] * sum(2 * (a + 24) * b for a, b in itertools.pairwise(self.widths))

    def initial_weights(self, rng: np.random.Generator) -> Any:
        return [_layer(rng, *pair) for pair in itertools.pairwise(self.widths)]

    def encode(self, weights: Any, values: Array, mask: Array) -> list[Array]:
        shares, found = mask / jnp.maximum(mask.sum(axis=1, keepdims=True), 1), []
        for layer in weights:
            values = _gated(layer, values)
            found.append(jnp.sum(values * shares, axis=1))
        return found


class _Grid(NamedTuple):
    """Strided convolutions. Each is pooled by its mean, and by attention, which gives places."""

    num_columns: int
    grid: tuple[int, ...]

    @property
    def stages(self) -> list[tuple[int, int, int]]:
        """The stride, the inputs to a kernel, and the number of places."""
        grid, rank, channels, found = (
            np.array(self.grid),
            len(self.grid),
            self.num_columns,
            list[Any](),
        )
        stride = max(4, math.ceil((grid.prod() / _MAX_PLACES) ** (1 / rank)))
        while len(found) < _MAX_STAGES and (not found or grid.max() > 3):
            grid = np.maximum(-(-grid // stride) - 1, 1)
            found.append((stride, (2 * stride) ** rank * channels, int(grid.prod())))
            stride, channels = (4 if rank == 1 else 2), _CHANNELS
        return found

    @property
    def num_outputs(self) -> int:
        return len(self.stages) * (_CHANNELS + _HEADS * (_CHANNELS + len(self.grid)))

    @property
    def cost(self) -> int:
        return sum(2 * _CHANNELS * (size + 64) * places for _, size, places in self.stages)

    def initial_weights(self, rng: np.random.Generator) -> Any:
        heads = rng.normal(0, 0.25, (len(self.stages), _CHANNELS, _HEADS))
        return [
            _layer(rng, size, _CHANNELS) | {"heads": own.astype(jnp.result_type(float))}
            for (_, size, _), own in zip(self.stages, heads, strict=True)
        ]

    def encode(self, weights: Any, values: Array, mask: Array) -> list[Array]:
        found = []
        for layer, (stride, _, _) in zip(weights, self.stages, strict=True):
            values = _gated(layer, _patches(values, stride))
            axes = [np.linspace(-1.7, 1.7, size) for size in values.shape[1:-1]]
            places = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
            flat = values.reshape(len(values), -1, _CHANNELS)
            attention = jax.nn.softmax(product(flat, layer["heads"]), axis=1).mT
            found += [flat.mean(axis=1), product(attention, flat), product(attention, places)]
        return found


def _patches(values: Array, stride: int) -> Array:
    """Windows of two strides in (n, *grid, channels). On a CPU this beats XLA's convolutions."""
    grid = values.shape[1:-1]
    counts = [max(-(-size // stride), 2) for size in grid]
    padding = [(0, count * stride - size) for count, size in zip(counts, grid, strict=True)]
    split = [each for count in counts for each in (count, stride)]
    blocks = jnp.pad(values, [(0, 0), *padding, (0, 0)]).reshape(len(values), *split, -1)
    outer, inner = range(1, len(split), 2), range(2, len(split) + 1, 2)
    blocks = blocks.transpose(0, *outer, *inner, -1).reshape(len(values), *counts, -1)
    shifts = itertools.product([slice(None, -1), slice(1, None)], repeat=len(grid))
    return jnp.concatenate([blocks[:, *shift] for shift in shifts], axis=-1)


def views(kind: str, arrangement: Arrangement, features: Any) -> list[View]:
    if kind == "image":
        return statistics.grids(arrangement, features)
    return statistics.series(arrangement, features, _MAX_POINT_SIZE)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Builtin:
    """A network for each long leaf. All the points of a column share one warp."""

    warps: list[Warp]
    # "set", "series" or "image".
    kind: str = dataclasses.field(metadata={"static": True})
    arrangement: Arrangement = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, kind: str, arrangement: Arrangement, features: np.ndarray) -> "Builtin":
        warps = []
        for view in views(kind, arrangement, features):
            points = np.moveaxis(view.values, 1, -1)[view.mask.all(axis=1)]
            warps.append(Warp.of(np.random.default_rng(0).choice(points, 20_000)))
        return cls(warps, kind, arrangement)

    @property
    def _networks(self) -> list[Any]:
        found = views(self.kind, self.arrangement, np.zeros((1, self.arrangement.size)))
        return [
            (_Sample if self.kind == "set" else _Grid)(v.values.shape[1], v.grid) for v in found
        ]

    @property
    def num_outputs(self) -> int:
        return sum(each.num_outputs for each in self._networks)

    @property
    def cost(self) -> int:
        return sum(each.cost for each in self._networks)

    def initial_weights(self, rng: np.random.Generator) -> Any:
        return [each.initial_weights(rng) for each in self._networks]

    def encode(self, weights: Any, raw: Any) -> Array:
        found, seen = [], views(self.kind, self.arrangement, jnp.asarray(raw))
        for network, own, warp, view in zip(self._networks, weights, self.warps, seen, strict=True):
            mask = view.mask.all(axis=1)[..., None]
            found += network.encode(
                own, warp.bounded(jnp.moveaxis(view.values, 1, -1)) * mask, mask
            )
        return statistics.as_columns(found)


def _is_weight(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _outputs(constants: tuple[Bundle[Any], Any], raw: Array) -> Array:
    return jax.vmap(constants[0], (None, 0))(constants[1], raw)


class Own(NamedTuple):
    """A user's function of a data set. If it is a pytree, its arrays of floats are its weights."""

    function: Bundle[Any]
    weights: list[Any]
    # Of a flattened data set.
    size: int
    # They standardise the outputs that the first weights give.
    centre: Any = 0.0
    spread: Any = 1.0

    @classmethod
    def of(cls, given: Callable[[Any], Any], arrangement: Arrangement) -> "Own":
        leaves, structure = trees.opened(given)

        def call(weights: list[Any], row: Array) -> Array:
            new = iter(weights)
            function = structure.unflatten([next(new) if _is_weight(x) else x for x in leaves])
            return flatten(function(arrangement.unflatten(row)))

        real = jnp.result_type(float)
        weights = [np.asarray(leaf, real) for leaf in leaves if _is_weight(leaf)]
        try:
            return cls(
                snapshot(call, weights, np.zeros(arrangement.size, real)), weights, arrangement.size
            )
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".partition("\n")[0].rstrip(".")
            raise JabcError(
                f"The embedding raised {cause}. It must be a JAX function that takes one data set"
                " and returns an array."
            ) from error

    def outputs(self, features: Any) -> Any:
        """With the first weights."""
        if not isinstance(features, np.ndarray):
            return _outputs(self[:2], features)
        if not np.isfinite(found := in_batches(_outputs, self[:2], features, 256)).all():
            raise JabcError("The embedding gives NaN or infinity for some data sets. Mend it.")
        return found

    def standardising(self, features: np.ndarray) -> "Own":
        found = self.outputs(features)
        spread = found.std(axis=0)
        return self._replace(centre=found.mean(axis=0), spread=np.where(spread > 0, spread, 1))

    @property
    def num_outputs(self) -> int:
        return len(self.centre)

    @property
    def cost(self) -> int:
        return sum(each.size for each in self.weights) + _COST_PER_NUMBER * self.size

    def initial_weights(self, rng: np.random.Generator) -> Any:
        return self.weights

    def encode(self, weights: Any, raw: Any) -> Array:
        return (_outputs((self.function, weights), raw) - self.centre) / self.spread
