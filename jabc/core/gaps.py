"""Where the observed data have missing values, and what stands in for them.

What varies between data sets has them on a first axis, until `select` picks one.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jabc._util import trees
from jabc._util.errors import JabcError
from jabc.compilation.bundle import traced_fields
from jabc.core.complexes import namespace


class PerSet(NamedTuple):
    """Arrays with the data sets on a first axis."""

    arrays: Any


def select(tree: Any, index: Any) -> Any:
    """With one data set's arrays wherever the tree holds those of all."""

    def pick(node: Any) -> Any:
        if not isinstance(node, PerSet):
            return node
        return jax.tree.map(lambda leaf: leaf[index], node.arrays)

    def is_leaf(node: Any) -> bool:
        # A user's function may be a pytree too, and is left as it is.
        return isinstance(node, PerSet) or not type(node).__module__.startswith("jabc.core.")

    return jax.tree.map(pick, tree, is_leaf=is_leaf)


def _stand_in(stack: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The first data set, with a typical value of the same column in each gap."""
    if not missing[0].any():
        return stack[0, ...]

    def middle(values: np.ndarray, otherwise: Any) -> Any:
        values = np.sort(values[np.isfinite(values)])
        return values[len(values) // 2] if len(values) else otherwise

    typical = middle(stack.ravel(), 1)
    if stack.ndim > 2:
        typical = [middle(column, typical) for column in stack.reshape(-1, stack.shape[-1]).T]
    return np.where(missing[0], np.asarray(typical, stack.dtype), stack[0])


class Gaps(NamedTuple):
    """For each leaf of the data: what is missing, and what stands in for it (None if nothing)."""

    missing: Any
    fill: list[Any]

    def filled(self, data: Any, value: Any = None) -> Any:
        """A further first axis, of draws or data sets, is allowed."""
        leaves, structure = trees.opened(data)
        for i, (leaf, missing, fill) in enumerate(zip(leaves, *self, strict=True)):
            if fill is not None:
                stand_in = fill if value is None else value
                leaves[i] = namespace(leaf, missing).where(missing, stand_in, leaf)
        return structure.unflatten(leaves)


@traced_fields
@dataclass(frozen=True, eq=False)
class Filling:
    """A simulator whose values in the gaps, NaN or not, are of no account."""

    simulator: Callable[..., Any]
    gaps: Gaps

    def __call__(self, *arguments: Any) -> Any:
        return self.gaps.filled(self.simulator(*arguments))


def varied(data: Any, seed: int) -> Any:
    """Made-up data near these, of the same types and signs."""
    rng = np.random.default_rng(seed)

    def vary(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        if leaf.dtype.kind in "biu":
            is_binary = np.isin(leaf, (0, 1)).all()
            return np.asarray(leaf * (not is_binary) + rng.integers(0, 2, leaf.shape), leaf.dtype)
        return np.asarray(np.where(leaf, leaf, 1) * rng.uniform(0.4, 1, leaf.shape), leaf.dtype)

    return jax.tree.map(vary, data)


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """None if a user's code refuses made-up data. Its warnings about them are of no interest."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return function(*arguments)
    except Exception:
        return None


def fills_of(example: Any, missing: list[np.ndarray]) -> list[Any]:
    pairs = zip(jax.tree.leaves(example), missing, strict=True)
    return [np.asarray(leaf) if gone.any() else None for leaf, gone in pairs]


def _missing(leaf: Any) -> np.ndarray:
    return np.isnan(leaf) if isinstance(leaf, np.ndarray) else np.zeros(np.shape(leaf), bool)


def has_any(data: Any) -> bool:
    return any(_missing(leaf).any() for leaf in jax.tree.leaves(data))


def find(stacked: Any, types: Sequence[np.dtype] = ()) -> tuple[Gaps, Any]:
    """The gaps of data sets on a first axis, and the first set with its gaps filled.

    `types` are the simulator's, which NaN has hidden if they are integers.
    """
    leaves, structure = trees.opened(stacked)
    missing = [_missing(leaf) for leaf in leaves]
    is_empty = np.all([each.reshape(len(each), -1).all(axis=1) for each in missing], axis=0)
    if is_empty.any():
        which = f" of data set {np.argmax(is_empty)}" if len(is_empty) > 1 else ""
        raise JabcError(
            f"Every observed value{which} is missing (NaN), so there is nothing to fit."
        )
    example = [_stand_in(*pair) for pair in zip(leaves, missing, strict=True)]
    for i, kind in enumerate(types):
        present = leaves[i][~missing[i]]
        if (
            missing[i].any()
            and kind.kind in "biu"
            and present.dtype.kind == "f"
            and np.all(present.astype(kind) == present)
        ):
            example[i] = example[i].astype(kind)
    return Gaps(PerSet(missing), fills_of(example, missing)), structure.unflatten(example)


def count_of(gaps: Gaps | None, index: int = 0) -> int:
    return 0 if gaps is None else int(sum(each[index].sum() for each in gaps.missing.arrays))
