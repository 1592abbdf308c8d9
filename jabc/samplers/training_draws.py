"""Simulations that are made to fit something on."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.backends.tabulating import Tabulator
from jabc.core import streams
from jabc.core.bundle import Bundle, bundle
from jabc.core.errors import JabcError
from jabc.core.generation import Batch
from jabc.core.prior import Prior
from jabc.learning.training import in_batches
from jabc.samplers import diagnosis
from jabc.samplers.run import NO_DRAWS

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
    # Unconstrained.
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
    diagnosis.check_prior_draws(NO_DRAWS._replace(bad_prior_draws=(~batch.is_valid).sum()))
    return PriorDraws(batch.values, batch.coordinates)


def _encode(unconstrained: bool, bundled: Bundle[Prior], values: Array) -> Array:
    prior = bundled.open()

    def encode(row: Array) -> Array:
        # An integer stands in the middle of its cell, which rounding cannot leave.
        params = {
            name: each + 0.5 if jnp.issubdtype(each.dtype, jnp.integer) else each
            for name, each in prior.unflatten(row).items()
        }
        return prior.encode(params, unconstrained)

    return jax.vmap(encode)(values)


_ENCODERS = {each: functools.partial(_encode, each) for each in (False, True)}


def coordinates_of(prior: Prior, values: np.ndarray, *, unconstrained: bool) -> np.ndarray:
    return in_batches(_ENCODERS[unconstrained], bundle(prior), values)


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
