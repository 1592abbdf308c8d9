"""The error that its tolerance leaves in an ABC posterior, and what would cure it."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jabc._util.text import printable
from jabc.core import residuals
from jabc.core.algorithm import Sample
from jabc.core.model import Problem, euclidean
from jabc.core.prior import Prior
from jabc.learned import units
from jabc.numerics import extrapolation, statistics
from jabc.results.angles import Circle
from jabc.results.posterior import Posterior
from jabc.results.wording import annotated

# In posterior sds. The estimate is rough, so this lies below the 0.3 that would matter.
_LARGE = 0.22
_MAX_ROWS, _ROWS_PER_RESIDUAL = 20_000, 6
# With more summaries, no affordable tolerance is small enough.
_FEW_SUMMARIES = 5
# Weights count as heavy-tailed if their logs have this sd, and the ESS is below this share of the
# particles. Pareto's k does not tell: the largest weights have not been drawn at all.
_UNEVEN, _SMALL_SHARE = 2.5, 0.5
# The relative error of an sd that is too much, if it comes from particles of too much weight.
_UNSTEADY = 0.1
# With a smaller ESS, what looks like the tolerance's error may be noise.
_FEW_PARTICLES = 100
_LONGER_RUNS = {
    "max_simulations": "raise max_simulations",
    "max_seconds": "raise max_seconds",
    "max_generations": "allow more generations",
    "interrupted": "let the run go on",
    "target_tolerance": "lower the tolerance",
    "schedule_end": "end at a lower tolerance",
    "prior_ratio": "use the default stop",
    "hellinger": "use the default stop",
}


class Call(NamedTuple):
    """What decides which cures exist for a run."""

    problem: Problem
    summary_size: int
    has_learners: bool = False
    # A simulator outside JAX shows only in the run whether it has any.
    has_noise: Callable[[], bool] = lambda: True


def _as_floats(sample: Sample) -> tuple[np.ndarray, ...]:
    """The values, weights, residuals and distances of the particles that have any weight."""
    rows = np.flatnonzero(np.asarray(sample.weights) > 0)
    rows = rows[:: -(-len(rows) // _MAX_ROWS)]
    parts = sample.values, sample.weights, sample.features, sample.distances
    values, weights, features, distances = (np.asarray(each)[rows].astype(float) for each in parts)
    features = features[:, np.isfinite(features).all(axis=0) & features.any(axis=0)]
    return values, weights / weights.sum(), features, distances.reshape(len(rows), -1)


def _unwrapped(prior: Prior, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With a peak at the two ends of an angle's range in one piece."""
    start = 0
    for site in prior.sites:
        for turn in site.turns:
            column = values[:, start + turn.element]
            joined = Circle(turn.low, turn.period).unwrap(column, weights)
            column[:] = min(column, joined, key=lambda each: statistics.std(each, weights))
        start += math.prod(site.shape)
    return values


def estimate(prior: Prior, sample: Sample) -> extrapolation.ToleranceError:
    """For a sample whose features are residuals."""
    values, weights, features, distances = _as_floats(sample)
    room = max(int(statistics.effective_size(weights) / _ROWS_PER_RESIDUAL), 1)
    if features.shape[1] > room:
        features = residuals.binned(extrapolation.relative(features, weights), room)
    values = _unwrapped(prior, np.nan_to_num(values), weights)
    return extrapolation.tolerance_error(values, weights, features, distances)


def _cures(posterior: Posterior, sample: Sample, call: Call) -> Iterator[str]:
    """Those that suit this case, the likeliest first."""
    values, _, features, _ = _as_floats(sample)
    distance = call.problem.distance
    is_own = not (distance is euclidean or isinstance(distance, residuals.ScaledEuclidean))
    is_scaled = call.has_learners or "summary_factors" in posterior.diagnostics
    is_scaled |= isinstance(distance, residuals.ScaledEuclidean)
    if round(posterior.ess) < _FEW_PARTICLES:
        yield "use more particles, since so few make this estimate noisy too"
    if features.size and not is_scaled and units.Survey.of(values, features).is_drowned:
        yield "scale the summaries, of which one drowns another: distance=jabc.distances.Scaled()"
    if (longer := _LONGER_RUNS.get(str(posterior.stop_reason))) is not None:
        yield longer
    elif is_own and posterior.stop_reason != "acceptance_rate":
        yield "use a distance that misses nothing in the summaries"
    # An adjustment needs a distance that JAX can compile.
    if "adjust" not in posterior.settings and not (is_own and call.problem.is_on_host):
        yield "correct for it by jabc.pmc(..., adjust=jabc.adjustments.Linear())"
    if call.summary_size > _FEW_SUMMARIES:
        yield "use fewer summaries"
    yield "use jabc.infer, which needs no tolerance"


def _warning(error: extrapolation.ToleranceError, labels: list[str], cures: list[str]) -> str:
    worst = int(error.sizes.argmax())
    shift, width = abs(error.shifts[worst]), error.widths[worst]
    if shift >= abs(width - 1):
        fault = (
            f"the mean of {labels[worst]} is off by about {shift:.{1 if shift >= 1 else 2}f} sds"
        )
    else:
        fault = f"the sd of {labels[worst]} is about {width:.3g} times the right one"
    listed = "; or ".join(cures)
    return (
        f"The tolerance leaves a large error: {fault}. The posterior may be displaced, too wide or"
        f" too narrow. {listed[0].upper()}{listed[1:]}."
    )


def _heavy_weights(posterior: Posterior, prior: Prior, sample: Sample) -> Iterator[str]:
    """The ESS then overstates what the sample is worth."""
    size = posterior.ess
    is_thin = size < _SMALL_SHARE * posterior.settings["num_particles"]
    if is_thin and np.log(posterior.weights).std() > _UNEVEN:
        yield (
            "The weights span many powers of ten, as when the data lie far in the simulator's tail."
            " The posterior may be displaced or too narrow. Check that the prior and the simulator"
            " suit the data, or use more particles."
        )
        return
    # In `smc`, a particle sticks where few simulations are accepted, and its copies pile up.
    weights, values = posterior.weights, sample.values[sample.weights > 0].astype(float)
    values = _unwrapped(prior, np.nan_to_num(values), weights)
    surplus = weights * np.maximum(weights - 2 / size, 0)
    errors = np.sqrt(surplus @ (extrapolation.standardised(values, weights) ** 2 - 1) ** 2) / 2
    if errors.max() > _UNSTEADY:
        yield (
            f"The sd of {_labels(posterior)[errors.argmax()]} rests on a few heavy particles in its"
            f" tail, and is uncertain by {errors.max():.0%}. Use more particles."
        )


def _labels(posterior: Posterior) -> list[str]:
    return [printable(label) for label, _ in statistics.columns(posterior.particles)]


def assessed(posterior: Posterior, sample: Sample, call: Call) -> Posterior:
    """With the estimated error among its diagnostics, and a warning if that is large."""
    if not call.has_noise():
        return posterior
    prior = call.problem.prior
    error, doubts = estimate(prior, sample), list(_heavy_weights(posterior, prior, sample))
    if (size := float(error.sizes.max())) > _LARGE:
        doubts.append(_warning(error, _labels(posterior), list(_cures(posterior, sample, call))))
    return annotated(posterior, tolerance_error=size, warnings=doubts)
