"""`jabc.train`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from jabc._util.arguments import random_key, standard_promotion
from jabc._util.errors import JabcError, warn
from jabc.core.model import Model
from jabc.core.observed import warn_of_lost_digits
from jabc.core.prior import Prior
from jabc.core.simulation_table import SimulationTable, require_table
from jabc.neural import checks, embeddings, misfit
from jabc.neural.estimator import Estimator
from jabc.neural.proposal import Region, generator
from jabc.neural.recipe import Recipe
from jabc.neural.storage import Trained
from jabc.neural.training_set import MAX_DIMENSION, Pool, Stored, TrainingSet, fewest_rows
from jabc.numerics import rows
from jabc.numerics.rows import Matrix
from jabc.numerics.statistics import effective_size
from jabc.results.progress import ProgressBar

_REFERENCE_ROWS, _REFERENCE_NUMBERS, _FEWEST_IN_REFERENCE = 8000, 4_000_000, 4


@standard_promotion()
def train(
    key: Array,
    prior: Mapping[str, Any] | Callable[[], Any],
    simulations: SimulationTable,
    *,
    embedding: str | Callable[[Any], Any] | None = None,
    progress: bool | None = None,
) -> Estimator:
    """Learn, once, the posterior and the likelihood of any data set that is like the table's.

    This is amortised neural posterior estimation, with ensembles of mixture density networks. It
    maximises Σ w log q(θ | x) over the rows, where w is prior / proposal.

    Args:
        key: A JAX random key.
        prior: As for `Model`. The table's parameters must be draws from it, or have a proposal
            that covers it.
        simulations: A table from `jabc.simulate`, or of your own.
        embedding: What the posterior learns from: "numbers", "statistics", or a network for a
            "set", a "series" or an "image". By default, held-out simulations choose. Or a JAX
            function from one data set to an array. If that is a pytree, such as
            `jax.tree_util.Partial(apply, weights)`, its arrays are trained too.
        progress: Whether to show a progress bar, as for `pmc`.

    Returns:
        An `Estimator`.

    Raises:
        JabcError: The table has too few rows, or does not follow the prior.

    Example:
        >>> import jax, jabc, numpyro.distributions as dist
        >>> key, prior = jax.random.key(0), {"mu": dist.Normal(0.0, 1.0)}
        >>> model = jabc.Model(prior, lambda key, params: params["mu"] + jax.random.normal(key))
        >>> estimator = jabc.train(key, prior, jabc.simulate(key, model, 4000))
        >>> print(f"{estimator.posterior(key, 1.0).mean()['mu']:.1f}")
        0.5
    """
    if isinstance(prior, Model):
        raise JabcError("train takes the prior, and not the model: pass model.prior.")
    rng, checked, table = generator(random_key(key)), Prior.of(prior), require_table(simulations)
    if checked.dimension > MAX_DIMENSION:
        raise JabcError(
            f"{checked.dimension} free parameters are more than the {MAX_DIMENSION} that a density"
            " can be learned for. Infer fewer, and draw the others inside the simulator."
        )
    choices = embeddings.candidates(table._template.arrangement, embedding)
    stored, (features, never_seen) = Stored.of(rng, checked, table), _features(table)
    is_good = ~table._columns.is_marked & rows.applied(
        lambda own: np.isfinite(own).all(axis=1), features
    )
    pool = Pool(stored.coordinates, features, is_good, [], stored.rates)
    examples = pool.within(Region(checked))
    _require_rows(checked, examples, table)
    doubts = checks.stored_failures(int(np.sum(~is_good)), len(table))
    for message in doubts:
        warn(message)
    with ProgressBar(progress) as bar:
        networks = Recipe(rng, checked, examples, bar).networks(pool, choices)
        reference = examples.subset(rng, _REFERENCE_ROWS)
        fit = misfit.Features.of(networks.complete, reference.features)
    count = max(_REFERENCE_NUMBERS // features.shape[1], _FEWEST_IN_REFERENCE)
    findings = {
        "num_stored": len(table),
        "effective_rows": effective_size(examples.importance),
        "warnings": doubts,
    }
    reference, reach = reference.subset(rng, count), _reach(examples.features)
    trained = prior, table._template, networks, reference, fit, never_seen, reach, findings
    return Estimator(Trained(*trained))


def _features(table: SimulationTable) -> tuple[Matrix, np.ndarray]:
    """With zeros for padding, and in the places that no simulation fills; and those places."""
    template, leaves = table._template, table._columns.leaves
    for leaf in leaves:
        warn_of_lost_digits("The table", leaf[:: max(leaf.size // 100_000, 1)].ravel()[:100_000])
    blanks = [np.where(each, complex(np.nan, np.nan), 0)[None] for each in table._never_seen]
    blanks = [x if kind == "c" else x.real for x, kind in zip(blanks, template.kinds, strict=True)]
    never_seen = np.isnan(template.flatten(blanks))[0]

    def read(index: np.ndarray) -> np.ndarray:
        found = template.flatten([leaf[index] for leaf in leaves])
        return np.where(never_seen | template.arrangement.padding(found), 0, found)

    return rows.matrix_of(read, len(table)), never_seen


def _require_rows(prior: Prior, examples: TrainingSet, table: SimulationTable) -> None:
    count, needed = len(examples.importance), fewest_rows(prior)
    if count >= needed and effective_size(examples.importance) >= needed / 2:
        return
    cause = f"The table has too few rows: {count:,}"
    if count >= needed:
        cause = (
            "The table's proposal is so far from the prior that it has too few rows: they are worth"
            f" {effective_size(examples.importance):,.0f}"
        )
    elif count < len(table):
        cause += f" of its {len(table):,} are in the prior and free of NaN, infinity and errors"
    raise JabcError(
        f"{cause}, and training needs {needed:,}. Simulate more; or for one data set, use"
        " jabc.infer(..., simulations=table)."
    )


def _reach(features: Matrix) -> np.ndarray:
    some = features[rows.thinned(features, 4e6, 100)].astype(float)
    low, high = some.min(axis=0), some.max(axis=0)
    inner = np.quantile(some, [0.02, 0.98], axis=0, method="nearest")
    # Where the tails are heavy, new data may well lie far beyond the most extreme so far.
    margins = (high - low) / 4 + 3 * np.abs(np.array([low, high]) - inner) + 1e-4 * np.abs(high)
    return np.array([low - margins[0], high + margins[1]])
