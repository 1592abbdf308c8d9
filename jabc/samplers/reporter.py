"""The Python half of a sampler: it reads states, and speaks to the user."""

from typing import Any, Protocol

import numpy as np

from jabc.backends.base import Step
from jabc.core import tolerances
from jabc.core.algorithm import Job
from jabc.core.generation import Tally
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.samplers import compiled, diagnosis
from jabc.samplers.measuring import Measuring
from jabc.samplers.run import Run


class Reporter(Protocol):
    # Whether generations have temperatures, and not tolerances.
    is_tempered: bool

    def check(self, run: Run, step: Step) -> None:
        """Raise if the step, which follows the run, shows a mistake in the model."""

    def record(self, state: Any, tally: Tally) -> GenerationRecord | None:
        """Of the generation that was just closed, or None if that was only a round of one."""

    def conclude(self, run: Run, reason: str) -> Posterior:
        """The result, or an error if there is none. The driver adds the story of the run."""


class AbcReporter:
    """For states with a `population` and a `report`, which `finalize` turns into a `Sample`."""

    is_tempered = False

    def __init__(self, job: Job, measuring: Measuring | None = None) -> None:
        self._measuring = measuring
        self._job, self._prior = job, job.problem.open().prior

    def check(self, run: Run, step: Step) -> None:
        if not run.history:
            diagnosis.check_first_draws(step.tally, step.is_complete or step.is_hopeless)

    def record(self, state: Any, tally: Tally) -> GenerationRecord | None:
        report, population = state.report, state.population
        record = GenerationRecord(
            tolerance=tolerances.plain(report.tolerance),
            num_simulations=tally.simulations,
            num_failed=tally.failed,
            acceptance_rate=float(report.acceptance_rate),
            ess=float(report.ess),
            quantile=float(report.quantile),
            particles=self._prior.unflatten(np.asarray(population.values)),
            weights=np.asarray(population.weights),
        )
        diagnosis.check_weights(record.weights)
        return record

    def conclude(self, run: Run, reason: str) -> Posterior:
        if not run.history:
            raise diagnosis.no_population(reason, run.state.pending, run.tally)
        sample = compiled.finalize(self._job, run.state)
        weights = np.asarray(sample.weights)
        diagnosis.check_weights(weights)
        posterior = Posterior(
            particles=self._prior.unflatten(np.asarray(sample.values)),
            weights=weights,
            tolerance=run.history[-1].tolerance,
            log_evidence=float(sample.log_evidence),
            log_evidence_error=float(sample.log_evidence_error),
        )
        if self._measuring is None:
            return posterior
        return self._measuring.conclude(posterior, run, sample)
