"""Weighted statistics of a finished sample, in NumPy and float64. The particle axis is first."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def mean(values: np.ndarray, weights: np.ndarray) -> Any:
    # Relative to one row, so that a constant comes back exactly.
    values = values.astype(float)
    return values[0] + np.tensordot(weights, values - values[0], 1)[()]


def std(values: np.ndarray, weights: np.ndarray) -> Any:
    offsets = values - np.asarray(mean(values, weights))
    return np.sqrt(np.tensordot(weights, offsets**2, 1))[()]


def quantile(values: np.ndarray, weights: np.ndarray, levels: Any) -> Any:
    return np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")


def columns(particles: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar of each parameter, under a label such as `theta[0]`."""
    for name, values in particles.items():
        for index in np.ndindex(values.shape[1:]):
            label = f"{name}[{','.join(map(str, index))}]" if index else name
            yield label, values[(slice(None), *index)]
