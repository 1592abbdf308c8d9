"""Complex summaries as real ones, with the real and imaginary parts on a last axis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jabc._util import trees
from jabc.compilation.bundle import traced_fields
from jabc.core.model import CheckedDistance, as_features, euclidean
from jabc.core.residuals import ScaledEuclidean


def namespace(*trees: Any) -> Any:
    """NumPy for NumPy's arrays, so that a host simulator's data keep their precision."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def positions(tree: Any) -> tuple[int, ...]:
    """Of the complex leaves."""
    return tuple(i for i, leaf in enumerate(jax.tree.leaves(tree)) if np.iscomplexobj(leaf))


def _changed(change: Callable[[Any], Any], tree: Any, chosen: tuple[int, ...]) -> Any:
    leaves, structure = trees.opened(tree)
    return structure.unflatten([change(x) if i in chosen else x for i, x in enumerate(leaves)])


def split(tree: Any, chosen: tuple[int, ...]) -> Any:
    def parts(leaf: Any) -> Any:
        xp = namespace(leaf)
        return xp.stack([xp.real(leaf), xp.imag(leaf)], axis=-1)

    return _changed(parts, tree, chosen)


def as_real(tree: Any) -> Any:
    return split(tree, positions(tree))


@traced_fields
@dataclass(frozen=True, eq=False)
class Split:
    summary: Callable[[Any], Any]
    chosen: tuple[int, ...]

    def __call__(self, data: Any) -> Any:
        return split(self.summary(data), self.chosen)


@traced_fields
@dataclass(frozen=True, eq=False)
class _Joining:
    distance: Callable[[Any, Any], Any]
    chosen: tuple[int, ...]

    def __call__(self, *pair: Any) -> Any:
        joined = (_changed(lambda x: x[..., 0] + 1j * x[..., 1], s, self.chosen) for s in pair)
        return self.distance(*joined)


def is_own(distance: Any) -> bool:
    """Whether it is one of jabc's distances, which take real arrays of any length."""
    is_plain = distance is euclidean or distance is as_features
    return is_plain or isinstance(distance, CheckedDistance | ScaledEuclidean)


def joining(distance: Any, chosen: tuple[int, ...]) -> Any:
    """A user's distance gets the complex numbers back."""
    return distance if is_own(distance) or not chosen else _Joining(distance, chosen)
