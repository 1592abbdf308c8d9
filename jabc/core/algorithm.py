"""A sampler as pure functions on a state of fixed shape, and one batch of its work."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._util import streams
from jabc._util.stored import stored
from jabc.compilation.bundle import Bundle, bundle
from jabc.core.generation import Batch, Columns, Particles, Pending
from jabc.core.measure import Measure
from jabc.core.model import Problem, Target
from jabc.core.prior import Prior
from jabc.core.residuals import Scaling


class State(Protocol):
    """What all samplers' states have. Each is a named tuple, and holds all that adapts."""

    @property
    def salt(self) -> Array: ...

    @property
    def pending(self) -> Pending: ...

    @property
    def stop_code(self) -> Array:
        """Zero while the run goes on; then one more than an index into `Settings.reasons`."""

    def _replace(self, *, pending: Pending = ..., stop_code: Array = ...) -> Self: ...


class Settings(Protocol):
    """What all samplers' settings have. They hold nothing of the simulator."""

    @property
    def columns(self) -> Columns: ...

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why a run may stop, in the order of the stop codes."""

    @property
    def hopeless_reason(self) -> str:
        """Why the run ends if it abandons a generation."""

    def describe(self) -> dict[str, Any]:
        """For `Posterior.settings`."""


@stored("number tolerance acceptance_rate ess quantile log_evidence scaling")
class Report(NamedTuple):
    """The figures of a complete generation; `number` is zero before the first."""

    number: Array
    tolerance: Array
    acceptance_rate: Array
    ess: Array
    quantile: Array
    log_evidence: Array
    scaling: Scaling | None = None

    @classmethod
    def none(cls, distance_shape: tuple[int, ...] = (), scaling: Scaling | None = None) -> "Report":
        unknown = jnp.full((), jnp.nan, float)
        tolerance = jnp.broadcast_to(unknown, distance_shape)
        return cls(jnp.int32(0), tolerance, unknown, unknown, unknown, unknown, scaling)


class Sample(NamedTuple):
    """Flattened parameters (n, p) with their weights, of which some may be zero."""

    # JAX's arrays in compiled code, and NumPy's after it.
    values: Any
    weights: Any
    log_evidence: Any
    log_evidence_error: Any
    # Only where the particles keep features or residuals.
    features: Any = None
    distances: Any = None


C = TypeVar("C")
S = TypeVar("S")


class Algorithm(NamedTuple, Generic[C, S]):
    """A generation is `propose`, simulate and `absorb` until it is complete, and then `close`."""

    # (settings, key): the first state.
    init: Callable[[C, Array], S]
    # (prior, settings, keys, state, indices): the draws with these indices.
    propose: Callable[[Prior, C, Array, S, Array], Batch]
    # (pending, batch, scores, count): keep those that are accepted.
    absorb: Callable[..., Pending]
    # (settings, state, key): weigh the complete generation, test the stops, and open the next.
    close: Callable[[C, S, Array], S]
    # (settings, state): the result so far.
    finalize: Callable[[C, S], Any]
    # The particles of the first generation, if the state keeps them.
    first_particles: Callable[[S], Particles] | None = None
    # (settings, state, measure): the state under a summary or a distance that was fitted again.
    remeasure: Callable[[C, S, Measure], S] | None = None
    # The last complete generation's particles, if they keep features or residuals.
    latest_particles: Callable[[S], Particles] | None = None
    # (settings, state, scaling, tolerance, key): go on from those particles to this tolerance, in
    # place of whatever `close` decided.
    tighten: Callable[[C, S, Scaling | None, Array, Array], S] | None = None
    # Whether `close` and `finalize` take much longer to compile than to run.
    is_slow_to_compile: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    """What stays the same throughout a run, as one argument of compiled code."""

    algorithm: Algorithm = dataclasses.field(metadata={"static": True})
    problem: Bundle[Problem | Target]
    settings: Bundle[Any]
    key: Array
    # What a draw's score is taken against: the observed summary, or a likelihood's data.
    observed: Any

    @classmethod
    def of(
        cls,
        algorithm: Algorithm,
        problem: Problem | Target,
        settings: Settings,
        key: Array,
        observed: Any,
    ) -> "Job":
        return cls(algorithm, _placed(bundle(problem)), _placed(bundle(settings)), key, observed)

    @property
    def prior(self) -> Prior:
        return self.problem.open().prior

    def propose(self, keys: Array, state: State, indices: Array) -> tuple[Batch, Array]:
        """The draws with these indices, and their simulators' keys."""
        batch = self.algorithm.propose(self.prior, self.settings.open(), keys, state, indices)
        return batch, streams.keys(keys[1], indices)[0]

    def absorb(
        self,
        pending: Pending,
        batch: Batch,
        scores: Array,
        measure: Measure | None,
        count: Any = None,
    ) -> Pending:
        """With a `measure`, the simulations gave features, which are kept after the values."""
        columns, kept = pending.particles.columns, scores
        if measure is not None:
            scores = measure(kept)
        elif columns.has_residuals:
            scores, kept = jnp.split(scores, [columns.num_scores], axis=1)
            scores = scores.reshape(-1, *columns.score_shape)
        if pending.scaling is not None:
            scores = pending.scaling.distances(kept, scores)
        if columns.num_features:
            batch = batch._replace(values=jnp.column_stack([batch.values, kept]))
        return self.algorithm.absorb(pending, batch, scores, count)


def _placed(bundled: Bundle) -> Bundle:
    """Large arrays move to the device once. For small ones that costs more than it saves."""
    numbers = [jax.device_put(each) if np.size(each) > 1024 else each for each in bundled.numbers]
    return Bundle(numbers, bundled.skeleton)
