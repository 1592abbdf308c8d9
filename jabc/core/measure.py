"""From a draw's features to its distance, where the summary or the distance is fitted in the run.

Each fit opens a stage, and a draw must also pass every earlier stage at that stage's last
tolerance. So the accepted regions stay nested, as recycling and the evidence require, and a fit
that is right only near the population cannot admit what lies far from it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.stored import stored
from jabc.compilation.bundle import Bundle
from jabc.core import tolerances
from jabc.core.learners import FittedDistance, Summary


@jax.tree_util.register_static
class Arrangement(NamedTuple):
    """How the features of one data set lie in a flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    # Of the leaves that are not numbers to compute with: masks.
    booleans: tuple[int, ...] = ()

    @classmethod
    def of(cls, features: Any) -> "Arrangement":
        leaves, structure = jax.tree.flatten(features)
        booleans = tuple(i for i, leaf in enumerate(leaves) if np.asarray(leaf).dtype == bool)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves), booleans)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def leaf_names(self) -> list[str]:
        """As a user would index the data, such as `['counts']`."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [jax.tree_util.keystr(path) for path, _ in paths]

    @property
    def is_masked_sample(self) -> bool:
        """Whether the data are a pair (values, mask): a sample of varying size."""
        shapes = self.shapes
        return self.booleans == (1,) and len(shapes) == 2 and shapes[1] == shapes[0][:1] != ()

    def padding(self, flat: Any) -> Any:
        """Which of the flat numbers a mask hides."""
        if not self.is_masked_sample:
            return np.zeros(flat.shape, bool)
        length, count = self.shapes[1][0], math.prod(self.shapes[0])
        owners = np.r_[count + np.arange(count) // (count // length), count : count + length]
        return (flat[..., owners] == 0) & (np.arange(self.size) < count)

    def leaves(self, flat: Any) -> list[Any]:
        """From the last axis of a JAX or a NumPy array. Masks stay numbers."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return [
            flat[..., start:end].reshape((*flat.shape[:-1], *shape))
            for start, end, shape in zip(ends, ends[1:], self.shapes, strict=False)
        ]

    def unflatten(self, flat: Any) -> Any:
        leaves = enumerate(self.leaves(flat))
        return self.structure.unflatten([x != 0 if i in self.booleans else x for i, x in leaves])


class Method(NamedTuple):
    """`summary` is None where the features are the summary."""

    summary: Summary | None
    distance: Any
    arrangement: Arrangement

    def summarise(self, fitted: Any, features: Array) -> Array:
        if self.summary is None:
            return features
        summary = self.summary.apply(fitted, self.arrangement.unflatten(features))
        return jnp.asarray(summary, float).ravel()

    def compare(self, fitted: Any, simulated: Array, observed: Array) -> Array:
        if isinstance(self.distance, FittedDistance):
            distance = self.distance.apply(fitted, simulated, observed)
        elif self.summary is None:
            distance = self.distance(*map(self.arrangement.unflatten, (simulated, observed)))
        else:
            distance = self.distance(simulated, observed)
        distance = jnp.asarray(distance, float)
        return distance.reshape(tolerances.distance_shape(distance.shape))


@stored(
    "summaries targets distances summary_index first_generation last_tolerance log_width table_size"
)
class Stages(NamedTuple):
    """Arrays with room for every fit on their first axis."""

    summaries: dict[str, Any]
    # The observed summary, under each fit of the summary.
    targets: Any
    distances: dict[str, Any]
    # For each stage: its fit of the summary, its first generation (zero while it is unused), and
    # its last tolerance (infinite while it is the latest).
    summary_index: Any
    first_generation: Any
    last_tolerance: Any
    # The log of the population's width when the summary was last fitted.
    log_width: Any
    # How many simulations the first fit had, and so every other.
    table_size: Any

    @property
    def count(self) -> Any:
        return (self.first_generation > 0).sum()


def _row(stack: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stack)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Measure:
    """The fitted summary and distance, as an argument of compiled code."""

    method: Bundle[Method]
    stages: Stages

    def first_stage(self) -> "Measure":
        """As it was before any refit."""
        first = jnp.where(self.stages.first_generation == 1, self.stages.first_generation, 0)
        return Measure(self.method, self.stages._replace(first_generation=first))

    def summarise(self, index: Any, features: Array) -> Array:
        """The summaries (n, k) of features (n, f), under one fit."""
        fitted = _row(self.stages.summaries, index)
        return jax.vmap(self.method.open().summarise, (None, 0))(fitted, features)

    def _distances(self, stage: Any, summaries: Array) -> Array:
        stages = self.stages
        fitted, target = _row(stages.distances, stage), stages.targets[stages.summary_index[stage]]
        return jax.vmap(self.method.open().compare, (None, 0, None))(fitted, summaries, target)

    def __call__(self, features: Array) -> Array:
        """The latest stage's distances: infinite beyond an earlier stage, NaN for a failure."""
        stages = self.stages

        def visit(stage: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            summaries, earlier = carry
            index = stages.summary_index[stage]
            summaries = jax.lax.cond(
                index != stages.summary_index[stage - 1],
                lambda: self.summarise(index, features),
                lambda: summaries,
            )
            distances = self._distances(stage, summaries)
            has_passed = tolerances.within(earlier, stages.last_tolerance[stage - 1])
            return summaries, jnp.where(has_passed & ~jnp.isnan(distances), distances, jnp.inf)

        summaries = self.summarise(0, features)
        distances = self._distances(0, summaries)
        is_sound = jnp.isfinite(jnp.column_stack([features, distances])).all(axis=1)
        if len(stages.first_generation) > 1:
            _, distances = jax.lax.fori_loop(1, stages.count, visit, (summaries, distances))
        return jnp.where(is_sound, distances.T, jnp.nan).T
