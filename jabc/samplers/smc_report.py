"""What a run with MCMC moves tells the user."""

import dataclasses
from typing import Any

from jabc.core.algorithm import Job
from jabc.core.generation import Tally
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.samplers.reporter import AbcReporter
from jabc.samplers.run import Run

_POOR_CORRELATION = 0.5


class SmcReporter(AbcReporter):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        settings = job.settings.open()
        # A chain's samples are a fixed number of sweeps apart, so their correlation is noisy.
        self._limit = _POOR_CORRELATION + settings.num_particles**-0.5

    def record(self, state: Any, tally: Tally) -> GenerationRecord | None:
        return super().record(state, tally) if state.has_news else None

    def conclude(self, run: Run, reason: str) -> Posterior:
        posterior, correlation = super().conclude(run, reason), float(run.state.correlation)
        diagnostics: dict[str, Any] = {"correlation": correlation}
        if thinning := int(run.state.chains.thinning):
            diagnostics["thinning"] = thinning
        if correlation > self._limit:
            diagnostics["warnings"] = [
                "The moves left the particles correlated with where they began"
                f" ({correlation:.2f}), so the sample is worth less than its effective size, and"
                " separate modes may have the wrong shares. Try another kernel, or jabc.pmc."
            ]
        return dataclasses.replace(posterior, diagnostics=diagnostics)
