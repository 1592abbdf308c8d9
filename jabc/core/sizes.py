"""Parts of the data that no parameter bears on: a sample's mask, or its covariates.

A posterior must be conditional on them. Five observed points that are compared with two hundred
simulated ones give the posterior of two hundred.
"""

import functools
import operator
from collections.abc import Callable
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
NUM_MASKS = 64
SAME_SIZE = "Make the simulator return as many points as were observed."
_COVARIATES = "Pass each data set's own size or design to the simulator, with covariates=."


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
class Trimmed:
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
    """One leaf, for each of many parameters. The compiler drops the rest of the simulation."""

    simulator: Callable[..., Any]
    index: int

    def __call__(self, params: Any) -> Any:
        keys = jax.random.split(jax.random.key(0), NUM_MASKS)
        return jax.tree.leaves(jax.vmap(lambda *draw: self.simulator(*draw))(keys, params))[
            self.index
        ]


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
            points = (leaves if i == index else source)[i][rows.repeat(copies)]
            new[i][: len(points)] = points
        return jax.tree.map(jnp.asarray, structure.unflatten(new))

    target = problem.summary(sample(leaves, 1))
    doubled = problem.compare(sample(leaves, 2), target)
    other = problem.compare(sample(gaps.varied(leaves, 0), 1), target)
    return bool(np.all(doubled <= 0.25 * other))


class Remark(NamedTuple):
    """A note or a warning for one data set. A function makes it from posterior draws, if due."""

    data_set: int
    kind: str
    text: str | Callable[[Any], str | None]


def _size_warning_at(draw: Callable[[Any], Any], observed: int, cure: str, params: Any) -> Any:
    # Large samples are the likelier to be accepted.
    sizes = np.count_nonzero(np.reshape(draw(params), (NUM_MASKS, -1)), axis=1)
    return size_warning(observed, np.quantile(sizes, 0.75), cure)


def _design_warnings(stacked: Any, index: int, masks: dict[int, list[int]]) -> list[Remark]:
    """For a leaf that the simulator never varies."""
    paths, leaves = zip(*jax.tree.leaves_with_path(stacked), strict=True)
    present = np.ma.masked_invalid(leaves[index].real.astype(float))
    for mask, covered in masks.items():
        if index in covered and mask != index:
            present[leaves[mask] == 0] = np.ma.masked
    if np.ma.allclose(present.min(axis=0), present.max(axis=0)):
        return []
    text = (
        f"observed{jax.tree_util.keystr(paths[index])} differs between the data sets, but the"
        f" simulator always returns the same, so the posterior may be wrong. {_COVARIATES}"
    )
    return [Remark(row, "warnings", text) for row in range(len(present))]


def condition(problem: Problem, stacked: Any, is_many: bool) -> tuple[Any, list[Remark]]:
    """The simulator, given the observed sizes where that can be done for it, and what to say."""
    leaves, simulator, remarks = jax.tree.leaves(stacked), problem.simulator, []
    masks = masks_in(leaves)
    if not (masks or (is_many and len(leaves) > 1)):
        return simulator, []
    trace, cure = tracing.trace_simulator(problem), _COVARIATES if is_many else SAME_SIZE
    params: Any = {
        s.name: np.zeros((NUM_MASKS, *s.shape), s.dtype_kind) for s in problem.prior.sites
    }
    for i, leaf in enumerate(leaves):
        uses_key, uses_params = tracing.dependence(trace, i)
        is_fixed = not (uses_key or uses_params)
        if i not in masks:
            remarks += _design_warnings(stacked, i, masks) if is_fixed and is_many else []
            continue
        counts = np.count_nonzero(leaf.reshape(len(leaf), -1), axis=1)
        # A size that the parameters decide is data, unless the data sets' sizes cast doubt on it.
        is_alike = counts.max() <= _HARMLESS_FACTOR * counts.min()
        if uses_params and (is_alike or tracing.calls_python(trace)):
            continue
        draw = tracing.compiled(_Part(problem.simulator, i), params)
        if isinstance(drawn := draw(params), jax.core.Tracer):
            continue
        if is_fixed and np.all(np.asarray(drawn)[0] >= leaf):
            is_cut = counts < np.count_nonzero(np.asarray(drawn)[0])
            if is_cut.any():
                padding = PerSet([np.nan_to_num(leaves[j]) for j in masks[i]])
                simulator = Trimmed(simulator, tuple(masks[i]), PerSet(leaf != 0), padding)
            note = "Each simulated sample is cut to the {:,} observed points.".format
            remarks += [
                Remark(int(row), "notes", note(counts[row])) for row in np.flatnonzero(is_cut)
            ]
            continue
        remarks += _design_warnings(stacked, i, masks) if is_fixed and is_many else []
        checks = [functools.partial(_size_warning_at, draw, count, cure) for count in counts]
        texts = checks if uses_params else [check(params) for check in checks]
        largest = jax.tree.map(operator.itemgetter(counts.argmax()), stacked)
        if any(texts) and gaps.attempt(_ignores_size, problem, largest, i, masks[i]):
            remarks += [Remark(row, "warnings", text) for row, text in enumerate(texts) if text]
    return simulator, remarks
