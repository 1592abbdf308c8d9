"""Tables of simulations: the flattened features of data simulated at given parameters."""

import abc
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.backends.batching import choose_batch_size
from jabc.backends.host.comparison import Comparison
from jabc.backends.host.dispatch import Dispatcher
from jabc.backends.host.draws import Draws
from jabc.backends.host.gather import calls_of
from jabc.backends.host.simulator import HostSimulator
from jabc.core import streams
from jabc.core.bundle import Bundle, bundle
from jabc.core.inspection import inspect
from jabc.core.measure import Arrangement
from jabc.core.model import Problem, as_features, euclidean
from jabc.core.observed import check_summary, conform, warn_of_lost_digits


class Table(NamedTuple):
    """A failed simulation's row is NaN. A spent budget leaves out the last rows."""

    features: np.ndarray
    num_simulations: int


class Tabulator(abc.ABC):
    """`observed` are the observed data's features, flattened as `arrangement` says."""

    def __init__(self, features: Any) -> None:
        self.arrangement = Arrangement.of(features)
        leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(features)]
        self.observed = np.concatenate(leaves).astype(jnp.result_type(float))

    @staticmethod
    def of(problem: Problem, observed: Any) -> "Tabulator":
        """The problem's summary makes the features; its distance is ignored."""
        kind = _OnHost if problem.is_on_host else _OnDevice
        return kind(problem._replace(distance=as_features), observed)

    @abc.abstractmethod
    def __call__(self, key: Array, values: np.ndarray, max_simulations: float = math.inf) -> Table:
        """At the flattened parameters (n, p). Only a host's retries can meet `max_simulations`."""


@functools.partial(jax.jit, static_argnums=2)
def _keys(key: Array, start: int, size: int) -> Array:
    return streams.keys(key, start + jnp.arange(size, dtype=jnp.int32))[0]


@jax.jit
def _simulate(bundled: Bundle[Problem], key: Array, start: int, values: Array) -> Array:
    problem = bundled.open()
    simulate = jax.vmap(problem.simulate_distance, (0, 0, None))
    return simulate(_keys(key, start, len(values)), problem.prior.unflatten(values), None)


@jax.jit
def _features(problem: Bundle[Problem], data: Any) -> Any:
    return jax.tree.map(jnp.asarray, problem.open().summary(data))


class _OnDevice(Tabulator):
    def __init__(self, problem: Problem, observed: Any) -> None:
        self._signature = inspect(problem._replace(distance=euclidean))
        self._problem = bundle(problem)
        features = _features(self._problem, conform(observed, self._signature))
        check_summary(features)
        super().__init__(features)

    def __call__(self, key: Array, values: np.ndarray, max_simulations: float = math.inf) -> Table:
        total = len(values)
        size = choose_batch_size(None, total, self._signature, exact_total=total)
        parts = [
            np.asarray(_simulate(self._problem, key, start, values[start : start + size]))
            for start in range(0, total, size)
        ]
        return Table(np.concatenate(parts), total)


class _OnHost(Tabulator):
    def __init__(self, problem: Problem, observed: Any) -> None:
        assert isinstance(problem.simulator, HostSimulator)
        self._simulator, self._prior = problem.simulator, problem.prior
        self._comparison = Comparison(problem, observed)
        for leaf in jax.tree.leaves(self._comparison.target):
            warn_of_lost_digits("observed", np.asarray(leaf))
        super().__init__(self._comparison.target)

    def __call__(self, key: Array, values: np.ndarray, max_simulations: float = math.inf) -> Table:
        seeds = jax.random.key_data(_keys(key, 0, len(values)))
        draws = Draws.of(0, seeds, self._prior.unflatten(values))
        features = np.full((len(values), self.arrangement.size), np.nan, self.observed.dtype)
        dispatcher, num_done = Dispatcher(self._simulator), 0
        try:
            for finished in calls_of(dispatcher, draws, max_simulations):
                num_done = finished.draws.stop
                if finished.results:
                    found = self._reduce(dispatcher, finished.draws, finished.results)
                    with np.errstate(over="ignore"):
                        features[finished.draws.start : num_done] = found
        finally:
            dispatcher.close()
        features[~np.isfinite(features).all(axis=1)] = np.nan
        return Table(features[:num_done], dispatcher.num_sent)

    def _reduce(self, dispatcher: Dispatcher, draws: Draws, results: list[Any]) -> np.ndarray:
        leading = () if self._simulator.block_size is None else (len(draws),)
        calls = [self._comparison.layout.arrays(result, leading) for result in results]
        columns: list[Any] = calls[0] if leading else list(zip(*calls, strict=True))
        found, failures = self._comparison.distances(columns, None)
        for row, failure in failures.items():
            dispatcher.settle(draws.part(row, row + 1), failure)
        return found
