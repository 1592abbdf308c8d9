"""The Python loop around a compiled sampler: budgets, progress, Ctrl-C and errors."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from jabc.core.generation import Tally
from jabc.core.observed import check_summary
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.samplers import diagnosis
from jabc.samplers.compiled import Compiled

_SECONDS_PER_STEP = 0.2


@dataclasses.dataclass(frozen=True)
class Budget:
    """Compilation does not count as time."""

    max_simulations: float = math.inf
    max_seconds: float = math.inf

    @property
    def is_limited(self) -> bool:
        return math.isfinite(min(self.max_simulations, self.max_seconds))


@dataclasses.dataclass(frozen=True)
class Run:
    """Replaced whole at each step, so that Ctrl-C always finds it consistent."""

    state: Any
    tally: Tally
    history: tuple[GenerationRecord, ...] = ()

    @property
    def num_simulations(self) -> int:
        return sum(record.num_simulations for record in self.history) + self.tally.simulations

    @property
    def num_failed(self) -> int:
        return sum(record.num_failed for record in self.history) + self.tally.failed


def _on_host(tally: Tally) -> Tally:
    return Tally(*(int(count) for count in tally))  # type: ignore[arg-type]


class Driver:
    def __init__(
        self, sampler: Compiled, batch_size: int, budget: Budget, bar: ProgressBar
    ) -> None:
        self.sampler, self.batch_size, self.budget, self.bar = sampler, batch_size, budget, bar
        self.run: Run
        self._deadline = math.inf
        self._seconds_per_batch = math.inf

    def sample(self, observed: Any) -> Posterior:
        with self.bar:
            state = self.sampler.init(observed)
            check_summary(state.observed_summary)
            self.run = Run(state, _on_host(state.pending.tally))
            try:
                reason = self._loop()
            except KeyboardInterrupt:
                if not self.run.history:
                    raise
                reason = "interrupted"
        if not self.run.history:
            raise diagnosis.no_population(reason, self.run.state.pending, self.run.tally)
        posterior = self._posterior(reason)
        diagnosis.warn_of_weak_result(posterior, self.sampler.settings)
        return posterior

    def _loop(self) -> str:
        self.sampler.advance(self.run.state, self.batch_size, 0)
        self._deadline = time.monotonic() + self.budget.max_seconds
        reason = None
        while reason is None:
            reason = self._step()
        return reason

    def _step(self) -> str | None:
        """Run for a fraction of a second. Returns why the run is over, if it is."""
        run, started = self.run, time.monotonic()
        if started >= self._deadline:
            return "max_seconds"
        batch_size, max_batches = self._plan(self._deadline - started)
        if max_batches == 0:
            return "max_simulations"
        state, fit_key, is_complete, is_hopeless = self.sampler.advance(
            run.state, batch_size, max_batches
        )
        tally = _on_host(state.pending.tally)
        num_batches = max((tally.simulations - run.tally.simulations) // batch_size, 1)
        self._seconds_per_batch = (time.monotonic() - started) / num_batches
        self.run = dataclasses.replace(run, state=state, tally=tally)
        if not run.history:
            diagnosis.check_first_draws(tally, is_complete or is_hopeless)
        if is_complete:
            return self._close(fit_key)
        self.bar.show(self.run.history, state.pending, tally)
        return self.sampler.settings.hopeless_reason if is_hopeless else None

    def _plan(self, seconds_left: float) -> tuple[int, int]:
        """The size and the number of the batches to run next."""
        seconds = min(_SECONDS_PER_STEP, seconds_left)
        max_batches = min(max(1, int(seconds / max(self._seconds_per_batch, 1e-6))), 2**20)
        remaining = self.budget.max_simulations - self.run.num_simulations
        if remaining >= self.batch_size:
            return self.batch_size, int(min(max_batches, remaining / self.batch_size))
        # A smaller batch must be compiled, which pays only if there is no population yet.
        return max(int(remaining), 1), int(remaining > 0 and not self.run.history)

    def _close(self, fit_key: jax.Array) -> str | None:
        run, started = self.run, time.monotonic()
        state = self.sampler.close(run.state, fit_key)
        report, population = state.report, state.population
        record = GenerationRecord(
            tolerance=float(report.tolerance),
            num_simulations=run.tally.simulations,
            num_failed=run.tally.failed,
            acceptance_rate=float(report.acceptance_rate),
            ess=float(report.ess),
            quantile=float(report.quantile),
            particles=self.sampler.problem.prior.unflatten(np.asarray(population.values)),
            weights=np.asarray(population.weights),
        )
        diagnosis.check_weights(record.weights)
        self.run = Run(state, Tally(*[0] * len(Tally._fields)), (*run.history, record))  # type: ignore[list-item]
        if not run.history:
            self._deadline += time.monotonic() - started
        self.bar.show(self.run.history, state.pending, self.run.tally)
        code = int(state.stop_code)
        return self.sampler.settings.reasons[code - 1] if code else None

    def _posterior(self, reason: str) -> Posterior:
        run = self.run
        sample = self.sampler.finalize(run.state)
        weights = np.asarray(sample.weights)
        diagnosis.check_weights(weights)
        return Posterior(
            particles=self.sampler.problem.prior.unflatten(np.asarray(sample.values)),
            weights=weights,
            tolerance=run.history[-1].tolerance,
            num_simulations=run.num_simulations,
            num_failed=run.num_failed,
            log_evidence=float(sample.log_evidence),
            log_evidence_error=float(sample.log_evidence_error),
            stop_reason=reason,
            history=run.history,
        )
