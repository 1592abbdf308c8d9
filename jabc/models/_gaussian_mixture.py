"""The test case of Sisson et al. (2007): a narrow peak on a broad base."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jabc.core.prior import Params
from jabc.models._example import Example

_BOUND = 10.0
_SCALES = (1.0, 0.1)


def _simulate(key: Array, params: Params) -> Array:
    coin, noise = jax.random.normal(key, (2,))
    return params["theta"] + jnp.where(coin > 0, *_SCALES) * noise


def _reference(observed: Any) -> dict[str, Any]:
    centre = float(observed)
    masses = np.array(
        [
            sum(math.erf((_BOUND - side * centre) / (sd * 2**0.5)) for side in (1, -1))
            for sd in _SCALES
        ]
    )
    parts = [dist.TruncatedNormal(centre, sd, low=-_BOUND, high=_BOUND) for sd in _SCALES]
    return {"theta": dist.MixtureGeneral(dist.Categorical(masses / masses.sum()), parts)}


def gaussian_mixture() -> Example:
    """theta ~ U(−10, 10), and one draw from N(theta, sd 1) or N(theta, sd 0.1). Observed: 0."""
    prior = {"theta": dist.Uniform(-_BOUND, _BOUND)}
    return Example(prior, _simulate, observed=0.0, reference=_reference)
