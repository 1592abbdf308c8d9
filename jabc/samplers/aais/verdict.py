"""What a search means for a result: a note, warnings, and an error that can be vouched for."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jabc.results.posterior import Posterior
from jabc.results.wording import annotated
from jabc.samplers.aais.reporter import has_heavy_tail
from jabc.samplers.aais.search import LEAST_TAILS

# The least error of a log evidence that may lack modes of unknown mass.
_UNVOUCHED_ERROR = 1.0
_ELUSIVE_SHARE = 0.12


class Findings(NamedTuple):
    num_calls: int = 0
    elusive_share: float = 0.0
    # The log evidence with all that the sample was found to lack.
    log_total: float = -math.inf
    has_climbed: bool = False
    # Whether the last climbs found nothing new.
    is_saturated: bool = False
    is_complete: bool = False


def _tail_error(weights: np.ndarray) -> float:
    """How far the log evidence rests on the draws in the weights' tail."""
    rest = np.sort(weights)[: -int(min(weights.size / 5, 3 * weights.size**0.5))].sum()
    return -math.log(max(rest, math.exp(-5)))


def judged(posterior: Posterior, findings: Findings | None, num_seeds: int, cure: str) -> Posterior:
    """`findings` is None if the run ended before a search, which its warnings say already."""
    if posterior.log_evidence is None or posterior.log_evidence_error is None:
        return posterior
    errors, notes, warnings = [posterior.log_evidence_error], [], []
    if has_heavy_tail(posterior.weights, posterior.diagnostics["pareto_k"]):
        errors.append(_tail_error(posterior.weights))
    if findings is None or not findings.has_climbed:
        errors.append(_UNVOUCHED_ERROR)
    if findings is not None:
        rise = max(findings.log_total - posterior.log_evidence, 0)
        elusive = findings.elusive_share if findings.is_complete else 0
        errors += [rise, elusive]
        if not findings.is_complete:
            warnings.append(
                "The run is unfinished: it ended during its search for the modes that annealing"
                " loses, so these figures may miss one. Raise the budget, or resume from a"
                " checkpoint."
            )
        elif not findings.is_saturated:
            errors.append(_UNVOUCHED_ERROR)
            warnings.append(
                "The search for modes kept finding new ones of weight, so the sample probably lacks"
                " others, and the evidence is too low. If the modes are copies of each other, as"
                " when labels can switch, let the prior allow only one of them."
                " Otherwise, raise max_components and num_particles."
            )
        elif elusive > _ELUSIVE_SHARE:
            errors.append(_UNVOUCHED_ERROR)
            warnings.append(
                f"Modes that hold {elusive:.0%} of the posterior are so narrow that the search"
                " found them only by luck. The sample probably lacks others like them, and the"
                " evidence is then too low. Narrow the prior, or raise num_particles, which"
                " lengthens the search."
            )
        if rise > LEAST_TAILS:
            warnings.append(
                f"The sample lacks about {-math.expm1(-rise):.0%} of the posterior, in modes or"
                " tails that a search found but the mixtures do not hold. The log evidence is too"
                f" low by about {rise:.2f}, or more." + f" {cure}" * findings.is_complete
            )
    if num_seeds:
        notes.append(
            "A search found modes or tails that the first sample lacked, and they were added."
        )
    posterior = dataclasses.replace(posterior, log_evidence_error=max(errors))
    return annotated(posterior, notes=notes, warnings=warnings, modes_added=num_seeds)
