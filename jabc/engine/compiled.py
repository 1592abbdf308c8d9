"""A sampler's pure functions, compiled: one at a time for the driver, or as a whole step.

`init`, `close` and `finalize` see nothing of the simulator, so models of one size share them.
"""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jabc.backends import device
from jabc.backends.base import Backend
from jabc.compilation.bundle import Bundle
from jabc.compilation.cache import jit, prepare_together
from jabc.core.algorithm import Algorithm, Job, State
from jabc.core.generation import Pending
from jabc.core.measure import Measure
from jabc.core.residuals import Scaling

S = TypeVar("S", bound=State)


def _firmly_typed(state: State) -> State:
    """A weak type is lost on the way through a mesh or a file, and all would compile again."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), state)


@functools.partial(jit, static_argnums=0)
def _init(algorithm: Algorithm, settings: Bundle, key: Array) -> State:
    return _firmly_typed(algorithm.init(settings.open(), key))


def _close(algorithm: Algorithm, settings: Bundle, state: State, fit_key: Array) -> State:
    return _firmly_typed(algorithm.close(settings.open(), state, fit_key))


def _finalize(algorithm: Algorithm, settings: Bundle, state: State) -> Any:
    return algorithm.finalize(settings.open(), state)


def _tighten(algorithm: Algorithm, settings: Bundle, *arguments: Any) -> State:
    assert algorithm.tighten is not None
    return _firmly_typed(algorithm.tighten(settings.open(), *arguments))


@functools.cache
def _quick_compilation() -> dict[str, Any] | None:
    """XLA's older CPU code generator takes half the time, in the releases that have it."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options


# By whether the algorithm is slow to compile.
_CLOSE, _TIGHTEN, _FINALIZE = (
    {False: jit(each, 0), True: jit(each, 0, _quick_compilation)}
    for each in (_close, _tighten, _finalize)
)


def init(job: Job) -> Any:
    return _init(job.algorithm, job.settings, job.key)


def close(job: Job, state: State, fit_key: Array) -> State:
    return _CLOSE[job.algorithm.is_slow_to_compile](job.algorithm, job.settings, state, fit_key)


def tighten(job: Job, state: State, scaling: Scaling | None, tolerance: Any, key: Array) -> State:
    arguments = job.algorithm, job.settings, state, scaling, tolerance, key
    return _TIGHTEN[job.algorithm.is_slow_to_compile](*arguments)


def finalize(job: Job, state: State) -> Any:
    return _FINALIZE[job.algorithm.is_slow_to_compile](job.algorithm, job.settings, state)


def prepare(job: Job, backend: Backend, state: State, measure: Measure | None) -> None:
    """Compile a run's functions side by side, and before any clock starts."""
    shared, is_slow = (job.algorithm, job.settings, state), job.algorithm.is_slow_to_compile
    between = [(_CLOSE[is_slow], (*shared, job.key)), (_FINALIZE[is_slow], shared)]
    prepare_together([*backend.programs(state, measure), *between])


def step(layout: device.Layout, job: Job, state: S, max_batches: Any) -> tuple[S, Pending]:
    """At most one generation, as a pure function. Also returns it as it was before closing."""
    settings = job.settings.open()
    num_batches = jnp.where(state.stop_code > 0, 0, max_batches)
    pending, fit_key = device.fill(layout, job, state, None, num_batches)
    code = settings.reasons.index(settings.hopeless_reason) + 1
    state = jax.lax.cond(
        pending.is_complete,
        lambda full: job.algorithm.close(settings, full, fit_key),
        lambda unfinished: unfinished._replace(
            stop_code=jnp.where(pending.is_hopeless, code, unfinished.stop_code)
        ),
        state._replace(pending=pending),
    )
    return state, pending
