"""What a result takes from its prior: its angles, and the error of its normalisation."""

import dataclasses
import math

import numpy as np

from jabc.core.prior import Prior
from jabc.numerics import statistics
from jabc.results.angles import Circle
from jabc.results.posterior import Posterior
from jabc.results.wording import annotated

# A posterior sits at both ends of a turn if joining them shrinks its sd below this share.
_SHRINKAGE = 0.7
# Both ends must be reached, to within this share of the turn.
_NEAR_END = 0.05


def _is_at_both_ends(circle: Circle, values: np.ndarray, weights: np.ndarray) -> bool:
    places = (values - circle.low) / circle.period
    if places.min() > _NEAR_END or places.max() < 1 - _NEAR_END:
        return False
    joined = statistics.std(circle.unwrap(values, weights), weights)
    return bool(joined < _SHRINKAGE * statistics.std(values, weights))


def completed(posterior: Posterior, prior: Prior) -> Posterior:
    angles, notes = {}, []
    for site in (site for site in prior.sites if site.turns):
        columns = list(statistics.columns({site.name: posterior.particles[site.name]}))
        for turn in site.turns:
            (label, values), circle = columns[turn.element], Circle(turn.low, turn.period)
            if turn.is_declared or _is_at_both_ends(circle, values, posterior.weights):
                angles[label] = list(circle)
                if not turn.is_declared:
                    notes.append(
                        f"{label!r} has a uniform prior over one turn and a posterior at both ends"
                        " of it, so it is taken for an angle."
                    )
    if angles:
        posterior = annotated(posterior, notes=notes, angles=angles)
    if prior.share is None:
        return posterior
    if posterior.log_evidence_error is not None:
        error = math.hypot(posterior.log_evidence_error, prior.share.error)
        posterior = dataclasses.replace(posterior, log_evidence_error=error)
    return annotated(posterior, share_within_constraints=math.exp(prior.share.log))
