"""What the annealed sampler's states mean: its records, its result, its errors and its warnings."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jabc._util.errors import FLOAT64_ADVICE, JabcError
from jabc.backends.base import Step
from jabc.compilation.cache import jit
from jabc.core.algorithm import Job
from jabc.core.generation import BAD_PRIOR_DRAWS, Tally
from jabc.engine import compiled
from jabc.engine.reporter import Reporter
from jabc.numerics import evidence, resampling, tempering
from jabc.numerics.statistics import effective_size
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.samplers.aais.algorithm import Round, State
from jabc.samplers.aais.annealing import SURE_PLATEAU, SUSPECT_PLATEAU

_RECORD_SIZE = 1000
_HIGHEST_PARETO_K, _HEAVIEST_DRAW = 0.7, 0.01
# Nearly even weights can show any Pareto k, so it counts only if the heaviest draw makes up this
# share of the sum of the squared weights.
_HARMLESS_SHARE_OF_SQUARES = 0.05
# A repeat disagrees if it is both so many standard errors and so far in the log from the rest.
_SIGMAS, _LEAST_GAP = 5, 0.03
_COARSEST_LOG_LIKELIHOOD = 0.05
# For the unfinished runs that no budget ended.
_CURES = {
    "interrupted": "Run it again, or resume from a checkpoint.",
    "stalled": "Raise num_particles, narrow the prior, or give the modes as start.",
}


@functools.partial(jit, static_argnums=1)
def _estimate_round(latest: Round, num_repeats: int) -> evidence.Estimate:
    log_likelihood, offset = tempering.centre(latest.log_likelihood)
    log_weights = (log_likelihood - latest.log_ratio).reshape(-1, num_repeats)
    return evidence.estimate(log_weights, log_weights, offset)


def _tempered_weights(latest: Round, temperature: float) -> np.ndarray | None:
    log_likelihood = np.asarray(latest.log_likelihood, float)
    is_possible = log_likelihood > -np.inf
    if not is_possible.any():
        return None
    centred = np.where(is_possible, log_likelihood - log_likelihood.max(), 0)
    log_weights = np.where(is_possible, temperature * centred, -np.inf) - np.asarray(
        latest.log_ratio
    )
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _number(value: Any) -> float | None:
    """JSON has nothing but null for what is not finite."""
    return float(value) if math.isfinite(value) else None


def disagreement(estimate: evidence.Estimate) -> str | None:
    own = np.asarray(estimate.repeat_log_evidences, float)
    errors = np.nan_to_num(np.asarray(estimate.repeat_errors, float))
    with np.errstate(invalid="ignore"):
        gaps = np.abs(own[:, None] - own)
    if np.any(gaps > np.maximum(_SIGMAS * np.hypot(errors[:, None], errors), _LEAST_GAP)):
        return (
            f"The repeats disagree: their log evidences run from {own.min():.2f} to"
            f" {own.max():.2f}. Some have missed a mode, and all may have missed another."
        )
    if estimate.log_evidence - own.max() > max(_SIGMAS * errors.max(), _LEAST_GAP):
        return (
            "The repeats disagree: together they hold more evidence than any alone, so they found"
            " different modes, and all may have missed another."
        )
    return None


def has_heavy_tail(weights: np.ndarray, pareto_k: float | None) -> bool:
    heaviest = weights.max()
    if heaviest**2 < _HARMLESS_SHARE_OF_SQUARES * np.sum(weights**2):
        return False
    return (pareto_k or 0) > _HIGHEST_PARETO_K or heaviest > _HEAVIEST_DRAW


def _doubts(estimate: evidence.Estimate, pareto_k: float) -> Iterator[str]:
    if message := disagreement(estimate):
        yield message
    weights = np.asarray(estimate.weights, float)
    if has_heavy_tail(weights, pareto_k):
        yield (
            f"The weights' tail is too heavy (Pareto k = {pareto_k:.2f}, and one draw holds"
            f" {weights.max():.1%} of the weight): the mixture misses part of the posterior, so the"
            " evidence and its error are unreliable."
        )


def plateau(log_likelihood: Any) -> float | None:
    """The one finite value that all these have, if it is so low that it may stand for zero."""
    finite = np.asarray(log_likelihood)[np.isfinite(np.asarray(log_likelihood))]
    is_plateau = finite.size > 1 and finite.min() == finite.max() < SUSPECT_PLATEAU
    return float(finite[0]) if is_plateau else None


def _rounding(latest: Round) -> Iterator[str]:
    best = np.max(np.asarray(latest.log_likelihood))
    step = np.spacing(np.abs(best))
    if step > _COARSEST_LOG_LIKELIHOOD:
        advice = FLOAT64_ADVICE if best.dtype == np.float32 else "Leave out its constant part."
        yield (
            f"The log-likelihood is near {best:.3g}, where {best.dtype} has steps of {step:.2g}:"
            f" the weights are rounded as coarsely. {advice}"
        )


def _unfinished(temperature: float, reason: str) -> str:
    cure = _CURES.get(reason, "Raise the budget, or resume from a checkpoint.")
    if temperature < 1:
        return (
            f"This is not the posterior: the run ended at temperature {temperature:.3g}, before the"
            " annealing reached 1, so it has no evidence and its figures may be far off."
            f" {cure}"
        )
    return (
        "The run is unfinished: it ended before its fresh draws were made, so these figures come"
        " from the last round of adaptation and may miss a mode."
        f" {cure}"
    )


class AaisReporter(Reporter):
    is_tempered = True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._settings = job.settings.open()
        # The latest fresh draws, by the number of their generation.
        self._final: dict[int, tuple[np.ndarray, evidence.Estimate]] = {}
        self._start = "start" + " in place of temperatures" * (
            self._settings.temperatures is not None
        )
        self.cure = f"Raise num_particles or max_components, or give the modes as {self._start}."

    def check(self, step: Step, *, is_first: bool) -> None:
        if step.tally.bad_prior_draws:
            raise JabcError(BAD_PRIOR_DRAWS)
        if step.tally.impossible_scores:
            raise JabcError(
                "The log-likelihood returned +inf, so the evidence would be infinite. Look for a"
                " scale that reaches zero, an overflow, or a missing minus sign."
            )
        if is_first and step.is_complete and step.tally.failed == step.tally.used:
            raise JabcError(
                f"The log-likelihood was NaN at all {step.tally.failed:,} draws. Check it on one"
                " draw, and its data for NaN, or narrow the prior to where it works."
            )

    def sample(self, state: State) -> tuple[np.ndarray, evidence.Estimate]:
        number = int(state.pending.number)
        if number not in self._final:
            self._final = {number: jax.tree.map(np.asarray, compiled.finalize(self._job, state))}
        return self._final[number]

    def record(self, state: State, tally: Tally) -> GenerationRecord:
        temperature = self._temperature(state)
        weights: Any
        if int(state.stop_code) == 1:
            values, estimate = self.sample(state)
            weights = estimate.weights.astype(float) if np.isfinite(estimate.error) else None
        else:
            values = np.asarray(state.latest.values)
            weights = _tempered_weights(state.latest, temperature)
        ess = 0.0 if weights is None else effective_size(weights)
        weights = np.ones(len(values)) if weights is None else weights
        rows = resampling.resample(np.random.default_rng(0), weights / weights.sum(), _RECORD_SIZE)
        return GenerationRecord(
            tolerance=None,
            num_simulations=tally.simulations,
            num_failed=tally.failed,
            acceptance_rate=None,
            ess=ess,
            quantile=math.nan,
            particles=self._prior.unflatten(values[rows]),
            weights=np.full(_RECORD_SIZE, 1 / _RECORD_SIZE),
            temperature=temperature,
        )

    def _temperature(self, state: State) -> float:
        """The lowest among the repeats that have found a draw of positive likelihood."""
        temperatures = np.asarray(state.repeats.temperature)
        has_found = np.asarray(state.repeats.has_found)
        return float(temperatures[has_found if has_found.any() else ...].min())

    def no_result(self, reason: str, state: State, tally: Tally) -> JabcError:
        return JabcError(
            f"No round was complete when {reason} was spent: the first needs"
            f" {self._settings.round_size:,} likelihood calls. Raise the budget."
        )

    def conclude(
        self, state: State, history: Sequence[GenerationRecord], reason: str, num_simulations: int
    ) -> tuple[Posterior, None]:
        if reason == "adapted":
            (values, estimate), doubts = self.sample(state), []
            particles = state.pending.particles
            level = plateau(np.asarray(particles.rows)[: self._settings.final_size, 0])
        else:
            values = np.asarray(state.latest.values)
            estimate = _estimate_round(state.latest, self._settings.num_repeats)
            doubts = [_unfinished(self._temperature(state), reason)]
            level = plateau(state.latest.log_likelihood)
        narrow = (
            "Narrow the prior to where the data are possible, raise num_particles, or give draws"
            f" from there as {self._start}."
        )
        if not np.isfinite(estimate.log_evidence) or (level or 0) < SURE_PLATEAU:
            raise JabcError(
                f"The log-likelihood was {'-inf or NaN' if level is None else f'{level:.3g}'} at"
                f" every draw of the last round, after {num_simulations:,} calls. {narrow}"
            )
        if level is not None:
            doubts.append(
                f"The log-likelihood was {level:.3g} at every draw, so this is only the prior. If"
                f" that value stands for impossible data, no possible ones were found. {narrow}"
            )
        weights = np.asarray(estimate.weights, float)
        pareto_k = evidence.pareto_k(weights)
        has_evidence = self._temperature(state) == 1
        if has_evidence:
            doubts += [f"{each} {self.cure}" for each in _doubts(estimate, pareto_k)]
            doubts += _rounding(state.latest)
        own = np.asarray(estimate.repeat_log_evidences) if has_evidence else ()
        posterior = Posterior(
            self._prior.unflatten(values),
            weights,
            log_evidence=float(estimate.log_evidence) if has_evidence else None,
            log_evidence_error=float(estimate.error) if has_evidence else None,
            diagnostics={
                "pareto_k": _number(pareto_k),
                "repeat_log_evidences": [_number(each) for each in own],
                "efficiency": effective_size(weights) / weights.size,
                "warnings": doubts,
            },
        )
        return posterior, None
