"""Raw data from a model's simulator, at given parameters."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.backends.host.draws import Draws
from jabc.backends.host.gather import gather
from jabc.backends.host.simulator import HostSimulator
from jabc.core import streams
from jabc.core.arguments import random_key
from jabc.core.bundle import Bundle, bundle
from jabc.core.errors import JabcError
from jabc.core.inspection import inspect
from jabc.core.model import Model, problem_of
from jabc.core.prior import Prior


def _checked(prior: Prior, params: Mapping[str, Any]) -> dict[str, np.ndarray]:
    given = {name: np.shape(values) for name, values in params.items()}
    count = max((shape[0] for shape in given.values() if shape), default=0)
    wanted = {site.name: (max(count, 1), *site.shape) for site in prior.sites}
    if given != wanted:
        raise JabcError(
            f"The parameters have shapes {given}, but this model needs {wanted}, draws first. Pass"
            " the model that they came from."
        )
    return {site.name: np.asarray(params[site.name], site.dtype_kind) for site in prior.sites}


@jax.jit
def _keys(key: Array, indices: Array) -> Array:
    return streams.keys(key, indices)[0]


@jax.jit
def _compiled(simulator: Bundle, keys: Array, params: Any) -> Any:
    return jax.vmap(lambda *draw: jax.tree.map(jnp.asarray, simulator.open()(*draw)))(keys, params)


def simulate(model: Model, key: Array, params: Mapping[str, Any]) -> Any:
    """One data set for each row of `params`, as a pytree of NumPy arrays with the draws first.

    A host simulator's rejected draws are NaN.
    """
    problem = problem_of(model, allows_learners=True)
    arrays = _checked(problem.prior, params)
    keys = _keys(random_key(key), np.arange(len(next(iter(arrays.values()))), dtype=np.int32))
    if isinstance(problem.simulator, HostSimulator):
        return gather(problem.simulator, Draws.of(0, jax.random.key_data(keys), arrays))
    inspect(problem)
    return jax.tree.map(np.asarray, _compiled(bundle(problem.simulator), keys, arrays))
