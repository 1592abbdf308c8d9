"""Ordinary models, made from those whose summary or distance is fitted."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jabc._util.arguments import random_key, standard_promotion
from jabc._util.errors import JabcError
from jabc.core import complexes
from jabc.core.learners import FittedDistance, Summary
from jabc.core.model import Model, has_learners, problem_of
from jabc.learned import fitting
from jabc.results.posterior import Posterior


def _summarise(learner: Summary, features: Callable[[Any], Any], fitted: Any, data: Any) -> Array:
    def real(leaf: Any) -> Array:
        return jnp.asarray(leaf, bool if jnp.result_type(leaf) == jnp.bool_ else float)

    chosen = jax.tree.map(real, complexes.as_real(features(data)))
    return jnp.ravel(learner.apply(jax.tree.map(jnp.asarray, fitted), chosen))


def _compare(learner: FittedDistance, fitted: Any, simulated: Any, observed: Any) -> Array:
    def flat(tree: Any) -> Array:
        return jnp.concatenate([jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])

    return learner.apply(
        jax.tree.map(jnp.asarray, fitted), *map(flat, complexes.as_real((simulated, observed)))
    )


def fixed(
    model: Model, learned: Mapping[str, np.ndarray], fitter: fitting.Fitter | None = None
) -> Model:
    """With the last fits in `learned` as its summary and distance.

    The `fitter` knows the labels and the missing values of the data that it was fitted to.
    """

    def latest(role: str) -> dict[str, np.ndarray]:
        named = {name.partition("."): stack for name, stack in learned.items()}
        found = {name: stack[-1] for (owner, _, name), stack in named.items() if owner == role}
        if not found:
            raise JabcError(
                f"This result holds no fitted {role}. Pass one that was made with this model."
            )
        return found

    summary, distance = model.summary, model.distance
    features = fitter.tabulator.reading.adapted.summary if fitter else model._problem.summary
    if isinstance(summary, Summary):
        summary = Partial(_summarise, summary, features, latest("summary"))
    else:
        summary = features
    if isinstance(distance, FittedDistance):
        distance = Partial(_compare, distance, latest("distance"))
    plain = Model(model.prior, model.simulator, summary=summary, distance=distance)
    # The dict that the model was made from may have been edited since.
    plain._problem = plain._problem._replace(prior=model._problem.prior)
    return plain


@standard_promotion()
def train(key: Array, model: Model, observed: Any) -> Model:
    """The model with its summary and distance fitted once, on the prior, and then fixed.

    It serves any number of runs and data sets, and the pure layer. No result counts the
    simulations that are made here.

    Args:
        key: A JAX random key.
        model: One with a learned summary or a fitted distance. Any other is returned as it is.
        observed: Raw data, shaped as the simulator's output.

    Returns:
        A `Model` whose summary and distance are plain functions.

    Example:
        >>> import jax, jabc
        >>> normal = jabc.models.normal_mean()
        >>> model = jabc.Model(normal.prior, normal.simulator, summary=jabc.summaries.Regression())
        >>> trained = jabc.summaries.train(jax.random.key(0), model, normal.observed)
        >>> trained.summary(normal.observed).shape
        (1,)
    """
    problem = problem_of(model, allows_learners=True)
    if not has_learners(model):
        return model
    fitter = fitting.Fitter(model, problem, observed, refits=False)
    stages = fitter.first_stage(random_key(key), (), np.inf)[0]
    return fixed(model, fitting.stored(stages, 1), fitter)


def restore(model: Model, posterior: Posterior) -> Model:
    """The model with its summary and distance fixed as they last were in the run of `posterior`.

    What was refitted in that run suits only data near the observed.

    Args:
        model: The one that the run was given.
        posterior: The run's result, which may have been saved and loaded.

    Returns:
        A `Model` whose summary and distance are plain functions.

    Example:
        >>> import jax, jabc
        >>> normal = jabc.models.normal_mean()
        >>> model = jabc.Model(normal.prior, normal.simulator, summary=jabc.summaries.Regression())
        >>> posterior = jabc.pmc(jax.random.key(0), model, normal.observed)
        >>> jabc.summaries.restore(model, posterior).summary(normal.observed).shape
        (1,)
    """
    problem_of(model, allows_learners=True)
    if not isinstance(posterior, Posterior):
        raise JabcError(f"posterior must be a jabc.Posterior, not {posterior!r:.60}.")
    if posterior.diagnostics.get("num_missing"):
        raise JabcError(
            "This result was fitted to data with missing values, and does not say which. Use"
            " jabc.summaries.train(key, model, observed)."
        )
    for role, learner in (("summary", model.summary), ("distance", model.distance)):
        kind = str(posterior.settings.get(role)).partition("(")[0]
        if (
            isinstance(learner, Summary | FittedDistance)
            and kind != fitting.text(learner).partition("(")[0]
        ):
            raise JabcError(
                f"This result was not made with the {role} {type(learner).__name__}. Pass the model"
                " that it came from."
            )
    return fixed(model, posterior.learned)
