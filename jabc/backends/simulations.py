"""Simulations outside a sampler's loop: raw data, and tables of features to learn from."""

import abc
import functools
import math
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util import streams
from jabc._util.arguments import random_key
from jabc._util.errors import JabcError
from jabc.backends.batching import choose_batch_size
from jabc.backends.host.comparison import Comparison
from jabc.backends.host.dispatch import Dispatcher
from jabc.backends.host.draws import Draws
from jabc.backends.host.gather import calls_of, gather, returns_labels
from jabc.backends.host.simulator import HostSimulator
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core import tracing
from jabc.core.generation import BAD_PRIOR_DRAWS, Batch
from jabc.core.layout import Layout
from jabc.core.measure import Arrangement
from jabc.core.model import Model, Problem, as_features, problem_of
from jabc.core.observed import check_summary, warn_of_lost_digits
from jabc.core.prior import Prior
from jabc.core.reading import Reading, read
from jabc.numerics.networks.training import in_batches


def _checked(prior: Prior, params: Mapping[str, Any]) -> dict[str, np.ndarray]:
    given = {name: np.shape(values) for name, values in params.items()}
    count = max((shape[0] for shape in given.values() if shape), default=0)
    wanted = {site.name: (max(count, 1), *site.shape) for site in prior.sites}
    if given != wanted:
        raise JabcError(
            f"The parameters have shapes {given}, but this model needs {wanted}, draws first. Pass"
            " the model that they came from."
        )
    return {site.name: np.asarray(params[site.name], site.dtype_kind) for site in prior.sites}


@jit
def _compiled(simulator: Bundle, keys: Array, params: Any) -> Any:
    return jax.vmap(lambda *draw: jax.tree.map(jnp.asarray, simulator(*draw)))(keys, params)


def simulate(model: Model, key: Array, params: Mapping[str, Any]) -> Any:
    """One data set for each row of `params`, as a pytree of NumPy arrays with the draws first.

    A host simulator's rejected draws are NaN.
    """
    return simulate_with_labels(model, key, params)[0]


def simulate_with_labels(
    model: Model, key: Array, params: Mapping[str, Any], observed: Any = None
) -> tuple[Any, Layout | None]:
    """With a host simulator's layout, which follows the labels of `observed` if that is given."""
    problem = problem_of(model, allows_learners=True)
    arrays = _checked(problem.prior, params)
    keys = _keys(random_key(key), 0, len(next(iter(arrays.values()))))
    if isinstance(problem.simulator, HostSimulator):
        return gather(problem.simulator, Draws.of(0, jax.random.key_data(keys), arrays), observed)
    simulator = tracing.trace_simulator(problem).bundle
    return jax.tree.map(np.asarray, _compiled(simulator, keys, arrays)), None


_MAX_TRIES = 16
_returns_labels: weakref.WeakKeyDictionary[HostSimulator, bool] = weakref.WeakKeyDictionary()


def comparison_of(problem: Problem, observed: Any) -> Comparison:
    """For a host simulator. It is called here only if that decides what the summary means."""

    def ask() -> bool:
        simulator, key = cast(HostSimulator, problem.simulator), jax.random.key(0)
        if simulator not in _returns_labels:
            params = problem.prior.unflatten(prior_draws(problem.prior, key, _MAX_TRIES).values)
            draws = Draws.of(0, np.arange(2 * _MAX_TRIES).reshape(-1, 2), params)
            _returns_labels[simulator] = returns_labels(simulator, draws)
        return _returns_labels[simulator]

    return Comparison(problem, observed, ask)


class Table(NamedTuple):
    """A failed simulation's row is NaN. A spent budget leaves out the last rows."""

    features: np.ndarray
    num_simulations: int


class Tabulator(abc.ABC):
    """`observed` are the observed data's features, flattened as `arrangement` says."""

    def __init__(self, features: Any, reading: Reading) -> None:
        self.reading = reading
        self.arrangement = Arrangement.of(features)
        leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(features)]
        self.observed = np.concatenate(leaves).astype(jnp.result_type(float))

    @staticmethod
    def of(problem: Problem, observed: Any, *, is_for_numpy: bool = False) -> "Tabulator":
        """The problem's summary makes the features; its distance is ignored.

        With `is_for_numpy`, a host simulator's features keep the digits that JAX's floats lack.
        """
        problem = problem._replace(distance=as_features)
        if problem.is_on_host:
            return _OnHost(problem, observed, is_for_numpy)
        return _OnDevice(problem, observed)

    def findings(self) -> dict[str, Any]:
        """What the result must say of the data and the simulator, for `wording.annotated`."""
        return self.reading.findings()

    @abc.abstractmethod
    def __call__(self, key: Array, values: np.ndarray, max_simulations: float = math.inf) -> Table:
        """Simulate at flattened parameters (n, p). Only retries can reach `max_simulations`."""


@functools.partial(jit, static_argnums=2)
def _keys(key: Array, start: int, size: int) -> Array:
    return streams.keys(key, start + jnp.arange(size, dtype=jnp.int32))[0]


@jit
def _simulate(bundled: Bundle[Problem], key: Array, start: int, values: Array) -> Array:
    problem = bundled.open()
    simulate = jax.vmap(problem.score, (0, 0, None))
    return simulate(_keys(key, start, len(values)), problem.prior.unflatten(values), None)


class _OnDevice(Tabulator):
    def __init__(self, problem: Problem, observed: Any) -> None:
        reading = read(problem, observed)
        self._problem, self._signature = bundle(reading.traced), reading.signature
        features = tracing.summarise(reading.traced, reading.data)
        check_summary(features)
        super().__init__(features, reading)

    def __call__(self, key: Array, values: np.ndarray, max_simulations: float = math.inf) -> Table:
        total = len(values)
        size = choose_batch_size(None, total, self._signature, exact_total=total)
        parts = [
            np.asarray(_simulate(self._problem, key, start, values[start : start + size]))
            for start in range(0, total, size)
        ]
        return Table(np.concatenate(parts), total)


class _OnHost(Tabulator):
    def __init__(self, problem: Problem, observed: Any, is_for_numpy: bool) -> None:
        assert isinstance(problem.simulator, HostSimulator)
        self._simulator, self._prior = problem.simulator, problem.prior
        self._comparison = comparison_of(problem, observed)
        self._real = float if is_for_numpy else jnp.result_type(float)
        for leaf in () if is_for_numpy else jax.tree.leaves(self._comparison.target):
            warn_of_lost_digits("observed", np.asarray(leaf))
        super().__init__(self._comparison.target, self._comparison.reading)

    def findings(self) -> dict[str, Any]:
        return self._comparison.findings()

    def __call__(self, key: Array, values: np.ndarray, max_simulations: float = math.inf) -> Table:
        seeds = jax.random.key_data(_keys(key, 0, len(values)))
        draws = Draws.of(0, seeds, self._prior.unflatten(values))
        features = np.full((len(values), self.arrangement.size), np.nan, self._real)
        noise = self._comparison.noise
        dispatcher, num_done = Dispatcher(self._simulator, noise), 0
        try:
            for finished in calls_of(dispatcher, draws, max_simulations):
                num_done = finished.draws.stop
                if finished.results:
                    found = self._reduce(dispatcher, finished.draws, finished.results)
                    with np.errstate(over="ignore"):
                        features[finished.draws.start : num_done] = found
                noise.settle(dispatcher.call, max_simulations - dispatcher.num_sent)
        finally:
            dispatcher.close()
        features[~np.isfinite(features).all(axis=1)] = np.nan
        return Table(features[:num_done], dispatcher.num_sent)

    def _reduce(self, dispatcher: Dispatcher, draws: Draws, results: list[Any]) -> np.ndarray:
        leading = () if self._simulator.block_size is None else (len(draws),)
        calls = [self._comparison.layout.arrays(result, leading) for result in results]
        columns: list[Any] = calls[0] if leading else list(zip(*calls, strict=True))
        found, failures = self._comparison.distances(columns)
        for row, failure in failures.items():
            dispatcher.settle(draws.part(row, row + 1), failure)
        return found


FEWEST_ROWS = 20
# So that a simulator that mostly fails cannot run away with the budget.
_MAX_EFFORT = 4

# From a key and a number, that many flattened parameters.
Propose = Callable[[Array, int], np.ndarray]


class TrainingTable(NamedTuple):
    """The simulations that did not fail."""

    values: np.ndarray
    features: np.ndarray
    num_simulations: int


class PriorDraws(NamedTuple):
    values: np.ndarray
    # With every bound mapped to infinity.
    coordinates: np.ndarray


def _from_prior(constants: tuple[Bundle[Prior], Array], indices: Array) -> Batch:
    prior = constants[0].open()
    site_keys = streams.keys(constants[1], indices, prior.num_keys)
    coordinates = jax.vmap(lambda own: prior.sample(own, True), 1)(site_keys)
    params, log_prior = jax.vmap(lambda point: prior.decode(point, True))(coordinates)
    is_valid = ~jnp.isnan(coordinates).any(axis=1)
    return Batch(jax.vmap(prior.flatten)(params), coordinates, log_prior, indices, is_valid)


def prior_draws(prior: Prior, key: Array, size: int) -> PriorDraws:
    batch = in_batches(_from_prior, (bundle(prior), key), np.arange(size, dtype=np.int32), 4096)
    if not batch.is_valid.all():
        raise JabcError(BAD_PRIOR_DRAWS)
    return PriorDraws(batch.values, batch.coordinates)


def _encode(bundled: Bundle[tuple[Prior, bool]], values: Array) -> Array:
    prior, unconstrained = bundled.open()

    def encode(row: Array) -> Array:
        # An integer stands in the middle of its cell, which rounding cannot leave.
        params = {
            name: each + 0.5 if jnp.issubdtype(each.dtype, jnp.integer) else each
            for name, each in prior.unflatten(row).items()
        }
        return prior.encode(params, unconstrained)

    return jax.vmap(encode)(values)


def coordinates_of(prior: Prior, values: np.ndarray, *, unconstrained: bool) -> np.ndarray:
    return in_batches(_encode, bundle((prior, unconstrained)), values)


def _decode(bundled: Bundle[Prior], coordinates: Array) -> tuple[Array, Array]:
    prior = bundled.open()
    params, log_prior = jax.vmap(lambda point: prior.decode(point, True))(coordinates)
    return jax.vmap(prior.flatten)(params), log_prior


def values_at(prior: Prior, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flattened parameters at unconstrained coordinates, and the prior's log density there."""
    return in_batches(_decode, bundle(prior), coordinates.astype(jnp.result_type(float)), 4096)


def simulate_table(
    tabulator: Tabulator, propose: Propose, key: Array, size: int, max_simulations: float
) -> TrainingTable:
    """`size` rows, unless the failures among them are too many to make up for."""
    values, features, spent, num_good = [], [], 0, 0
    limit = min(max_simulations, _MAX_EFFORT * size)
    for attempt in range(3):
        missing = size - num_good
        wanted = (
            missing if not attempt else math.ceil((1.1 * missing + 10) * spent / max(num_good, 1))
        )
        if missing <= 0 or spent >= limit:
            break
        keys = jax.random.split(jax.random.fold_in(key, attempt))
        proposed = propose(keys[0], int(min(wanted, limit - spent)))
        table = tabulator(keys[1], proposed, limit - spent)
        is_good = ~np.isnan(table.features).any(axis=1)
        values.append(proposed[: len(is_good)][is_good])
        features.append(table.features[is_good])
        spent, num_good = spent + table.num_simulations, num_good + is_good.sum()
    return TrainingTable(np.concatenate(values)[:size], np.concatenate(features)[:size], spent)


def require_rows(num_good: int, num_simulations: int) -> None:
    if num_good < FEWEST_ROWS:
        raise JabcError(
            f"Only {num_good} of {num_simulations:,} simulations were free of NaN, infinity and"
            " errors, too few to learn from. Check the simulator on one draw, or narrow the prior"
            " to where it works."
        )
