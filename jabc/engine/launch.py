"""From a sampler's call to its posterior: one way to start, fit learners, resume and drive."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jabc._util.arguments import random_key
from jabc._util.errors import JabcError
from jabc.backends.mesh import DeviceMesh
from jabc.backends.setup import Setup
from jabc.core.algorithm import Algorithm, Job, Settings, State
from jabc.core.generation import Tally
from jabc.core.model import Problem, Target, euclidean
from jabc.core.tracing import Signature
from jabc.engine import accuracy, compiled, migrations, resuming
from jabc.engine import checkpoint as checkpoints
from jabc.engine.checkpoint import Checkpoint, Contents
from jabc.engine.driver import Budget, Driver
from jabc.engine.generations import Generations, Review, Run
from jabc.engine.reporter import Reporter, warn_of_weak_result
from jabc.learned.learner import Learner
from jabc.results import from_prior
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.results.wording import annotated


class Execution(NamedTuple):
    """How a run is carried out. Only the budget can change its result."""

    budget: Budget
    mesh: DeviceMesh | None = None
    # A path, or a `Checkpoint` that the caller owns.
    checkpoint: Any = None
    progress: bool | None = None


class Plan(NamedTuple):
    """What a sampler makes of its arguments, once the model's shapes are known."""

    algorithm: Algorithm
    settings: Settings
    batch_size: int
    # The fewest simulations that can give a result.
    first_draws: int
    reporter: type[Reporter] = Reporter
    # Gives the settings that a resumed call must share, and those that it may change.
    identify: Callable[[], tuple[dict[str, Any], dict[str, Any]]] = lambda: ({}, {})
    # Gives the saved arrays under the settings that may change, or refuses them.
    reconcile: Callable[[Checkpoint, Contents], dict[str, np.ndarray]] = lambda _, old: old.state
    # Prepares the state of a run that is not resumed.
    start: Callable[[Job, Any], State] = lambda _, state: state
    # If not zero, the run ends with so many draws, not counting those made for a fit.
    exact_draws: int = 0
    # Gives what looks at the residuals after each generation.
    review: Callable[[Job, Problem, Any], Review] | None = None
    # Given any saved contents too, it may wrap the task and the run in others for the driver.
    supervise: Callable[[Generations, Run, Any], tuple[Any, Any]] = lambda task, run, _: (task, run)


def launch(
    key: Any,
    problem: Problem | Target,
    observed: Any,
    make_plan: Callable[[Signature], Plan],
    execution: Execution,
    learner: Learner | None = None,
    keeps_residuals: bool = False,
) -> Posterior:
    """With `keeps_residuals`, the run estimates the error of its tolerance."""
    key, setup, budget = random_key(key), Setup.of(problem, observed), execution.budget
    learners = learner and learner.identify()
    with _checkpoint_of(execution) as checkpoint:
        saved = None
        if checkpoint is not None and checkpoint.saved is not None:
            saved = migrations.upgrade(checkpoint.saved, learners)
            resuming.require_same(checkpoint, saved.identity, {"learners": learners})

        stages, measure, spent = None, None, 0
        if learner is not None:
            stages = saved and learner.saved_stages(saved.state)
            if stages is None:
                # The arguments are checked first, unless the fit decides the distance's shape.
                needed = make_plan(setup.signature).first_draws if learner.keeps_features else 1
                budget.require(needed, learner.first_cost)
                stages, spent = learner.fit(key, setup.signature, budget.max_simulations - needed)
            setup, measure = learner.attach(setup, stages)

        # Without noise, a posterior narrows for ever, and has no error in its own sds.
        call = None
        if keeps_residuals and isinstance(problem, Problem) and not setup.signature.deterministic:
            fits = learner is not None and learner.fits
            call = accuracy.Call(problem, setup.signature.summary_size, fits, setup.has_noise)
            if saved is None or saved.identity["keeps_residuals"]:
                is_plain = problem.distance is euclidean and not fits
                signature = setup.signature._replace(keeps_residuals=True, is_scalable=is_plain)
                setup = setup._replace(signature=signature)

        plan = make_plan(setup.signature)
        budget.require(plan.first_draws, spent)
        if plan.exact_draws and setup.host_simulator is None:
            budget = Budget(plan.exact_draws + spent, budget.max_seconds)
        job = Job.of(plan.algorithm, setup.traced, plan.settings, key, setup.summary)
        backend = setup.backend(job, plan.batch_size, execution.mesh, plan.exact_draws or math.inf)
        review = None
        if plan.review is not None and call is not None and not call.has_learners:
            review = plan.review(job, call.problem, observed)
        task = Generations(
            job, backend, plan.reporter(job), learner, {}, call, review, budget.max_simulations
        )
        if checkpoint is not None:
            fixed, changeable = plan.identify()
            fixed = resuming.identify(job, setup) | fixed | {"learners": learners}
            prints = {"fingerprints": resuming.fingerprints(setup, measure)}
            changeable = changeable | {"keeps_residuals": setup.signature.keeps_residuals}
            task = dataclasses.replace(task, identity=fixed | changeable | prints)
            if saved is not None:
                resuming.require_same(checkpoint, saved.identity, fixed)

        with ProgressBar(execution.progress, task.reporter.is_tempered) as bar:
            run = Run(compiled.init(job), stages=stages, measure=measure)
            compiled.prepare(job, backend, run.state, measure)
            if checkpoint is not None:
                require_same_progress(backend.agree, _progress(saved))
            if checkpoint is not None and saved is not None:
                run = _resume(checkpoint, saved, plan, setup, task, run)
            else:
                run = dataclasses.replace(run, state=plan.start(job, run.state))
            run = run.charged(spent) if spent else run
            posterior = Driver(*plan.supervise(task, run, saved), budget, bar, checkpoint).sample()
    posterior = from_prior.completed(posterior, problem.prior)
    posterior = annotated(posterior, **setup.findings())
    warn_of_weak_result(posterior, setup.signature)
    return posterior


def _checkpoint_of(execution: Execution) -> contextlib.AbstractContextManager[Checkpoint | None]:
    if isinstance(execution.checkpoint, Checkpoint):
        return contextlib.nullcontext(execution.checkpoint)
    return checkpoints.owning(execution.checkpoint, execution.mesh, Checkpoint)


def _resume(
    checkpoint: Checkpoint, saved: Contents, plan: Plan, setup: Setup, task: Generations, fresh: Run
) -> Run:
    state = resuming.restore(checkpoint, plan.reconcile(checkpoint, saved), fresh.state)
    tally = Tally.of(state.pending.counts)
    run = dataclasses.replace(
        fresh,
        state=state,
        history=saved.history,
        tally=tally,
        earlier=task.reporter.earlier_rounds(state),
        is_ready=bool(tally.used and state.pending.is_complete),
    )
    if checkpoint.is_model_checked:
        return run
    prints = task.identity["fingerprints"]
    if saved.format == 1:
        prints = migrations.fingerprints(setup, task.learner and task.learner.plain_distance)
    changed = [part for part in prints if prints[part] != saved.identity["fingerprints"][part]]
    resuming.check_model(checkpoint, changed, setup, task.job, task.backend, fresh.state, run)
    return run


def _progress(saved: Contents | None) -> int:
    if saved is None:
        return 0
    counts = [*saved.state["pending.counts"], *(r.num_simulations for r in saved.history)]
    return 1 + sum(map(int, counts))


def require_same_progress(agree: Callable[[float], float], progress: int) -> None:
    # The processes exchange float32.
    progress %= 2**23
    if agree(progress) != -agree(-progress):
        raise JabcError(
            "The processes found different checkpoints. Put the file where all of them can read it."
        )
