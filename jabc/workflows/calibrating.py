"""Simulation-based calibration: fit data sets whose parameters are known (Talts et al. 2018)."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jabc._util.arguments import random_key, standard_promotion, whole_number
from jabc._util.errors import JabcError, JabcWarning
from jabc.backends import simulations
from jabc.core import gaps
from jabc.core.layout import Layout
from jabc.core.model import Model, has_learners, problem_of
from jabc.numerics import statistics
from jabc.results.calibration import JOINT, Calibration
from jabc.results.posterior import Posterior
from jabc.results.progress import ProgressBar
from jabc.samplers.pmc.api import pmc

# So many errors from the start mean a mistake in the call, not a hard data set.
_HOPELESS = 5
_ESTIMATOR_DRAWS = 1000


def _rank(rng: np.random.Generator, values: np.ndarray, weights: np.ndarray, truth: Any) -> float:
    """Ties are broken at random. The truth counts as one more draw, or few would seem narrow."""
    own = np.sum(weights**2)
    below, tied = weights @ (values < truth), weights @ (values == truth)
    return float((below + rng.random() * (tied + own)) / (1 + own))


def _joint_rank(rng: np.random.Generator, points: np.ndarray, weights: np.ndarray) -> float:
    """The truth is the last point. It joins the covariance, so that it is treated as they are."""
    shares = np.append(weights, np.sum(weights**2))
    shares /= shares.sum()
    spread = statistics.std(points, shares)
    standard = (points - statistics.mean(points, shares)) / np.where(spread > 0, spread, 1)
    precision = np.linalg.pinv(standard.T * shares @ standard, 1e-9, hermitian=True)
    radii = np.round(np.sum(standard @ precision * standard, axis=1), 9)
    return _rank(rng, radii[:-1], weights, radii[-1])


def _has_failed(model: Model, data: Any, observed: Any, never_seen: list[Any]) -> bool:
    """NaN is a failure, unless every simulation has it there: those are missing values.

    An infinity is one unless the summary makes it finite, as a median does.
    """
    pairs = list(zip(jax.tree.leaves(data), never_seen, strict=True))
    if all(np.all(gone) for _, gone in pairs) or any(np.any(np.isnan(x) & ~g) for x, g in pairs):
        return True
    if not any(np.isinf(leaf).any() for leaf, _ in pairs):
        return False
    summary = data if has_learners(model) else gaps.attempt(model.summary, observed)
    summary = model.summary(data) if summary is None else summary
    leaves = jax.tree.leaves(Layout(summary, "the summary").plain)
    return not all(np.isfinite(leaf).all() for leaf in leaves)


def _columns(result: Any, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The particles (n, labels) and their weights."""
    particles = getattr(result, "particles", None)
    if not isinstance(particles, Mapping) or not hasattr(result, "weights"):
        raise JabcError(
            f"The sampler must return a Posterior, or anything with particles and weights, not"
            f" {result!r:.60}."
        )
    posterior = Posterior(particles, result.weights)  # type: ignore[arg-type]
    found = dict(statistics.columns(posterior.particles))
    if missing := [label for label in labels if label not in found]:
        raise JabcError(f"The sampler's result lacks the model's {', '.join(missing)}.")
    return np.column_stack([found[label] for label in labels]).astype(float), posterior.weights


def _as_function(sampler: Any) -> Any:
    """An estimator, or its method `posterior`, in the form of a sampler."""
    if hasattr(sampler, "sample") and hasattr(sampler, "log_prob"):
        weights = np.ones(_ESTIMATOR_DRAWS)
        return lambda key, _, data: Posterior(sampler.sample(key, data, len(weights)), weights)
    if hasattr(getattr(sampler, "__self__", None), "log_prob") and sampler.__name__ == "posterior":
        return lambda key, _, data: sampler(key, data)
    return pmc if sampler is None else sampler


@standard_promotion()
def calibrate(
    key: Array,
    model: Model,
    sampler: Any = None,
    *,
    num_data_sets: int = 500,
    progress: bool | None = None,
) -> Calibration:
    """Draw parameters from the prior, simulate, fit, and see where the truths fall.

    If the posteriors are right, the truth's rank among a posterior's draws is uniform (Talts et al.
    2018). Ctrl-C returns the data sets so far. One whose simulation or fit fails is reported.

    Args:
        key: A JAX random key.
        model: The prior and the simulator.
        sampler: `sampler(key, model, observed)` returns a `Posterior`, or anything with `particles`
            and `weights`. By default `jabc.pmc`. An `Estimator` has its `sample` checked, with
            no retraining; `estimator.posterior` is checked too, but more slowly.
        num_data_sets: How many are simulated and fitted.
        progress: One bar for all the data sets. The sampler's own are switched off.

    Returns:
        A `Calibration`, with the ranks, the coverage of intervals, and a verdict.

    Example:
        >>> import jax, jabc
        >>> jabc.calibrate(jax.random.key(0), jabc.models.normal_mean(), num_data_sets=50).passed
        True
    """
    prior = problem_of(model, allows_learners=True).prior
    sampler = _as_function(sampler)
    if not callable(sampler):
        raise JabcError(f"sampler must be a function such as jabc.smc, not {sampler!r}.")
    count = whole_number("num_data_sets", num_data_sets, 2)
    keys = jax.random.split(random_key(key), count + 2)
    truths = prior.unflatten(simulations.prior_draws(prior, keys[-1], count).values)
    data, layout = simulations.simulate_with_labels(model, keys[-2], truths)
    never_seen = [np.isnan(leaf).all(axis=0) for leaf in jax.tree.leaves(data)]
    columns = {label: each for label, each in statistics.columns(truths) if np.ptp(each) > 0}
    labels, table = list(columns), np.column_stack(list(columns.values())).astype(float)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(keys[-1])))
    ranks: list[list[float]] = []
    spreads, sizes, errors, num_warned, num_failed = [], [], [], 0, 0
    with ProgressBar(progress) as bar, ProgressBar.silenced():
        try:
            for index, truth in enumerate(table):
                bar.show_share(f"data set {index + 1:,} of {count:,}", index / count)
                plain = jax.tree.map(lambda leaf, index=index: leaf[index], data)
                observed = layout.labelled(plain) if layout else plain
                if _has_failed(model, plain, observed, never_seen):
                    num_failed += 1
                    continue
                try:
                    with warnings.catch_warnings(record=True) as caught:
                        warnings.simplefilter("always", JabcWarning)
                        result = sampler(keys[index], model, observed)
                    points, weights = _columns(result, labels)
                except JabcError as error:
                    errors.append(str(error))
                    if not ranks and errors.count(errors[-1]) >= _HOPELESS:
                        raise
                    continue
                if getattr(result, "stop_reason", None) == "interrupted":
                    raise KeyboardInterrupt
                row = [
                    _rank(rng, each, weights, t) for each, t in zip(points.T, truth, strict=True)
                ]
                ranks.append([*row, _joint_rank(rng, np.vstack([points, truth]), weights)])
                spreads.append(statistics.std(points, weights))
                sizes.append(statistics.effective_size(weights))
                num_warned += bool(caught)
        except KeyboardInterrupt:
            if not spreads:
                raise
    if not ranks:
        cause = f"The first: {errors[0]}" if errors else "Every simulation failed."
        raise JabcError(f"None of the {count:,} data sets could be fitted. {cause}")
    names = labels + [JOINT] * (len(labels) > 1)
    shrinkage = np.median(spreads, axis=0) / table.std(axis=0)
    return Calibration(
        dict(zip(names, np.transpose(ranks), strict=False)),
        dict(zip(labels, shrinkage.tolist(), strict=True)),
        float(np.median(sizes)),
        tuple(errors),
        num_warned,
        num_failed,
    )
