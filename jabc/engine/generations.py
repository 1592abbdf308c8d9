"""A sampler of fixed shapes as a task for the driver: fill a generation, close it, and refit."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jabc._util.stored import named_arrays
from jabc.backends.base import Backend
from jabc.core.algorithm import Job, State
from jabc.core.generation import NO_DRAWS, Tally, generation_keys
from jabc.core.measure import Measure, Stages
from jabc.engine import accuracy, compiled
from jabc.engine.checkpoint import Contents
from jabc.engine.reporter import Reporter
from jabc.learned.learner import Learner
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar

# (state, key, max_simulations): the state to go on from after a generation, and what that cost.
Review = Callable[[Any, Array, float], tuple[State, int]]


class Unaffordable(Exception):
    """A review needs more simulations than are left. It is made if the run resumes."""


@dataclasses.dataclass(frozen=True)
class Run:
    state: State
    history: tuple[GenerationRecord, ...] = ()
    # In Python's integers: of `state.pending`, and of the earlier rounds of the same generation.
    tally: Tally = NO_DRAWS
    earlier: Tally = NO_DRAWS
    # What a learner has fitted, and the same for compiled code if the particles keep features.
    stages: Stages | None = None
    measure: Measure | None = None
    is_ready: bool = False
    is_refit_due: bool = False
    stop_reason: str | None = None
    # For closing the generation under way, once the back end has worked on it.
    fit_key: Array | None = None

    @property
    def generation_tally(self) -> Tally:
        return Tally(*map(sum, zip(self.earlier, self.tally, strict=True)))

    @property
    def num_simulations(self) -> int:
        past = sum(record.num_simulations for record in self.history)
        return past + self.generation_tally.simulations

    @property
    def num_failed(self) -> int:
        return sum(record.num_failed for record in self.history) + self.generation_tally.failed

    def charged(self, num_simulations: int) -> "Run":
        """With the simulations of a fit counted in the generation under way."""
        tally = self.tally._replace(simulations=self.tally.simulations + num_simulations)
        pending = self.state.pending._replace(counts=jax.device_put(np.array(tally, np.int32)))
        return dataclasses.replace(self, state=self.state._replace(pending=pending), tally=tally)


@dataclasses.dataclass(frozen=True)
class Generations:
    job: Job
    backend: Backend
    reporter: Reporter
    learner: Learner | None
    # What a checkpoint records of the call.
    identity: dict[str, Any]
    # None if the result's error is not to be estimated.
    call: accuracy.Call | None = None
    review: Review | None = None
    max_simulations: float = math.inf

    def simulate(self, run: Run, max_simulations: float, seconds: float) -> Run | None:
        """Propose, simulate and absorb, a batch at a time."""
        if run.is_refit_due:
            return self._refit(dataclasses.replace(run, is_refit_due=False), max_simulations)
        step = self.backend.advance(run.state, run.measure, max_simulations, seconds)
        if step is None:
            return None
        self.reporter.check(step, is_first=not run.history)
        is_abandoned = step.is_hopeless and not step.is_complete
        return dataclasses.replace(
            run,
            state=step.state,
            tally=step.tally,
            is_ready=bool(step.is_complete),
            stop_reason=self.job.settings.open().hopeless_reason if is_abandoned else None,
            fit_key=step.fit_key,
        )

    def update(self, run: Run) -> Run:
        """Close the complete generation: weigh it, test the stops, and fit the next proposal."""
        job, state, key = self.job, run.state, run.fit_key
        if key is None:
            key = generation_keys(job.key, state.salt, state.pending.number)[2]
        state = compiled.close(job, state, key)
        record, spent, reason = self.reporter.record(state, run.generation_tally), 0, None
        if record is not None and self.review is not None:
            try:
                state, spent = self.review(state, key, self.max_simulations - run.num_simulations)
            except Unaffordable:
                reason = "max_simulations"
        code = int(state.stop_code)
        following = Run(
            state,
            history=run.history if record is None else (*run.history, record),
            earlier=run.generation_tally if record is None else NO_DRAWS,
            stages=run.stages,
            measure=run.measure,
            is_refit_due=self.learner is not None and self.learner.refits,
            stop_reason=reason or (job.settings.open().reasons[code - 1] if code else None),
        )
        return following.charged(spent) if spent else following

    def _refit(self, run: Run, max_simulations: float) -> Run:
        assert self.learner is not None
        assert run.measure is not None
        arguments = self.job, run.state, run.measure, run.history, max_simulations
        state, measure, spent = self.learner.refit(*arguments)
        run = dataclasses.replace(run, state=state, stages=measure.stages, measure=measure)
        return run.charged(spent)

    def contents(self, run: Run) -> Contents:
        arrays = named_arrays(run.state) | named_arrays({"stages": run.stages})
        return Contents(self.identity, jax.tree.map(np.asarray, arrays), run.history)

    def conclude(self, run: Run, reason: str) -> Posterior:
        if not run.history:
            raise self.reporter.no_result(reason, run.state, run.tally)
        posterior, sample = self.reporter.conclude(
            run.state, run.history, reason, run.num_simulations
        )
        settings = self.job.settings.open().describe()
        posterior = dataclasses.replace(posterior, settings=settings, stop_reason=reason)
        if self.learner is not None and run.stages is not None:
            posterior, sample = self.learner.conclude(
                posterior, run.stages, len(run.history), sample
            )
        if self.call is None or sample is None or sample.features is None:
            return posterior
        return accuracy.assessed(posterior, sample, self.call)

    def show(self, run: Run, bar: ProgressBar) -> None:
        if not run.is_ready:
            bar.show(run.history, run.state.pending, run.tally)

    def agree(self, value: float) -> float:
        return self.backend.agree(value)

    def release(self) -> int:
        return self.backend.release()
