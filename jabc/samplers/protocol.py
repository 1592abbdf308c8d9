"""What the driver needs of a sampler."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jabc.core.generation import Batch, Pending, Source, Tally
from jabc.core.model import Problem


class Report(NamedTuple):
    """The figures of a complete generation; `number` is zero before the first."""

    number: Array
    tolerance: Array
    acceptance_rate: Array
    ess: Array
    quantile: Array
    log_evidence: Array
    tally: Tally

    @classmethod
    def none(cls) -> "Report":
        unknown = jnp.full((), jnp.nan, float)
        return cls(jnp.int32(0), unknown, unknown, unknown, unknown, unknown, Tally.zero())


class Sample(NamedTuple):
    """Flattened parameters (n, p) with their weights, of which some may be zero."""

    values: Array
    weights: Array
    log_evidence: Array
    log_evidence_error: Array


class Algorithm(NamedTuple):
    """A sampler as pure functions of its settings and its state.

    A state is a named tuple with at least `salt`, `observed_summary`, `pending`, `population`,
    `report` and `stop_code`. Settings have `reasons` and `hopeless_reason`.
    """

    init: Callable[[Problem, Any, Array, Any], Any]
    source: Callable[[Any, Any], Source]
    absorb: Callable[[Pending, Batch, Array], Pending]
    close: Callable[[Any, Any, Array], Any]
    finalize: Callable[[Any, Any], Sample]
