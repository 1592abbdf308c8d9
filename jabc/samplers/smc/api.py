"""`jabc.smc` and `jabc.mcmc`, and what they tell the user."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jabc import kernels, schedules, stopping
from jabc._util.arguments import standard_promotion, whole_number
from jabc.backends.mesh import DeviceMesh
from jabc.core import tolerances
from jabc.core.algorithm import Sample
from jabc.core.generation import Tally
from jabc.core.model import Model, problem_of
from jabc.core.prior import Prior
from jabc.core.tracing import Signature
from jabc.engine.driver import Budget
from jabc.engine.launch import Execution, Plan, launch
from jabc.engine.reporter import Reporter
from jabc.learned.learner import Learner
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.results.wording import annotated
from jabc.samplers.sequential.review import Review
from jabc.samplers.sequential.settings import StopLike, stops_of
from jabc.samplers.smc.algorithm import SMC, State
from jabc.samplers.smc.settings import Settings, make_settings

_POOR_CORRELATION = 0.5


@standard_promotion()
def smc(
    key: Array,
    model: Model,
    observed: Any,
    *,
    num_particles: int = 1000,
    simulations_per_particle: int = 1,
    schedule: schedules.Schedule | None = None,
    kernel: kernels.Kernel | kernels.Move | None = None,
    stop: StopLike = None,
    max_simulations: int | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Del Moral's sampler: lower the tolerance, resample, and move the particles by MCMC.

    A particle holds M simulations, and targets prior(θ) × the number of them within the tolerance
    (Del Moral, Doucet and Jasra 2012). The particles are moved until they have forgotten where they
    began. Copies that remain are merged, so the effective sample size counts them once.

    Args:
        key: A JAX random key.
        model: The prior and the simulator. A learned summary or a fitted distance is fitted once.
        observed: Raw data, shaped as the simulator's output.
        num_particles: The size of the population.
        simulations_per_particle: M. More make each move costlier and likelier to be accepted.
        schedule: By default `schedules.EffectiveSize()`.
        kernel: A `kernels.Move`, or a `kernels.Kernel` whose draws are proposed. By default
            `kernels.StudentMixture()`.
        stop, max_simulations, max_seconds, batch_size, devices, checkpoint, progress: As for `pmc`.

    Returns:
        A `Posterior`, whose `diagnostics["correlation"]` says how well the moves mixed.

    Example:
        >>> import jax, jabc
        >>> model = jabc.models.normal_mean()
        >>> print(f"{jabc.smc(jax.random.key(0), model, model.observed).std()['mu']:.1f}")
        0.2
    """
    stops = stops_of(stop, schedule)
    budget = Budget.of(max_simulations, max_seconds, stops)
    choices = num_particles, simulations_per_particle, schedule, kernel, stops, budget.is_limited
    execution = Execution(budget, DeviceMesh.of(devices), checkpoint, progress)
    return _launch(
        key,
        model,
        observed,
        lambda prior, shapes: make_settings(prior, shapes, *choices),
        batch_size,
        execution,
        keeps_residuals=True,
    )


@standard_promotion()
def mcmc(
    key: Array,
    model: Model,
    observed: Any,
    *,
    tolerance: float | Sequence[float],
    num_chains: int = 256,
    num_samples: int = 8,
    simulations_per_particle: int = 1,
    kernel: kernels.Kernel | kernels.Move | None = None,
    max_simulations: int | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Posterior:
    """ABC-MCMC (Marjoram et al. 2003) at one tolerance, in many chains at once.

    A move from θ to θ′ is accepted, if its simulation lies within the tolerance, with probability
    min(1, prior(θ′) q(θ | θ′) / (prior(θ) q(θ′ | θ))). `smc` brings the chains to the tolerance, in
    place of a burn-in. The move and the thinning are then fixed.

    Args:
        key: A JAX random key.
        model: The prior and the simulator.
        observed: Raw data, shaped as the simulator's output.
        tolerance: One number, or one for each element of a vector distance.
        num_chains: How many run side by side.
        num_samples: Kept of each chain, so far apart that they are nearly independent.
        simulations_per_particle: As for `smc`.
        kernel: By default `kernels.RandomWalk()`.
        max_simulations, max_seconds, batch_size, devices, checkpoint, progress: As for `pmc`.

    Returns:
        A `Posterior` of the chains' samples, with the sweeps between them as
        `diagnostics["thinning"]`.

    Example:
        >>> import jax, jabc
        >>> model = jabc.models.normal_mean()
        >>> posterior = jabc.mcmc(jax.random.key(0), model, model.observed, tolerance=0.1)
        >>> print(f"{posterior.std()['mu']:.1f}")
        0.2
    """
    budget, count = (
        Budget.of(max_simulations, max_seconds),
        whole_number("num_samples", num_samples),
    )
    target = tolerances.checked("tolerance", tolerance, ends="[)")
    move, stops = kernels.RandomWalk() if kernel is None else kernel, (stopping.Tolerance(target),)

    def settings_for(prior: Prior, signature: Signature) -> Settings:
        tolerances.require_shape("tolerance", target, signature.distance_shape)
        choices = num_chains, simulations_per_particle, None, move, stops, budget.is_limited
        return make_settings(prior, signature, *choices, count)

    execution = Execution(budget, DeviceMesh.of(devices), checkpoint, progress)
    return _launch(key, model, observed, settings_for, batch_size, execution)


def _launch(
    key: Array,
    model: Model,
    observed: Any,
    settings_for: Callable[[Prior, Signature], Settings],
    batch_size: int | None,
    execution: Execution,
    keeps_residuals: bool = False,
) -> Posterior:
    problem = problem_of(model, allows_learners=True)

    def plan(signature: Signature) -> Plan:
        settings = settings_for(problem.prior, signature)
        further = settings.sweep_size if settings.simulations_per_particle > 1 else 0
        return Plan(
            SMC,
            settings,
            settings.batch_size(
                batch_size, signature, execution.mesh, execution.budget.max_simulations
            ),
            first_draws=max(settings.first_draws, settings.num_particles) + further,
            reporter=_Reporter,
            identify=settings.identify,
            reconcile=settings.reconcile,
            review=Review,
        )

    learner = Learner.of(model, problem, observed)
    return launch(key, problem, observed, plan, execution, learner, keeps_residuals)


class _Reporter(Reporter):
    def earlier_rounds(self, state: State) -> Tally:
        return Tally.of(state.earlier_counts)

    def record(self, state: State, tally: Tally) -> GenerationRecord | None:
        return super().record(state, tally) if state.has_ended_generation else None

    def conclude(self, state: State, *story: Any) -> tuple[Posterior, Sample | None]:
        (posterior, sample), correlation = super().conclude(state, *story), float(state.correlation)
        diagnostics: dict[str, Any] = {"correlation": correlation}
        if thinning := int(state.chains.thinning):
            diagnostics["thinning"] = thinning
        # The margin is the noise in a correlation of so many particles.
        if correlation > _POOR_CORRELATION + len(state.population.weights) ** -0.5:
            diagnostics["warnings"] = [
                "The moves left the particles correlated with where they began"
                f" ({correlation:.2f}), so the sample is worth less than its effective size, and"
                " separate modes may have the wrong shares. Try another kernel, or jabc.pmc."
            ]
        return annotated(posterior, **diagnostics), sample
