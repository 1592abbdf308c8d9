"""From a host simulator's data to distances.

A summary and a distance written in JAX are compiled. Any others are called as they are, in NumPy's
precision: even where they could be traced, their author does not expect it.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util.errors import JabcError
from jabc.backends.host import calls, labelled
from jabc.backends.host.dispatch import Failure
from jabc.backends.host.noise import NoiseCheck
from jabc.backends.host.simulator import HostSimulator
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core import complexes, gaps, omission, residuals, sizes, tolerances, tracing
from jabc.core.layout import Layout
from jabc.core.model import Problem, as_features, euclidean, whole
from jabc.core.observed import check_summary, conform
from jabc.core.reading import Reading
from jabc.core.tracing import Signature

_MAX_ROWS, _MAX_NUMBERS = 256, 2**16


@functools.partial(jit, static_argnums=0)
def _compare(
    num_residuals: int, problem: Bundle[Problem], data: Any, count: Array, observed_summary: Any
) -> Array:
    """A loop, so that padding is free and a draw's distance cannot depend on its row."""
    compare = functools.partial(problem.open().compare, num_residuals=num_residuals)

    def fill(row: Array, distances: Array) -> Array:
        one = jax.tree.map(lambda leaf: leaf[row], data)
        return distances.at[row].set(compare(one, observed_summary))

    compare_all = jax.vmap(compare, (0, None))
    shape = jax.eval_shape(compare_all, data, observed_summary).shape
    return jax.lax.fori_loop(0, count, fill, jnp.zeros(shape))


def _flat(tree: Any) -> np.ndarray:
    if isinstance(tree, np.ndarray | np.generic):
        return tree.ravel()
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)] or [np.zeros(0)])


def _on_observed(role: str, function: Any, *arguments: Any) -> Any:
    try:
        return function(*jax.tree.map(lambda leaf: np.array(leaf)[()], arguments))
    except Exception as error:
        raise JabcError(f"The {role} {calls.describe(error)[0]} on the observed data.") from error


def _as_it_is(function: Any, example: Any) -> Any:
    return lambda data: function(jax.tree.map(lambda leaf: np.array(leaf)[()], data))


def _read(problem: Problem, layout: Layout, returns_labels: Callable[[], bool]) -> Reading:
    """As `reading.read`, but the observed data set the pattern, since a call may be costly."""
    is_deterministic = cast(HostSimulator, problem.simulator).deterministic
    signature = Signature(layout.structure, layout.shapes, 0, is_deterministic)
    with jax.enable_x64():
        data = conform(layout.plain, signature, allows_gaps=True)
    found = None
    for_gaps: Callable[[Any], Any] = whole
    if gaps.has_any(data):
        stacked = jax.tree.map(lambda leaf: leaf[None], data)
        found, data = gaps.find(stacked)
        # NaN has made floats of what may have been counts.
        counts = gaps.find(stacked, [np.dtype(int)] * len(layout.shapes))
        works = [
            gaps.attempt(_as_it_is(problem.summary, d), d) is not None for d in (data, counts[1])
        ]
        found, data = counts if works == [False, True] else (found, data)
    summary, for_labels = labelled.on_arrays(problem.summary, layout, data, returns_labels)
    target = _on_observed("summary", summary, data)
    if found is not None:
        summary, for_gaps = omission.leave_out(summary, found, data, _as_it_is)
        target = _on_observed("summary", summary := gaps.select(summary, 0), data)
    if split := complexes.positions(target):
        summary = complexes.Split(summary, split)

    def adapt(distance: Any) -> Any:
        return complexes.joining(gaps.select(for_gaps(for_labels(distance)), 0), split)

    adapted = problem._replace(summary=summary, distance=adapt(problem.distance))
    # Compiled code only proposes, so all host models with one prior share it.
    bare = Problem(problem.prior, whole, whole, euclidean)
    return Reading(adapted, bare, signature, data, found, adapt)


class Comparison:
    """`observed` are the checked data, in NumPy's precision, and `target` is their summary."""

    def __init__(self, problem: Problem, observed: Any, returns_labels: Callable[[], bool]) -> None:
        self.layout = Layout.of_observed(observed)
        self.reading = _read(problem, self.layout, returns_labels)
        problem, _, signature, self.observed = self.reading[:4]
        simulator = cast(HostSimulator, problem.simulator)
        self.noise = NoiseCheck(self.layout, bool(simulator.block_size), simulator.deterministic)
        self._gaps = self.reading.gaps and gaps.select(self.reading.gaps, 0)
        # The sizes of the simulated samples, for each leaf that may be a mask, until they vary.
        masks = sizes.masks_in([leaf[None] for leaf in jax.tree.leaves(self.observed)])
        self._sizes: dict[int, set[int]] = {index: set() for index in masks}
        self._summary, self._distance = problem.summary, problem.distance
        self.target = _on_observed("summary", self._summary, self.observed)
        self._flat_target = _checked_summary(self.target)
        to_itself = self._distance_to_itself()
        shape = np.shape(to_itself)
        self.signature = signature._replace(
            summary_size=self._flat_target.size,
            distance_shape=shape
            if self._distance is as_features
            else tolerances.distance_shape(shape),
        )
        self._problem: Bundle[Problem] | None = None
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves([self.target, to_itself])):
            floats = jax.tree.map(lambda leaf: np.zeros_like(leaf, _inexact(leaf)), self.observed)
            # Functions that cannot be traced are called as they are.
            with contextlib.suppress(Exception):
                traced = tracing.trace_comparison(problem._replace(simulator=whole), floats)[0]
                self._problem = bundle(traced)

    def _distance_to_itself(self) -> Any:
        if self._distance is euclidean:
            return 0.0
        if self._distance is as_features:
            return self._flat_target
        value = _on_observed("distance", self._distance, self.target, self.target)
        try:
            is_real = np.asarray(value).dtype.kind in "biuf"
        except ValueError:
            is_real = False
        if not is_real:
            raise JabcError(
                "The distance must return one real number, or a vector of them, but returned"
                f" {value!r:.60}."
            )
        return value

    @functools.cached_property
    def data(self) -> Any:
        """The observed data as distances are taken from them. Warns if compiled code blurs them."""
        if self._problem is None:
            return self.observed
        narrow = conform(self.observed, self.signature)
        return jax.tree.map(lambda leaf: leaf.astype(_inexact(leaf)), narrow)

    @functools.cached_property
    def compiled_summary(self) -> Any:
        """Of `data`, if the comparison is compiled."""
        return self._problem and tracing.summarise(self._problem.open(), self.data)

    def findings(self) -> dict[str, Any]:
        """As `Reading.findings`, with what the calls so far have shown."""
        found, noise = self.reading.findings(), self.noise.findings()
        for index, seen in self._sizes.items():
            count = np.count_nonzero(jax.tree.leaves(self.observed)[index])
            if len(seen) == 1 and (text := sizes.size_warning(count, min(seen), sizes.SAME_SIZE)):
                found["warnings"].append(text)
        return found | noise | {"warnings": found["warnings"] + noise["warnings"]}

    def distances(
        self, columns: list[Any], num_residuals: int = 0
    ) -> tuple[np.ndarray, dict[int, Failure]]:
        """As `Problem.compare`. `columns` has a sequence of draws for each leaf."""
        for index, seen in self._sizes.items():
            if len(seen) < 2:
                seen.update(map(np.count_nonzero, columns[index]))
        if self._gaps is not None:
            columns = self._gaps.filled([np.asarray(column) for column in columns])
        if self._problem is not None:
            return self._compiled(columns, num_residuals), {}
        count = len(columns[0])
        data = np.hstack([np.reshape(column, (count, -1)) for column in columns])
        is_flat = self._distance is euclidean or self._distance is as_features
        if self._summary is whole and is_flat:
            return self._scores(data, data, num_residuals), {}
        shape = self._flat_target.shape if is_flat else self.signature.distance_shape
        found = np.full((count, *shape), np.nan)
        summaries = found if is_flat else np.full((count, self._flat_target.size), np.nan)
        failures = {}
        for row in np.flatnonzero(~np.isnan(data).any(axis=1)).tolist():
            role = "summary"
            try:
                one = self.layout.structure.unflatten([column[row][()] for column in columns])
                flat = _flat(summary := self._summary(one))
                if is_flat and flat.size != found.shape[1]:
                    raise ValueError(
                        f"its size is {flat.size}, the observed one's {found.shape[1]}"
                    )
                if is_flat:
                    found[row] = flat
                elif np.isfinite(flat).all():
                    role = "distance"
                    found[row] = np.reshape(self._distance(summary, self.target), shape)
                    # A distance of the user's may take summaries of any length.
                    if flat.size == summaries.shape[1]:
                        summaries[row] = flat
            except Exception as error:
                failures[row] = Failure("error", *calls.describe(error), role=role)
        return self._scores(found, summaries, num_residuals), failures

    def _scores(self, found: np.ndarray, summaries: np.ndarray, num_residuals: int) -> np.ndarray:
        if self._distance is euclidean:
            scores = _euclidean(found, self._flat_target)
        else:
            scores = np.where(np.isfinite(found), found, np.nan)
        if not num_residuals:
            return scores
        own = None if self._distance is euclidean else self._distance
        with np.errstate(over="ignore", invalid="ignore"):
            kept = residuals.kept(summaries, self._flat_target, self.target, own, num_residuals)
        return np.column_stack([scores, kept])

    def _compiled(self, columns: list[Any], num_residuals: int) -> np.ndarray:
        summary = None if self._distance is as_features else self.compiled_summary
        size = sum(map(math.prod, self.layout.shapes))
        rows, parts = min(max(_MAX_NUMBERS // max(size, 1), 1), _MAX_ROWS), []
        patterns = jax.tree.leaves(self.observed)
        for start in range(0, len(columns[0]), rows):
            count = min(rows, len(columns[0]) - start)
            padded = [np.zeros((rows, *leaf.shape), _inexact(leaf)) for leaf in patterns]
            for room, column in zip(padded, columns, strict=True):
                with np.errstate(over="ignore"):
                    room[:count] = column[start : start + rows]
            data = self.layout.structure.unflatten(padded)
            scores = _compare(num_residuals, self._problem, data, count, summary)
            parts.append(np.asarray(scores)[:count])
        return np.concatenate(parts)


def _inexact(leaf: np.ndarray) -> Any:
    """One type for all draws, though Python code may return 0 for one and 0.5 for the next."""
    return jnp.result_type(complex if leaf.dtype.kind == "c" else float)


def _checked_summary(summary: Any) -> np.ndarray:
    flat = _flat(summary)
    if flat.size == 0 or flat.dtype.kind not in "biuf":
        raise JabcError(f"The summary returned {summary!r:.60}; it must return an array.")
    check_summary(summary)
    return flat.astype(float)


def _euclidean(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        distances = np.sqrt(np.square(np.abs(rows - target)).sum(axis=1))
    return np.where(np.isfinite(distances), distances, np.nan)
