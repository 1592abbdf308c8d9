"""From checked arguments to a posterior: choose the back end, set the run up, and drive it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jabc.backends.base import Backend
from jabc.backends.device import DeviceBackend
from jabc.backends.host.setup import set_up
from jabc.backends.mesh import DeviceMesh
from jabc.core.algorithm import Algorithm, Job
from jabc.core.arguments import random_key
from jabc.core.errors import JabcError
from jabc.core.inspection import Signature
from jabc.core.model import Problem
from jabc.core.observed import check_summary, conform
from jabc.results.files import check_writable
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.samplers import compiled, diagnosis
from jabc.samplers.checkpoint import Checkpoint, identify
from jabc.samplers.driver import Budget, Driver
from jabc.samplers.run import Run


class Execution(NamedTuple):
    """How a run is carried out. Only the budget can change its result."""

    budget: Budget
    batch_size: int
    mesh: DeviceMesh | None
    progress: bool | None
    checkpoint: Any = None


def launch(
    algorithm: Algorithm,
    problem: Problem,
    signature: Signature,
    settings: Any,
    key: Any,
    observed: Any,
    execution: Execution,
) -> Posterior:
    backend: Backend
    if problem.is_on_host:
        how = execution.batch_size, execution.mesh
        job, backend, observed = set_up(
            algorithm, problem, settings, random_key(key), observed, *how
        )
    else:
        job = Job.of(algorithm, problem, settings, random_key(key))
        observed = conform(observed, signature)
        backend = DeviceBackend(job, execution.batch_size, execution.mesh)
    path = None if execution.checkpoint is None else check_writable(execution.checkpoint)
    description = settings.describe() | {"dtype": jnp.result_type(float).name}
    with ProgressBar(execution.progress) as bar:
        run = Run(compiled.init(job, observed))
        check_summary(run.state.observed_summary)
        checkpoint = None
        if path is not None:
            identity = identify(problem, settings, job.key, observed, run.state.observed_summary)
            is_shared = execution.mesh is not None and execution.mesh.spans_processes
            checkpoint = Checkpoint(
                path, identity, is_writer=not is_shared or jax.process_index() == 0
            )
            run = checkpoint.resume(run.state, settings, functools.partial(_replay, backend))
            _require_same_progress(backend, run)
        compiled.prepare(job, backend, run.state, (execution.batch_size, execution.mesh))
        posterior = Driver(job, backend, execution.budget, bar, checkpoint, run).sample(description)
    diagnosis.warn_of_weak_result(posterior, settings)
    return posterior


def _replay(backend: Backend, state: Any, max_simulations: int) -> Any:
    try:
        step = backend.advance(state, max_simulations, 1.0)
        while step is not None:
            state = step.state
            if step.is_complete:
                break
            step = backend.advance(state, max_simulations - step.tally.simulations, 1.0)
    finally:
        backend.release()
    return state


def _require_same_progress(backend: Backend, run: Run) -> None:
    progress = run.num_simulations % 2**24
    if backend.agree(progress) != -backend.agree(-progress):
        raise JabcError(
            "The processes found different checkpoints. Put the file where all of them can read it."
        )
