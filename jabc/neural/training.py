"""`jabc.train`."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jabc._util.arguments import random_key, standard_promotion
from jabc._util.errors import JabcError, warn
from jabc.backends.simulations import prior_draws
from jabc.core.model import Model
from jabc.core.observed import warn_of_lost_digits
from jabc.core.prior import Prior
from jabc.core.simulation_table import SimulationTable, require_table
from jabc.neural import checks, embeddings, estimators, misfit, missing
from jabc.neural.amortised import Networks
from jabc.neural.embeddings import Embedding
from jabc.neural.estimator import Estimator
from jabc.neural.estimators import NeuralLikelihood, NeuralPosterior
from jabc.neural.particles import Contrasts
from jabc.neural.proposal import Region, generator
from jabc.neural.storage import Trained
from jabc.neural.training_set import MAX_DIMENSION, Pool, Stored, TrainingSet, fewest_rows, held_out
from jabc.numerics import rows
from jabc.numerics.networks import conditional
from jabc.numerics.networks.conditional import Conditional, Given
from jabc.numerics.networks.warp import Warp
from jabc.numerics.rows import Matrix
from jabc.numerics.statistics import effective_size
from jabc.results.progress import ProgressBar

STEPS, _FIRST_STEPS, _STEPS_FOR_GAPS, _COMPONENTS = 6000, 4000, 2500, 24
# Emulated data are many, and are worth this many times the steps.
_LONGER = 2.0
_EMULATED_ROWS, _EMULATED_NUMBERS = 150_000, 1e7
# In nats: an NLE that loses less than this is still the better likelihood, since it is normalised.
_WORSE = 0.1
# A larger table is worth more steps, by the root of its size, up to this factor.
_ORDINARY_ROWS, _MAX_EFFORT = 20_000, 3
_REFERENCE_ROWS, _REFERENCE_NUMBERS, _FEWEST_IN_REFERENCE = 8000, 4_000_000, 4
_FEWEST_FAILURES = 5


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
    is_good = ~table.failed & rows.applied(lambda own: np.isfinite(own).all(axis=1), features)
    pool = Pool(stored.coordinates, features, is_good, [], stored.rates)
    examples = pool.within(Region(checked))
    _require_rows(checked, examples, table)
    doubts = checks.stored_failures(int(np.sum(~is_good)), len(table))
    for message in doubts:
        warn(message)
    with ProgressBar(progress) as bar:
        networks = _networks(rng, checked, pool, examples, choices, bar)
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
    """With zeros in the places that no simulation fills, and those places."""
    template, leaves = table._template, table._columns.leaves
    for leaf in leaves:
        warn_of_lost_digits("The table", leaf[:: max(leaf.size // 100_000, 1)].ravel()[:100_000])
    blanks = [np.where(each, complex(np.nan, np.nan), 0)[None] for each in table._never_seen]
    blanks = [x if kind == "c" else x.real for x, kind in zip(blanks, template.kinds, strict=True)]
    never_seen = np.isnan(template.flatten(blanks))[0]

    def read(index: np.ndarray) -> np.ndarray:
        found = template.flatten([leaf[index] for leaf in leaves])
        found[:, never_seen] = 0
        return found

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


def _networks(
    rng: np.random.Generator,
    prior: Prior,
    pool: Pool,
    table: TrainingSet,
    choices: list[Embedding],
    bar: ProgressBar,
) -> Networks:
    bar.show_share("choosing an embedding", None)
    embedding = (
        NeuralPosterior.best_of(rng, table, choices).embedding if choices[1:] else choices[0]
    )
    bar.show_share(f"training on {embedding}", None)
    effort = float(np.clip((len(table.importance) / _ORDINARY_ROWS) ** 0.5, 1, _MAX_EFFORT))
    rngs, warp = rng.spawn(4), Warp.of(table.coordinates, prefers_linear=True)

    def npe(own: np.random.Generator, rows: TrainingSet, steps: float, **more: Any) -> Any:
        more = {"target": warp, "max_components": _COMPONENTS, "fewest": 2} | more
        return NeuralPosterior.of(own, rows, embedding, int(steps), **more)

    # A first NPE is enough where it stops early, or is costly. Otherwise it only judges the NLE.
    first_steps = effort * STEPS if embedding.is_trained else _FIRST_STEPS
    nle, complete, success = estimators.side_by_side(
        [
            lambda: NeuralLikelihood.of(rngs[0], table, int(effort * STEPS), fewest=2),
            lambda: npe(rngs[1], table, first_steps),
            lambda: _success(rngs[2], pool),
        ]
    )
    gain, error = 0.0, math.inf
    if nle is not None:
        gain, error = Contrasts.of(rng, Region(prior), table, complete, nle).gain_of_likelihood()
    uses_nle = nle is not None and bool(gain + 2 * error > -_WORSE)
    lessons, is_few = table, len(table.importance) < _EMULATED_ROWS / 2
    if nle is not None and is_few and success is None and gain > error and not embedding.is_trained:
        lessons = _with_emulated(rng, prior, table, nle)
    tasks = []
    has_stopped = len(complete.density.networks) > 2 or embedding.is_trained
    if lessons is not table or not has_stopped:
        bar.show_share("training for longer", None)
        steps = (
            STEPS
            * (_LONGER if lessons is not table else effort / 1.5)
            / max(prior.dimension / 2, 1) ** 0.5
        )
        frame = complete.density.frame
        embedding.of_table(lessons.features, lessons.embedded)
        tasks = [
            functools.partial(npe, x, lessons, steps, frame=frame, fewest=1) for x in rng.spawn(2)
        ]
    tasks.append(
        functools.partial(
            missing.train, rngs[3], lessons, embedding, warp, int(effort * _STEPS_FOR_GAPS)
        )
    )
    *longer, incomplete = estimators.side_by_side(tasks)
    if longer:
        rival = complete._replace(density=longer[0].density.joined(longer[1].density))
        gains = np.clip(np.nan_to_num(rival.scores(table) - complete.scores(table)), -10, 10)
        complete = rival if gains @ table.importance[table.is_held_out] > 0 else complete
    limits = np.array([table.coordinates.min(axis=0), table.coordinates.max(axis=0)])
    return Networks(prior, complete, incomplete, nle, success, uses_nle, limits)


def _with_emulated(
    rng: np.random.Generator, prior: Prior, table: TrainingSet, nle: NeuralLikelihood
) -> TrainingSet:
    """A likelihood is often the easier to learn, and can then teach the posterior without end.

    Only real simulations are held out.
    """
    count = int(min(_EMULATED_ROWS, _EMULATED_NUMBERS / table.features.shape[1]))
    key = jax.random.key(rng.integers(2**31))
    coordinates = prior_draws(prior, key, count).coordinates
    features = nle.emulate(rng, coordinates, table.features[:1000])
    importance = table.importance / np.average(table.importance, weights=table.importance)
    return TrainingSet(
        np.vstack([table.coordinates, coordinates]),
        rows.stacked([table.features, features]),
        np.append(importance, np.ones(count)),
        np.append(table.is_held_out, np.zeros(count, bool)),
        embedded={},
    )


def _success(rng: np.random.Generator, pool: Pool) -> Conditional | None:
    inside = np.flatnonzero(np.isfinite(pool.stored_rates))
    if np.sum(~pool.is_good[inside]) < max(_FEWEST_FAILURES, 0.003 * len(inside)):
        return None
    targets = pool.is_good[inside, None].astype(pool.coordinates.dtype)
    examples = Given(pool.coordinates[inside]), targets, np.ones(len(inside)), held_out(len(inside))
    return conditional.fit(rng, *examples, max_steps=_STEPS_FOR_GAPS, may_be_discrete=True)


def _reach(features: Matrix) -> np.ndarray:
    some = features[rows.thinned(features, 2e7, 100)].astype(float)
    low, high = some.min(axis=0), some.max(axis=0)
    inner = np.quantile(some, [0.02, 0.98], axis=0, method="nearest")
    # Where the tails are heavy, new data may well lie far beyond the most extreme so far.
    margins = (high - low) / 4 + 3 * np.abs(np.array([low, high]) - inner) + 1e-4 * np.abs(high)
    return np.array([low - margins[0], high + margins[1]])
