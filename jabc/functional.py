"""The pure layer: samplers as functions of a state, for use under `jit` and `vmap`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc import kernels, schedules
from jabc._util.arguments import random_key, standard_promotion, whole_number
from jabc.backends.batching import choose_batch_size
from jabc.backends.device import Layout
from jabc.compilation.bundle import Bundle, bundle
from jabc.compilation.cache import jit
from jabc.core import tracing
from jabc.core.algorithm import Algorithm, Job, Settings, State
from jabc.core.model import Model, Problem, Target, problem_of
from jabc.core.observed import conform
from jabc.engine import compiled
from jabc.numerics import weights
from jabc.samplers.aais import settings as aais_settings
from jabc.samplers.aais.algorithm import AAIS
from jabc.samplers.pmc.algorithm import PMC
from jabc.samplers.sequential.settings import StopLike, make_settings, pure_stops
from jabc.samplers.smc import settings as smc_settings
from jabc.samplers.smc.algorithm import SMC

__all__ = ["AaisInfo", "AaisResult", "Info", "Result", "Sampler", "aais", "pmc", "smc"]


class Info(NamedTuple):
    """The last complete generation, after a step. Its figures are NaN before there is one.

    Attributes:
        done: Whether the run is over.
        generation: How many are complete.
        tolerance, acceptance_rate, ess: Of the last of them.

    Example:
        >>> import jax, jabc
        >>> model, key = jabc.models.normal_mean(), jax.random.key(0)
        >>> sampler = jabc.functional.pmc(model, schedule=jabc.schedules.Fixed([1.0, 0.3]))
        >>> state, info = sampler.step(key, sampler.init(key, model.observed))
        >>> print(info.generation, info.tolerance, info.done)
        1 1.0 False
    """

    done: Array
    generation: Array
    tolerance: Array
    acceptance_rate: Array
    ess: Array


class Result(NamedTuple):
    """Weighted particles on a fixed shape: rows of weight zero are padding.

    Attributes:
        particles: Each parameter's values, with the particles on the first axis.
        weights: They sum to one. If no generation is complete, they are NaN.
        ess, tolerance, log_evidence, log_evidence_error, num_simulations: As in a `Posterior`.

    Example:
        >>> import jax, jabc
        >>> model, key = jabc.models.normal_mean(), jax.random.key(0)
        >>> sampler = jabc.functional.pmc(model, schedule=jabc.schedules.Fixed([1.0, 0.3]))
        >>> result = sampler.run(key, model.observed)
        >>> print(f"{result.weights.sum():.2f} {result.tolerance:.2f}")
        1.00 0.30
    """

    particles: dict[str, Array]
    weights: Array
    ess: Array
    tolerance: Array
    log_evidence: Array
    log_evidence_error: Array
    num_simulations: Array


class AaisInfo(NamedTuple):
    """Where an annealed run stands after a step.

    Attributes:
        done: Whether the run is over.
        generation: How many rounds are complete.
        temperature: The lowest among the repeats.

    Example:
        >>> import jax, jabc, numpyro.distributions as dist
        >>> sampler = jabc.functional.aais({"mu": dist.Normal(0, 1)}, lambda p: -p["mu"] ** 2)
        >>> key = jax.random.key(0)
        >>> jax.eval_shape(sampler.step, key, sampler.init(key))[1].temperature.shape
        ()
    """

    done: Array
    generation: Array
    temperature: Array


class AaisResult(NamedTuple):
    """The fresh draws on a fixed shape; some have weight zero.

    Attributes:
        particles: Each parameter's values, with the draws on the first axis.
        weights: They sum to one. They and the figures below are NaN until all the draws are made.
        ess, log_evidence, log_evidence_error, num_simulations: As in a `Posterior`.
        repeat_log_evidences: Each repeat's own.

    Example:
        >>> import jax, jabc, numpyro.distributions as dist
        >>> sampler = jabc.functional.aais({"mu": dist.Normal(0, 1)}, lambda p: -p["mu"] ** 2)
        >>> key = jax.random.key(0)
        >>> jax.eval_shape(sampler.finalize, sampler.init(key)).repeat_log_evidences.shape
        (4,)
    """

    particles: dict[str, Array]
    weights: Array
    ess: Array
    log_evidence: Array
    log_evidence_error: Array
    repeat_log_evidences: Array
    num_simulations: Array


class Sampler(NamedTuple):
    """A sampler as three pure functions. Each call uses the model as it then is.

    Attributes:
        init: `init(key, observed)` gives the first state, of which only `done` is public.
        step: `step(key, state)` gives the next state, and an `Info` or `AaisInfo`.
        finalize: `finalize(state)` gives a `Result` or an `AaisResult`.

    Example:
        >>> import jax, jabc
        >>> model, key = jabc.models.normal_mean(), jax.random.key(0)
        >>> sampler = jabc.functional.pmc(model, schedule=jabc.schedules.Fixed([1.0, 0.3]))
        >>> state = sampler.init(key, model.observed)
        >>> while not state.done:
        ...     state, info = sampler.step(key, state)
        >>> print(sampler.finalize(state).tolerance)
        0.3
    """

    init: Callable[..., Any]
    step: Callable[[Array, Any], tuple[Any, Any]]
    finalize: Callable[[Any], Any]

    def run(self, key: Array, observed: Any = None) -> Any:
        """A whole run as one pure function: `jax.vmap(sampler.run)` fits many data sets.

        Args:
            key: A JAX random key, for `init` and for every step.
            observed: As for `init`.

        Returns:
            What `finalize` makes of the first state that is done.
        """
        key, state, step = random_key(key), self.init(key, observed), self.step
        if isinstance(step, _Steps):
            return self.finalize(step.finish(key, state))
        return self.finalize(_until_done(lambda each: step(key, each)[0], state))


class _State(NamedTuple):
    sampler: Any
    # The observed summary, or a likelihood's data.
    observed: Any

    @property
    def done(self) -> Array:
        return self.sampler.stop_code > 0


def _until_done(step: Callable[[Any], Any], state: Any) -> Any:
    return jax.lax.while_loop(lambda each: ~each.done, step, state)


@functools.partial(jit, static_argnums=0)
def _step(layout: Layout, job: Job, state: Any, max_batches: int) -> tuple[_State, Info | AaisInfo]:
    state = compiled.step(layout, job, state, max_batches)[0]
    after = _State(state, job.observed)
    if job.algorithm is AAIS:
        generation = state.pending.number - 1 + (state.stop_code == 1)
        return after, AaisInfo(after.done, generation, state.repeats.temperature.min())
    report = state.report
    return after, Info(
        after.done, report.number, report.tolerance, report.acceptance_rate, report.ess
    )


@functools.partial(jit, static_argnums=0)
def _finish(layout: Layout, job: Job, state: State, max_batches: int) -> _State:
    first = _State(state, job.observed)
    return _until_done(lambda each: _step(layout, job, each.sampler, max_batches)[0], first)


@functools.partial(jit, static_argnums=0)
def _finalize(algorithm: Algorithm, bundled: Bundle, state: Any) -> Result | AaisResult:
    prior, settings = bundled.open()
    num_simulations = state.past_simulations + state.pending.tally.simulations
    if algorithm is AAIS:
        values, found = algorithm.finalize(settings, state)
        found = jax.tree.map(lambda leaf: jnp.where(state.stop_code == 1, leaf, jnp.nan), found)
        figures = found.log_evidence, found.error, found.repeat_log_evidences, num_simulations
        ess = weights.effective_size(found.weights)
        return AaisResult(prior.unflatten(values), found.weights, ess, *figures)
    sample = algorithm.finalize(settings, state)
    shares = jnp.where(state.report.number > 0, sample.weights, jnp.nan)
    figures = (
        state.report.tolerance,
        sample.log_evidence,
        sample.log_evidence_error,
        num_simulations,
    )
    return Result(prior.unflatten(sample.values), shares, weights.effective_size(shares), *figures)


class _Parts(NamedTuple):
    problem: Problem | Target
    signature: tracing.Signature
    settings: Settings
    batch_size: int


@dataclasses.dataclass(frozen=True, eq=False)
class _Steps:
    """A sampler's `step`. `parts_now(observed)` traces the model, so that no edit is missed."""

    algorithm: Algorithm
    # Not named `trace`, by which JAX would take this for a jitted function.
    parts_now: Callable[[Any], _Parts]
    max_batches: int

    def _job(self, parts: _Parts, key: Array, observed: Any) -> Job:
        bundles = bundle(parts.problem), bundle(parts.settings)
        return Job(self.algorithm, *bundles, random_key(key), observed)

    def _arguments(self, key: Array, state: _State) -> tuple[Any, ...]:
        parts = self.parts_now(state.observed)
        job = self._job(parts, key, state.observed)
        return Layout(parts.batch_size), job, state.sampler, self.max_batches

    @standard_promotion()
    def init(self, key: Array, observed: Any = None) -> _State:
        parts = self.parts_now(observed)
        if isinstance(parts.problem, Problem):
            observed = tracing.summarise(parts.problem, conform(observed, parts.signature))
        observed = jax.tree.map(jnp.asarray, observed)
        return _State(compiled.init(self._job(parts, key, observed)), observed)

    @standard_promotion()
    def __call__(self, key: Array, state: _State) -> tuple[_State, Any]:
        return _step(*self._arguments(key, state))

    @standard_promotion()
    def finish(self, key: Array, state: _State) -> _State:
        return _finish(*self._arguments(key, state))

    @standard_promotion()
    def finalize(self, state: _State) -> Any:
        parts = self.parts_now(state.observed)
        return _finalize(
            self.algorithm, bundle((parts.problem.prior, parts.settings)), state.sampler
        )


def _sampler(
    algorithm: Algorithm, trace: Callable[[Any], _Parts], batches_per_step: int
) -> Sampler:
    if algorithm is not AAIS:
        # For its checks. A likelihood cannot be traced before its data are known.
        trace(None)
    steps = _Steps(algorithm, trace, whole_number("batches_per_step", batches_per_step))
    return Sampler(steps.init, steps, steps.finalize)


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
    """`jabc.pmc` without its driver.

    A step completes at most one generation, and changes nothing once `state.done`. Passing one key
    to `init` and to every step gives the draws of `jabc.pmc`; a new key for each is equally valid.

    Args:
        model: One with a simulator in JAX, and nothing left to fit.
        num_particles, schedule, kernel, stop, recycle, batch_size: As for `jabc.pmc`.
        batches_per_step: The most that one step runs.

    Returns:
        A `Sampler`.

    Example:
        >>> import jax, jabc
        >>> model, key = jabc.models.normal_mean(), jax.random.key(0)
        >>> sampler = jabc.functional.pmc(model, schedule=jabc.schedules.Fixed([1.0, 0.3]))
        >>> print(sampler.run(key, model.observed).tolerance)
        0.3
    """
    choices = num_particles, schedule, kernel, pure_stops(stop, schedule), recycle

    def trace(_: Any) -> _Parts:
        problem, signature = tracing.trace(problem_of(model))
        settings = make_settings(problem.prior, signature, *choices, has_budget=False)
        size = choose_batch_size(batch_size, settings.num_particles, signature)
        return _Parts(problem, signature, settings, size)

    return _sampler(PMC, trace, batches_per_step)


def smc(
    model: Model,
    *,
    num_particles: int = 1000,
    simulations_per_particle: int = 1,
    schedule: schedules.Schedule | None = None,
    kernel: kernels.Kernel | kernels.Move | None = None,
    stop: StopLike = None,
    batch_size: int | None = None,
    batches_per_step: int = 256,
) -> Sampler:
    """`jabc.smc` without its driver. As `pmc` here, but a step completes at most one sweep.

    Args:
        model: One with a simulator in JAX, and nothing left to fit.
        num_particles, simulations_per_particle, schedule, kernel, stop, batch_size: As for
            `jabc.smc`.
        batches_per_step: The most that one step runs.

    Returns:
        A `Sampler`.

    Example:
        >>> import jax, jabc
        >>> model = jabc.models.normal_mean()
        >>> print(jabc.functional.smc(model).init(jax.random.key(0), model.observed).done)
        False
    """
    choices = num_particles, simulations_per_particle, schedule, kernel, pure_stops(stop, schedule)

    def trace(_: Any) -> _Parts:
        problem, signature = tracing.trace(problem_of(model))
        settings = smc_settings.make_settings(problem.prior, signature, *choices, has_budget=False)
        return _Parts(problem, signature, settings, settings.batch_size(batch_size, signature))

    return _sampler(SMC, trace, batches_per_step)


def aais(
    prior: Mapping[str, Any] | Callable[[], Any],
    log_likelihood: Callable[..., Any],
    *,
    num_particles: int = 8000,
    num_draws: int = 20_000,
    num_repeats: int = 4,
    max_components: int = 64,
    temperatures: Sequence[float] | None = None,
    batch_size: int | None = None,
    batches_per_step: int = 256,
) -> Sampler:
    """`jabc.aais` without its driver; steps and keys are as for `pmc` here.

    It only anneals. It makes no search for lost modes, so it can lack a narrow one and still give
    a small error: check one data set of each kind with `jabc.aais`.

    Args:
        prior: A dict of NumPyro or frozen SciPy distributions, or a NumPyro model function without
            arguments.
        log_likelihood: After `init(key)` it takes `params` alone. After `init(key, observed)` it is
            called as `log_likelihood(params, observed)`, so `vmap` fits many data sets at once.
        num_particles, num_draws, num_repeats, max_components, temperatures, batch_size: As for
            `jabc.aais`.
        batches_per_step: The most that one step runs.

    Returns:
        A `Sampler`.

    Example:
        >>> import jax, jabc, numpyro.distributions as dist
        >>> sampler = jabc.functional.aais({"mu": dist.Normal(0, 1)}, lambda p: -p["mu"] ** 2)
        >>> key = jax.random.key(0)
        >>> print(sampler.init(key).done)
        False
    """
    given = Target.of(prior, log_likelihood)
    choices = num_particles, num_draws, num_repeats, max_components, temperatures
    # For its checks.
    aais_settings.make_settings(given.prior, *choices)

    def trace(observed: Any) -> _Parts:
        target = given._replace(prior=given.prior.as_it_is_now())
        target, signature = tracing.trace_target(target, observed)
        settings = aais_settings.make_settings(target.prior, *choices)
        return _Parts(target, signature, settings, settings.batch_size(batch_size, signature))

    return _sampler(AAIS, trace, batches_per_step)
