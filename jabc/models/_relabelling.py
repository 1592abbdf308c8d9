"""Naming a mixture's components after a run: Algorithm 5 of Simola's thesis, with weights."""

import math
from collections.abc import Mapping

import numpy as np

_erf = np.vectorize(math.erf, otypes=[float])


def separation(values: np.ndarray, weights: np.ndarray) -> float:
    """How far apart the components lie in one parameter, from 0 to 1; particles are the rows.

    Sorted values go through the normal distribution function of their pooled mean and sd. The
    result is the gap between the averages of the last and the first.
    """
    ordered = np.sort(values.astype(float), axis=1)
    deviations = ordered - weights @ ordered.mean(axis=1)
    variance = weights @ np.mean(deviations**2, axis=1)
    if not variance > 0:
        return 0.0
    first, last = weights @ _erf(deviations[:, [0, -1]] / math.sqrt(2 * variance)) / 2
    return float(last - first)


def relabelled(
    particles: Mapping[str, np.ndarray],
    weights: np.ndarray,
    groups: tuple[tuple[int, ...], ...],
    by: str | None,
) -> dict[str, np.ndarray]:
    """Each group's components in the order of `by`, or of its best separated parameter."""
    result = {name: values.copy() for name, values in particles.items()}
    for members in map(list, groups):
        parts = {name: values[:, members] for name, values in particles.items()}
        gaps = {name: separation(part, weights) for name, part in parts.items()}
        order = np.argsort(parts[by or max(gaps, key=gaps.__getitem__)], axis=1)
        for name, part in parts.items():
            result[name][:, members] = np.take_along_axis(part, order, axis=1)
    return result
