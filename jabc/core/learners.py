"""The protocols of what a run fits to its own simulations."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

Fitted = Mapping[str, Any]


class Summary(abc.ABC):
    """Subclass this as a frozen dataclass to write a learned summary.

    Attributes:
        features: Reduces raw data to what is learned from. By default, all of it.
        num_simulations: Made for each fit. They never become particles.
        max_fits: The first fit is on the prior. `pmc` fits again whenever the population has
            become half as wide as it was at the last.
    """

    features: Callable[[Any], Any] | None = None
    num_simulations: int = 2000
    max_fits: int = 1

    @abc.abstractmethod
    def fit(self, key: Array, parameters: np.ndarray, data: Any) -> Fitted:
        """Named arrays, whose shapes depend only on those of the arguments. Any Python will do.

        `parameters` (n, d) are the free ones, flattened; on their own scales, but for a simplex
        and the like. `data` are the features, with the draws first. All are finite.
        """

    @abc.abstractmethod
    def apply(self, fitted: Fitted, data: Any) -> Array:
        """The summary of one data set's features: a vector. It runs under `jit`."""


class FittedDistance(abc.ABC):
    """Subclass this as a frozen dataclass to write a distance that is fitted to simulations.

    Attributes:
        num_simulations: Made for each fit. They never become particles.
        max_fits: `pmc` fits it before each generation, so many times at most.
    """

    num_simulations: int = 500
    max_fits: int = 32

    @abc.abstractmethod
    def fit(self, summaries: np.ndarray, observed: np.ndarray) -> Fitted:
        """Named arrays, from finite summaries (n, k) and the observed one. Any Python will do."""

    @abc.abstractmethod
    def apply(self, fitted: Fitted, simulated: Array, observed: Array) -> Array:
        """One number, from two flattened summaries. It runs under `jit`."""


class Adjustment(abc.ABC):
    """Subclass this to write a correction for the gap between simulated and observed summaries."""

    @abc.abstractmethod
    def apply(
        self,
        coordinates: np.ndarray,
        weights: np.ndarray,
        summaries: np.ndarray,
        observed: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The particles' new coordinates and weights, which need not sum to one.

        `coordinates` (n, d) have every bound mapped to infinity; `summaries` (n, k) are the
        particles' own, and `observed` (k,) is that of the data. All are NumPy's float64.
        """
