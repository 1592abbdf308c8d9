"""What the driver needs of a sampler."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.core.bundle import Bundle, bundle
from jabc.core.generation import Pending, Source


class Report(NamedTuple):
    """The figures of a complete generation; `number` is zero before the first."""

    number: Array
    tolerance: Array
    acceptance_rate: Array
    ess: Array
    quantile: Array
    log_evidence: Array

    @classmethod
    def none(cls) -> "Report":
        unknown = jnp.full((), jnp.nan, float)
        return cls(jnp.int32(0), unknown, unknown, unknown, unknown, unknown)


class Sample(NamedTuple):
    """Flattened parameters (n, p) with their weights, of which some may be zero."""

    values: Array
    weights: Array
    log_evidence: Array
    log_evidence_error: Array


class Algorithm(NamedTuple):
    """A sampler as pure functions of its settings and its state.

    A state is a named tuple with at least `salt`, `observed_summary`, `pending` and `stop_code`.
    Settings have `reasons`, `hopeless_reason` and `describe()`.
    """

    init: Callable[[Any, Any, Array, Any], Any]
    source: Callable[[Any, Any], Source]
    # As `generation.absorb`.
    absorb: Callable[..., Pending]
    close: Callable[[Any, Any, Array], Any]
    finalize: Callable[[Any, Any], Any]
    # Replaces proposing from `source` and simulating, on devices only: `draw(problem, settings,
    # keys, state, indices)` gives `absorb` its batch and a score for each draw.
    draw: Callable[..., tuple[Any, Array]] | None = None
    # Whether `close` and `finalize` take much longer to compile than to run.
    has_many_kernels: bool = False


class Job(NamedTuple):
    """What stays the same throughout a run, ready to pass to compiled code."""

    algorithm: Algorithm
    problem: Bundle
    settings: Bundle
    key: Array

    @classmethod
    def of(cls, algorithm: Algorithm, problem: Any, settings: Any, key: Array) -> "Job":
        return cls(algorithm, _placed(bundle(problem)), _placed(bundle(settings)), key)


def _placed(bundled: Bundle) -> Bundle:
    """Large arrays move to the device once. For small ones that costs more than it saves."""
    numbers = [jax.device_put(each) if np.size(each) > 1024 else each for each in bundled.numbers]
    return Bundle(numbers, bundled.skeleton)
