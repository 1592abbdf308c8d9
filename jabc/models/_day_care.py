"""Pneumococcal strains in day-care centres (Numminen et al. 2013, Biometrics 69, 748)."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import entr
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jabc.core.prior import Params
from jabc.models._day_care_events import Centres, Seeds
from jabc.models._day_care_lanes import pooled_survey
from jabc.models._day_care_sizes import checked_frequencies, checked_sizes, checked_tables
from jabc.models._day_care_strains import alias_table, unpack
from jabc.models._example import Example

TRUTH = {"beta": 3.6, "lambda": 0.6, "theta": 0.1}
# On a child's rate of infection, so that no draw runs for ever. The prior cannot reach it.
_MAX_RATE = 1000.0


def day_care(
    observed: Sequence[ArrayLike] | None = None,
    *,
    frequencies: ArrayLike | None = None,
    num_centres: int | None = None,
    num_children: int | Sequence[int] = 53,
    num_sampled: int | Sequence[int] | None = None,
    num_strains: int | None = None,
) -> Example:
    """Strains that spread among children, simulated exactly in continuous time.

    beta ~ U(0, 11) is the rate of infection within a centre, and lambda ~ U(0, 2) that from the
    community; theta ~ U(0, 1) multiplies both for a child who is a carrier already. Data are zeros
    and ones of shape (centres, sampled children, strains).

    The survey behind this model is not public. The example data are simulated, at beta = 3.6,
    lambda = 0.6 and theta = 0.1.

    Args:
        observed: Your own data: for each centre, a table of sampled children by strains. It sets
            every size but `num_children`, and needs `frequencies`.
        frequencies: Of the strains in the community, used as given. The default is made up: each
            is 0.9 of the one before, and they sum to 1.
        num_centres: By default 29.
        num_children: Who attend a centre: one number, or one for each centre.
        num_sampled: Likewise; by default 36. Smaller samples are padded with rows of zeros.
        num_strains: By default 33.
    """
    tables = [] if observed is None else checked_tables(observed)
    frequencies = checked_frequencies(frequencies, num_strains, tables)
    children, sampled = checked_sizes(num_centres, num_children, num_sampled, tables)
    is_sampled = np.arange(sampled.max()) < sampled[:, None]
    simulator = Partial(
        _simulate,
        int(children.max()),
        children.astype(np.float32),
        is_sampled,
        alias_table(frequencies),
        np.array(frequencies.sum(), np.float32),
    )
    if tables:
        data = np.zeros((*is_sampled.shape, frequencies.size), int)
        data[is_sampled] = np.concatenate(tables)
    else:
        data = np.asarray(simulator(jax.random.key(0, impl="threefry2x32"), TRUTH), int)
    return Example(
        {
            "beta": dist.Uniform(0.0, 11.0),
            "lambda": dist.Uniform(0.0, 2.0),
            "theta": dist.Uniform(0.0, 1.0),
        },
        simulator,
        summary=Partial(_summarise, sampled.astype(np.float32)),
        distance=_scaled_gap,
        observed=data,
    )


@functools.partial(jax.jit, static_argnums=0)
def _simulate(
    num_slots: int,
    num_children: Array,
    is_sampled: Array,
    community: Array,
    total_frequency: Array,
    key: Array,
    params: Params,
) -> Array:
    beta, outside, theta = (jnp.asarray(params[name], jnp.float32) for name in TRUTH)
    importation = outside * total_frequency
    is_valid = (beta >= 0) & (outside >= 0) & (theta >= 0)
    is_valid &= (beta + importation) * jnp.maximum(theta, 1) <= _MAX_RATE
    rates = beta / (num_children - 1), importation, theta
    centres = Centres(
        Seeds(*jax.random.bits(key, (len(Seeds._fields), num_children.size), jnp.uint32)),
        num_children,
        *(jnp.where(is_valid, rate, jnp.zeros_like(num_children)) for rate in rates),
    )
    words = pooled_survey(num_slots, is_sampled.shape[1])(centres, community)
    carried = unpack(jnp.where(is_sampled[..., None], words, 0), community.size)
    return jnp.where(is_valid, carried.astype(float), jnp.nan)


def _summarise(num_sampled: Array, data: Array) -> Array:
    """(4, centres): Shannon's index, distinct strains, and the shares with any and with several.

    Each row is sorted, since the centres are exchangeable.
    """
    data = jnp.asarray(data, float)
    counts, loads = data.sum(axis=1), data.sum(axis=2)
    rows = [
        entr(counts / jnp.maximum(counts.sum(axis=1, keepdims=True), 1)).sum(axis=1),
        (counts > 0).sum(axis=1, dtype=float),
        (loads > 0).sum(axis=1, dtype=float) / num_sampled,
        (loads > 1).sum(axis=1, dtype=float) / num_sampled,
    ]
    return jnp.sort(jnp.stack(rows), axis=1)


def _scaled_gap(simulated: Array, observed: Array) -> Array:
    largest = observed.max(axis=1, keepdims=True)
    return jnp.mean(jnp.abs(simulated - observed) / jnp.where(largest > 0, largest, 1))
