"""Parts of the data that no parameter bears on: a sample's mask, or its covariates.

A posterior must be conditional on them. Five observed points that are compared with two hundred
simulated ones give the posterior of two hundred.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jabc._util import trees
from jabc.compilation.bundle import traced_fields
from jabc.core import gaps, tracing
from jabc.core.gaps import PerSet
from jabc.core.model import CheckedDistance, Problem

# A posterior's sd goes with the root of the sample's size, so this much changes it by 30%.
_HARMLESS_FACTOR = 1.7
_NUM_MASKS = 64


def masks_in(leaves: list[Any]) -> dict[int, list[int]]:
    """Of data sets on a first axis: each leaf that may be a mask, and those that it may cover."""
    found = {}
    for i, leaf in enumerate(leaves if len(leaves) > 1 else ()):
        if isinstance(leaf, np.ndarray) and leaf.ndim > 1 and np.all((leaf == 0) | (leaf == 1)):
            covered = [j for j, each in enumerate(leaves) if each.shape[: leaf.ndim] == leaf.shape]
            if len(covered) > 1 and leaf.shape[1] > 1:
                found[i] = covered
    return found


def size_warning(observed: Any, simulated: float, cure: str) -> str | None:
    if not observed or 1 / _HARMLESS_FACTOR <= observed / max(simulated, 1) <= _HARMLESS_FACTOR:
        return None
    fault = "narrow" if observed < simulated else "wide"
    return (
        f"The observed sample has {observed:,} points, but the simulated ones have about"
        f" {simulated:,.0f}, so the posterior is too {fault}. {cure}"
    )


@traced_fields
@dataclass(frozen=True, eq=False)
class _Trimmed:
    """A simulator with the observed mask, and the observed padding where that is false."""

    simulator: Callable[..., Any]
    covered: tuple[int, ...]
    mask: Any
    padding: Any

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = trees.opened(self.simulator(*arguments))
        for i, padding in zip(self.covered, self.padding, strict=True):
            mask = jnp.expand_dims(self.mask, range(self.mask.ndim, padding.ndim))
            leaves[i] = jnp.where(mask, leaves[i], padding.astype(jnp.result_type(leaves[i])))
        return structure.unflatten(leaves)


@traced_fields
@dataclass(frozen=True, eq=False)
class _Part:
    """Draws of one leaf. The compiler drops the rest of the simulation."""

    simulator: Callable[..., Any]
    index: int

    def __call__(self, params: Any) -> Any:
        keys = jax.random.split(jax.random.key(0), _NUM_MASKS)
        return jax.vmap(lambda key: jax.tree.leaves(self.simulator(key, params))[self.index])(keys)


def _ignores_size(problem: Problem, data: Any, index: int, covered: list[int]) -> bool:
    """Whether a sample comes close to one that has each of its points twice."""
    if isinstance(problem.distance, CheckedDistance):
        return True
    leaves, structure = trees.opened(data)
    size = len(leaves[index])
    rows = np.flatnonzero(leaves[index])[: size // 2]

    def sample(source: list[Any], copies: int) -> Any:
        new = [np.zeros_like(each) if i in covered else each for i, each in enumerate(leaves)]
        for i in covered:
            new[i][: copies * len(rows)] = (leaves if i == index else source)[i][
                rows.repeat(copies)
            ]
        return jax.tree.map(jnp.asarray, structure.unflatten(new))

    target = problem.summary(sample(leaves, 1))
    doubled = problem.compare(sample(leaves, 2), target)
    return bool(
        np.all(doubled <= 0.25 * problem.compare(sample(gaps.varied(leaves, 0), 1), target))
    )


class Remark(NamedTuple):
    """A note or a warning, for one data set."""

    data_set: int
    kind: str
    text: str


def condition(problem: Problem, stacked: Any, is_many: bool) -> tuple[Any, list[Remark]]:
    """The simulator, given the observed sizes where that can be done for it, and what to say."""
    leaves, simulator, remarks = jax.tree.leaves(stacked), problem.simulator, []
    masks = masks_in(leaves)
    if not (masks or (is_many and len(leaves) > 1)):
        return simulator, []
    cure = (
        "Pass each data set's own size or design to the simulator, with covariates=."
        if is_many
        else "Make the simulator return as many points as were observed."
    )
    trace = tracing.trace_simulator(problem)
    for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(stacked)):
        uses_key, uses_params = tracing.dependence(trace, i)
        if uses_params:
            continue
        if i not in masks:
            if not uses_key and not _are_alike(leaf):
                text = (
                    f"observed{jax.tree_util.keystr(path)} differs between the data sets, but the"
                    f" simulator always returns the same, so the posterior may be wrong. {cure}"
                )
                remarks += [Remark(row, "warnings", text) for row in range(len(leaf))]
            continue
        params: Any = {
            site.name: np.zeros(site.shape, site.dtype_kind) for site in problem.prior.sites
        }
        drawn = tracing.compiled(_Part(problem.simulator, i), params)(params)
        if isinstance(drawn, jax.core.Tracer):
            continue
        drawn, observed = np.asarray(drawn) != 0, leaf != 0
        counts, usual = observed.reshape(len(leaf), -1).sum(axis=1), drawn[0].sum()
        if not uses_key and np.all(drawn[0] >= observed):
            if np.any(counts < usual):
                padding = PerSet([np.nan_to_num(leaves[j]) for j in masks[i]])
                simulator = _Trimmed(simulator, tuple(masks[i]), PerSet(observed), padding)
            remarks += [
                Remark(row, "notes", f"Each simulated sample is cut to the {n:,} observed points.")
                for row, n in enumerate(counts)
                if n < usual
            ]
            continue
        # Large samples are the likelier to be accepted.
        usual = np.quantile(drawn.reshape(_NUM_MASKS, -1).sum(axis=1), 0.75)
        if found := list(_size_warnings(counts, usual, cure)):
            largest = jax.tree.map(operator.itemgetter(counts.argmax()), stacked)
            remarks += found * bool(gaps.attempt(_ignores_size, problem, largest, i, masks[i]))
    return simulator, remarks


def _are_alike(stack: np.ndarray) -> bool:
    present = np.ma.masked_invalid(stack.real.astype(float))
    return bool(np.ma.allclose(present.min(axis=0), present.max(axis=0)))


def _size_warnings(counts: np.ndarray, usual: float, cure: str) -> Iterator[Remark]:
    for row, count in enumerate(counts):
        if text := size_warning(count, usual, cure):
            yield Remark(row, "warnings", text)
