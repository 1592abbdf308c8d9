"""`jabc.pmc`."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jabc import kernels, schedules, stopping
from jabc._util.arguments import standard_promotion
from jabc.backends.batching import choose_batch_size
from jabc.backends.mesh import DeviceMesh
from jabc.core.learners import Adjustment
from jabc.core.model import Model, Problem, problem_of
from jabc.core.tracing import Signature
from jabc.engine.driver import Budget
from jabc.engine.launch import Execution, Plan, launch
from jabc.learned.learner import Learner
from jabc.results.posterior import Posterior
from jabc.samplers.pmc.algorithm import PMC
from jabc.samplers.sequential.review import Review
from jabc.samplers.sequential.settings import StopLike, make_settings, stops_of


@standard_promotion()
def pmc(
    key: Array,
    model: Model,
    observed: Any,
    *,
    num_particles: int = 1000,
    schedule: schedules.Schedule | None = None,
    kernel: kernels.Kernel | None = None,
    stop: StopLike = None,
    recycle: bool = True,
    adjust: Adjustment | None = None,
    max_simulations: int | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Posterior:
    """ABC population Monte Carlo that chooses its own tolerances and stops by itself.

    Generation t draws from a proposal q_t, fitted to the generation before, until `num_particles`
    draws lie within its tolerance. Each then has the weight prior(θ) / q_t(θ) (Beaumont et al.
    2009). By default the next tolerance is the quantile 1 / sup(p_t / p_(t−1)) of their distances,
    where p_t is the generation's posterior (Simola et al. 2021).

    Args:
        key: A JAX random key.
        model: The prior and the simulator.
        observed: Raw data, shaped as the simulator's output.
        num_particles: Draws accepted in each generation.
        schedule: By default `schedules.DensityRatio()`.
        kernel: By default `kernels.StudentMixture()`.
        stop: Replaces the default, `Stable() | Collapsed() | AcceptanceRate()`. A `Fixed`
            schedule has no default stop.
        recycle: Add earlier generations' draws that lie within the final tolerance.
        adjust: One of `jabc.adjustments`, to correct the result for the tolerance that is left.
        max_simulations: Never exceeded. Those that a summary or a distance is fitted on count.
        max_seconds: Not counting compilation.
        batch_size: Simulations run at once. It changes speed and memory, not the accepted draws.
        devices: JAX devices to spread each batch over, such as `jax.devices()`.
        checkpoint: A file that keeps the run's progress. The same call resumes from it, and a
            call with a later stop extends the run.
        progress: Show a bar on standard error. By default, in a terminal or a notebook.

    Returns:
        A `Posterior`. After a spent budget or Ctrl-C, it is that of the last complete generation.

    Example:
        >>> import jax, jabc
        >>> model = jabc.models.normal_mean()
        >>> posterior = jabc.pmc(jax.random.key(0), model, model.observed)
        >>> print(f"{posterior.std()['mu']:.1f}", posterior.stop_reason)
        0.2 stable
    """
    problem, stops = problem_of(model, allows_learners=True), stops_of(stop, schedule)
    budget, mesh = Budget.of(max_simulations, max_seconds, stops), DeviceMesh.of(devices)
    plan = planner(
        problem, budget, mesh, num_particles, stops, schedule, kernel, recycle, batch_size
    )
    learner = Learner.of(model, problem, observed, adjust, keeps_features=True, refits=True)
    execution = Execution(budget, mesh, checkpoint, progress)
    return launch(key, problem, observed, plan, execution, learner, keeps_residuals=True)


def planner(
    problem: Problem,
    budget: Budget,
    mesh: DeviceMesh | None,
    num_particles: int,
    stops: tuple[stopping.Stop, ...],
    schedule: schedules.Schedule | None = None,
    kernel: kernels.Kernel | None = None,
    recycle: bool = True,
    batch_size: int | None = None,
) -> Callable[[Signature], Plan]:
    """What `launch` needs to run `pmc`."""

    def plan(signature: Signature) -> Plan:
        choices = num_particles, schedule, kernel, stops, recycle, budget.is_limited
        settings = make_settings(problem.prior, signature, *choices)
        count = settings.num_particles
        return Plan(
            PMC,
            settings,
            choose_batch_size(batch_size, count, signature, mesh, budget.max_simulations),
            first_draws=max(settings.first_draws, count),
            identify=settings.identify,
            reconcile=settings.reconcile,
            review=Review,
        )

    return plan
