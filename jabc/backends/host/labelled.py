"""Giving a summary or a distance the frames that it was written for, and taking back arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jabc.core import gaps
from jabc.core.complexes import is_own
from jabc.core.labels import kind_of
from jabc.core.layout import Layout
from jabc.core.model import whole


@dataclass(frozen=True, eq=False)
class _Summary:
    summary: Callable[[Any], Any]
    # Of its argument and of its result, where those have labels.
    given: Layout | None
    returned: Layout | None

    def __call__(self, data: Any) -> Any:
        result = self.summary(self.given.labelled(data) if self.given else data)
        if self.returned is None:
            return result
        return self.returned.structure.unflatten(self.returned.arrays(result))


@dataclass(frozen=True, eq=False)
class _Distance:
    distance: Callable[[Any, Any], Any]
    layout: Layout

    def __call__(self, *pair: Any) -> Any:
        result = self.distance(*map(self.layout.labelled, pair))
        return _flat(result) if kind_of(result) == "Dataset" else np.asarray(result)


def _layout(summary: Any) -> Layout | None:
    has_labels = any(map(kind_of, jax.tree.leaves(summary)))
    return Layout(summary, "the observed summary", "summary") if has_labels else None


def _flat(result: Any) -> np.ndarray:
    plain = layout.plain if (layout := _layout(result)) else result
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(plain)]) + 0.0


def _needs_labels(
    on_arrays: Callable[[Any], Any],
    on_labels: Callable[[Any], Any],
    example: Any,
    is_expected: Callable[[], bool],
) -> bool:
    """Arrays are much faster, so they are given wherever the result is the same.

    `x.mean()` and `x[1:] - x[:-1]` work on both, and mean different things. The function was then
    written for whatever the simulator returns.
    """
    real = jax.tree.map(np.array, example)
    for data in (real, gaps.varied(example, 0)):
        labelled = gaps.attempt(lambda data=data: _flat(on_labels(data)))
        plain = gaps.attempt(lambda data=data: _flat(on_arrays(data)))
        if plain is None or labelled is None:
            return plain is None and data is real
        if plain.shape != labelled.shape or not np.allclose(plain, labelled, 1e-9, 0, True):
            return is_expected()
    return False


def on_arrays(
    summary: Callable[[Any], Any], layout: Layout, example: Any, returns_labels: Callable[[], bool]
) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """The summary as a function from arrays to arrays, and what makes a distance fit for it."""
    labelling = _Summary(summary, layout, None)
    given = returned = None
    if summary is not whole:
        if layout.has_labels and _needs_labels(summary, labelling, example, returns_labels):
            given = layout
        copy = jax.tree.map(lambda leaf: np.array(leaf)[()], example)
        returned = _layout(gaps.attempt(labelling if given else summary, copy))
        summary = _Summary(summary, given, returned) if given or returned else summary

    def adapt(distance: Any) -> Any:
        if is_own(distance) or not (returned or layout.has_labels):
            return distance
        # Labels that the summary would have passed on, had it been given them.
        labels = returned or _layout(gaps.attempt(labelling, example))
        if labels is None or (target := gaps.attempt(summary, example)) is None:
            return distance
        labelled, other = _Distance(distance, labels), gaps.varied(target, 1)
        needs_them = _needs_labels(
            lambda own: distance(own, other),
            lambda own: labelled(own, other),
            target,
            lambda: returned is not None or returns_labels(),
        )
        return labelled if needs_them else distance

    return summary, adapt
