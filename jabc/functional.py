"""The pure layer: samplers as functions of a state, for use under `jit` and `vmap`.

>>> import jax, jabc
>>> model = jabc.models.normal_mean()
>>> sampler = jabc.functional.pmc(model, schedule=jabc.schedules.Fixed([1.0, 0.3]))
>>> key = jax.random.key(0)
>>> state = sampler.init(key, model.observed)
>>> while not state.done:
...     state, info = sampler.step(key, state)
>>> print(sampler.finalize(state).tolerance)
0.3
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc import kernels, schedules, stopping
from jabc.backends import device
from jabc.backends.batching import choose_batch_size
from jabc.core import weights
from jabc.core.algorithm import Job
from jabc.core.arguments import random_key, standard_promotion, whole_number
from jabc.core.bundle import Bundle, bundle
from jabc.core.errors import JabcError
from jabc.core.inspection import inspect
from jabc.core.model import Model, problem_of
from jabc.core.observed import conform
from jabc.samplers import compiled
from jabc.samplers.pmc import PMC, State
from jabc.samplers.pmc_settings import StopLike, make_settings, stops_of

__all__ = ["Info", "Result", "Sampler", "pmc"]


class Info(NamedTuple):
    """The last complete generation, after a step. Its figures are NaN before there is one."""

    done: Array
    generation: Array
    tolerance: Array
    acceptance_rate: Array
    ess: Array


class Result(NamedTuple):
    """Weighted particles on a fixed shape: rows of weight zero are padding.

    If no generation is complete, every weight is NaN.
    """

    particles: dict[str, Array]
    weights: Array
    ess: Array
    tolerance: Array
    log_evidence: Array
    log_evidence_error: Array
    num_simulations: Array


class Sampler(NamedTuple):
    """`init(key, observed)`, `step(key, state) -> (state, info)` and `finalize(state)`."""

    init: Callable[[Array, Any], State]
    step: Callable[[Array, State], tuple[State, Info]]
    finalize: Callable[[State], Result]


@functools.partial(jax.jit, static_argnums=0)
def _step(
    layout: device.Layout,
    problem: Bundle,
    bundled: Bundle,
    max_batches: int,
    key: Array,
    state: State,
) -> tuple[State, Info]:
    settings = bundled.open()
    num_batches = jnp.where(state.done, 0, max_batches)
    pending, fit_key = device.fill(layout, problem, bundled, key, state, num_batches)
    code = settings.reasons.index(settings.hopeless_reason) + 1
    state = jax.lax.cond(
        pending.is_complete,
        lambda full: PMC.close(settings, full, fit_key),
        lambda unfinished: unfinished._replace(
            stop_code=jnp.where(pending.is_hopeless, code, unfinished.stop_code)
        ),
        state._replace(pending=pending),
    )
    report = state.report
    return state, Info(
        state.done, report.number, report.tolerance, report.acceptance_rate, report.ess
    )


@jax.jit
def _finalize(problem: Bundle, settings: Bundle, state: State) -> Result:
    sample = PMC.finalize(settings.open(), state)
    shares = jnp.where(state.report.number > 0, sample.weights, jnp.nan)
    return Result(
        particles=problem.open().prior.unflatten(sample.values),
        weights=shares,
        ess=weights.effective_size(shares),
        tolerance=state.report.tolerance,
        log_evidence=sample.log_evidence,
        log_evidence_error=sample.log_evidence_error,
        num_simulations=state.past_simulations + state.pending.tally.simulations,
    )


def pmc(
    model: Model,
    *,
    num_particles: int = 1000,
    schedule: schedules.Schedule | None = None,
    kernel: kernels.Kernel | None = None,
    stop: StopLike = None,
    recycle: bool = True,
    batch_size: int | None = None,
    batches_per_step: int = 256,
) -> Sampler:
    """`jabc.pmc` without its driver; the shared arguments are described there.

    A step runs at most `batches_per_step` batches and completes at most one generation. Once
    `state.done`, it changes nothing. Passing one key to `init` and to every step gives the draws
    of `jabc.pmc`; a new key for each step is equally valid.
    """
    problem = problem_of(model)
    signature = inspect(problem)
    stops = stops_of(stop, schedule)
    if any(isinstance(each, stopping.Seconds) for each in stops):
        raise JabcError("Pure functions have no clock. Use jabc.pmc for a limit in seconds.")
    settings = make_settings(
        problem.prior, signature, num_particles, schedule, kernel, stops, recycle, has_budget=False
    )
    bundles = bundle(problem), bundle(settings)
    layout = device.Layout(PMC, choose_batch_size(batch_size, settings.num_particles, signature))
    max_batches = whole_number("batches_per_step", batches_per_step)

    @standard_promotion()
    def init(key: Array, observed: Any) -> State:
        return compiled.init(Job(PMC, *bundles, random_key(key)), conform(observed, signature))

    @standard_promotion()
    def step(key: Array, state: State) -> tuple[State, Info]:
        return _step(layout, *bundles, max_batches, random_key(key), state)

    @standard_promotion()
    def finalize(state: State) -> Result:
        return _finalize(*bundles, state)

    return Sampler(init, step, finalize)
