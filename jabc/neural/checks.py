"""The diagnostics by which `infer` and an `Estimator` warn of their results."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jabc.backends import simulations
from jabc.core.prior import Prior
from jabc.neural import embeddings, misfit
from jabc.neural.accuracy import Errors, in_quadrature
from jabc.neural.embeddings import Embedding
from jabc.neural.particles import Draws, Estimate
from jabc.neural.refining import Assessed
from jabc.numerics.networks.training import in_batches
from jabc.numerics.networks.warp import Warp
from jabc.numerics.rows import Matrix, applied, take
from jabc.numerics.statistics import quantile

OUTSIDE = (
    "The observed data lie outside what the simulator produces: they are farther from the"
    " simulations than any simulation is from the others. The posterior is an extrapolation."
    " Check the data's units and order, the simulator and the prior."
)
RARE = (
    "The observed data are unlike any that were simulated from the whole prior, though later rounds"
    " reached them. If that is a surprise, check the data's units and the prior."
)
_ADD_NOISE = "Add the noise of the measurements to the simulator, or use pmc to find the best fit."
NO_NOISE = (
    "The simulator has no noise, so the data fix the parameters exactly. The spread shown is that"
    f" of the learning, not the uncertainty of the data. {_ADD_NOISE}"
)
NO_SOLUTION = (
    "The simulator has no noise, and no simulation reproduces the observed data. The particles are"
    f" the closest simulations, and their spread is not the uncertainty of the data. {_ADD_NOISE}"
)
OVERRULED = (
    "The simulations nearest the observed data contradict the networks, so the particles are those"
    " simulations, after a linear adjustment."
)
_CAUSES = (
    "independently trained networks disagree",
    "the simulations nearest the observed data contradict the networks",
)
# A result counts as wrong from 0.3 sd, or 0.1 of a share. These errors make that likely.
_LARGE_ERROR, _LARGE_SHARE_ERROR = 0.22, 0.07
LEVEL = 0.9
MAX_ROWS, _MAX_COLUMNS = 4000, 256
_NEIGHBOUR, _FEWEST_ROWS = 2, 20
# The least spread, in a standardised column's units, that a direction is taken to have.
_RESOLUTION = 1e-3
_FEWEST_FLOATS, _COLLAPSED = 256, 0.02


def is_outside(features: np.ndarray, observed: np.ndarray) -> bool:
    """Whether the observed data are farther from their neighbours than any simulation is.

    Distances are taken after whitening, so that correlations count too. With n rows, up to 4,000,
    data from the same simulator are called outside in fewer than one case in n.
    """
    features = features[-MAX_ROWS:]
    if len(features) < _FEWEST_ROWS:
        return False
    if np.any((np.ptp(features, axis=0) == 0) & ~np.isclose(features[0], observed, 1e-4, 0)):
        return True
    # The observed data are treated as one more row, so that no fit favours the others.
    table = np.vstack([features, observed])
    points = in_batches(Warp.forward, Warp.of(table), table).astype(float)
    points -= points.mean(axis=0)
    if points.shape[1] <= min(_MAX_COLUMNS, len(points) // 10):
        values, vectors = np.linalg.eigh(points.T @ points / len(points))
        points = points @ vectors / np.sqrt(np.maximum(values, 0) + _RESOLUTION**2)
    norms = np.sum(points**2, axis=1)

    def largest_gap(rows: np.ndarray) -> float:
        gaps = np.partition(norms - 2 * points[rows] @ points.T, _NEIGHBOUR)[:, _NEIGHBOUR]
        return float(np.max(gaps + norms[rows]))

    own, blocks = largest_gap(np.array([-1])), np.array_split(np.arange(len(features)), 32)
    return all(own > 1.2 * largest_gap(rows) + 1e-6 for rows in blocks if len(rows))


def is_out_of_reach(embedding: Embedding, features: Matrix, observed: np.ndarray) -> bool:
    """`is_outside`, by the numbers; or by the statistics, if the embedding has those."""
    arrangement, count = embedding.arrangement, len(features)
    latest = take(features, np.arange(max(count - MAX_ROWS, 0), count))
    shown = Embedding(arrangement, ("statistics",)).fixed
    if "statistics" not in embedding.parts:
        shown = functools.partial(embeddings.numbers, arrangement, most=misfit.MAX_NUMBERS)
    return is_outside(applied(shown, latest), shown(observed[None])[0])


def is_near_resolution(coordinates: np.ndarray) -> bool:
    """Whether a sample is so thin in some direction that rounding would blur its region."""
    centre, spread = coordinates.mean(axis=0), coordinates.std(axis=0)
    steps = float(jnp.finfo(jnp.result_type(float)).eps) * (np.abs(centre) + spread) + 1e-300
    widths = np.linalg.svd((coordinates - centre) / steps, compute_uv=False)
    return bool(widths[-1] < _FEWEST_FLOATS * len(coordinates) ** 0.5)


def has_collapsed(draws: Draws, prior: Prior) -> bool:
    """Whether some coordinate's draws lie in a few clumps, each tiny beside the prior's range."""

    def usual_step(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        levels = np.linspace(0.02, 0.98, 25)
        quantiles = quantile(points, weights, levels)
        return np.median(np.diff(quantiles, axis=0), axis=0)

    from_prior = simulations.prior_draws(prior, jax.random.key(0), MAX_ROWS).coordinates
    own = usual_step(draws.coordinates, draws.weights)
    return bool(np.any(own < _COLLAPSED * usual_step(from_prior, np.ones(len(from_prior)))))


def stored_failures(num_failed: int, count: int) -> list[str]:
    message = (
        f"{num_failed:,} of the table's {count:,} simulations failed (NaN, infinity or an error)."
        " That biases the posterior away from the parameters at which they fail."
    )
    return [message] * bool(num_failed)


def large_errors(scatter: Errors, bias: Errors, cure: str) -> Iterator[str]:
    errors = in_quadrature([scatter, bias])
    if errors.of_moments > _LARGE_ERROR:
        yield (
            f"A mean or sd may be off by {errors.of_moments:.2f} posterior sds:"
            f" {_CAUSES[bias.of_moments > scatter.of_moments]}. {cure}."
        )
    if errors.of_shares > _LARGE_SHARE_ERROR:
        yield (
            f"The posterior has separate modes, whose shares may be off by {errors.of_shares:.2f}:"
            f" {_CAUSES[bias.of_shares > scatter.of_shares]}. {cure}."
        )


def findings(estimate: Estimate, errors: Errors | None = None) -> dict[str, Any]:
    powers, contrasts = estimate.powers, estimate.contrasts
    coverage = 1 - contrasts.miss_rate(powers, LEVEL) if len(contrasts.terms) else None
    found = {
        "learned_from": str(estimate.npe.embedding),
        "powers": {"direct": float(powers[0]), "likelihood": float(powers[1])},
        "coverage_of_90": coverage,
    }
    if errors is not None:
        found |= {"learning_error": errors.of_moments, "mode_share_error": errors.of_shares}
    return found


def doubts(found: Assessed, cure: str = "Raise max_simulations") -> Iterator[str]:
    """Warnings of a large learning error, of reaching the region's edge, and of overconfidence."""
    region, table, _, _, powers, contrasts = found.estimate
    draws = found.draws
    if table.features.shape[1] > 2 * region.prior.dimension:
        cure = f"{cure}, or summarise the data in fewer numbers"
    yield from large_errors(found.scatter, found.bias, cure)
    if region.mass < 0.5 and region.share_at_edge(draws.coordinates, draws.weights) > 0.05:
        yield (
            "The posterior reaches the edge of the region that the last round simulated, so a part"
            " of it may be missing. Raise max_simulations."
        )
    count, expected = len(contrasts.terms), 1 - LEVEL
    if count:
        missed = contrasts.miss_rate(powers, LEVEL)
        if missed > 1.3 * expected + 3.5 * (expected * LEVEL / count) ** 0.5:
            yield (
                f"On held-out simulations the {LEVEL:.0%} region missed the truth {missed:.0%} of"
                f" the time, so the posterior is too narrow. {cure}."
            )
