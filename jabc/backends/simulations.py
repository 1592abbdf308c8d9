"""Draws outside a sampler's loop: of the prior, and raw data at given parameters."""

import dataclasses
import math
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util import streams
from jabc._util.arguments import random_key
from jabc._util.errors import JabcError
from jabc.backends.host.comparison import Comparison
from jabc.backends.host.draws import Draws
from jabc.backends.host.gather import gather, returns_labels
from jabc.backends.host.simulator import HostSimulator
from jabc.backends.sources import row_keys
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core import tracing
from jabc.core.generation import BAD_PRIOR_DRAWS, Batch
from jabc.core.layout import Layout
from jabc.core.model import Model, Problem, problem_of
from jabc.core.prior import Prior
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
    keys = row_keys(random_key(key), 0, len(next(iter(arrays.values()))))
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


FEWEST_ROWS = 20

_NUM_PROBES = 64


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
    # As floats, so that an integer keeps its place within its cell.
    sites = tuple(site._replace(dtype_kind=float) for site in prior.sites)
    params = dataclasses.replace(prior, sites=sites).unflatten(values)
    return jax.vmap(lambda own: prior.encode(own, unconstrained))(params)


def coordinates_of(
    prior: Prior, values: np.ndarray, *, unconstrained: bool, rng: np.random.Generator | None = None
) -> np.ndarray:
    """An integer stands in the middle of its cell, or with `rng` anywhere in it."""
    kinds = [site.dtype_kind is int for site in prior.sites for _ in range(math.prod(site.shape))]
    places = 0.5 if rng is None else rng.uniform(1e-3, 0.999, values.shape)
    values = np.where(kinds, np.floor(values) + places, values).astype(jnp.result_type(float))
    return in_batches(_encode, bundle((prior, unconstrained)), values)


def _decode(bundled: Bundle[Prior], coordinates: Array) -> tuple[Array, Array]:
    prior = bundled.open()
    params, log_prior = jax.vmap(lambda point: prior.decode(point, True))(coordinates)
    return jax.vmap(prior.flatten)(params), log_prior


def values_at(prior: Prior, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flattened parameters at unconstrained coordinates, and the prior's log density there."""
    return in_batches(_decode, bundle(prior), coordinates.astype(jnp.result_type(float)), 4096)


def _log_prior(bundled: Bundle[Prior], values: Array) -> Array:
    prior = bundled.open()
    return jax.vmap(prior.log_prob)(prior.unflatten(values))


def log_prior_of(prior: Prior, values: np.ndarray) -> np.ndarray:
    """The log density of flattened parameters, on their own scales."""
    return in_batches(_log_prior, bundle(prior), values, 4096).astype(float)


class Probe(NamedTuple):
    """A prior's density at some of its draws, by which a file knows it again in any release."""

    coordinates: np.ndarray
    values: np.ndarray
    log_density: np.ndarray

    @classmethod
    def of(cls, prior: Prior) -> "Probe":
        coordinates = prior_draws(prior, jax.random.key(0), _NUM_PROBES).coordinates
        return cls(coordinates, *values_at(prior, coordinates))

    def fits(self, prior: Prior) -> bool:
        if (self.coordinates.shape[1], self.values.shape[1]) != (prior.dimension, prior.num_values):
            return False
        values, log_density = values_at(prior, self.coordinates)
        sizes = np.abs(self.values)
        slack = 1e-6 * sizes + 1e-4 * np.abs(self.values - np.median(self.values, axis=0)) + 1e-30
        is_usable = np.isfinite(self.log_density) & np.isfinite(log_density)
        # The share that constraints leave is estimated, and so is a constant that may differ.
        gaps = (log_density - self.log_density)[is_usable]
        gaps -= np.median(gaps) if prior.share is not None and len(gaps) else 0
        return bool(
            np.all(np.abs(values - self.values) <= slack + 1e-6 * np.median(sizes, axis=0))
            and np.all(np.abs(gaps) < 1e-3 + 1e-5 * np.abs(self.log_density[is_usable]))
            and not np.any(np.isfinite(self.log_density) & (log_density == -np.inf))
        )


def require_rows(num_good: int, num_simulations: int) -> None:
    if num_good < FEWEST_ROWS:
        raise JabcError(
            f"Only {num_good} of {num_simulations:,} simulations were free of NaN, infinity and"
            " errors, too few to learn from. Check the simulator on one draw, or narrow the prior"
            " to where it works."
        )
