"""A trained density for one case at a time, in pure JAX: for `jit`, `vmap` and `grad`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.numerics.networks import conditional
from jabc.numerics.networks.conditional import Conditional, Given, Parts
from jabc.numerics.networks.lattice import log_mass
from jabc.numerics.networks.network import product, solve_upper


@jax.custom_batching.custom_vmap
def _any(flags: Array) -> Array:
    return flags.any()


@_any.def_vmap
def _any_in_batch(size: int, is_batched: Any, flags: Array) -> tuple[Array, bool]:
    return _any(flags), False


def unless_complete(is_missing: Array, general: Callable[[], Any], plain: Callable[[], Any]) -> Any:
    """`general()` if anything is missing. Under `vmap` the cheaper `plain()` serves a whole batch.

    So `general` must be right for complete data too.
    """
    return jax.lax.cond(_any(is_missing), general, plain)


class Mixture(NamedTuple):
    """Of K normals in warped targets: (K,), (K, d), and the roots of the precisions, (K, d, d)."""

    log_shares: Array
    means: Array
    roots: Array
    # The roots' inverses, and their log determinants.
    factors: Array
    log_heights: Array

    @classmethod
    def of(cls, density: Conditional, given: Given) -> "Mixture":
        frame, given = density.frame, given.at(None)
        inputs = frame.given.bounded(given.fixed)
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *density.networks)
        parts = jax.vmap(lambda weights: Parts.of(frame, weights, inputs, given.raw))(stacked)
        parts = Parts(*(jnp.concatenate(each[:, 0]) for each in parts))
        unwhitening, triangles = jnp.linalg.inv(frame.whitening), parts.factors()
        return cls(
            parts.log_shares - math.log(len(density.networks)),
            frame.offset(inputs) + product(parts.means, unwhitening),
            product(triangles, frame.whitening.T),
            product(unwhitening.T, solve_upper(triangles, np.eye(len(unwhitening)))),
            parts.log_diagonal.sum(axis=-1) + frame.log_scales.sum(),
        )

    def padded(self, size: int) -> "Mixture":
        """With further components that have no share."""
        count = len(self.log_shares)
        longer = jax.tree.map(lambda leaf: leaf[np.arange(size) % count], self)
        return longer._replace(log_shares=jnp.where(np.arange(size) < count, longer[0], -1e30))

    def log_prob(self, point: Array) -> Array:
        standard = jnp.sum(self.roots * (point - self.means)[:, None], axis=-1)
        squares = jnp.sum(standard**2 + math.log(2 * math.pi), axis=-1)
        return jax.nn.logsumexp(self.log_shares + self.log_heights - squares / 2)

    def sample(self, key: Array, size: int) -> Array:
        """Without gradients, which `reparameterised` adds."""
        own, keys = jax.lax.stop_gradient(self), jax.random.split(key)
        edges = jnp.cumsum(jnp.exp(own.log_shares))
        chances = jax.random.uniform(keys[0], (size, 1)) * edges[-1]
        chosen = jnp.sum(chances > edges[:-1], axis=1)
        normals = jax.random.normal(keys[1], (size, 1, own.means.shape[1]))
        return own.means[chosen] + jnp.sum(own.factors[chosen] * normals, axis=-1)


def _in_turn(
    means: Array, covariances: Array, point: Array, is_present: Array
) -> tuple[Array, ...]:
    """Each coordinate's score and precision (d, K), given the later ones that are present."""

    def condition(carry: tuple[Array, Array], index: Array) -> tuple[Any, tuple[Array, Array]]:
        means, covariances = carry
        column = covariances[:, index]
        precision = jax.lax.rsqrt(jnp.maximum(column[:, index], 1e-14))
        score = (point[index] - means[:, index]) * precision
        slopes = column * (precision * is_present[index])[:, None]
        updated = means + slopes * score[:, None], covariances - slopes[..., None] * slopes[:, None]
        return updated, (score, precision)

    return jax.lax.scan(condition, (means, covariances), jnp.arange(len(point)), reverse=True)[1]


def _covariances(mixture: Mixture) -> Array:
    return product(mixture.factors, mixture.factors.mT)


def _quantile_levels(mixture: Mixture, point: Array, tails: Array) -> Array:
    """Rosenblatt's transform, which makes a draw uniform. `tails` says which tail to measure."""
    everything = jnp.ones(len(point), bool)
    scores, precisions = _in_turn(mixture.means, _covariances(mixture), point, everything)
    log_densities = jnp.log(precisions) - scores**2 / 2
    later = jax.lax.cumsum(log_densities, reverse=True) - log_densities
    shares = jax.nn.softmax(mixture.log_shares + later)
    return jnp.sum(shares * jax.scipy.special.ndtr(tails[:, None] * scores), axis=1)


@jax.custom_jvp
def reparameterised(mixture: Mixture, draws: Array) -> Array:
    """The draws (n, d), which then move with the mixture so as to keep their quantiles.

    A gradient through each draw's own component would miss every change in the shares.
    """
    return draws


@reparameterised.defjvp
def _move(primals: tuple[Mixture, Array], tangents: tuple[Mixture, Array]) -> tuple[Array, Array]:
    mixture, draws = primals

    def move(point: Array) -> Array:
        # The nearer tail keeps its digits.
        tails = jnp.where(_quantile_levels(mixture, point, jnp.ones_like(point)) < 0.5, 1.0, -1.0)
        slopes = jax.jacfwd(_quantile_levels, 1)(mixture, point, tails)
        change = jax.jvp(lambda own: _quantile_levels(own, point, tails), primals[:1], tangents[:1])
        return -product(solve_upper(slopes[None], np.eye(len(point)))[0], change[1])

    return draws, jax.vmap(move)(draws)


def marginal_log_prob(density: Conditional, given: Given, targets: Array) -> Array:
    """The log density of the targets (d,) that are not NaN."""
    frame, is_present = density.frame, ~jnp.isnan(targets)
    targets = jnp.where(is_present, targets, frame.target.inverse(0.0))
    mixture, (point, cells) = Mixture.of(density, given), frame.warped(targets)
    scores, precisions = _in_turn(mixture.means, _covariances(mixture), point, is_present)
    below, above = jnp.zeros((2, 1, 1)) if cells is None else cells.reshape(2, -1, 1)
    slopes = jnp.log(precisions) + frame.target.log_slopes(targets)[:, None]
    terms = log_mass(scores, below * precisions, above * precisions) + slopes * (above <= below)
    return jax.nn.logsumexp(mixture.log_shares + jnp.sum(terms, axis=0, where=is_present[:, None]))


def log_prob(density: Conditional, given: Given, targets: Array) -> Array:
    """Of each row of targets (n, d), in which NaN is a missing value."""

    def general() -> Array:
        return jax.vmap(marginal_log_prob, (None, None, 0))(density, given, targets)

    def plain() -> Array:
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *density.networks)
        batch = given.at(None), targets
        each = jax.vmap(lambda weights: conditional.log_prob((density.frame, weights), batch))
        return jax.nn.logsumexp(each(stacked), axis=0) - math.log(len(density.networks))

    return unless_complete(jnp.isnan(targets), general, plain)
