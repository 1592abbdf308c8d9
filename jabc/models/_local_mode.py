"""The trap of Silk et al. (2013): a broad false minimum of the distance hides a narrow true one."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jabc.core.errors import JabcError
from jabc.core.prior import Params
from jabc.models._example import Example

_PRIOR_MEAN, _PRIOR_VARIANCE = 10.0, 10.0


def _curve(theta: Any, numpy: ModuleType) -> Any:
    return (theta - 10) ** 2 - 100 * numpy.exp(-100 * (theta - 3) ** 2)


def _simulate(key: Array, params: Params) -> Array:
    return _curve(params["theta"], jnp)


def _reference(observed: Any) -> dict[str, Any]:
    """A point mass at each solution, in proportion to the prior over the slope."""
    grid, step = np.linspace(-20, 40, 1_000_000, retstep=True)
    misfit = _curve(grid, np) - float(observed)
    crossings = np.flatnonzero((misfit[:-1] > 0) != (misfit[1:] > 0))
    if not crossings.size:
        raise JabcError(f"No plausible theta gives {observed}, so there is no exact posterior.")
    slopes = (misfit[crossings + 1] - misfit[crossings]) / step
    roots = grid[crossings] - misfit[crossings] / slopes
    slopes = (_curve(roots + 1e-6, np) - _curve(roots - 1e-6, np)) / 2e-6
    masses = np.exp(-0.5 * (roots - _PRIOR_MEAN) ** 2 / _PRIOR_VARIANCE) / np.abs(slopes)
    points = [dist.Delta(root) for root in roots]
    return {"theta": dist.MixtureGeneral(dist.Categorical(masses / masses.sum()), points)}


def local_mode() -> Example:
    """theta ~ N(10, variance 10), and (theta − 10)² − 100·exp(−100(theta − 3)²) without noise.

    The observed −51 has two solutions of equal mass, 3 and 3.0014. The false minimum is at 10.
    """
    prior = {"theta": dist.Normal(_PRIOR_MEAN, _PRIOR_VARIANCE**0.5)}
    return Example(prior, _simulate, observed=-51.0, reference=_reference)
