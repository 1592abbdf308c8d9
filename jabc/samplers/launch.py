"""From checked arguments to a posterior: choose the back end, set the run up, and drive it."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jabc.backends.device import DeviceBackend
from jabc.backends.mesh import DeviceMesh
from jabc.core.algorithm import Algorithm, Job
from jabc.core.arguments import random_key
from jabc.core.inspection import Signature
from jabc.core.model import Problem
from jabc.core.observed import check_summary, conform
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.samplers import compiled, diagnosis
from jabc.samplers.driver import Budget, Driver, Run


class Execution(NamedTuple):
    """How a run is carried out. Only the budget can change its result."""

    budget: Budget
    batch_size: int
    mesh: DeviceMesh | None
    progress: bool | None


def launch(
    algorithm: Algorithm,
    problem: Problem,
    signature: Signature,
    settings: Any,
    key: Any,
    observed: Any,
    execution: Execution,
) -> Posterior:
    job = Job.of(algorithm, problem, settings, random_key(key))
    observed = conform(observed, signature)
    description = settings.describe() | {"dtype": jnp.result_type(float).name}
    backend = DeviceBackend(job, execution.batch_size, execution.mesh)
    with ProgressBar(execution.progress) as bar:
        run = Run(compiled.init(job, observed))
        check_summary(run.state.observed_summary)
        compiled.prepare(job, backend, run.state, (execution.batch_size, execution.mesh))
        posterior = Driver(job, backend, execution.budget, bar, run).sample(description)
    diagnosis.warn_of_weak_result(posterior, settings)
    return posterior
