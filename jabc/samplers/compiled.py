"""A sampler's steps, compiled once and called from Python."""

import functools
from typing import Any

import jax
from jax import Array

from jabc.backends import device
from jabc.core.bundle import Bundle, bundle
from jabc.core.generation import Pending, generation_keys
from jabc.core.model import Problem
from jabc.samplers.protocol import Algorithm, Sample


def advance(
    algorithm: Algorithm,
    problem: Problem,
    settings: Any,
    key: Array,
    state: Any,
    batch_size: int,
    max_batches: Array | int,
) -> tuple[Pending, Array]:
    """Run some batches. Also returns the key for closing this generation."""
    keys = generation_keys(key, state.salt, state.pending.number)
    source = algorithm.source(settings, state)
    pending = device.fill(
        problem,
        state.observed_summary,
        source,
        algorithm.absorb,
        keys,
        state.pending,
        batch_size,
        max_batches,
    )
    return pending, keys[2]


@functools.partial(jax.jit, static_argnums=0)
def init(algorithm: Algorithm, problem: Bundle, settings: Bundle, key: Array, observed: Any) -> Any:
    return algorithm.init(problem.open(), settings.open(), key, observed)


@functools.partial(jax.jit, static_argnums=(0, 5))
def _advance(
    algorithm: Algorithm,
    problem: Bundle,
    settings: Bundle,
    key: Array,
    state: Any,
    batch_size: int,
    max_batches: int,
) -> tuple[Pending, Array, Array, Array]:
    pending, fit_key = advance(
        algorithm, problem.open(), settings.open(), key, state, batch_size, max_batches
    )
    return pending, fit_key, pending.is_complete, pending.is_hopeless


@functools.partial(jax.jit, static_argnums=0)
def _close(algorithm: Algorithm, settings: Bundle, state: Any, fit_key: Array) -> Any:
    return algorithm.close(settings.open(), state, fit_key)


@functools.partial(jax.jit, static_argnums=0)
def _finalize(algorithm: Algorithm, settings: Bundle, state: Any) -> Sample:
    return algorithm.finalize(settings.open(), state)


class Compiled:
    """`close` and `finalize` see nothing of the simulator, so models of one size share them."""

    def __init__(self, algorithm: Algorithm, problem: Problem, settings: Any, key: Array) -> None:
        self.algorithm, self.problem, self.settings, self.key = algorithm, problem, settings, key
        self._problem, self._settings = jax.device_put((bundle(problem), bundle(settings)))

    def init(self, observed: Any) -> Any:
        return init(self.algorithm, self._problem, self._settings, self.key, observed)

    def advance(
        self, state: Any, batch_size: int, max_batches: int
    ) -> tuple[Any, Array, bool, bool]:
        """The new state, the key for `close`, and whether the generation is complete or hopeless."""
        pending, fit_key, is_complete, is_hopeless = _advance(
            self.algorithm, self._problem, self._settings, self.key, state, batch_size, max_batches
        )
        return state._replace(pending=pending), fit_key, bool(is_complete), bool(is_hopeless)

    def close(self, state: Any, fit_key: Array) -> Any:
        closed = _close(
            self.algorithm, self._settings, state._replace(observed_summary=None), fit_key
        )
        return closed._replace(observed_summary=state.observed_summary)

    def finalize(self, state: Any) -> Sample:
        return _finalize(self.algorithm, self._settings, state._replace(observed_summary=None))
