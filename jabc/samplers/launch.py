"""From checked arguments to a posterior: choose the back end, set the run up, and drive it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jabc.backends.base import Backend
from jabc.backends.device import DeviceBackend
from jabc.backends.host.setup import set_up
from jabc.backends.mesh import DeviceMesh
from jabc.core.algorithm import Algorithm, Job
from jabc.core.arguments import random_key
from jabc.core.errors import JabcError
from jabc.core.inspection import Signature
from jabc.core.model import CheckedDistance, Problem
from jabc.core.observed import check_summary, conform
from jabc.results.files import check_writable
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.samplers import compiled, diagnosis, resuming
from jabc.samplers.budget import Budget
from jabc.samplers.checkpoint import Checkpoint, identify
from jabc.samplers.driver import Driver
from jabc.samplers.reporter import AbcReporter, Reporter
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
    reporter: Callable[[Job], Reporter] = AbcReporter,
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

    def begin(checkpoint: Checkpoint | None) -> Run:
        fresh = compiled.init(job, observed)
        check_summary(fresh.observed_summary)
        if isinstance(distance := job.problem.open().distance, CheckedDistance):
            distance._check_observed(fresh.observed_summary)
        if checkpoint is None:
            return Run(fresh)
        summary = fresh.observed_summary
        checkpoint.identity |= resuming.identify(problem, settings, observed, summary)
        return resuming.resume(checkpoint, fresh, settings, backend)

    posterior = drive(job, backend, execution, begin, reporter(job))
    diagnosis.warn_of_weak_result(posterior, settings)
    return posterior


def drive(
    job: Job,
    backend: Backend,
    execution: Execution,
    begin: Callable[[Checkpoint | None], Run],
    reporter: Reporter,
) -> Posterior:
    """Run any sampler. `begin` gives a new run, or the one that the checkpoint holds."""
    checkpoint = None
    if execution.checkpoint is not None:
        is_shared = execution.mesh is not None and execution.mesh.spans_processes
        is_writer = not is_shared or jax.process_index() == 0
        checkpoint = Checkpoint(check_writable(execution.checkpoint), identify(job), is_writer)
    with ProgressBar(execution.progress, reporter.is_tempered) as bar:
        run = begin(checkpoint)
        if checkpoint is not None:
            _require_same_progress(backend, run)
        compiled.prepare(job, backend, run.state, (execution.batch_size, execution.mesh))
        return Driver(job, backend, execution.budget, bar, checkpoint, run, reporter).sample()


def _require_same_progress(backend: Backend, run: Run) -> None:
    progress = run.num_simulations % 2**24
    if backend.agree(progress) != -backend.agree(-progress):
        raise JabcError(
            "The processes found different checkpoints. Put the file where all of them can read it."
        )
