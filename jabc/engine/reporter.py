"""The Python half of a sampler: from its states to records, results, errors and warnings."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jabc._util.errors import FLOAT64_ADVICE, JabcError, warn
from jabc.backends.base import Step
from jabc.core import tolerances
from jabc.core.algorithm import Job, Sample
from jabc.core.generation import BAD_PRIOR_DRAWS, NO_DRAWS, Pending, Tally
from jabc.core.prior import Prior
from jabc.core.tracing import Signature
from jabc.engine import compiled
from jabc.learned import units
from jabc.results.history import GenerationRecord
from jabc.results.posterior import Posterior
from jabc.results.wording import Caution, cautions

_FAILURES_THAT_CONVINCE = 5000
_LARGEST_FLOAT32_COUNT = 100_000


class Reporter:
    """For ABC states, which have a `population` and a `report`. Other samplers subclass it."""

    # Whether generations have temperatures, and not tolerances.
    is_tempered = False

    def __init__(self, job: Job) -> None:
        self._job, self._prior = job, job.prior

    def check(self, step: Step, *, is_first: bool) -> None:
        """Raise if the step shows a mistake in the model."""
        if is_first:
            check_first_draws(step.tally, step.is_complete or step.is_hopeless)
        check_distances(step.tally)

    def earlier_rounds(self, state: Any) -> Tally:
        """The draws that are in no record yet, and no longer in `state.pending`."""
        return NO_DRAWS

    def record(self, state: Any, tally: Tally) -> GenerationRecord | None:
        """Of the generation that was just closed, or None if that was only a round of one."""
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
        check_weights(record.weights)
        return record

    def no_result(self, reason: str, state: Any, tally: Tally) -> JabcError:
        """For a run that ended before any generation did."""
        return _no_population(reason, state.pending, tally)

    def conclude(
        self, state: Any, history: Sequence[GenerationRecord], reason: str, num_simulations: int
    ) -> tuple[Posterior, Sample | None]:
        """The result, and the sample behind it for an adjustment to work on."""
        sample = compiled.finalize(self._job, state)
        sample, scaling = jax.tree.map(np.asarray, sample), state.report.scaling
        posterior = posterior_of(self._prior, sample, history[-1].tolerance)
        return units.noted(posterior, scaling and np.asarray(scaling.factors)), sample


def posterior_of(prior: Prior, sample: Sample, tolerance: Any) -> Posterior:
    check_weights(weights := np.asarray(sample.weights))
    return Posterior(
        particles=prior.unflatten(np.asarray(sample.values)),
        weights=weights,
        tolerance=tolerance,
        log_evidence=float(sample.log_evidence),
        log_evidence_error=float(sample.log_evidence_error),
    )


def _all_failed(tally: Tally) -> JabcError:
    return JabcError(
        f"All {tally.failed:,} simulations gave NaN, infinity or an error. Check the simulator,"
        " the summary and the distance on one draw and the observed data, or narrow the prior to"
        " where they work."
    )


def check_distances(tally: Tally) -> None:
    if tally.impossible_scores:
        raise JabcError(
            "The distance returned negative values, so the smallest is not the closest. Take the"
            " absolute value, or clip it at zero."
        )


def check_first_draws(tally: Tally, is_over: bool) -> None:
    if tally.bad_prior_draws:
        raise JabcError(BAD_PRIOR_DRAWS)
    check_distances(tally)
    if tally.failed == tally.used and (is_over or tally.used >= _FAILURES_THAT_CONVINCE):
        raise _all_failed(tally)


def check_weights(weights: np.ndarray) -> None:
    if not abs(weights.sum() - 1) < 1e-2:
        raise JabcError(
            "The importance weights are not finite: the kernel's log_prob is NaN or zero at its own"
            f" draws. Check the kernel, or the precision. {FLOAT64_ADVICE}"
        )


def _no_population(reason: str, pending: Pending, tally: Tally) -> JabcError:
    if 0 < tally.failed == tally.used:
        return _all_failed(tally)
    if int(pending.number) > 1:
        return JabcError(
            f"The run ended ({reason}) before the first particles had all their simulations. Raise"
            " the budget, or lower simulations_per_particle."
        )
    if np.isfinite(np.asarray(pending.tolerance)).any() and not int(pending.min_draws):
        tolerance = tolerances.text(pending.tolerance)
        outcome = f"only {tally.accepted:,} were within the tolerance {tolerance}"
        cure = "Raise the tolerance"
    else:
        outcome = f"{tally.failed:,} failed"
        cure = "Ask for fewer particles"
    ending = "acceptance was hopelessly low" if reason == "stalled" else f"{reason} was spent"
    budget = (
        "set max_simulations to go on regardless" if reason == "stalled" else "raise the budget"
    )
    return JabcError(
        f"No population was complete when {ending}: of {tally.simulations:,} simulations {outcome},"
        f" and {int(pending.needed):,} particles are needed. {cure}, or {budget}."
    )


def _is_at_resolution(posterior: Posterior, first: Any) -> list[str]:
    """The float32 parameters whose whole posterior spans only a few floats."""
    means, spreads = posterior.mean(), posterior.std()
    return [
        name
        for name, values in posterior.particles.items()
        if values.dtype == np.float32
        and np.any(
            (spreads[name] < 2 * np.finfo(np.float32).eps * np.abs(means[name]))
            & (np.ptp(first[name], axis=0) > np.minimum(1e-5, 1e-5 * np.abs(means[name])))
        )
    ]


def doubts(posterior: Posterior, signature: Signature, first: Any) -> Iterator[str]:
    """Given the first generation's particles."""
    # A simulator without noise narrows its posterior for ever, but a likelihood does not.
    is_noisy = not signature.deterministic or posterior.tolerance is None
    is_noisy &= posterior.diagnostics.get("has_noise", True)
    if is_noisy and (blurred := _is_at_resolution(posterior, first)):
        yield f"The posterior of {blurred} is as narrow as float32 allows. {FLOAT64_ADVICE}"
    integers = [each for each in posterior.particles.values() if each.dtype.kind == "i"]
    is_large = any(np.abs(each).max(initial=0) > _LARGEST_FLOAT32_COUNT for each in integers)
    if is_large and posterior.settings["dtype"] == "float32":
        yield (
            f"Integer parameters above {_LARGEST_FLOAT32_COUNT:,} lose digits, and so do their"
            f" priors, in float32. {FLOAT64_ADVICE}"
        )
    # A run that kept its residuals knows which of the two it is.
    is_blind = "tolerance_error" not in posterior.diagnostics and signature.summary_size > 1
    is_unmoved = min((each.quantile for each in posterior.history), default=0) > 0.99
    if is_blind and is_unmoved and posterior.stop_reason == "stable":
        yield (
            "No generation differed from the prior. Either the data say nothing, or a noisy summary"
            " on a larger scale drowns the others: divide each by its spread."
        )


def warn_of_weak_result(posterior: Posterior, signature: Signature) -> None:
    for message in cautions(posterior):
        warn(message, Caution)
    for message in doubts(posterior, signature, posterior.history[0].particles):
        warn(message)
